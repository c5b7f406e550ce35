import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtemg.engine.numeric.ring import Ring


def numbered(start, stop):
    return np.arange(start, stop)[:, None] * np.array([1.0, -1.0])


@given(st.integers(1, 40), st.lists(st.integers(0, 150), max_size=8))
def test_the_latest_samples_are_kept_in_place_under_their_count(capacity, sizes):
    ring, total = Ring(capacity, 2), 0
    data = ring.data
    for size in sizes:
        ring.write(numbered(total, total + size))
        total += size
        oldest = max(0, total - capacity)
        np.testing.assert_array_equal(ring.read(oldest, total), numbered(oldest, total))
    assert (ring.written, ring.overruns) == (total, 0)
    assert ring.data is data


def test_overwritten_samples_are_a_gap_and_an_overrun():
    ring = Ring(8, 2)
    ring.write(numbered(0, 20))
    samples = ring.read(10, 14)
    assert np.isnan(samples[:2]).all()
    np.testing.assert_array_equal(samples[2:], numbered(12, 14))
    assert ring.overruns == 1


def test_samples_that_never_were_are_a_gap_but_no_overrun():
    ring = Ring(8, 2)
    ring.write(numbered(0, 8))
    assert np.isnan(ring.read(-3, 11)[:, 0]).tolist() == [True] * 3 + [False] * 8 + [True] * 3
    assert ring.overruns == 0


def test_what_is_read_is_a_copy():
    ring = Ring(8, 2)
    ring.write(numbered(0, 4))
    ring.read(0, 4)[:] = 99
    np.testing.assert_array_equal(ring.read(0, 4), numbered(0, 4))
