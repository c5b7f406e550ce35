"""The wave view, under a real mouse."""

import numpy as np
import pytest

from rtemg.core.config import checked_windows
from rtemg.view.waves import H, M, Wave, WaveView
from tests.view.hands import drag, shown

RATE_HZ = 10_000
TIME_MS = np.arange(-50, 500) / 10
# Peaks lie 2 ms before and after 10 and 33 ms.
CLEAN_MV = sum(
    size * (TIME_MS - at) * np.exp(-((TIME_MS - at) ** 2) / 8) for size, at in ((1, 10), (0.3, 33))
)
M_FIGURES = {"m_from_ms": 4, "m_to_ms": 20, "amplitude_mv": 2.4, "latency_ms": 5.0}
H_FIGURES = {"h_from_ms": 26, "h_to_ms": 42, "h_amplitude_mv": 0.7, "h_latency_ms": 28.0}


def wave(**figures):
    return Wave(CLEAN_MV, CLEAN_MV + 3, abs(TIME_MS - 0.5) < 1, 50, figures)


@pytest.fixture
def view():
    view = WaveView(RATE_HZ)
    view.resize(900, 400)
    view.told = []
    view.windows_changed.connect(lambda *windows: view.told.append(windows))
    view.draw(wave(**M_FIGURES, **H_FIGURES))
    yield shown(view)
    view.close()


def near(*window):
    return pytest.approx(window, abs=0.25)


def test_onsets_and_peaks_are_marked_where_they_lie(view):
    marks = [(spot["symbol"], round(spot["pos"][0], 1)) for spot in view.marks()]
    assert marks == [("o", 8), ("o", 12), ("t1", 5), ("o", 31), ("o", 35), ("t1", 28)]
    view.draw(wave(m_from_ms=4, m_to_ms=20))
    assert (view.marks(), view.window_ms(H), view.told) == ([], None, [])


@pytest.mark.parametrize(
    ("from_ms", "to_ms", "told"),
    [
        (20, 15, (near(4, 15), None)),
        (4, 7, (near(7, 20), None)),
        (10, 12, (near(6, 22), None)),
        (42, 47, (None, near(26, 47))),
        (4, -4, (near(0, 20), None)),
        (2, 23, (near(2, 23), None)),
        (48, 30, (None, near(30, 48))),
    ],
)
def test_a_drag_gives_its_window_and_leaves_the_other_to_be_found(view, from_ms, to_ms, told):
    drag(view._clean, from_ms, to_ms)
    assert view.told == [told]


def test_a_drag_holds_while_new_waves_come(view):
    drag(view._clean, 20, 14, lambda: view.draw(wave(**M_FIGURES | {"m_to_ms": 22})))
    view.draw(wave(**M_FIGURES))
    assert view.told == [(near(4, 14), None)]
    assert view.window_ms(M) == near(4, 14)


def test_a_channel_without_a_wave_can_be_given_a_window_but_not_by_a_slip(view):
    view.draw(wave())
    drag(view._clean, 10, 10.6)
    drag(view._clean, 5, 18)
    assert view.told == [(near(5, 18), None)]


@pytest.mark.parametrize("rate_hz", [1_000, 1_259.26, 50_000])
def test_whatever_is_dragged_can_be_measured(rate_hz):
    view, dice = WaveView(rate_hz), np.random.default_rng(0)
    view.draw(wave(**M_FIGURES, **H_FIGURES))
    for which in dice.integers(2, size=150).tolist():
        view.give(which, *sorted(dice.choice([-3, 0, 0.1, 4, 20, 25, 49.9, 50, 60], 2).tolist()))
        assert checked_windows(rate_hz, *view.given) == view.given
        assert view.given[which]
