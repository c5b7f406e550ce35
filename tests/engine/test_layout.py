"""Where the engine puts mask and windows, when it doubts them, and how a user replaces them."""

import numpy as np
import pytest
from scipy import signal as filters

from rtemg import Config, Engine, Flag, InputError, Layout
from rtemg.engine.layout import design, layouts, network, proposal
from tests.engine.runs import CENTRE_MS, SIGMA_MS, error, stream, train, wave

ONSET_MS = CENTRE_MS - 3.035 * SIGMA_MS


def with_reflex(ms, stretch):
    return wave(ms, stretch) + 2 * wave(ms, centre_ms=35)


def lobes(*sizes_at_width):
    return lambda ms, _: sum(size * np.exp(-(((ms - at) / width) ** 2)) for size, at, width in sizes_at_width)


def test_before_any_pulse_there_is_no_window_but_the_users():
    engine = Engine(Config(channels=2))
    engine.set_windows(1, (3, 15))
    assert engine.layouts == (
        Layout(0.0, None, None, False, False),
        Layout(0.0, (3.0, 15.0), None, True, True),
    )


@pytest.mark.parametrize("rate_hz", [2000, 5000, 10_000, 44_100])
@pytest.mark.parametrize("gain", [1e-3, -1, 300])
def test_one_sweep_is_enough_at_any_rate_gain_and_polarity(rate_hz, gain):
    sweep = train(1, rate_hz, shape=with_reflex)
    run = stream(gain * sweep.emg_mv, rate_hz, sweep.trigger())
    (pulse,), (layout,) = run.pulses, run.engine.layouts
    assert layout.sure
    assert not layout.given
    assert 0.5 <= layout.mask_ms <= 2.5
    assert (
        layout.mask_ms <= layout.m_window_ms[0] < 8 < 14 < layout.m_window_ms[1] <= layout.h_window_ms[0] < 32
    )
    assert (pulse.m_from_ms[0], pulse.m_to_ms[0]) == pytest.approx(layout.m_window_ms)
    assert (pulse.h_from_ms[0], pulse.h_to_ms[0]) == pytest.approx(layout.h_window_ms)
    assert pulse.measured[0]
    assert (pulse.amplitude_mv[0], pulse.h_amplitude_mv[0]) == pytest.approx(
        abs(gain) * np.array([2, 4]), rel=0.03
    )
    assert (pulse.latency_ms[0], pulse.h_latency_ms[0]) == pytest.approx((ONSET_MS, ONSET_MS + 24), abs=0.5)


HARD_WAVES = {
    "a steep first phase": lobes((-1.2, 3.6, 0.7), (0.8, 7, 1.8), (-0.2, 12, 3)),
    "a late last phase": lobes((0.6, 7, 1.5), (-1, 11, 2), (0.9, 17, 3), (-0.3, 25, 4)),
    "five phases": lobes((0.3, 6, 1), (-0.7, 8.5, 1.2), (1, 11.5, 1.5), (-0.8, 15, 2), (0.3, 20, 3)),
}


@pytest.mark.parametrize("name", HARD_WAVES)
def test_every_phase_belongs_to_the_m_wave(name):
    sweeps = train(4, period_ms=500, amplitude_mv=1, shape=HARD_WAVES[name])
    run = stream(sweeps.emg_mv, trigger=sweeps.trigger())
    assert run["measured"].all()
    np.testing.assert_allclose(run["amplitude_mv"], np.ptp(sweeps.wanted_mv), rtol=0.05)
    assert np.isnan(run["h_amplitude_mv"]).all()


def after_each(sweeps, shape, rate_hz=10_000):
    """What follows each spike of 0.6 ms."""
    starts = np.isin(np.arange(len(sweeps.emg_mv)), sweeps.onsets + round(0.6e-3 * rate_hz))
    return np.convolve(starts, shape(np.arange(rate_hz // 10) / rate_hz * 1e3))[: len(starts)]


@pytest.mark.parametrize(("size_mv", "decay_ms"), [(6, 3), (-8, 8), (4, 20)])
def test_a_wave_is_found_on_a_large_tail(size_mv, decay_ms):
    sweeps = train(4, period_ms=500, artifact_mv=30)
    run = stream(
        sweeps.emg_mv + after_each(sweeps, lambda ms: size_mv * np.exp(-ms / decay_ms)),
        trigger=sweeps.trigger(),
    )
    assert run["measured"].all()
    np.testing.assert_allclose(run["amplitude_mv"], 2, rtol=0.08)


@pytest.mark.parametrize("hz", [300, 600])
def test_ringing_is_not_the_onset(hz):
    sweeps = train(4, period_ms=500)
    ringing = after_each(sweeps, lambda ms: 2 * np.sin(2e-3 * np.pi * hz * ms) * np.exp(-ms))
    run = stream(sweeps.emg_mv + ringing, trigger=sweeps.trigger())
    assert run["measured"].all()
    np.testing.assert_allclose(run["latency_ms"], ONSET_MS, atol=1)


@pytest.mark.parametrize("period_ms", [40, 500])
@pytest.mark.parametrize(("hz", "decay_ms"), [(200, 4), (300, 3.5), (500, 4)])
def test_long_ringing_is_no_measured_wave(hz, decay_ms, period_ms):
    spikes = train(12, period_ms=period_ms, amplitude_mv=0)
    ringing = after_each(spikes, lambda ms: 2 * np.sin(2e-3 * np.pi * hz * ms) * np.exp(-ms / decay_ms))
    run = stream(spikes.emg_mv + ringing, trigger=spikes.trigger())
    assert not run["measured"].any()
    # The bridge is a straight line, so it stays between the two samples that it joins.
    for onset in spikes.onsets[4:]:
        masked = onset - 50 + np.flatnonzero(run.blanked[onset - 50 : onset + 250, 0])
        first, last = masked[0], masked[np.argmax(np.append(np.diff(masked) > 1, True))]
        assert np.abs(np.diff(run.clean_mv[first : last + 1, 0], 2)).max() < 1e-9


def test_the_layout_follows_a_tiring_wave_and_the_network_runs_only_then(monkeypatch):
    runs = []
    monkeypatch.setattr(proposal, "forward", lambda inputs: runs.append(1) or network.forward(inputs))
    stretch = np.interp(range(300), [100, 200], [1, 1.6])
    tiring = train(300, stretch=stretch, shape=lambda ms, wide: wave(ms, wide, CENTRE_MS * wide))
    engine, counts, ends_ms = Engine(Config()), [], []
    runs.clear()
    for part in np.split(tiring.emg_mv, tiring.onsets[[10, 100, 210]]):
        engine.process(part)
        counts.append(len(runs))
        ends_ms.append(engine.layouts[0].m_window_ms[1])
    assert counts[0] == counts[1] < counts[2] == counts[3] < 30
    assert ends_ms[3] > 1.6 * (CENTRE_MS + 2.5 * SIGMA_MS) > ends_ms[0]


def test_a_layout_in_doubt_is_flagged_not_measured_and_warned_of(monkeypatch):
    monkeypatch.setattr(design, "SURE", 3)
    signal = train(20)
    engine = Engine(Config())
    pulses = engine.process(signal.emg_mv).pulses
    assert all(pulse.flags[0] & Flag.UNSURE and not pulse.measured[0] for pulse in pulses)
    assert pulses[-1].amplitude_mv[0] == pytest.approx(2, rel=0.02)
    assert not engine.layouts[0].sure
    assert "channel 0" in engine.warnings["unsure"]
    engine.set_windows(0, (4, 20))
    assert all(pulse.measured[0] for pulse in engine.process(signal.emg_mv).pulses)
    assert "unsure" not in engine.warnings


def test_a_window_is_given_to_one_channel_during_a_run_and_taken_back():
    signal = train(30, period_ms=200, shape=with_reflex)
    engine, sizes = Engine(Config(channels=2)), []
    parts = np.split(np.column_stack([signal.emg_mv] * 2), signal.onsets[[10, 20]] - 500)
    for part, window in zip(parts, (None, (28, 44), None), strict=True):
        engine.set_windows(1, window)
        sizes.append([pulse.amplitude_mv for pulse in engine.process(part).pulses])
        assert [layout.given for layout in engine.layouts] == [False, bool(window)]
    np.testing.assert_allclose(
        np.concatenate(sizes), np.repeat([(2, 2), (2, 4), (2, 2)], 10, axis=0), rtol=0.02
    )


def test_windows_in_the_config_are_those_of_set_windows():
    signal, windows = train(8, period_ms=200, shape=with_reflex), ((4, 20), (28, 44))
    run = stream(signal.emg_mv, m_window_ms=windows[0], h_window_ms=windows[1])
    assert run.engine.layouts[0] == Layout(run.engine.layouts[0].mask_ms, *windows, True, True)


@pytest.mark.parametrize("start_ms", [0, 5, 8, 9.5])
def test_latency_is_the_waves_onset_wherever_the_window_starts(start_ms):
    signal = train(6, period_ms=200, artifact_mv=5 * bool(start_ms))
    run = stream(signal.emg_mv, trigger=signal.trigger(), m_window_ms=(start_ms, 18))
    np.testing.assert_allclose(run["latency_ms"], ONSET_MS, atol=0.4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((2, (3, 15)), "channel"),
        ((0, (15, 3)), "m_window_ms"),
        ((0, (3, 15), (10, 30)), "start after"),
        ((0, 5), "two numbers"),
    ],
)
def test_a_bad_window_is_refused_with_its_cause(arguments, words):
    with pytest.raises(InputError, match=words):
        Engine(Config(channels=2)).set_windows(*arguments)


def test_the_background_is_the_rms_before_the_stimulus():
    signal = train(20, period_ms=300)
    effort = np.interp(np.arange(len(signal.emg_mv)), signal.onsets[[9, 10]], [0.01, 0.04])
    voluntary = effort * np.random.default_rng(1).normal(size=len(effort))
    run = stream(signal.emg_mv + voluntary, trigger=signal.trigger())
    np.testing.assert_allclose(run["background_rms_mv"][:, 0], effort[signal.onsets - 250], rtol=0.15)


def ramped(noise_mv=0.002, below=12):
    """A ringing, slow artifact that grows from zero, and a wave from the pulse `below` on."""
    level = np.minimum(np.arange(1, 61) / 30, 1)
    signal = train(
        60,
        period_ms=45,
        amplitude_mv=np.clip((np.arange(60) - below + 1) / 8, 0, 2),
        artifact_mv=0,
        noise_mv=noise_mv,
    )
    starts = np.zeros(len(signal.emg_mv))
    starts[signal.onsets] = 60 * level
    for sections in (
        filters.butter(4, 450, fs=10_000, output="sos"),
        filters.butter(2, 30, "highpass", fs=10_000, output="sos"),
    ):
        starts = filters.sosfilt(sections, starts)
    return signal, signal.emg_mv + 4 * starts


def test_the_artifact_learnt_below_the_threshold_is_taken_from_under_the_wave():
    (signal, emg_mv), late = ramped(), slice(-9000, -2500)
    learnt = stream(emg_mv, trigger=signal.trigger())
    unlearnt, without = ramped(below=0)
    fitted = stream(without, trigger=unlearnt.trigger())
    with_template, with_exponentials = (
        error(
            np.where(run.blanked[late, 0], signal.wanted_mv[late], run.clean_mv[late, 0]),
            signal.wanted_mv[late],
        )
        for run in (learnt, fitted)
    )
    assert with_template < min(0.04, with_exponentials / 2)
    np.testing.assert_allclose(learnt["amplitude_mv"][-15:-1], 2, rtol=0.03)


@pytest.mark.parametrize(("noise_mv", "below"), [(0.002, 1), (0.002, 3), (0.05, 12)])
def test_few_or_noisy_pulses_below_the_threshold_do_not_swallow_the_wave(noise_mv, below):
    signal, emg_mv = ramped(noise_mv, below)
    run = stream(emg_mv, trigger=signal.trigger())
    assert np.median(run["amplitude_mv"][-15:]) == pytest.approx(2, rel=0.2)


def test_a_channels_figures_do_not_depend_on_its_neighbours():
    signal = train(40, stretch=np.interp(range(40), [15, 35], [1, 1.3]))
    other = train(40, amplitude_mv=3, artifact_mv=40, shape=HARD_WAVES["five phases"], seed=1).emg_mv
    alone, beside = (
        stream(x, trigger=signal.trigger()) for x in (signal.emg_mv, np.column_stack([signal.emg_mv, other]))
    )
    np.testing.assert_allclose(beside["latency_ms"][:, 0], alone["latency_ms"][:, 0], atol=0.2)
    for name in ("amplitude_mv", "stretch", "area_mv_ms"):
        np.testing.assert_allclose(beside[name][:, 0], alone[name][:, 0], rtol=0.01, err_msg=name)


@pytest.mark.parametrize(("absences", "is_sure"), [(1, True), (layouts.ABSENCES, False)])
def test_an_earlier_wave_vouches_for_a_doubtful_one_only_until_there_has_surely_been_none(
    monkeypatch, absences, is_sure
):
    signal, engine, verdict = train(20, stretch=np.linspace(1, 1.4, 20)), Engine(Config()), {}
    engine.process(signal.emg_mv, signal.trigger())
    monkeypatch.setattr(layouts, "propose", lambda *seen: proposal.propose(*seen)._replace(**verdict))
    for found in (
        *[{"has_wave": False, "presence": 0.0, "certainty": 1.0}] * absences,
        {"has_wave": True, "presence": 0.6, "certainty": 0.8 * design.SURE},
    ):
        verdict |= found
        engine.set_windows(0)  # which asks the network again
    assert engine.layouts[0].sure == is_sure


@pytest.mark.parametrize("factor", [10, 30, 50])
def test_an_m_wave_that_its_reflex_dwarfs_is_measured(factor):
    def both(ms, stretch):
        return wave(ms, stretch) + factor * wave(ms, centre_ms=35)

    signal = train(4, period_ms=1000, amplitude_mv=0.2, artifact_mv=1, noise_mv=0.002, shape=both)
    run = stream(signal.emg_mv, trigger=signal.trigger())
    assert all(pulse.measured[0] for pulse in run.pulses)
    np.testing.assert_allclose(run["amplitude_mv"], 0.2, rtol=0.1)
    np.testing.assert_allclose(run["h_amplitude_mv"], 0.2 * factor, rtol=0.05)
