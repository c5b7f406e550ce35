"""The stimulator that a session drives, before it is connected."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from rtemg.control import Controller, SharedPort, Stimulation, open_stimulator
from rtemg.control.plan import EachLimits, Policies, Stimulations, plans_of
from rtemg.core.errors import InputError
from rtemg.core.stream import Note
from rtemg.sources import SerialSource, Source

SAME_PORT = "same"


@dataclass(frozen=True)
class Stimulator:
    """A stimulator for a `Session` to drive.

    Attributes:
        kind: "rtemg", "rehastim2", "p24" or "rehamove3".
        port: Its serial port, or "same" for an rtemg device that also sends the EMG.
        stimulation: One output's set train, or a list with one for each output.
        limits, policy: For every output, or a list of the same length. The policy is `Constant` by default.
        arm: Without it the device is connected, but only ever told to stop.
        emg_label: Names the watched channel, in place of a single `stimulation.emg_channel`.
    """

    kind: str
    port: str
    stimulation: Stimulations
    limits: EachLimits
    policy: Policies = None
    _: KW_ONLY
    arm: bool = False
    baud: int | None = None
    emg_label: str | None = None

    def connect(self, source: Source, on_note: Callable[[Note], None]) -> Controller:
        stimulation = self.stimulation
        if self.emg_label is not None:
            if not isinstance(stimulation, Stimulation):
                raise InputError("emg_label is for one output; give each Stimulation its emg_channel")
            stimulation = dataclasses.replace(stimulation, emg_channel=self.emg_label)
        plans_of(stimulation, self.limits, self.policy, source.info.labels)  # refuses before a port is opened
        driver = open_stimulator(self.kind, port_beside(source, self.port), self.baud)
        return Controller(
            driver, source.info, stimulation, self.limits, self.policy, arm=self.arm, on_note=on_note
        )

    def describe(self, controller: Controller) -> dict[str, object]:
        """For summary.json. The keys beside `outputs` are the first output's, and the whole run's state."""
        outputs = controller.describe()
        return {
            "kind": self.kind,
            "port": self.port,
            "armed": self.arm,
            **{name: outputs[0][name] for name in ("stimulation", "limits", "policy")},
            "state": str(controller.state),
            "reason": controller.reason,
            "outputs": outputs,
        }


def port_beside(source: Source, port: str) -> str | SharedPort:
    """`port`, or the source itself if that is the port meant."""
    serial = source if isinstance(source, SerialSource) else None
    if port not in (SAME_PORT, serial and serial.port):
        return port
    if serial is None or serial.protocol != "rtemg":
        raise InputError("only a serial source with --protocol rtemg can share its port; give another port")
    return serial
