"""Sinks that pass each pulse on. None waits for its consumer, and each message says how old it is."""

from rtemg.control.feedback.lsl import LslFeedback
from rtemg.control.feedback.queued import CallbackFeedback, JsonFeedback
from rtemg.control.feedback.serial import SerialFeedback

__all__ = ["CallbackFeedback", "JsonFeedback", "LslFeedback", "SerialFeedback"]
