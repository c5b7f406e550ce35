"""Every situation of the simulator, over many seeds, with default settings."""

import functools

import numpy as np
import pytest

import hil_sim
from rtemg.core.results import Flag
from tests.engine.runs import flagged, stream
from tests.engine.scoring import clean_error, envelopes, score

SEEDS = range(4)
# What lies under the cut is lost, noise stays, and hum or tails can be fitted only so well.
ERROR_LIMITS = {
    "early-wave": 0.3, "slow-artifact": 0.15, "sampling-phase": 0.15, "voluntary": 0.1, "mains": 0.12,
    "highpass-tail": 0.1, "electrode-tail": 0.1, "both-tails": 0.12, "filtered-tails": 0.15, "ecg": 0.12,
}  # fmt: skip
STRETCH_LIMITS = {
    "early-wave": 0.05,
    "slow-artifact": 0.04,
    "both-tails": 0.04,
    "sampling-phase": 0.08,
    "voluntary": 0.08,
    "ecg": 0.04,
}
# A wave with a heartbeat on it is rightly flagged.
INVALID_LIMITS = {"ecg": 0.06, "sampling-phase": 0.04}
# At 1 kHz, an artifact that falls between two samples is missed or mistimed.
WRONG_LIMITS = {"sampling-phase": 0.06}
# A wave that swings from rail to rail is so like an artifact that the mask may cut it off instead.
TRAPS = {"clipped-wave": Flag.CLIPPED | Flag.CUT_OFF, "cut-off": Flag.CUT_OFF, "no-wave": Flag.NO_WAVE}
UNSTIMULATED = ("no-stimulation", "grid")
MEASURABLE = [name for name in hil_sim.SCENARIOS if name not in (*TRAPS, *UNSTIMULATED)]


@functools.lru_cache(len(SEEDS))
def simulated(name, seed):
    rig = hil_sim.scenario(name, seed)
    return hil_sim.simulate(rig, 8), rig.sample_rate_hz


def runs(name, triggered):
    for seed in SEEDS:
        truth, rate_hz = simulated(name, seed)
        yield seed, stream(truth.emg_mv, rate_hz, truth.trigger if triggered else None), truth, rate_hz


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("name", MEASURABLE)
def test_the_waves_come_out_clean_and_are_measured(name, triggered):
    most = ERROR_LIMITS.get(name, 0.05)
    limits = {
        "error": most,
        "wrong": WRONG_LIMITS.get(name, 0.005),
        "invalid": INVALID_LIMITS.get(name, 0.03),
        "stretch": STRETCH_LIMITS.get(name, 0.02),
        "amplitude": 0.6 * most,
    }
    short = []
    for seed, run, truth, rate_hz in runs(name, triggered):
        found = score(run, truth, rate_hz)
        figures = found._asdict() | {"invalid": 1 - found.valid}
        if name in ("ecg", "glitches"):  # They are no artifact of a stimulus, and may stay.
            left = clean_error(truth.emg_mv - truth.artifact_mv, truth, rate_hz)
            figures["error"] -= left
        short += [
            f"seed {seed}: {key} {figures[key]:.3f}" for key in limits if not figures[key] <= limits[key]
        ]
    assert not short, "; ".join(short)


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("name", TRAPS)
def test_a_wave_that_cannot_be_measured_is_flagged(name, triggered):
    for seed, run, truth, rate_hz in runs(name, triggered):
        found = score(run, truth, rate_hz)
        assert found.wrong <= 0.005, f"seed {seed}"
        assert found.valid <= 0.01, f"seed {seed}"
        assert flagged(run, TRAPS[name]).mean() > 0.9, f"seed {seed}"


@pytest.mark.parametrize("triggered", [False, True])
def test_a_muscle_that_only_sees_the_artifact_is_never_valid(triggered):
    for seed, run, truth, rate_hz in runs("neighbour", triggered):
        assert not run["valid"][:, 1].any(), f"seed {seed}"
        assert clean_error(run.clean_mv, truth, rate_hz, channel=1) < 0.05, f"seed {seed}"


@pytest.mark.parametrize("name", UNSTIMULATED)
def test_there_are_no_pulses_without_stimulation(name):
    counts = [len(run.pulses) for _, run, _, _ in runs(name, False)]
    assert counts == [0] * len(SEEDS)


@pytest.mark.parametrize("triggered", [False, True])
def test_steps_of_current_are_not_fatigue(triggered):
    assert max(np.nanmax(run["fatigue"]) for _, run, _, _ in runs("current-steps", triggered)) < 0.01


def test_a_ramp_after_a_rest_does_not_pull_fatigue_down():
    train = hil_sim.Train(burst_s=(4, 0.5), ramp_s=0.4)
    truth = hil_sim.simulate(hil_sim.Scenario(train=train, muscle=hil_sim.Muscle(fresh_s=1, tire_s=3)), 7)
    run = stream(truth.emg_mv, trigger=truth.trigger)
    late = [pulse for pulse in truth.pulses if pulse.time_s > 4]
    assert run["fatigue"][run["time_s"] > 4].min() > 0.7 * min(pulse.fatigue for pulse in late) > 0.05


@pytest.mark.parametrize("triggered", [False, True])
def test_voluntary_emg_is_followed_during_stimulation(triggered):
    for seed, run, truth, rate_hz in runs("voluntary", triggered):
        assert np.corrcoef(envelopes(run, truth.voluntary_mv[:, 0], rate_hz))[0, 1] >= 0.95, f"seed {seed}"


def test_voluntary_emg_has_its_true_size():
    for seed, run, truth, _ in runs("voluntary", False):
        rms_mv = np.sqrt(np.nanmean(run["voluntary_rms_mv"] ** 2))
        assert rms_mv == pytest.approx(truth.voluntary_mv[run.pulses[0].sample :].std(), rel=0.25), (
            f"seed {seed}"
        )
