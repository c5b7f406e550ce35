"""The live window. It runs in a process of its own, and only that process imports Qt."""

from rtemg.view.monitor.link import Monitor, check_monitor

__all__ = ["Monitor", "check_monitor"]
