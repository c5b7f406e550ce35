"""The stimulator that a session drives, before it is connected."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from rtemg.control import Controller, Limits, Policy, SharedPort, Stimulation, open_stimulator
from rtemg.errors import InputError
from rtemg.sources import SerialSource, Source
from rtemg.stream import Note

SAME_PORT = "same"


@dataclass(frozen=True)
class Stimulator:
    """A stimulator for a `Session` to drive.

    Attributes:
        kind: "rtemg", "rehastim2", "p24" or "rehamove3".
        port: Its serial port, or "same" for an rtemg device that also sends the EMG.
        policy: `Constant` by default.
        arm: Without it the device is connected, but only ever told to stop.
        emg_label: Names the watched channel, in place of `stimulation.emg_channel`.
    """

    kind: str
    port: str
    stimulation: Stimulation
    limits: Limits
    policy: Policy | None = None
    _: KW_ONLY
    arm: bool = False
    baud: int | None = None
    emg_label: str | None = None

    def connect(self, source: Source, on_note: Callable[[Note], None]) -> Controller:
        stimulation, labels = self.stimulation, source.info.labels
        if self.emg_label is not None:
            if self.emg_label not in labels:
                raise InputError(
                    f"there is no EMG channel {self.emg_label!r}; choose from {', '.join(labels)}"
                )
            stimulation = dataclasses.replace(stimulation, emg_channel=labels.index(self.emg_label))
        driver = open_stimulator(self.kind, port_beside(source, self.port), self.baud)
        return Controller(
            driver, source.info, stimulation, self.limits, self.policy, arm=self.arm, on_note=on_note
        )

    def describe(self, controller: Controller) -> dict[str, object]:
        """For summary.json."""
        policy = self.policy
        named = getattr(policy, "__name__", None) or repr(policy)
        return {
            "kind": self.kind,
            "port": self.port,
            "armed": self.arm,
            "stimulation": self.stimulation,
            "limits": self.limits,
            "policy": "Constant()" if policy is None else named,
            "state": str(controller.state),
            "reason": controller.reason,
        }


def port_beside(source: Source, port: str) -> str | SharedPort:
    """`port`, or the source itself if that is the port meant."""
    serial = source if isinstance(source, SerialSource) else None
    if port not in (SAME_PORT, serial and serial.port):
        return port
    if serial is None or serial.protocol != "rtemg":
        raise InputError("only a serial source with --protocol rtemg can share its port; give another port")
    return serial
