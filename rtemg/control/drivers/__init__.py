"""Stimulator drivers. They have met only emulators."""

from collections.abc import Callable
from typing import NamedTuple, cast

from firmware_bridge import sciencemode2, sciencemode4
from rtemg.control.drivers.base import Driver, Link
from rtemg.control.drivers.hasomed import P24, RehaMove3, RehaStim2
from rtemg.control.drivers.native import Native, SharedPort, TappedLink
from rtemg.core.errors import InputError, RunError
from rtemg.ports.serial import DEFAULT_BAUD, Port

__all__ = ["STIMULATORS", "Driver", "SharedPort", "open_stimulator"]


class _Kind(NamedTuple):
    driver: Callable[[Link], Driver]
    baud: int
    parity: str = "N"
    stopbits: int = 1
    rtscts: bool = False
    hint: str = ""


_KINDS = {
    "rtemg": _Kind(Native, DEFAULT_BAUD["rtemg"]),
    "rehastim2": _Kind(
        RehaStim2, sciencemode2.BAUD, "E", hint=", with ScienceMode2 chosen on its start screen"
    ),
    "p24": _Kind(P24, sciencemode4.BAUD, stopbits=2, rtscts=True),
    "rehamove3": _Kind(RehaMove3, sciencemode4.BAUD, stopbits=2, rtscts=True),
}
STIMULATORS = tuple(_KINDS)


def _spec(kind: str) -> _Kind:
    if kind not in _KINDS:
        raise InputError(f"the stimulator is {kind!r}; choose from {', '.join(STIMULATORS)}")
    return _KINDS[kind]


def unconnected(kind: str) -> Driver:
    """A driver without a port, which can only say what its device could give."""
    return _spec(kind).driver(cast(Link, None))


def open_stimulator(kind: str, port: str | SharedPort, baud: int | None = None) -> Driver:
    """Connect to a stimulator and leave it stopped, ready for a `Controller`.

    Args:
        kind: One of `STIMULATORS`.
        port: A serial port's name or, for "rtemg", the serial source whose port it shares.

    Raises:
        InputError: The port cannot be opened, or no such stimulator answers on it.
    """
    spec = _spec(kind)
    link: Link
    if isinstance(port, str):
        link = Port(port, baud or spec.baud, parity=spec.parity, stopbits=spec.stopbits, rtscts=spec.rtscts)
    elif kind == "rtemg":
        link = TappedLink(port)
    else:
        raise InputError(f"a {kind} needs a port of its own; only an rtemg stimulator can share the EMG's")
    driver = spec.driver(link)
    try:
        driver.connect()
    except BaseException as error:
        driver.close()
        if not isinstance(error, RunError):
            raise
        where = port if isinstance(port, str) else "the acquisition port"
        raise InputError(
            f"{error}. Check that it is switched on and connected to {where}{spec.hint}."
        ) from None
    return driver
