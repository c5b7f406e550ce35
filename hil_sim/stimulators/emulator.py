"""An emulated stimulator on a port of its own."""

import threading
import time

from hil_sim.link import Link
from hil_sim.stimulators.base import Change, Load
from hil_sim.stimulators.native import RtemgStimulator
from hil_sim.stimulators.p24 import P24, RehaMove3
from hil_sim.stimulators.rehastim2 import RehaStim2

_Device = RtemgStimulator | RehaStim2 | P24
_DEVICES: dict[str, type[_Device]] = {
    "rtemg": RtemgStimulator,
    "rehastim2": RehaStim2,
    "p24": P24,
    "rehamove3": RehaMove3,
}
KINDS = tuple(_DEVICES)
# How late a watchdog or an error may be noticed. Commands are answered at once.
TICK_S = 0.01


class Emulator:
    """Serves one of `KINDS` from a thread until it is closed.

    Args:
        load: What the output drives, such as a `hil_sim.Simulator`.

    Attributes:
        port: The name for the host to open.
        device: Has the output's history, and takes errors.
    """

    def __init__(self, kind: str, load: Load | None = None) -> None:
        if kind not in _DEVICES:
            raise ValueError(f"the stimulator is {kind!r}; choose from {', '.join(KINDS)}")
        self.device = _DEVICES[kind](load)
        self._link = Link()
        self.port = self._link.port
        self._unplugged, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name=f"emulated {kind}", daemon=True)
        self._thread.start()

    def unplug(self) -> None:
        """Take the port away. The device goes on by itself, until its watchdog stops it."""
        self._unplugged.set()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def __enter__(self) -> "Emulator":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _serve(self) -> None:
        try:
            while not (self._unplugged.is_set() or self._closed.is_set()):
                data = self._link.read(TICK_S)
                if answer := self.device.exchange(data, time.monotonic()):
                    self._link.write(answer)
        finally:
            self._link.close()
        while not self._closed.wait(TICK_S):
            self.device.exchange(b"", time.monotonic())
        self.device.give(Change(time.monotonic(), "power off"))
