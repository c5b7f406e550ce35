"""Every rule that an output keeps, as three tables. docs/safety.md has the same rows.

A rule reads the supervisor's books and changes nothing. None knows which policy is asking. Its name is the
`cause` of its warning in the log.
"""

import enum
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from rtemg.control.settings import Drive, greater, lesser

if TYPE_CHECKING:
    from rtemg.control.safety.supervisor import Supervisor

# A policy is asked 50 times a second, so one that is silent for this long has hung.
POLICY_TIMEOUT_S = 1.0
# A muscle that works for longer before its first valid wave is no longer fresh in the reference.
LATE_REFERENCE_S = 2.5
# A cap that binds for a moment in the ordinary course of a run is told once it has bound for this long.
PATIENCE_S = 0.3
_DRIFTING = "samples come more slowly than the sample rate says, and may be old (see --sample-rate)"


class Effect(enum.StrEnum):
    FAULT = "fault"
    STOP = "stop"
    WARNING = "warning"


class Check(NamedTuple):
    """`find` says what is wrong, or nothing. Checks run before any input is taken in."""

    name: str
    effect: Effect
    rule: str
    find: Callable[["Supervisor"], str]


class Bar(NamedTuple):
    """`find` says why nothing may be given now, or nothing."""

    name: str
    rule: str
    find: Callable[["Supervisor"], str]


class Cap(NamedTuple):
    """`most` gives the greatest drive that it allows toward an aim, and why.

    The user is warned once it has bound for `patience_s`.
    """

    name: str
    patience_s: float
    rule: str
    most: Callable[["Supervisor", Drive], tuple[Drive, str]]


def _stale(output: "Supervisor") -> str:
    stale_s, now_s = output.limits.stale_s, output.now_s
    if now_s - output.age.fresh_s < stale_s:
        return ""
    return f"no fresh EMG for {stale_s * 1000:g} ms: {output.age.why_stale(now_s - stale_s / 2)}"


def _silent_policy(output: "Supervisor") -> str:
    is_silent = output.now_s - output.answered_s >= POLICY_TIMEOUT_S
    return f"the policy has not answered for {POLICY_TIMEOUT_S:g} s" if is_silent else ""


def _run_time(output: "Supervisor") -> str:
    most_s = output.limits.max_run_s
    return f"the run time limit of {most_s:g} s is reached" * (output.now_s - output.first_pulse_s >= most_s)


def _unseen(output: "Supervisor") -> str:
    text = "the commanded pulses do not show in the EMG; check the leads and the channels"
    return text * (output.evidence.unseen.share >= 1)


def _needed_unseen(output: "Supervisor") -> str:
    return _unseen(output) * output.needs_pulses


def _blind(output: "Supervisor") -> str:
    if not (output.needs_pulses and output.evidence.invalid.share >= 2):
        return ""
    some = "too few M waves are valid" if output.evidence.any_valid else "there is no valid M wave yet"
    return f"{some}, so the policy is blind; check the electrodes and the gain"


def _drift(output: "Supervisor") -> str:
    return _DRIFTING * (output.needs_pulses and output.age.drift_s >= output.limits.stale_s)


def _late_reference(output: "Supervisor") -> str:
    work_s = output.evidence.work_before_valid_s
    if not (output.evidence.any_valid and work_s > LATE_REFERENCE_S):
        return ""
    return f"the reference wave came late, after {work_s:.1f} s of work, so fatigue may read too low"


CHECKS = (
    Check("stale", Effect.FAULT, "The newest usable EMG is `stale_s` old", _stale),
    Check("silent_policy", Effect.FAULT, "The policy has not answered for 1 s", _silent_policy),
    Check("run_time", Effect.STOP, "`max_run_s` has passed since the first pulse", _run_time),
    Check(
        "unseen", Effect.FAULT, "The commanded pulses do not show on the watched channel",
        _needed_unseen,
    ),
    Check("unseen", Effect.WARNING, "The same, where the policy has `needs_pulses = False`", _unseen),
    Check("blind", Effect.WARNING, "Too few waves have been valid for 2 s", _blind),
    Check("drift", Effect.WARNING, "The sample count has fallen `stale_s` behind the clock", _drift),
    Check("late_reference", Effect.WARNING, "The first valid wave came after 2.5 s of work", _late_reference),
)  # fmt: skip


def _too_soon(output: "Supervisor") -> str:
    single, most_hz = output.asked_single, output.limits.max_rate_hz
    if single and single.doublet_ms and single.doublet_ms < 1000 / most_hz - 1e-9:
        return f"a doublet {single.doublet_ms:g} ms apart is faster than max_rate_hz = {most_hz:g}"
    rate_hz = output.set_drive.rate_hz if single else most_hz
    if output.output.current_ma or output.now_s - output.flowed_s >= 1 / rate_hz - 1e-9:
        return ""
    return f"pulses may follow each other at {rate_hz:.3g} Hz at most"


def _paused(output: "Supervisor") -> str:
    return "paused by hand" * output.hand.paused


def _turn(output: "Supervisor") -> str:
    return "it is another output's turn" * output.waits


def _burst(output: "Supervisor") -> str:
    return "" if output.bursts.is_on(output.now_s) else "the burst is over"


# Under these an output rests.
RESTS = (
    Bar("paused", "The operator has paused the output", _paused),
    Bar("turn", "Its policy runs alone, and an earlier output's has not ended", _turn),
)
BARS = (
    *RESTS,
    Bar("burst", "It is between two bursts", _burst),
    Bar(
        "too_soon", "A single pulse would exceed the set rate, or a doublet or new train the limit", _too_soon
    ),
)


def _limits(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    limits, device = output.limits, output.device
    width_us = min(aim.width_us, limits.max_width_us, device.width_us.high)
    current_ma = min(limits.max_current_ma, device.current_ma.high, limits.max_charge_uc * 1000 / width_us)
    most = Drive(current_ma, width_us, min(limits.max_rate_hz, 1000 / device.period_ms.low))
    return most, "it is cut to the limits"


def _hand(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    return output.hand.cap, f"the operator has set at most {output.hand.cap.current_ma:g} mA"


def _doubt(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    why = _DRIFTING if output.age.drift_s >= output.limits.stale_s else output.doubt
    why = why or "too few M waves are valid" * output.evidence.blind
    return output.set_drive if why else aim, f"the output keeps to the set dose, as {why}"


def _unproven(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    most = greater(output.set_drive, Drive(*output.ramp.level, output.rate_hz))
    return aim if output.evidence.permits_rise else most, "a rise above the set dose needs a valid M wave"


def _rise(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    most = Drive(*output.ramp.risen(), aim.rate_hz)
    name = "max_rise_ma_s" if most.current_ma < aim.current_ma else "max_rise_us_s"
    return most, f"{name} is {getattr(output.limits, name):g}"


def _step(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    step_ma = output.limits.max_step_ma
    return aim._replace(current_ma=output.steps.latest_ma + step_ma), f"max_step_ma is {step_ma:g}"


def _return(output: "Supervisor", aim: Drive) -> tuple[Drive, str]:
    return aim._replace(current_ma=output.ramp.returned_ma(aim.current_ma)), "the burst is ramping up"


# With the limits, these are a policy's ceiling.
LASTING = (
    Cap("hand", PATIENCE_S, "After a step down by hand, nothing exceeds what the operator has left", _hand),
    Cap("kept_to_set_dose", 0.0, "While the recording is in doubt, nothing exceeds the set train", _doubt),
)  # fmt: skip
# These bound where an output may go, and what they cut is lost from its level.
BOUNDS = (
    Cap("limit", 0.0, "Current, width, charge and rate keep to the limits and the device's range", _limits),
    *LASTING,
    Cap("unproven", PATIENCE_S, "A rise above the set train needs the latest pulse to be valid", _unproven),
)  # fmt: skip
# These bound how fast it gets there.
PACES = (
    Cap(
        "slowed",
        PATIENCE_S,
        "A dose not yet given is approached at `max_rise_ma_s` and `max_rise_us_s`",
        _rise,
    ),
    Cap("step", PATIENCE_S, "No pulse has over `max_step_ma` more than the one before", _step),
    Cap("ramp", math.inf, "Each burst starts from zero, and returns to the level within `ramp_s`", _return),
)


class Cut(NamedTuple):
    """What is left of a drive, the rule that took the most of it, and why. Without a cut, `cap` is None."""

    drive: Drive
    cap: Cap | None = None
    why: str = ""


def apply(caps: tuple[Cap, ...], output: "Supervisor", aim: Drive) -> Cut:
    cut = Cut(aim)
    for cap in caps:
        most, why = cap.most(output, aim)
        if any(bound < value - 1e-9 for bound, value in zip(most, cut.drive, strict=True)):
            cut = Cut(output.on_steps(lesser(cut.drive, most)), cap, why)
    return cut
