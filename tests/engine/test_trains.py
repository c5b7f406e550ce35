"""Several trains at once, trains without an edge, interference, and what the engine says of them."""

import numpy as np
import pytest

import hil_sim
from rtemg import Config, Engine
from rtemg.results import Flag
from rtemg.stream import Stimulus
from tests.engine.runs import error, flagged, stream, train, wave


def two_muscles(first_ms, second_ms, crosstalk=0.3):
    """Each channel has its own muscle's waves, and a share of the other's artifacts."""
    own = [train(times_ms=times, seed=k) for k, times in enumerate((first_ms, second_ms))]
    spikes = [train(times_ms=times, amplitude_mv=0, noise_mv=0).emg_mv for times in (first_ms, second_ms)]
    count = min(map(len, spikes))
    emg_mv = np.column_stack([own[k].emg_mv[:count] + crosstalk * spikes[1 - k][:count] for k in range(2)])
    return emg_mv, own


TIMES = 300 + 37.3 * np.arange(80)
PAIRS = {
    "interleaved": (TIMES, TIMES + 16),
    "twice the rate": (TIMES, TIMES + 18.65),
    "on the first phase": (TIMES, TIMES + 9.5),
    "own rates": (TIMES, 311 + 46.1 * np.arange(65)),
    "in turns": (TIMES[np.arange(80) % 40 >= 20], TIMES[np.arange(80) % 40 < 18] + 5),
}


@pytest.mark.parametrize("crosstalk", [0, 0.3])
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("pair", PAIRS)
def test_each_channel_finds_its_train_and_the_others_pulses_are_no_fault(pair, told, crosstalk):
    emg_mv, own = two_muscles(*PAIRS[pair], crosstalk)
    events = [(at, Stimulus(at, 20)) for muscle in own for at in muscle.onsets if told]
    run = stream(emg_mv, stimuli=events)
    late = (run["sample"] > 17_500) & (run["sample"] < len(emg_mv) - 500)
    for c, muscle in enumerate(own):
        is_own = run["train"] == np.bincount(run["train"][run["valid"][:, c]]).argmax()
        assert np.abs(run["sample"][late & is_own, None] - muscle.onsets).min(axis=1).max() <= 15
        due = ((muscle.onsets > 17_500) & (muscle.onsets < len(emg_mv) - 500)).sum()
        assert run["valid"][late & is_own, c].sum() >= 0.95 * due > 0
        assert flagged(run, Flag.OTHER_MUSCLE)[late & ~is_own, c].all()
        assert np.nanmedian(run["amplitude_mv"][late, c]) == pytest.approx(2, rel=0.05)
        assert np.nanmax(run["fatigue"][:, c]) < 0.03
        assert error(run.clean_mv[17_500:, c], muscle.wanted_mv[17_500 : len(emg_mv)]) < 0.1
    assert not run.engine.warnings


def test_the_user_can_say_which_train_evokes_a_channel():
    emg_mv, _ = two_muscles(*PAIRS["interleaved"])
    found, stated = stream(emg_mv), stream(emg_mv, evoked_by=(1, "auto"))
    assert set(found["train"][found["valid"][:, 0]]) == {0}
    assert flagged(stated, Flag.OTHER_MUSCLE)[stated["train"] == 0, 0].all()
    np.testing.assert_array_equal(stated["valid"][:, 1], found["valid"][:, 1])


def blunt(period_ms, rate_hz=2500, seed=0):
    """A lobe 4 ms wide that rings, on smooth noise."""
    rng, time_ms = np.random.default_rng(seed), np.arange(rate_hz * 30 // 1000) / rate_hz * 1e3
    shape = np.exp(-(((time_ms - 3.5) / 1.3) ** 2)) - 0.3 * np.exp(-(((time_ms - 6.5) / 1.6) ** 2))
    onsets = np.round((500 + period_ms * np.arange(5500 // period_ms)) * rate_hz / 1e3).astype(int)
    emg_mv = np.convolve(rng.normal(0, 0.02, round(6.2 * rate_hz)), np.hanning(7), "same")
    for onset in onsets:
        emg_mv[onset : onset + len(shape)] += 3 * shape
    return emg_mv, onsets


@pytest.mark.parametrize("period_ms", [20, 33.4, 70, 200])
def test_a_train_without_an_edge_is_found_by_repetition_and_has_no_wave(period_ms):
    emg_mv, onsets = blunt(period_ms)
    run, late = stream(emg_mv, 2500), onsets > 2.5 * 2500
    np.testing.assert_allclose(run["sample"][-late.sum() :], onsets[late], atol=6)
    assert not run["valid"].any()
    assert run.clean_mv[onsets[late][0] :].std() < 0.35 * emg_mv[onsets[late][0] :].std()


def spiky_hum(count, rate_hz=10_000):
    since_ms = np.arange(count) / rate_hz % (1 / 59.97) * 1e3
    return np.exp(-since_ms / 2) + np.random.default_rng(5).normal(0, 0.005, count)


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("period_ms", [37.3, 400])
def test_spiky_hum_on_another_channel_gives_no_pulses_and_is_warned_of(period_ms, triggered):
    signal = train(12 if period_ms > 100 else 60, period_ms=period_ms)
    emg_mv = np.column_stack([signal.emg_mv, spiky_hum(len(signal.emg_mv))])
    run = stream(emg_mv, trigger=signal.trigger() if triggered else None)
    np.testing.assert_allclose(run["sample"][-9:], signal.onsets[-9:], atol=3)
    assert len(run.pulses) <= len(signal.onsets)
    assert run["valid"][-4:, 0].all()
    assert not run["valid"][:, 1].any()
    assert run.clean_mv[10_000:, 1].std() < 0.5 * emg_mv[:, 1].std()
    assert "60 Hz on channel 1" in run.engine.warnings["unmarked_train"]


def test_a_train_that_the_triggers_never_mark_is_removed_and_gives_no_pulses():
    emg_mv, own = two_muscles(*PAIRS["own rates"])
    run = stream(emg_mv, trigger=own[0].trigger()[: len(emg_mv)])
    np.testing.assert_array_equal(run["sample"], own[0].onsets)
    assert error(run.clean_mv[10_000:, 0], own[0].wanted_mv[10_000 : len(emg_mv)]) < 0.1
    assert "22 Hz" in run.engine.warnings["unmarked_train"]


def test_a_wave_that_repeats_without_an_artifact_asks_for_a_trigger():
    signal = train(artifact_mv=0, stretch=2.2, shape=lambda ms, wide: wave(ms, wide, 15), period_ms=70)
    run = stream(signal.emg_mv)
    assert not run.pulses
    assert "Give a trigger" in run.engine.warnings["no_artifact"]


@pytest.mark.parametrize(("size_mv", "remedy"), [(0, "current"), (10, "gain")])
def test_pulses_without_a_valid_wave_say_why(size_mv, remedy):
    engine = Engine(Config())
    engine.process(train(80, amplitude_mv=size_mv).emg_mv.clip(-2.5, 2.5))
    assert remedy in engine.warnings["no_valid_wave"]


def test_a_channel_with_far_less_gain_is_no_crosstalk():
    emg_mv = train(artifact_mv=20).emg_mv
    assert stream(np.column_stack([1e3 * emg_mv, emg_mv]))["valid"][15:].all()


def test_every_stimulus_is_found_where_every_second_spike_has_another_form():
    rig = hil_sim.scenario("muscle-uneven", 7380)  # Its period is 126.5 samples.
    truth = hil_sim.simulate(rig, 4)
    assert len(stream(truth.emg_mv, rig.sample_rate_hz).pulses) >= len(truth.pulses) - 4
