"""WAV. The values are converter counts, so the unit is unknown."""

import io
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from scipy.io import wavfile

from rtemg.channels.contents import BLOCK_SAMPLES, Contents, Signal, as_floats, check_signal_count
from rtemg.core.errors import InputError
from rtemg.core.results import Floats

# Real files have a handful of chunks before their samples.
_MAX_CHUNKS = 256


def open_file(path: Path) -> Contents:
    description, offset, stated = _find_samples(path)
    channels, rate_hz, _, frame_bytes = struct.unpack_from("<HIIH", description, 2)
    check_signal_count(channels)
    present, notes = path.stat().st_size - offset, []
    if stated in (0, 0xFFFFFFFF):  # Left so by a recorder that was stopped, and by RF64.
        stated = present
    elif stated > present:
        notes.append(
            f"The file is cut short: {(stated - present) / frame_bytes / rate_hz:.3f} s are missing."
        )
    samples = min(stated, present) // frame_bytes

    def blocks() -> Iterator[Floats]:
        # SciPy cannot stream, so each block is handed to it as a small file of its own.
        with path.open("rb") as file:
            file.seek(offset)
            for left in range(samples, 0, -BLOCK_SAMPLES):
                data = file.read(min(left, BLOCK_SAMPLES) * frame_bytes)
                small = _chunk(b"RIFF", b"WAVE" + _chunk(b"fmt ", description) + _chunk(b"data", data))
                stored = wavfile.read(io.BytesIO(small))[1].reshape(-1, channels)
                values = as_floats(stored) - (128 if stored.dtype.kind == "u" else 0)
                yield values / 256 if frame_bytes == 3 * channels else values  # SciPy shifts 24 bits up.

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        return (block[:, indices] for block in blocks())

    if (head := next(blocks(), None)) is None:
        raise InputError("it holds no samples")
    signals = [
        Signal(f"ch{channel + 1}", rate_hz=rate_hz, samples=samples, named=False, head=head[:, channel])
        for channel in range(channels)
    ]
    return Contents("WAV", signals, load, notes=notes)


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def _find_samples(path: Path) -> tuple[bytes, int, int]:
    """The format chunk, and the position and stated size of the samples."""
    with path.open("rb") as file:
        start, description = file.read(12), b""
        if start[:4] not in (b"RIFF", b"RF64") or start[8:] != b"WAVE":
            raise InputError("this is not a WAV file")
        for _ in range(_MAX_CHUNKS):
            if len(header := file.read(8)) < 8:
                break
            size, at = int.from_bytes(header[4:], "little"), file.tell()
            if header[:4] == b"data" and description:
                return description, at, size
            if header[:4] == b"fmt ":
                description = file.read(min(size, 1024))
            file.seek(at + size + size % 2)
    raise InputError("it holds no samples")
