"""Small files of BrainVision, BCI2000, Spike2, HDF5 and Excel, in the layouts that their programs write."""

import struct

import numpy as np

from tests.files.samples import EMG_MV, RATE_HZ

COUNTS = np.round(EMG_MV * 1e4)


def vision_header(
    path, common="", infos="BinaryFormat=INT_16", channels=("TA,,0.1,µV", "SOL,,0.1,µV"), **keys
):
    keys = {
        "DataFile": f"{path.stem}.eeg", "MarkerFile": f"{path.stem}.vmrk", "DataFormat": "BINARY",
        "DataOrientation": "MULTIPLEXED", "NumberOfChannels": len(channels), "SamplingInterval": 500,
    } | keys  # fmt: skip
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0\n; Data created by a test\n\n[Common Infos]",
        *(f"{key}={value}" for key, value in keys.items() if value is not None),
        common,
        "[ASCII Infos]" if keys["DataFormat"] == "ASCII" else "[Binary Infos]",
        infos,
        "[Channel Infos]\n; Each entry: Ch<Channel number>=<Name>,<Reference channel name>,",
        *(f"Ch{number}={entry}" for number, entry in enumerate(channels, 1)),
        "[Comment]\n\nA m p l i f i e r  S e t u p\n============================\nNumber of channels: 2\n",
    ]
    path.write_text("\n".join(lines), encoding="utf-8", newline="\r\n")
    return path


def vision_markers(path, markers):
    """Each is a type, a text and a row."""
    lines = [f"Mk{number}={kind},{text},{row + 1},1,0" for number, (kind, text, row) in enumerate(markers, 1)]
    path.write_text(
        "\n".join(["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]", *lines])
    )


def vision(path):
    COUNTS.astype("<i2").tofile(path.with_suffix(".eeg"))
    markers = [("New Segment", "", 0), ("Stimulus", "S  1", 500), ("Stimulus", "S  1", 1500)]
    vision_markers(path.with_suffix(".vmrk"), markers)
    return vision_header(path)


def vision_part(path):
    """The recording to which this file belongs, with ASCII samples."""
    header = vision(path.with_suffix(".vhdr"))
    np.savetxt(path.with_suffix(".eeg"), COUNTS[:520], "%d")
    vision_header(header, infos="", DataFormat="ASCII")


def bci2000(path, stored=COUNTS, kind="int16", states=(), **parameters):
    """`states` has the name, the bits and the values of each. Without a `kind`, it is version 1.0."""
    clock = np.arange(len(stored)) // 80 * 40 % 65536
    defined, vectors, at = [], np.zeros(len(stored), object), 0
    for name, bits, values in [("Running", 1, 1), ("SourceTime", 16, clock), *states]:
        defined.append(f"{name} {bits} 0 {at // 8} {at % 8}")
        vectors, at = vectors + (np.asarray(values).astype(int).astype(object) << at), at + bits
    size = -(-at // 8)
    parameters = {
        "SamplingRate": "2000Hz 256Hz 1 %", "ChannelNames": "2 TA SOL % % %",
        "SourceChGain": "2 0.1 0.1 0.003 % %", "SourceChOffset": "2 0 0 0 % %",
    } | parameters  # fmt: skip
    lines = [
        f"Source:Signal%20Properties {'list' if 'Ch' in name and 'Trig' not in name else 'string'} "
        f"{name}= {value} // what it is"
        for name, value in parameters.items()
        if value is not None
    ]
    rest = "\r\n".join(
        ["", "[ State Vector Definition ] ", *defined, "[ Parameter Definition ] ", *lines, "", ""]
    )
    first = f"HeaderLen= {{:6}} SourceCh= {stored.shape[1]} StatevectorLen= {size}"
    first = f"BCI2000V= 1.1 {first} DataFormat= {kind}" if kind else first
    header = first.format(len(first.format(0) + rest)) + rest
    rows = zip(stored.astype(kind or "int16"), vectors, strict=True)
    path.write_bytes(header.encode() + b"".join(x.tobytes() + v.to_bytes(size, "little") for x, v in rows))
    return path


def spike2(path, edges, kind=4, pause=None):
    """A waveform whose rows from `pause` on come a second later, and a channel of `edges` in rows."""
    values = COUNTS[:, 0].astype("<i2")
    waves = [(0, values)] if pause is None else [(0, values[:pause]), (pause + RATE_HZ, values[pause:])]
    timed = [(50 * at, 50 * (at + len(x) - 1), x) for at, x in waves]
    channels = [
        (b"TA", 1, struct.pack("<ff6ph", 0.65536, 0, b"mV", 1), timed),
        (b"Stim", kind, b"", [(50 * edges[0], 50 * edges[-1], 50 * np.array(edges, "<i4"))]),
    ]  # fmt: skip
    header = struct.pack(
        "<h10s8shhhihhhhhid", 6, b"(C) CED 87", b"", 10, 1, 0, 1024, 2, 140, 0, 0, 0, 0, 1e-6
    )
    described, blocks = b"", b""
    for number, (title, its_kind, more, parts) in enumerate(channels):
        first = 1024 + len(blocks)
        for start, end, items in parts:
            following = 1024 + len(blocks) + 20 + items.nbytes
            blocks += (
                struct.pack("<iiiihh", -1, following, start, end, number + 1, len(items)) + items.tobytes()
            )
        fields = (
            0,
            -1,
            first,
            first,
            len(parts),
            0,
            0,
            0,
            0,
            0,
            b"",
            0,
            50,
            number,
            title,
            RATE_HZ,
            its_kind,
            0,
        )
        described += (struct.pack("<hiiihhhhhh72piih10pfBb", *fields) + more).ljust(140, b"\0")
    path.write_bytes((header.ljust(512, b"\0") + described).ljust(1024, b"\0") + blocks)
    return path


def hdf5(path, tree=None):
    """`tree` has a dataset under each path, and an attribute under each "path@name"."""
    import h5py

    tree = tree or {"emg": EMG_MV, "emg@labels": ["TA", "SOL"], "emg@units": "mV", "@fs": RATE_HZ}
    with h5py.File(path, "w") as file:
        for key, value in sorted(tree.items(), key=lambda item: "@" in item[0]):
            name, at, attribute = key.partition("@")
            if at:
                (file[name or "/"] if (name or "/") in file else file.create_group(name)).attrs[attribute] = (
                    value
                )
            else:
                file[name] = value
    return path


def rows_of(columns):
    """A row of names, and the rows of values below it."""
    return [list(columns), *np.column_stack(list(columns.values())).tolist()]


def xlsx(path, sheets=None):
    """`sheets` has the rows of each, by its name."""
    import openpyxl

    usual = {"Time (s)": np.arange(200) / RATE_HZ, "TA (mV)": EMG_MV[:200, 0], "SOL (mV)": EMG_MV[:200, 1]}
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in (sheets or {"Sheet1": rows_of(usual)}).items():
        sheet = book.create_sheet(name.removeprefix("hidden "))
        sheet.sheet_state = "hidden" if name.startswith("hidden ") else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path
