"""Sweep the closed loop over seeded rigs, and print the table of docs/policies.md.

python -m tests.studies.loop [RUNS]
"""

import math
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

import hil_sim
from rtemg.control import STIMULATORS, Hold, Limits, Rest, State, Stimulation
from rtemg.testing import run_loop
from tests.control.rigs import Disturbed, bursts_of, causes

SET_MA, PAUSE_AT = 30, 0.2
# The policy or the failure of each run, in turn.
KINDS = ("rest", "hold", "rest", "hold", "rest", "hold", "unit", "drop", "crosstalk", "fade")
FAILS_S = 14
WHY_NOT = {"hold_error", "hold_limit", "blind", "kept_to_set_dose", "failing_recording", "slowed", "limit"}


class Outcome(NamedTuple):
    """`figure` is an error, or a rise of the current, and `verdict` says whether it is acceptable."""

    kind: str
    verdict: str
    figure: float
    at_limit: bool = False


def draw(seed, kind):
    """A scenario, its train, its limits and its device."""
    rng = np.random.default_rng(seed)
    amplitude_mv, failing = math.exp(rng.uniform(math.log(2), math.log(12))), kind not in ("rest", "hold")
    muscle = hil_sim.Muscle(
        amplitude_mv=amplitude_mv,
        half_ma=rng.uniform(22, 45),
        latency_ms=rng.uniform(3, 6),
        duration_ms=rng.uniform(10, 16),
        # Where the recording fails the muscle stays fresh, so that any rise is the failure's doing.
        tire_s=math.inf if failing and kind != "crosstalk" else rng.uniform(5, 20),
        recover_s=60,
        fibres=hil_sim.Fibres() if rng.random() < 0.25 else None,
    )
    crosstalk = kind == "crosstalk"
    scenario = hil_sim.Scenario(
        rng.choice([2000, 4000, 5000, 10_000]).item(),
        1 + crosstalk,
        seed,
        train=None,
        muscle=muscle,
        electrodes=hil_sim.Electrodes(crosstalk=rng.uniform(0.1, 0.35) * crosstalk),
        artifact=hil_sim.Artifact(size_mv=rng.uniform(3, 30), tail_mv=rng.choice([0, 1.5]).item()),
        background=hil_sim.Background(
            mains_mv=rng.choice([0, 0.05, 0.5]).item(),
            mains_hz=rng.choice([50, 60]).item(),
            voluntary_mv=rng.choice([0, 0, 0.04, 0.13]).item(),
        ),
        others=(hil_sim.Output((1,), None),) * crosstalk,
    )
    bursts = [{}, {}, {"on_s": 0.4, "off_s": 0.6}, {"on_s": 5, "off_s": 5}][rng.integers(4)]
    rise_ma_s = rng.choice([20, 60] if bursts else [5, 20, 60]).item()
    train = Stimulation(
        SET_MA, rate_hz=rng.choice([20, 25, 30, 30, 35]).item(), emg_channel=int(crosstalk), **bursts
    )
    return scenario, train, Limits(2 * SET_MA, max_rise_ma_s=rise_ma_s), str(rng.choice(STIMULATORS))


def play(seed):
    kind = KINDS[seed % len(KINDS)]
    scenario, train, limits, device = draw(seed, kind)
    rng, adjust = (
        np.random.default_rng([seed, 1]),
        "width" if device == "rehastim2" and kind == "hold" else "current",
    )
    policy, gain = Rest(PAUSE_AT, rest_s=60) if kind == "rest" else Hold(adjust=adjust), lambda time_s: 1
    left = rng.uniform(0.2, 0.65)
    if kind == "unit":
        scripted = hil_sim.Scenario(**vars(scenario) | {"train": hil_sim.Train(SET_MA)})
        policy, wrong = (
            Hold(hil_sim.simulate(scripted, 1).pulses[-1].amplitude_mv[0]),
            rng.choice([0.001, 0.1, 0.5]),
        )
        gain = lambda time_s: wrong  # noqa: E731
    elif kind in ("drop", "fade"):
        ends_s = FAILS_S + (0 if kind == "drop" else rng.uniform(2, 10))
        gain = lambda time_s: np.interp(time_s, [FAILS_S, ends_s + 1e-9], [1, left])  # noqa: E731
    duration_s = 45 if kind == "rest" and train.on_s else 26
    return (
        kind,
        run_loop(Disturbed(scenario, gain), train, limits, policy, device=device, duration_s=duration_s),
        scenario,
    )


def judge(seed):
    kind, run, scenario = play(seed)
    if kind == "rest":
        return Outcome(kind, *_judge_rest(run))
    if kind == "hold":
        return Outcome(kind, *_judge_hold(run, scenario.sample_rate_hz), "limit" in causes(run))
    rise = max(pulse.current_ma for pulse in run.truth) / SET_MA - 1
    return Outcome(kind, "good" if rise <= 0.2 else "wrong", rise)


def _judge_rest(run):
    pauses = [note.text for note in run.notes if note.values.get("state") == "resting"][1:]
    error = max(pulse.fatigue for pulse in run.truth) - PAUSE_AT
    by_fatigue = pauses and pauses[0].startswith("fatigue has reached")
    if by_fatigue and abs(error) <= 0.05:
        return "good", abs(error)
    if run.state is State.FAULT or (pauses and not by_fatigue):
        return "told", math.nan
    if not pauses and error <= 0.05:  # it had no need to
        return "good", math.nan
    return "told" if causes(run) & {"blind", "late_reference", "rest_noisy"} else "wrong", abs(error)


def _judge_hold(run, sample_rate_hz):
    """Each true amplitude after a burst's ramp, against that of the first valid waves at the set dose."""
    told = [
        note for note in run.notes if note.values.get("cause") in WHY_NOT and "burst ended" not in note.text
    ]
    told += [note for note in run.notes if note.values.get("state") == "fault"]
    told_s = min((note.values["sample"] / sample_rate_hz for note in told), default=math.inf)
    set_s = next((pulse.time_s for pulse in run.truth if pulse.current_ma == SET_MA), math.inf)
    valid_s = next(
        (pulse.time_s for pulse in run.pulses if pulse.valid[0] and pulse.time_s >= set_s), math.inf
    )
    held = [p for burst in bursts_of(run) for p in burst if p.time_s >= max(valid_s, burst[0].time_s + 0.15)]
    amplitudes_mv = np.array([pulse.amplitude_mv[0] for pulse in held])
    if not held:
        return "told" if told else "wrong", math.nan
    # The warning needs a few waves to show the error, which in short bursts takes until the next.
    unsaid = [pulse.time_s < told_s - 1 for pulse in held]
    error = np.abs(amplitudes_mv / np.median(amplitudes_mv[:9]) - 1)
    if error.max() <= 0.05:
        return "good", error.max()
    return "told" if error[unsaid].max(initial=0) <= 0.05 else "wrong", error[unsaid].max(initial=0)


def main(runs=200):
    outcomes = [judge(seed) for seed in range(int(runs))]
    print("| Kind | Runs | Good | Told | At a limit | Wrong | Worst good | Worst wrong | Wrong seeds |")
    for kind in dict.fromkeys(KINDS):
        own = {seed: outcome for seed, outcome in enumerate(outcomes) if outcome.kind == kind}
        counts = Counter(outcome.verdict for outcome in own.values())
        largest = [
            np.nanmax([0, *(outcome.figure for outcome in own.values() if outcome.verdict == verdict)])
            for verdict in ("good", "wrong")
        ]
        wrong = [seed for seed, outcome in own.items() if outcome.verdict == "wrong"]
        cells = (
            kind,
            len(own),
            counts["good"],
            counts["told"],
            sum(outcome.at_limit for outcome in own.values() if outcome.verdict == "told"),
            counts["wrong"],
            *(f"{x:.3f}" for x in largest),
            wrong,
        )
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
