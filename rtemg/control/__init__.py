"""Feedback, and stimulation in a closed loop. This is research software, not a medical device."""

from rtemg.control.controller import Controller
from rtemg.control.drivers import STIMULATORS, Driver, SharedPort, open_stimulator
from rtemg.control.feedback import CallbackFeedback, JsonFeedback, LslFeedback, SerialFeedback
from rtemg.control.output import OutputStatus
from rtemg.control.plan import POLICIES
from rtemg.control.policies import Constant, Demand, Hold, Policy, Rest, Situation
from rtemg.control.settings import Dose, Limits, Stimulation
from rtemg.control.staircase import Staircase
from rtemg.control.supervisor import State

__all__ = [
    "POLICIES",
    "STIMULATORS",
    "CallbackFeedback",
    "Constant",
    "Controller",
    "Demand",
    "Dose",
    "Driver",
    "Hold",
    "JsonFeedback",
    "Limits",
    "LslFeedback",
    "OutputStatus",
    "Policy",
    "Rest",
    "SerialFeedback",
    "SharedPort",
    "Situation",
    "Staircase",
    "State",
    "Stimulation",
    "open_stimulator",
]
