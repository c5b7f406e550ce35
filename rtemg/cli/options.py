"""Options that several commands take."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from rtemg.core.errors import InputError


def option(name: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of each parameter that is a dataclass as flags, so that commands can share a set."""
    groups: dict[str, Any] = {}
    flags: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flags += inspect.signature(groups[name]).parameters.values()
        else:
            flags.append(parameter)

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(
                **{field: values.pop(field) for field in inspect.signature(group).parameters}
            )
        command(**values)

    flat.__annotations__ = {flag.name: flag.annotation for flag in flags}
    flat.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags]
    )
    return flat


def _engine(name: str, metavar: str, text: str) -> Any:
    return option(name, metavar, text, "Engine (the defaults need no tuning)")


FORMATS = (
    "Text, Excel, WAV, NPY, NPZ, MAT, EEGLAB, HDF5, XDF, EDF, BDF, C3D, AcqKnowledge, Spike2, BrainVision "
    "or BCI2000."
)
File = Annotated[Path, typer.Argument(metavar="FILE", help=FORMATS)]
Channels = Annotated[
    str | None, typer.Option(metavar="A,B", help="The EMG channels. By default, those that look like EMG.")
]
Trigger = Annotated[
    str | None, option("--trigger", "NAME", "The signal or event channel that marks the stimuli, or 'none'.")
]
SampleRate = Annotated[float | None, option("--sample-rate", "HZ", "If the file gives none, or a wrong one.")]
Unit = Annotated[str | None, typer.Option(metavar="V|mV|uV", help="If the file gives none, or a wrong one.")]
Other = Annotated[
    str | None,
    option("--other", "A,B", "Force, angle and the like, kept beside the EMG; or 'none'. Found by default."),
]
Dose = Annotated[
    str | None,
    option(
        "--dose",
        "NAME|MA,MA",
        "The signal with the current, 'none', each sweep's current, or one for all as 20mA.",
    ),
]
SweepOnset = Annotated[
    float | None,
    option("--sweep-onset", "MS", "The columns are sweeps, with the stimulus this far into each."),
]
Axes = Annotated[
    str | None,
    option(
        "--axes", "A,B,C", "The order of sweeps, samples and channels in an array, or of rows and columns."
    ),
]
RigFile = Annotated[
    Path | None, option("--config", "rig.toml", "Settings, as `rtemg init` writes. Flags override them.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in the folder.")]
ReferenceFolder = Annotated[
    Path | None, option("--reference", "DIR", "Measure fatigue against the waves of this earlier --out.")
]
Gui = Annotated[bool, typer.Option("--gui", help="Open the live monitor.")]


@dataclass(frozen=True)
class EngineFlags:
    """None for a flag that was not given."""

    fill: Annotated[str | None, _engine("--fill", "bridge|zero", "What replaces the artifact.")] = None
    mains: Annotated[str | None, _engine("--mains", "auto|50|60|off", "The hum to remove.")] = None
    m_window: Annotated[
        list[str] | None,
        _engine(
            "--m-window",
            "[CHANNEL=]FROM,TO",
            "Where the M wave lies, in ms: on all channels, or on one by label or index from 0. Repeatable.",
        ),
    ] = None
    evoked_by: Annotated[
        str | None,
        _engine("--evoked-by", "T1,T2", "For each channel, the train that evokes its wave, or auto."),
    ] = None
    h_window: Annotated[
        list[str] | None,
        _engine("--h-window", "[CHANNEL=]FROM,TO", "Where to measure the H reflex, likewise."),
    ] = None
    wavelet: Annotated[str | None, _engine("--wavelet", "NAME", "Wavelet of the artifact mask.")] = None
    denoise: Annotated[str | None, _engine("--denoise", "db2|db6|db8|dmey", "Denoise each M wave.")] = None
    smoothing: Annotated[float | None, _engine("--smoothing", "S", "Time constant of fatigue.")] = None
    conduction_pair: Annotated[
        str | None, _engine("--conduction-pair", "I,J", "Indices, from 0, of two channels along the fibres.")
    ] = None
    spacing: Annotated[float | None, _engine("--spacing", "MM", "Distance between those channels.")] = None

    def settings(self) -> dict[str, object]:
        """The flags under the names of `Config`, for `Rig.overridden`."""
        return {
            "fill": self.fill,
            "mains_hz": int(self.mains) if self.mains and self.mains.isdecimal() else self.mains,
            "m_window_ms": _windows("--m-window", self.m_window, "2,20").get(""),
            "evoked_by": _trains(self.evoked_by),
            "h_window_ms": _windows("--h-window", self.h_window, "25,45").get(""),
            "wavelet": self.wavelet,
            "denoise": self.denoise,
            "smoothing_s": self.smoothing,
            "conduction_pair": _two("--conduction-pair", self.conduction_pair, int, "0,1"),
            "spacing_mm": self.spacing,
        }

    def windows(self) -> list[dict[str, object]]:
        """The windows that name a channel, as the [[window]] tables of a rig."""
        return [
            {"channel": channel, name: window}
            for name, windows in (
                ("m_window_ms", _windows("--m-window", self.m_window, "2,20")),
                ("h_window_ms", _windows("--h-window", self.h_window, "25,45")),
            )
            for channel, window in windows.items()
            if channel
        ]


def dose_in(text: str | None) -> str | float | list[float] | None:
    """The `dose` of `rtemg.read`. A single current needs its unit, since "2" names the signal ch2."""
    try:
        if text and text.lower().endswith("ma"):
            return float(text[:-2])
        return [float(word) for word in text.split(",")] if text and "," in text else text
    except ValueError:
        return text


def _windows(flag: str, texts: list[str] | None, example: str) -> dict[str, tuple[float, float] | None]:
    """By the channel that each names; "" stands for all."""
    parts = (text.rpartition("=") for text in texts or ())
    example = f"{example}, or soleus={example} for one channel"
    return {channel.strip(): _two(flag, times, float, example) for channel, _, times in parts}


def _trains(text: str | None) -> tuple[int | str, ...] | None:
    if text is None:
        return None
    return tuple(int(word) if word.isdecimal() else word for word in map(str.strip, text.lower().split(",")))


def _two(flag: str, text: str | None, kind: type[float], example: str) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        first, second = map(kind, text.split(","))
    except ValueError:
        raise InputError(f"{flag} is {text!r}; give two numbers, such as {example}") from None
    return first, second
