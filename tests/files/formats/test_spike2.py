"""Spike2's level channels, which store both edges of each pulse."""

import numpy as np
import pytest

from rtemg.channels.options import ReadOptions
from rtemg.files.formats.spike2 import parse
from rtemg.files.reading import select
from tests.files.formats.writers import spike2
from tests.files.samples import EMG_MV, marks


def read(path):
    """In this process, which is quicker."""
    return select(path, parse(path), ReadOptions())


@pytest.mark.parametrize(
    ("kind", "edges", "stimuli"),
    [
        (4, [500, 502, 900, 902, 1500, 1502], [500, 900, 1500]),
        (4, [3, 500, 502, 1500, 1502], [500, 1500]),
        (4, [500, 502, 1500], [500, 1500]),
        (4, [500, 502], [500]),
        (4, [100, 600, 800, 1300], [100, 800]),
        (3, [500, 520, 1500], [500, 520, 1500]),
    ],
    ids=["whole pulses", "starts in one", "ends in one", "a single one", "long ones", "no level channel"],
)
def test_each_pulse_on_a_level_channel_is_one_stimulus(tmp_path, kind, edges, stimuli):
    recording = read(spike2(tmp_path / "a.smr", edges, kind))
    np.testing.assert_allclose(recording.emg_mv, EMG_MV[:, :1], atol=1e-4)
    assert marks(recording) == stimuli


def test_an_edge_during_a_pause_does_not_turn_the_later_pulses_round(tmp_path):
    path = spike2(tmp_path / "a.smr", [500, 502, 998, 1004, 3500, 3502], pause=1000)
    assert marks(read(path)) == [500, 998, 3500]
