"""Tests of a closed loop that need no hardware, ports or waiting. See docs/testing.md."""

from rtemg.testing.lockstep import LoopRun, run_loop

__all__ = ["LoopRun", "run_loop"]
