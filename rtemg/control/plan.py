"""The settings of each output, checked against each other and against the source."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rtemg.control.policies.base import Constant, Policy
from rtemg.control.policies.hold import Hold
from rtemg.control.policies.rest import Rest
from rtemg.control.policies.staircase import Staircase
from rtemg.control.safety.gate import Terms
from rtemg.control.settings import FEATURES, Limits, Stimulation
from rtemg.core.errors import InputError

POLICIES: dict[str, Callable[..., Policy]] = {
    "constant": Constant, "rest": Rest, "hold": Hold, "staircase": Staircase,
}  # fmt: skip
"""By the names that `--policy` takes. Each is a dataclass whose fields are its settings."""

Stimulations = Stimulation | Sequence[Stimulation]
EachLimits = Limits | Sequence[Limits]
Policies = Policy | Sequence[Policy | None] | None


class Plan(NamedTuple):
    """One output: what the gate is told of it, and its policy."""

    terms: Terms
    policy: Policy


def plans_of(
    stimulation: Stimulations, limits: EachLimits, policy: Policies, labels: Sequence[str]
) -> list[Plan]:
    """Raises `InputError`."""
    trains: list[Any] = list(stimulation) if isinstance(stimulation, list | tuple) else [stimulation]
    if not trains or not all(isinstance(train, Stimulation) for train in trains):
        raise InputError(
            f"stimulation is {stimulation!r}; give a Stimulation, or a list with one for each output"
        )
    plans = [
        _plan(train, most, Constant() if rule is None else rule, labels)
        for train, most, rule in zip(
            trains, _each("limits", limits, len(trains)), _each("policy", policy, len(trains)), strict=True
        )
    ]
    for index, plan in enumerate(plans):
        for earlier in plans[:index]:
            _check_apart(earlier, plan, labels)
    return plans


def describe(policy: Policy) -> str:
    return getattr(policy, "__name__", None) or repr(policy)


def _each(name: str, given: object, count: int) -> list[Any]:
    each = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(each) != count:
        raise InputError(
            f"{name} has {len(each)} items, but stimulation has {count}; give one for each output"
        )
    return each


def _plan(stimulation: Stimulation, limits: Limits, policy: Policy, labels: Sequence[str]) -> Plan:
    if not isinstance(limits, Limits):
        raise InputError(f"limits is {limits!r}; give Limits(max_current_ma)")
    if isinstance(policy, type) or not callable(policy):
        raise InputError(f"policy is {policy!r}; give a function or an instance such as Hold()")
    watched = stimulation.emg_channel
    if isinstance(watched, str):
        if watched not in labels:
            raise InputError(f"there is no EMG channel {watched!r}; choose from {', '.join(labels)}")
        watched = labels.index(watched)
    elif watched >= len(labels):
        choices = ", ".join(f"{index} ({label})" for index, label in enumerate(labels))
        raise InputError(f"emg_channel is {watched}; choose from {choices}")
    if adapt := getattr(policy, "adapt_stimulation", None):
        stimulation = adapt(stimulation)
    asks_for = getattr(policy, "asks_for", ())
    asks_for = frozenset([asks_for] if isinstance(asks_for, str) else asks_for)
    for unknown in asks_for - FEATURES.keys():
        raise InputError(
            f"the policy's asks_for holds {unknown!r}; choose from {', '.join(map(repr, FEATURES))}"
        )
    needs_pulses, runs_alone = getattr(policy, "needs_pulses", True), getattr(policy, "runs_alone", False)
    return Plan(
        Terms(stimulation, limits, int(watched), bool(needs_pulses), asks_for, bool(runs_alone)), policy
    )


def _check_apart(one: Plan, other: Plan, labels: Sequence[str]) -> None:
    first, second = one.terms.stimulation.channel, other.terms.stimulation.channel
    if first == second:
        raise InputError(f"two outputs have channel {first}; give each its own channel of the stimulator")
    if (channel := one.terms.channel) == other.terms.channel:
        raise InputError(
            f"outputs {first} and {second} both watch {labels[channel]}; give each its own emg_channel"
        )
    if one.policy is other.policy and getattr(one.policy, "serves_one_output", False):
        raise InputError(
            f"outputs {first} and {second} share one {type(one.policy).__name__}, which remembers its "
            "muscle; give a list with a new one for each output"
        )
