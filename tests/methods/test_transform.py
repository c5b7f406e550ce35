import numpy as np
import pytest
import pywt
from scipy.integrate import quad

from rtemg import InputError
from rtemg.engine.numeric.cwt import haar
from rtemg.methods import cwt

X = np.random.default_rng(0).normal(size=3_000)
X -= X.mean()


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def meyer(t):
    """From the spectrum as Daubechies gives it, by adaptive quadrature."""

    def nu(u):
        return u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)

    third = 2 * np.pi / 3
    rising = quad(lambda w: np.sin(np.pi / 2 * nu(w / third - 1)), third, 2 * third, weight="cos", wvar=t)
    falling = quad(
        lambda w: np.cos(np.pi / 2 * nu(w / third / 2 - 1)), 2 * third, 4 * third, weight="cos", wvar=t
    )
    return (rising[0] + falling[0]) / np.pi


@pytest.mark.parametrize("name", ["gaus1", "gaus2", "gaus3", "morl", "shan1-1"])
def test_it_matches_pywavelets_within_2_percent_up_to_the_ends(name):
    expected = pywt.cwt(X, [4, 9, 30], name, method="fft", precision=20)[0]
    found = cwt(X, [4, 9, 30], name)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert max(map(relative, found, expected)) < 0.02


@pytest.mark.parametrize(
    "name", ["haar", "db2", "db3", "sym2", "sym3", "coif2", "coif3", "dmey", "meyr", "db8"]
)
@pytest.mark.parametrize("scale", [7, 20.5])
def test_it_matches_direct_integration_within_1_percent(name, scale):
    if name == "meyr":
        t = np.linspace(-8, 8, 801)
        psi = np.array([meyer(point) for point in t])
    else:
        _, psi, t = pywt.Wavelet(name).wavefun(level=15)
        t = t - (pywt.Wavelet(name).dec_len - 1) / 2
    time = (np.arange(len(X) * 20) + 0.5) / 20
    held, positions = np.repeat(X, 20), np.arange(1_400, 1_600, 10)
    expected = [held @ np.interp((time - b) / scale, t, psi, 0, 0) / 20 / np.sqrt(scale) for b in positions]
    assert relative(cwt(X, [scale], name)[0, positions], expected) < 0.01


def test_the_fast_haar_path_equals_the_engines_kernel_across_its_blocks():
    x, scales = np.tile(X, 6), [1, 2, 3, 4, 5, 6, 38, 99, 2_500]
    sums = np.cumsum(np.pad(x, (2_001, 2_000)))
    expected = [[haar(sums, 2_000 + b, scale) for b in range(len(x))] for scale in scales]
    np.testing.assert_allclose(cwt(x, scales), expected, atol=1e-11)


def test_float32_stays_float32_and_accurate_on_a_long_record_with_offset_and_drift():
    x = np.random.default_rng(1).normal(size=2_000_000) + np.linspace(70_000, 80_000, 2_000_000)
    x = x.astype(np.float32)
    found, part = cwt(x, [2, 100]), x[-1_100:-1_000].astype(np.float64)
    assert found.dtype == np.float32
    assert found[0, -1_050] == pytest.approx((part[49] - part[50]) / np.sqrt(2), abs=1e-6)
    assert found[1, -1_050] == pytest.approx((part[:50].sum() - part[50:].sum()) / 10, abs=1e-6)


@pytest.mark.parametrize("name", ["haar", "db3", "shan1-1"])
def test_channels_come_last_and_an_offset_changes_nothing(name):
    found = cwt(np.column_stack([X, 500 - X]), [3, 10], name)
    assert found.shape == (2, len(X), 2)
    np.testing.assert_allclose(found[..., 0], cwt(X, [3, 10], name), atol=1e-9)
    np.testing.assert_allclose(found[..., 1], -found[..., 0], atol=1e-9)


def test_samples_serve_as_a_wavelet():
    np.testing.assert_allclose(cwt(X, [6, 15], [3, 3, -3, -3]), cwt(X, [6, 15], "haar"), atol=1e-9)


@pytest.mark.parametrize("scales", [[], [0], [0.5], [np.nan], [[1, 2]], [1e9], "many"])
def test_bad_scales_are_refused(scales):
    with pytest.raises(InputError, match="scales"):
        cwt(X, scales)


@pytest.mark.parametrize("wavelet", ["hat", [1, 1, 1], [[1, -1]], None])
def test_bad_wavelets_are_refused(wavelet):
    with pytest.raises(InputError, match="wavelet"):
        cwt(X, [4], wavelet)
