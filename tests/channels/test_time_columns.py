"""Counters and clocks that wrap, and stamps that come in bunches."""

import numpy as np
import pytest

from rtemg.files import read
from tests.files.samples import table

ROWS = np.arange(40_000)
EMG = np.random.default_rng(0).normal(size=len(ROWS))


def gaps(recording):
    return np.flatnonzero(np.isnan(recording.emg_mv[:, 0])).tolist()


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("micros", (2**32 - 500_000 + 1000 * ROWS) % 2**32),
        ("micros", (2**32 - 36_000_000 + 1000 * ROWS + 2**31) % 2**32 - 2**31),
        ("time_us", (2**31 - 36_000_000 + 1000 * ROWS + 2**31) % 2**32 - 2**31),
        ("millis", (60_000 + ROWS) % 2**16),
        ("time_s", (86_390_000 + ROWS) % 86_400_000 / 1000),
    ],
)
def test_a_clock_that_wraps_adds_no_gap_and_hides_none(tmp_path, name, stamps):
    kept = np.delete(ROWS, range(2000, 2007))
    recording = read(table(tmp_path / "a.csv", {name: stamps[kept], "emg": EMG[kept]}))
    assert (recording.info.sample_rate_hz, len(recording.emg_mv)) == (1000, len(ROWS))
    assert gaps(recording) == list(range(2000, 2007))


@pytest.mark.parametrize("header", ["packet,emg", "xyz,emg", ""])
@pytest.mark.parametrize("modulus", [16, 100, 256, 2**16])
def test_a_counter_that_wraps_shows_lost_rows(tmp_path, header, modulus):
    lost = [*range(1597, 1603), 35_000]
    kept = np.delete(ROWS, lost)
    path = table(tmp_path / "a.csv", {"n": (kept + 64_000) % modulus, "emg": EMG[kept]}, header)
    recording = read(path, sample_rate_hz=1000)
    assert (recording.emg_mv.shape, gaps(recording)) == ((len(ROWS), 1), lost)


def test_bunched_stamps_and_a_short_counter_together_measure_any_loss(tmp_path):
    lost = [*range(900, 903), *range(5000, 5600)]
    kept = np.delete(ROWS, lost)
    columns = {"index": kept % 256, "emg": EMG[kept], "timestamp": 1.7e9 + kept // 40 * 0.04}
    recording = read(table(tmp_path / "a.csv", columns))
    assert (recording.info.sample_rate_hz, gaps(recording)) == (1000, lost)
