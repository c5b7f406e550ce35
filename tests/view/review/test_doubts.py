import numpy as np
import pytest

from rtemg import Flag
from rtemg.view.review.doubts import flag_words, outliers


@pytest.mark.parametrize(
    ("sizes_mv", "doses", "found"),
    [
        ([2, 2, 2, 1, 2, 2, 0, 2, 2, 2], [0] * 10, [3, 6]),
        ([0.5, 2, 2, 2, 2, 2], [0] * 6, [0]),
        ([1, 1, 1, 1, 3, 3, 3, 3], [0] * 8, []),
        ([1, 3, 1, 3, 1, 3, 3, 3], [0, 1] * 4, [6]),
        ([0, 0.05, 0, 2, 2, 2], [0, 0, 0, 1, 1, 1], []),
        ([1, 3, 2], [0, 0, 1], []),
        ([], [], []),
    ],
)
def test_a_wave_stands_out_only_from_those_at_its_dose(sizes_mv, doses, found):
    assert np.flatnonzero(outliers(np.array(sizes_mv, float), np.array(doses, int))).tolist() == found


def test_each_flag_has_a_sentence_of_its_own():
    words = [sentence for flag in Flag for sentence in flag_words(flag)]
    assert len(set(words)) == len(Flag) - 1
    assert not any("flagged" in sentence for sentence in words)
