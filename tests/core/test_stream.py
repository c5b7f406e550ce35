"""A chunk is the tuple that was released, and carries the later fields by name."""

import pickle

import numpy as np

from rtemg.core.stream import ChannelDose, Chunk, part_of

EMG_MV, CHANGE = np.arange(4.0)[:, None], ChannelDose(20, 300, 0)
CHUNK = Chunk(EMG_MV, new_reference=True, other=2 * EMG_MV, dose=(10, 200), changes=[CHANGE])


def test_a_chunk_unpacks_as_its_six_released_fields():
    emg_mv, trigger, stimuli, new_reference, _, _ = CHUNK
    assert emg_mv is EMG_MV
    assert (trigger, stimuli, new_reference) == (None, (), True)


def test_a_copy_keeps_the_later_fields():
    for copy in (CHUNK._replace(received_s=1.0), pickle.loads(pickle.dumps(CHUNK))):
        assert (copy.other.tolist(), copy.dose, copy.changes) == (CHUNK.other.tolist(), (10, 200), (CHANGE,))


def test_what_happens_at_the_first_sample_stays_with_the_first_part():
    first, second = part_of(CHUNK, 0, 1), part_of(CHUNK, 1, 4)
    assert (first.new_reference, first.dose, first.changes) == (True, (10, 200), (CHANGE,))
    assert (second.new_reference, second.dose, second.changes) == (False, None, ())
    assert second.other.tolist() == [[2], [4], [6]]
