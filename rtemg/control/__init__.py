"""Feedback, and stimulation in a closed loop. This is research software, not a medical device."""

from rtemg.control.controller import Controller
from rtemg.control.drivers import STIMULATORS, Driver, SharedPort, open_stimulator
from rtemg.control.feedback import CallbackFeedback, JsonFeedback, LslFeedback, SerialFeedback
from rtemg.control.output import OutputStatus
from rtemg.control.plan import POLICIES
from rtemg.control.policies.base import Constant, Demand, Policy, Situation
from rtemg.control.policies.hold import Hold
from rtemg.control.policies.rest import Rest
from rtemg.control.policies.staircase import Staircase
from rtemg.control.safety.states import State
from rtemg.control.settings import Dose, Limits, Stimulation
from rtemg.core.stream import Note

__all__ = [
    "POLICIES", "STIMULATORS", "CallbackFeedback", "Constant", "Controller", "Demand", "Dose", "Driver",
    "Hold", "JsonFeedback", "Limits", "LslFeedback", "Note", "OutputStatus", "Policy", "Rest",
    "SerialFeedback", "SharedPort", "Situation", "Staircase", "State", "Stimulation", "open_stimulator",
]  # fmt: skip
