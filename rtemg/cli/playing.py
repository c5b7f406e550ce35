"""What `simulate` and `replay` share: playing a signal on a port, as an LSL stream or as a Trigno."""

import signal
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtemg.cli.options import option
from rtemg.core.errors import InputError

if TYPE_CHECKING:
    from hil_sim import Simulator
    from hil_sim.device import Device
    from hil_sim.playback import Signal

# A reader may still be waiting in a call that loses what it has gathered if the port vanishes.
LINGER_S = 0.5


def _device(name: str, metavar: str, text: str) -> Any:
    return option(name, metavar, text, "Device")


@dataclass(frozen=True)
class Playing:
    """The device's flags; None for one that was not given."""

    serial: Annotated[
        bool, typer.Option("--serial", help="Play on a serial port, whose name is printed.")
    ] = False
    lsl: Annotated[
        str | None, typer.Option("--lsl", metavar="NAME", help="Play as an LSL stream, with NAME-markers.")
    ] = None
    trigno: Annotated[
        bool, typer.Option("--trigno", help="Play as a Delsys Trigno on 127.0.0.1, whose address is printed.")
    ] = False
    duration_s: Annotated[
        float | None, typer.Option("--duration", metavar="S", help="End after this many seconds of signal.")
    ] = None
    no_sync: Annotated[
        bool, typer.Option("--no-sync", help="Leave out the trigger, sync events and markers.")
    ] = False
    protocol: Annotated[
        str | None, _device("--protocol", "NAME", "With --serial: rtemg (default), spikerbox or lines.")
    ] = None
    port: Annotated[
        int | None,
        _device("--port", "N", "With --trigno: for commands, such as 50040. By default a free one."),
    ] = None
    speed: Annotated[
        float | None, _device("--speed", "X", "Times real time; inf for as fast as it is read.")
    ] = None
    faults: Annotated[
        list[str] | None,
        _device(
            "--fault",
            "NAME",
            "reset, unplug, clock, late, nan or railed; with --serial also flip, drop, repeat, boot-text or "
            "wrap; with --trigno also split or dropout. May be repeated.",
        ),
    ] = None
    marker_delay_ms: Annotated[float | None, _device("--marker-delay", "MS", "Markers are this late.")] = None
    marker_jitter_ms: Annotated[
        float | None, _device("--marker-jitter", "MS", "And up to this much more.")
    ] = None

    @property
    def sync(self) -> bool:
        return not self.no_sync

    def check(self, others: Mapping[str, object]) -> None:
        """Exactly one destination, out of these and the `others`, and no flag that it would ignore."""
        destinations = {
            **others,
            "--serial": self.serial or None,
            "--lsl": self.lsl,
            "--trigno": self.trigno or None,
        }
        if sum(value is not None for value in destinations.values()) != 1:
            raise InputError(f"give exactly one of {', '.join(destinations)}")
        device = self.serial or self.trigno or self.lsl is not None
        markers = self.lsl is not None and self.sync
        for flag, value, possible, needed in (
            ("--protocol", self.protocol, self.serial, "--serial"),
            ("--port", self.port, self.trigno, "--trigno"),
            ("--speed", self.speed, device, "--serial, --lsl or --trigno"),
            ("--fault", self.faults or None, device, "--serial, --lsl or --trigno"),
            ("--marker-delay", self.marker_delay_ms, markers, "--lsl, without --no-sync"),
            ("--marker-jitter", self.marker_jitter_ms, markers, "--lsl, without --no-sync"),
        ):
            if value is not None and not possible:
                raise InputError(f"{flag} needs {needed}")


@contextmanager
def checked() -> Iterator[None]:
    """The simulator knows nothing of rtemg, so it refuses a setting with a plain `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def play(
    source: "Signal", how: Playing, seed: int = 0, stimulator: "tuple[str, Simulator] | None" = None
) -> None:
    """Print what to open, then play until the signal ends or the process is told to stop."""
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.callback(
            signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
        )
        with checked():
            device, names = _open(stack, source, how, seed, stimulator)
        print(*names, sep="\n", flush=True)
        description = source.description
        print(
            f"{description.channels} channel(s) at {description.sample_rate_hz:g} Hz. "
            "Playing begins when a reader connects; Ctrl-C ends it.",
            file=sys.stderr,
        )
        while not device.wait(0.2):  # on Windows, Ctrl-C does not end an endless wait
            pass
        time.sleep(LINGER_S)


def _open(
    stack: ExitStack, source: "Signal", how: Playing, seed: int, stimulator: "tuple[str, Simulator] | None"
) -> "tuple[Device, list[str]]":
    from hil_sim import LslDevice, SerialDevice, TrignoDevice, faults, stimulators

    trouble = faults.named(how.faults or (), serial=how.serial, trigno=how.trigno, seed=seed)
    speed, protocol = 1.0 if how.speed is None else how.speed, how.protocol or "rtemg"
    shared, own_ports = None, []
    if stimulator and how.serial and protocol == stimulator[0] == "rtemg":
        shared = stimulators.RtemgStimulator(stimulator[1])
    elif stimulator:
        own_ports.append(stack.enter_context(stimulators.Emulator(*stimulator)).port)
    if how.trigno:
        server = TrignoDevice(
            source, speed=speed, duration_s=how.duration_s, faults=trouble, port=how.port or 0
        )
        return stack.enter_context(server), [server.address, *own_ports]
    if how.lsl is not None:
        outlet = LslDevice(
            source,
            how.lsl,
            speed=speed,
            duration_s=how.duration_s,
            faults=trouble,
            markers=how.sync,
            marker_delay_ms=how.marker_delay_ms or 0,
            marker_jitter_ms=how.marker_jitter_ms or 0,
        )
        return stack.enter_context(outlet), [outlet.name, *own_ports]
    device = SerialDevice(
        source,
        protocol,
        speed=speed,
        duration_s=how.duration_s,
        faults=trouble,
        sync=how.sync,
        stimulator=shared,
    )
    return stack.enter_context(device), [device.port, *([device.port] if shared else own_ports)]
