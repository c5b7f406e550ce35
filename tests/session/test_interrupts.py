"""A Ctrl-C during compilation must end the run, or an armed one would go on to stimulate."""

import ctypes
import signal
import sys

import pytest

from rtemg.session.process import keeping_interrupts


def test_an_interrupt_that_a_c_callback_swallows_is_raised_afterwards(monkeypatch):
    swallowed = []
    monkeypatch.setattr(sys, "unraisablehook", swallowed.append)
    callback = ctypes.CFUNCTYPE(None)(lambda: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt), keeping_interrupts():
        callback()
    assert len(swallowed) == 1
