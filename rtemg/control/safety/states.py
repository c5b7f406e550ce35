"""The states of an output, and every change between them."""

import enum
from typing import NamedTuple


class State(enum.StrEnum):
    DISARMED = "disarmed"
    WAITING = "waiting"  # armed, and listening to the EMG
    RESTING = "resting"  # the policy asks for nothing
    RAMPING = "ramping"  # rising from zero to the set dose, or to less if the policy asks for less
    RUNNING = "running"  # that ramp is over
    STOPPED = "stopped"
    FAULT = "fault"


class Event(enum.Enum):
    ARM = enum.auto()
    EMG = enum.auto()
    START = enum.auto()
    SETTLE = enum.auto()
    PAUSE = enum.auto()
    STOP = enum.auto()
    FAULT = enum.auto()


class Transition(NamedTuple):
    previous: State
    state: State
    reason: str


_ENDINGS = {Event.STOP: State.STOPPED, Event.FAULT: State.FAULT}
# Every change of state there is. An event that a state does not list does nothing in that state.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.DISARMED: {Event.ARM: State.WAITING, **_ENDINGS},
    State.WAITING: {Event.EMG: State.RESTING, **_ENDINGS},
    State.RESTING: {Event.START: State.RAMPING, **_ENDINGS},
    State.RAMPING: {Event.SETTLE: State.RUNNING, Event.PAUSE: State.RESTING, **_ENDINGS},
    State.RUNNING: {Event.PAUSE: State.RESTING, **_ENDINGS},
    State.STOPPED: {Event.FAULT: State.FAULT},
    State.FAULT: {},
}
STIMULATING = frozenset({State.RAMPING, State.RUNNING})
IN_LOOP = STIMULATING | {State.RESTING}
LATCHED = frozenset(_ENDINGS.values())
