import math

import numpy as np
import pytest

from rtemg.session.latency import Durations


def test_percentiles_from_the_histogram_are_within_two_percent_of_the_true_ones():
    durations, values_s = Durations(), np.random.default_rng(0).lognormal(-8, 1.5, 50_000)
    assert all(map(math.isnan, durations.percentiles_ms().values()))
    for value_s in [0.0, *values_s.tolist()]:
        durations.add(value_s)
    expected_ms = np.percentile(values_s, [50, 95, 99, 100]) * 1000
    assert list(durations.percentiles_ms().values()) == pytest.approx(expected_ms, rel=0.02)
    assert durations.recent_ms() == pytest.approx(expected_ms[-1])
    assert math.isnan(durations.recent_ms())
