"""Opens a file of any known format."""

import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from rtemg.channels.contents import Contents, check_signal_count
from rtemg.channels.options import ReadOptions
from rtemg.channels.selection import choose
from rtemg.core.errors import InputError
from rtemg.files.recording import Recording, reading
from rtemg.files.sheets import Workbook, together
from rtemg.files.sweeps import tables

KNOWN = (
    "delimited text, Excel, WAV, NPY, NPZ, MAT, EEGLAB, HDF5, XDF, EDF, BDF, C3D, AcqKnowledge, Spike2, "
    "BrainVision and BCI2000"
)
# First bytes decide, and the name's ending where there are none to go by. Anything else is text.
_BY_START = {
    b"XDF:": "xdf.reader", b"RIFF": "wav", b"RF64": "wav", b"\x93NUMPY": "npy",
    b"MATLAB 5.0 MAT": "mat", b"MATLAB 7.3 MAT": "mat", b"\xffBIOSEMI": "edf",
    b"Brain Vision": "brainvision", b"BrainVision": "brainvision", b"\x89HDF\r\n": "hdf5.reader",
    b"BCI2000V=": "bci2000", b"HeaderLen=": "bci2000",
}  # fmt: skip
_BY_ENDING = {
    ".xdf": "xdf.reader", ".wav": "wav", ".npy": "npy", ".npz": "npy", ".mat": "mat", ".edf": "edf",
    ".bdf": "edf", ".rec": "edf", ".c3d": "c3d", ".acq": "acq", ".smr": "spike2",
    ".vhdr": "brainvision", ".vmrk": "brainvision", ".eeg": "brainvision", ".seg": "brainvision",
    ".h5": "hdf5.reader", ".hdf5": "hdf5.reader",
}  # fmt: skip
# Those of any ZIP archive, an NPZ among them, and of any of Microsoft's older documents.
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# What is often found beside recordings, and would otherwise be searched for numbers.
_NO_RECORDING = {
    b"%PDF": "a PDF document", b"%!PS": "a PostScript picture", b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture", b"GIF8": "a picture", b"II*\0": "a picture", b"{\\rtf": "a document",
    b"<?xml": "an XML document", b"<svg": "a picture", b"<!DOCTYPE": "a web page", b"<html": "a web page",
    b"#!/": "a script", b"pulse,time_s,chan": "a table of rtemg's results",
    b"file,channel,": "a table of rtemg's results", b"burst,train,": "a table of rtemg's results",
    b"channel,dose,": "a table of rtemg's results", b"twitch,kind,": "a table of rtemg's results",
    b"subject,condition,time,c": "a table of rtemg's results",
}  # fmt: skip
_NO_RECORDING_ENDINGS = {
    ".fig": "a MATLAB figure", ".m": "a script", ".py": "a script", ".ino": "a sketch",
    ".ipynb": "a notebook", ".json": "a JSON document", ".jsonl": "a JSON document",
    ".toml": "a file of settings", ".md": "a document", ".ini": "a file of settings",
    ".doc": "a document", ".docx": "a document", ".odt": "a document", ".pptx": "a presentation",
    ".s2rx": "a file of Spike2's settings", ".hea": "a WFDB header",
    ".fdt": "the part of an EEGLAB data set that its .set file names", ".prm": "a file of BCI2000's settings",
}  # fmt: skip
_EXPORT_FIRST = {
    ".smrx": "Spike2's 64-bit files", ".cfs": "CED Signal's own files", ".adicht": "LabChart's own files",
    ".tdms": "TDMS", ".hpf": "Delsys' own files", ".otb+": "OT Bioelettronica's own files",
}  # fmt: skip


def read(
    path: str | os.PathLike[str],
    *,
    channels: str | Sequence[str | int] | None = None,
    trigger: str | None = None,
    sample_rate_hz: float | None = None,
    unit: str | None = None,
    other: str | Sequence[str | int] | None = None,
    dose: str | float | Sequence[float] | None = None,
    sweep_onset_ms: float | None = None,
    start_s: float | None = None,
    stop_s: float | None = None,
    axes: str | Sequence[str] | None = None,
) -> Recording:
    """Open a continuous recording or a set of sweeps, in any format that `rtemg info --help` lists.

    Args:
        channels: Names, as a list or as "A,B", or indices among the file's signals. By default, the EMG.
            The name of a workbook's sheet chooses that sheet.
        trigger: The signal or event channel that marks the stimuli, or "none". By default, the one whose
            name says so.
        sample_rate_hz: Needed if the file gives no rate; replaces the file's otherwise.
        unit: "V", "mV" or "uV". Replaces the file's. If neither gives one, values stay as they are stored.
        other: Force, angle and other channels to keep beside the EMG, or "none". By default, those that
            look so.
        dose: The signal that holds the stimulator's current, "none", or the mA of all sweeps or of each.
        sweep_onset_ms: From the start of each sweep to its stimulus. It also says that columns are sweeps.
        start_s, stop_s: Read only this part, counted from the first sample.
        axes: What the axes of an array are, or the rows and the columns of a table, in the file's order:
            "channels,samples,sweeps" or "samples,sweeps". By default, they are inferred.

    Raises:
        InputError: The file cannot be read, or leaves open something that an argument must settle.
    """
    file = Path(path).expanduser()
    options = ReadOptions(
        channels, trigger, unit, sample_rate_hz, other, dose, sweep_onset_ms, start_s, stop_s, axes
    )
    return select(file, open_contents(file), options)


def select(file: Path, contents: Contents, options: ReadOptions) -> Recording:
    """The recording that the user means, among the `contents` of `file`."""
    options.checked()
    with reading(file):
        if isinstance(contents, Workbook):
            contents, options = together(contents, options)
        contents = tables.recognise(contents, options)
        return Recording(file, contents, choose(contents, options), options)


def what_else(path: Path) -> str:
    """What the file is, if its name or its first bytes show that it is no recording; else empty."""
    with path.open("rb") as file:
        start = file.read(24)
    kinds = (kind for magic, kind in _NO_RECORDING.items() if start.startswith(magic))
    return next(kinds, _NO_RECORDING_ENDINGS.get(path.suffix.lower(), ""))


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
        if other := what_else(path):
            raise InputError(f"this is {other}, not a recording; rtemg reads {KNOWN}")
        if path.suffix.lower() in _EXPORT_FIRST:
            raise InputError(
                f"rtemg cannot read {_EXPORT_FIRST[path.suffix.lower()]}; export it as text or MAT"
            )
        kinds = (kind for magic, kind in _BY_START.items() if start.startswith(magic))
        # Programs also give the ending .xls to plain text, so a workbook is known only by its start.
        otherwise = "workbook" if start.startswith(_WORKBOOK_STARTS) else "text.reader"
        kind = next(kinds, _BY_ENDING.get(path.suffix.lower(), otherwise))
        contents: Contents = import_module(f"rtemg.files.formats.{kind}").open_file(path)
        check_signal_count(len(contents.signals))
        return contents
