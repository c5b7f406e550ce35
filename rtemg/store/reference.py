"""A run's reference waves, saved so that a later run can measure its fatigue against them."""

import json
import os
from pathlib import Path

import numpy as np

from rtemg.core.config import CLOCK_TOLERANCE
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import StreamInfo
from rtemg.core.text import listed, plain, printable

REFERENCE_FILE = "reference.json"
# Raised when a key changes its meaning or goes.
FORMAT_VERSION = 1


def reference_text(info: StreamInfo, reference_mv: Floats) -> str:
    """The contents of reference.json, for what `Engine.reference_mv` gives."""
    channels = {
        label: {"unit": unit, "wave_mv": wave_mv if np.isfinite(wave_mv).any() else None}
        for label, unit, wave_mv in zip(info.labels, info.units, reference_mv.T, strict=True)
    }
    stored = {"format_version": FORMAT_VERSION, "sample_rate_hz": info.sample_rate_hz, "channels": channels}
    return json.dumps(plain(stored), allow_nan=False) + "\n"


class Reference:
    """The reference waves in a folder of results. Raises `InputError` if it has none."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        path = Path(folder).expanduser()
        path = path if path.name == REFERENCE_FILE else path / REFERENCE_FILE
        self.folder = path.parent
        if not path.is_file():
            inside = sorted(path.parent.glob(f"*/{REFERENCE_FILE}"))
            hint = (
                f"did you mean {inside[0].parent}?" if inside else "give the --out folder of an earlier run"
            )
            raise InputError(f"the reference {path.parent} holds no {REFERENCE_FILE}; {hint}")
        try:
            stored = json.loads(path.read_bytes())
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                self._rate_hz = float(stored["sample_rate_hz"])
                self._units = {label: str(found["unit"]) for label, found in stored["channels"].items()}
                self._waves_mv = {
                    label: np.array(found["wave_mv"] or [], np.float64).ravel()
                    for label, found in stored["channels"].items()
                }
        except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise InputError(
                f"cannot read {path} ({printable(repr(error))}); analyse its recording again"
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this rtemg reads up to {FORMAT_VERSION}; "
                "upgrade rtemg"
            )

    def waves_mv(self, info: StreamInfo) -> Floats:
        """(samples, channels) for `Engine.use_reference`, matched by label. NaN where a channel had none."""
        about = f"the reference in {self.folder}"
        for label, unit in zip(info.labels, info.units, strict=True):
            if label not in self._units:
                known = listed(list(map(printable, self._units)))
                raise InputError(
                    f"{about} has the channels {known}, and not {label}; give --channels to match"
                )
            if unit != self._units[label]:
                raise InputError(
                    f"{about} has the unit {printable(self._units[label])} for {label}, "
                    f"and this run has {unit}; give both the same --unit"
                )
        # Another rate would stretch the wave and pass for fatigue, so only a clock's small error is allowed.
        if not abs(self._rate_hz / info.sample_rate_hz - 1) <= CLOCK_TOLERANCE / 5:
            raise InputError(
                f"{about} was sampled at {self._rate_hz:g} Hz, and this run at {info.sample_rate_hz:g} Hz; "
                "record both at one rate"
            )
        waves_mv = [self._waves_mv[label] for label in info.labels]
        if not any(np.isfinite(wave_mv).any() for wave_mv in waves_mv):
            raise InputError(f"{about} has no M wave on {listed(info.labels)}; give a run with valid pulses")
        longest = max(map(len, waves_mv))
        return np.column_stack([np.pad(w, (0, longest - len(w)), constant_values=np.nan) for w in waves_mv])


def unmatched(info: StreamInfo, reference_mv: Floats) -> list[str]:
    """A warning if some channels must find a reference of their own."""
    lacking = [label for label, wave in zip(info.labels, reference_mv.T, strict=True) if np.isnan(wave).all()]
    text = f"The reference has no wave for {listed(lacking)}, so fatigue there counts from this run's start."
    return [text] if lacking else []
