"""The flags that name a live source, which `run` and `check` share."""

from dataclasses import dataclass
from typing import Annotated, Any

from rtemg.cli.options import option


def _source(name: str, metavar: str, text: str) -> Any:
    return option(name, metavar, text, "Source")


@dataclass(frozen=True)
class SourceFlags:
    """None for a flag that was not given. Each has the name of its setting in rig.toml."""

    serial: Annotated[str | None, _source("--serial", "PORT", "A serial port, or socket://HOST:PORT.")] = None
    protocol: Annotated[str | None, _source("--protocol", "NAME", "rtemg (default), spikerbox or lines.")] = (
        None
    )
    baud: Annotated[
        int | None, _source("--baud", "N", "By default 1000000, 230400 and 115200 for those.")
    ] = None
    device_channels: Annotated[
        int | None, _source("--device-channels", "N", "How many it sends; a SpikerShield is set to it.")
    ] = None
    lsl: Annotated[str | None, _source("--lsl", "NAME", "An LSL stream.")] = None
    markers: Annotated[
        str | None, _source("--markers", "NAME", "An LSL stream that marks each stimulus.")
    ] = None
    trigno: Annotated[
        str | None, _source("--trigno", "HOST", "The computer that runs Delsys' Trigno Control Utility.")
    ] = None
    channels: Annotated[str | None, _source("--channels", "A,B", "By default all that look like EMG.")] = None
    trigger: Annotated[
        str | None, _source("--trigger", "NAME", "A trigger channel, or none to find stimuli in the EMG.")
    ] = None
    other: Annotated[
        str | None, _source("--other", "A,B", "Force, angle and the like, kept beside the EMG; or none.")
    ] = None
    unit: Annotated[str | None, _source("--unit", "V|mV|uV", "If the device does not say.")] = None
    sample_rate_hz: Annotated[
        float | None, _source("--sample-rate", "HZ", "If the device does not say, or is wrong.")
    ] = None
    wait_s: Annotated[float | None, _source("--wait", "S", "Time for the source to appear (10).")] = None
    reconnect_s: Annotated[
        float | None, _source("--reconnect", "S", "Time for it to return if lost (30).")
    ] = None

    def settings(self) -> dict[str, object]:
        """Those of [source], for `Rig.overridden`. The rate belongs to [engine]."""
        return {name: value for name, value in vars(self).items() if name != "sample_rate_hz"}
