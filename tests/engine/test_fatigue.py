"""The reference, fatigue, trends, and the flags that keep doubtful pulses out of them."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hil_sim
from rtemg import Config, Engine
from rtemg.core.results import TRENDED, Flag
from rtemg.core.stream import Stimulus
from tests.engine.runs import flagged, stream, train, wave
from tests.engine.scoring import pair

TIRING = np.interp(range(120), [20, 60], [1, 1.25])


@pytest.mark.parametrize("final_mv", [1, 2, 3])
def test_fatigue_follows_stretch_whatever_the_amplitude_does(final_mv):
    run = stream(
        train(120, stretch=TIRING, amplitude_mv=np.interp(range(120), [20, 60], [2, final_mv])).emg_mv
    )
    np.testing.assert_allclose(run["stretch"][15:, 0], TIRING[15:], rtol=0.01)
    assert run["fatigue"][19, 0] < 0.005
    assert run["fatigue"][-1, 0] == pytest.approx(0.2, abs=0.005)


def test_smoothing_sets_how_fast_fatigue_follows():
    emg_mv = train(120, stretch=TIRING).emg_mv
    at_once, slow = stream(emg_mv, smoothing_s=0), stream(emg_mv, smoothing_s=0.5)
    np.testing.assert_allclose(at_once["fatigue"][25:], 1 - 1 / at_once["stretch"][25:])
    behind = 0.2 - slow["fatigue"][:, 0]
    assert behind[60 + round(500 / 37.3)] / behind[60] == pytest.approx(1 / math.e, abs=0.06)


def test_a_narrowing_wave_is_no_negative_fatigue():
    run = stream(train(120, stretch=1 / TIRING).emg_mv)
    assert run["stretch"][-1, 0] == pytest.approx(0.8, rel=0.01)
    assert run["fatigue"][-1, 0] == 0


def test_a_later_wave_is_not_a_wider_one():
    run = stream(train(120, stretch=TIRING, shape=lambda time_ms, late: wave(time_ms, 1, 11 * late)).emg_mv)
    np.testing.assert_allclose(run["stretch"][15:], 1, atol=0.005)


def test_there_is_no_figure_of_fatigue_before_the_reference():
    run = stream(train(3).emg_mv)
    assert [pulse.reasons for pulse in run.pulses] == [("no_reference",)] * 3
    assert np.isnan([run["stretch"], run["fatigue"]]).all()
    assert np.isnan(run.engine.reference_mv).all()
    assert np.isnan(list(run.engine.trends.values())).all()
    np.testing.assert_allclose(run["amplitude_mv"], 2, rtol=0.02)


@pytest.mark.parametrize("pulses", [15, 50, 130])
def test_the_reference_waits_for_the_end_of_a_ramp(pulses):
    level = np.minimum(np.arange(1, pulses + 41) / pulses, 1)
    signal = train(len(level), amplitude_mv=2 * level, artifact_mv=5 * level, stretch=0.85 + 0.15 * level)
    run = stream(signal.emg_mv)
    assert run["valid"][-20:].all()
    np.testing.assert_allclose(run["stretch"][-20:], 1, atol=0.02)


def test_the_reference_can_be_taken_again():
    signal = train(120, stretch=TIRING)
    run = stream(signal.emg_mv, retake=[signal.onsets[80] - 5])
    assert run["fatigue"][78, 0] > 0.15
    assert flagged(run, Flag.NO_REFERENCE)[80:82].all()
    np.testing.assert_allclose(run["stretch"][95:], 1, atol=0.005)
    assert run["fatigue"][95:].max() < 0.005
    assert run.engine.trends["mdf_hz"].relative[0] == pytest.approx(1, abs=0.01)


def test_trends_are_those_of_the_valid_pulses():
    course = np.interp(range(150), [20, 149], [0, 1])
    run = stream(train(150, stretch=1 + 0.3 * course, amplitude_mv=2 - 0.8 * course).emg_mv, smoothing_s=0.05)
    valid = run["valid"][:, 0]
    assert tuple(run.engine.trends) == TRENDED
    for name in set(TRENDED) - {"velocity_m_s"}:
        values, time_s = run[name][valid, 0], run["time_s"][valid]
        slope, first = np.polyfit(time_s - time_s[0], values, 1)
        start = values[:8].mean()
        expected = start, values[-3:].mean() / start, 100 * slope / first, 1 - values.mean() / start
        np.testing.assert_allclose(np.ravel(run.engine.trends[name]), expected, rtol=0.02, err_msg=name)


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("size", "width"), [(1.5, 1), (0.5, 1), (1.5, 1.1), (0.6, 0.9)])
def test_a_step_of_current_is_not_fatigue_even_if_other_units_answer(size, width, told):
    step = np.arange(90) >= 40
    level = np.where(step, size, 1)
    signal = train(90, amplitude_mv=2 * level, artifact_mv=5 * level, stretch=np.where(step, width, 1))
    events = [
        (0, Stimulus(onset, 30 * ma, 300)) for onset, ma in zip(signal.onsets, level, strict=True) if told
    ]
    run = stream(signal.emg_mv, stimuli=events)
    assert run["valid"][45:].all()
    assert np.nanmax(run["fatigue"]) < 0.01
    np.testing.assert_allclose(run["stretch"][45:], 1, atol=0.01)


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_stretch_is_right_after_each_rest_and_ramp(seed, told):
    rig = hil_sim.scenario("clinical", seed, sample_rate_hz=4000)
    truth = hil_sim.simulate(replace(rig, train=replace(rig.train, burst_s=(2.5, 2), ramp_s=0.4)), 16.5)
    events = [
        (pulse.sample, Stimulus(pulse.sample, pulse.current_ma, pulse.width_us)) for pulse in truth.pulses
    ]
    pairs = pair(stream(truth.emg_mv, 4000, stimuli=events if told else ()), truth, 4000)[0]
    ratios = np.array([found.stretch[0] / true.stretch for found, true in pairs if true.current_ma == 30])
    assert np.isfinite(ratios).mean() > 0.95
    assert np.nanmax(np.abs(ratios - 1)) < 0.02


def spoilt(kind):
    """A steady train whose pulses 30 to 39 cannot be trusted."""
    bad = (np.arange(60) >= 30) & (np.arange(60) < 40)
    if kind == Flag.NO_WAVE:
        return train(amplitude_mv=2.0 * ~bad)
    if kind == Flag.CUT_OFF:
        return train(times_ms=300 + np.cumsum(np.where(np.roll(bad, 1), 12, 37.3)))
    if kind == Flag.POOR_FIT:
        return train(stretch=bad, shape=lambda ms, odd: wave(ms) * (np.cos(ms - 11) if odd else 1))
    signal = train(amplitude_mv=2 + 8 * bad)
    signal.emg_mv = signal.emg_mv.clip(-2.5, 2.5)
    return signal


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("kind", [Flag.NO_WAVE, Flag.CLIPPED, Flag.CUT_OFF, Flag.POOR_FIT], ids=str)
def test_a_doubtful_wave_is_flagged_with_its_reason_and_does_not_move_fatigue(kind, triggered):
    signal = spoilt(kind)
    run = stream(signal.emg_mv, trigger=signal.trigger() if triggered else None)
    assert len(run.pulses) == 60
    assert flagged(run, kind)[30:40].all()
    assert np.isnan(run["stretch"][30:40]).all()
    np.testing.assert_array_equal(run["fatigue"][30:40], run["fatigue"][29, 0])
    assert run["valid"][42:].all()
    assert run["fatigue"][40:].max() < 0.01


@pytest.mark.parametrize("rate_hz", [1000, 5000, 20_000])
@pytest.mark.parametrize("artifact_mv", [0, 5])
def test_noise_is_no_wave(artifact_mv, rate_hz):
    signal = train(100, rate_hz, amplitude_mv=0, artifact_mv=artifact_mv)
    run = stream(signal.emg_mv, rate_hz, signal.trigger())
    assert not run["valid"].any()
    assert flagged(run, Flag.NO_WAVE).mean() >= 0.95
    assert np.isnan(run["amplitude_mv"][flagged(run, Flag.NO_WAVE)]).all()


@pytest.mark.parametrize("after_ms", [4, 9, 12, 15])
@pytest.mark.parametrize("rate_hz", [2000, 10_000])
def test_a_neighbours_artifact_is_no_wave(rate_hz, after_ms):
    signal = train(rate_hz=rate_hz, amplitude_mv=0)
    run = stream(
        signal.emg_mv + 0.4 * np.roll(signal.emg_mv, after_ms * rate_hz // 1000), rate_hz, signal.trigger()
    )
    assert not run["valid"].any()


@pytest.mark.parametrize("told", [False, True])
def test_a_wave_that_shrinks_without_widening_shows_as_loss_of_amplitude(told):
    size = np.interp(range(300), [30, 200], [1, 1 / 9])
    signal = train(300, amplitude_mv=2 * size)
    run = stream(signal.emg_mv, stimuli=[(0, Stimulus(at, 30, 300)) for at in signal.onsets if told])
    assert np.abs(run["amplitude_loss"][10:30]).max() < 0.01
    assert run["amplitude_loss"][-1, 0] == pytest.approx(8 / 9, abs=0.02)
    assert run["fatigue"][-1, 0] < 0.02


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("step", [0.6, 0.85])
def test_a_smaller_dose_is_no_loss_of_amplitude(step, told):
    level = np.where(np.arange(150) >= 50, step, 1)
    signal = train(150, amplitude_mv=2 * level**2, artifact_mv=5 * level)
    events = [(0, Stimulus(at, 30 * ma)) for at, ma in zip(signal.onsets, level, strict=True) if told]
    assert np.nanmax(np.abs(stream(signal.emg_mv, stimuli=events)["amplitude_loss"])) < 0.05


@pytest.mark.parametrize("stored", [1.1, 1.4])
def test_a_stored_reference_of_a_tired_muscle_is_warned_of_and_hides_no_fatigue(stored):
    engine = Engine(Config())
    engine.use_reference(stream(train(stretch=stored).emg_mv).engine.reference_mv)
    pulses = engine.process(train(200, stretch=np.interp(range(200), [30, 130], [1, 1.25])).emg_mv).pulses
    assert pulses[-1].fatigue[0] == pytest.approx(0.2, abs=0.02)
    assert "wider than the first waves" in engine.warnings["stored_reference"]


def test_a_stored_reference_that_does_not_fit_is_warned_of_and_gives_no_fatigue():
    engine, unlike = Engine(Config()), train(shape=lambda ms, _: wave(ms) * np.cos(ms - 11))
    engine.use_reference(stream(unlike.emg_mv).engine.reference_mv)
    pulses = engine.process(train().emg_mv).pulses
    assert all(pulse.reasons == ("poor_fit",) and np.isnan(pulse.fatigue[0]) for pulse in pulses)
    assert "stored reference" in engine.warnings["stored_reference"]
