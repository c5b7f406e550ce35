"""Options that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtemg.errors import InputError


def option(name: str, metavar: str, text: str, panel: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _engine(name: str, metavar: str, text: str) -> Any:
    return option(name, metavar, text, "Engine (the defaults need no tuning)")


RigFile = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="rig.toml", help="Settings, as `rtemg init` writes. Flags override them."
    ),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", metavar="", help="Replace earlier results in the folder.")
]
Gui = Annotated[bool, typer.Option("--gui", metavar="", help="Open the live monitor.")]
Fill = Annotated[str | None, _engine("--fill", "bridge|zero", "What replaces the artifact.")]
Mains = Annotated[str | None, _engine("--mains", "auto|50|60|off", "The hum to remove.")]
MWindow = Annotated[str | None, _engine("--m-window", "FROM,TO", "Where the M wave lies, in ms.")]
HWindow = Annotated[str | None, _engine("--h-window", "FROM,TO", "Where to measure the H reflex, in ms.")]
Wavelet = Annotated[str | None, _engine("--wavelet", "NAME", "Wavelet of the artifact mask.")]
Denoise = Annotated[str | None, _engine("--denoise", "db2|db6|db8|dmey", "Denoise each M wave.")]
Smoothing = Annotated[float | None, _engine("--smoothing", "S", "Time constant of fatigue.")]
ConductionPair = Annotated[
    str | None, _engine("--conduction-pair", "I,J", "Indices, from 0, of two channels along the fibres.")
]
Spacing = Annotated[float | None, _engine("--spacing", "MM", "Distance between those channels.")]


def engine_flags(
    *,
    fill: str | None,
    mains: str | None,
    m_window: str | None,
    h_window: str | None,
    wavelet: str | None,
    denoise: str | None,
    smoothing: float | None,
    conduction_pair: str | None,
    spacing: float | None,
) -> dict[str, object]:
    """The engine's flags under the names of `Config`, for `Rig.overridden`."""
    return {
        "fill": fill,
        "mains_hz": int(mains) if mains and mains.isdecimal() else mains,
        "m_window_ms": _two("--m-window", m_window, float, "2,20"),
        "h_window_ms": _two("--h-window", h_window, float, "25,45"),
        "wavelet": wavelet,
        "denoise": denoise,
        "smoothing_s": smoothing,
        "conduction_pair": _two("--conduction-pair", conduction_pair, int, "0,1"),
        "spacing_mm": spacing,
    }


def _two(flag: str, text: str | None, kind: type[float], example: str) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        first, second = map(kind, text.split(","))
    except ValueError:
        raise InputError(f"{flag} is {text!r}; give two numbers, such as {example}") from None
    return first, second
