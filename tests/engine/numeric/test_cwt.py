import math

import numpy as np
import pytest
from scipy.stats import norm

from rtemg.engine.numeric.cwt import gaussian_overlap, haar
from rtemg.engine.numeric.wavelets import taps


@pytest.mark.parametrize("scale", [1, 2, 3, 8, 37, 38])
def test_haar_from_running_sums_equals_the_dot_product(scale):
    x = np.random.default_rng(0).normal(size=100)
    sums = np.concatenate([[0], np.cumsum(x)])
    half_samples = np.repeat(x, 2)
    expected = (half_samples[100 - scale : 100].sum() - half_samples[100 : 100 + scale].sum()) / 2
    wavelet = taps("haar", scale)
    assert haar(sums, 50, scale) == pytest.approx(expected / math.sqrt(scale))
    assert haar(sums, 50, scale) == pytest.approx(wavelet @ x[50 - len(wavelet) // 2 :][: len(wavelet)])


@pytest.mark.parametrize(
    "bells",
    [
        (0, 1, 0, 1),
        (0, 1, 2, 1),
        (0, 1, 0, 3),
        (5, 0.2, 1, 2),
        (1, 2, 5, 0.2),
        (0, 1, 1, 1 + 1e-8),
        (0, 1, 9, 1.5),
    ],
)
def test_overlap_equals_the_integral_of_the_lower_bell(bells):
    grid = np.linspace(-30, 30, 600_001)
    lower = np.minimum(norm.pdf(grid, *bells[:2]), norm.pdf(grid, *bells[2:]))
    assert gaussian_overlap(*map(float, bells)) == pytest.approx(np.trapezoid(lower, grid), rel=1e-5)


def test_overlap_is_defined_without_spread_and_unknown_from_nan():
    assert gaussian_overlap(1.0, 0.0, 1.0, 0.0) == 1
    assert gaussian_overlap(1.0, 0.0, 2.0, 0.0) == 0
    assert gaussian_overlap(1.0, 0.0, 1.0, 1.0) == 0
    assert math.isnan(gaussian_overlap(1.0, math.nan, 1.0, 1.0))
