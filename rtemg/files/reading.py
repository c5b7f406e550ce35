"""Opens a file of any known format."""

import math
import os
from collections.abc import Sequence
from importlib import import_module
from numbers import Real
from pathlib import Path

from rtemg.errors import InputError
from rtemg.files import naming
from rtemg.files.choosing import choose
from rtemg.files.contents import Contents, check_signal_count
from rtemg.files.recording import Recording, reading

KNOWN = "delimited text, WAV, NPY, NPZ, MAT, XDF, EDF, BDF, C3D and AcqKnowledge"
# First bytes decide, and the name's ending where there are none to go by. Anything else is text.
_BY_START = {
    b"XDF:": "xdf", b"RIFF": "wav", b"RF64": "wav", b"\x93NUMPY": "npy", b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat", b"\xffBIOSEMI": "edf",
}  # fmt: skip
_BY_ENDING = {
    ".xdf": "xdf", ".wav": "wav", ".npy": "npy", ".npz": "npy", ".mat": "mat", ".edf": "edf", ".bdf": "edf",
    ".rec": "edf", ".c3d": "c3d", ".acq": "acq",
}  # fmt: skip


def read(
    path: str | os.PathLike[str],
    *,
    channels: str | Sequence[str | int] | None = None,
    trigger: str | None = None,
    sample_rate_hz: float | None = None,
    unit: str | None = None,
) -> Recording:
    """Open a recording: delimited text, WAV, NPY, NPZ, MAT, XDF, EDF, BDF, C3D or AcqKnowledge.

    Args:
        channels: Names, as a list or as "A,B", or indices among the file's signals. By default, the EMG.
        trigger: The signal or event channel that marks the stimuli, or "none". By default, the one whose
            name says so.
        sample_rate_hz: Needed if the file gives no rate; replaces the file's otherwise.
        unit: "V", "mV" or "uV". Replaces the file's. If neither gives one, values stay as they are stored.

    Raises:
        InputError: The file cannot be read, or leaves open something that an argument must settle.
    """
    file = Path(path).expanduser()
    return select(file, open_contents(file), channels, trigger, sample_rate_hz, unit)


def select(
    file: Path,
    contents: Contents,
    channels: str | Sequence[str | int] | None,
    trigger: str | None,
    sample_rate_hz: float | None,
    unit: str | None,
) -> Recording:
    """The recording that the user means, among the `contents` of `file`."""
    if unit is not None and naming.millivolts_per(unit) is None:
        raise InputError(f"the unit is {unit!r}; choose from V, mV, uV")
    if sample_rate_hz is not None and not (
        isinstance(sample_rate_hz, Real) and 0 < sample_rate_hz < math.inf
    ):
        raise InputError(f"the sample rate is {sample_rate_hz!r}; give a number of Hz above 0")
    if isinstance(channels, str):
        whole = any(signal.label == channels for signal in contents.signals)
        channels = [channels] if whole else [name for name in channels.split(",") if name.strip()]
    with reading(file):
        return Recording(file, contents, choose(contents, channels, trigger, sample_rate_hz), unit)


def open_contents(path: Path) -> Contents:
    """Everything in a file, before channels are chosen."""
    with reading(path):
        if path.exists() and not path.is_file():
            if (path / "recording.xdf").is_file():
                raise InputError(f"this is a folder; did you mean {path / 'recording.xdf'}?")
            raise InputError("this is not a regular file")
        with path.open("rb") as file:
            start = file.read(16)
        if not start:
            raise InputError("the file is empty")
        kinds = (kind for magic, kind in _BY_START.items() if start.startswith(magic))
        kind = next(kinds, _BY_ENDING.get(path.suffix.lower(), "text"))
        contents: Contents = import_module(f"rtemg.files.formats.{kind}").open_file(path)
        check_signal_count(len(contents.signals))
        return contents
