"""Damaged files give samples or an `InputError`, and never a crash, a hang or a flood of output."""

import random

import pytest

from rtemg import InputError
from rtemg.files import isolation, read
from tests.files import samples
from tests.files.formats import writers

WRITERS = samples.WRITERS | {
    "a.vhdr": writers.vision, "a.vmrk": writers.vision_part, "ascii.eeg": writers.vision_part,
    "a.dat": writers.bci2000, "a.h5": writers.hdf5, "a.xlsx": writers.xlsx,
}  # fmt: skip
# Each of these is read in a child process, which takes a while to start.
APART = {"a.mat": 6, "a.c3d": 6, "a.h5": 2, "a.xlsx": 2}
# These have little that can break.
FEW = dict.fromkeys(["a.vhdr", "a.vmrk", "ascii.eeg", "a.dat"], 40)
SPLICES = [
    b"\xff" * 8,
    b"\0" * 8,
    b"1e308",
    b"-",
    b'"',
    b"\n",
    b",",
    b"nan",
    b"99999999",
    b"\x7f\xff\xff\xff",
]


def damaged(data, seed):
    dice, data = random.Random(seed), bytearray(data)
    for _ in range(dice.choice([1, 2, 8])):
        at = dice.randrange(min(len(data), dice.choice([64, 1200, len(data)])))
        piece = dice.choice([dice.randbytes(1), dice.choice(SPLICES)])
        data[at : at + dice.choice([len(piece), len(piece), 0, 30])] = piece
    return data[: dice.randrange(len(data))] if seed % 7 == 0 else data


@pytest.mark.parametrize("name", WRITERS)
def test_damage_is_survived_or_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    sound, refused = path.read_bytes(), 0
    opened = path.with_suffix(".vhdr") if path.suffix in (".vmrk", ".eeg") else path
    for seed in range((APART | FEW).get(name, 150)):
        path.write_bytes(damaged(sound, seed))
        try:
            recording = read(opened, sample_rate_hz=2000)
            sizes = [len(chunk.emg_mv) for chunk in recording.chunks()]
        except InputError:
            refused += 1
        else:
            assert max(sizes, default=0) <= 8192
            assert sum(sizes) <= 601 * 2000 + 11 * len(sound)
    assert refused or name == "a.vmrk"  # A marker that cannot be read is left out.


@pytest.mark.parametrize(("body", "message"), [("os._exit(139)", "crashed"), ("time.sleep(60)", "no answer")])
def test_a_reader_that_crashes_or_hangs_becomes_a_message(tmp_path, monkeypatch, body, message):
    module = tmp_path / "failing_reader.py"
    module.write_text(f"import os, time\ndef parse(path):\n    {body}\n")
    monkeypatch.syspath_prepend(tmp_path)
    if message == "no answer":
        monkeypatch.setattr(isolation, "TIME_LIMIT_S", 0.5)
    with pytest.raises(InputError, match=message):
        isolation.open_apart("failing_reader", module)
