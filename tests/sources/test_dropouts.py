import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtemg.sources.dropouts import MIN_ZEROS, Dropouts

column = st.lists(st.integers(0, 25), min_size=8, max_size=8)


@given(column, column, st.lists(st.integers(0, 300), max_size=30))
def test_long_runs_of_zeros_are_marked_whole_however_they_are_split(first, second, cuts):
    values = np.ones((300, 3))
    values[:, 2] = 0  # not watched
    for at, lengths in enumerate((first, second)):
        values[: sum(lengths), at] = np.repeat(np.arange(8) % 2, lengths)
    expected = values.copy()
    for at in (0, 1):
        runs = [list(run) for _, run in itertools.groupby(values[:, at])]
        expected[:, at] = [np.nan if not x and len(run) >= MIN_ZEROS else x for run in runs for x in run]
    dropouts = Dropouts([0, 1])
    got = np.concatenate([dropouts.feed(part) for part in np.split(values, sorted(cuts))])
    np.testing.assert_array_equal(got, expected)
