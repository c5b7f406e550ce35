import numpy as np
import pytest

from rtemg import InputError
from rtemg.engine.numeric.wavelets import NAMES, peak_frequency, taps


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scale", [1, 2.5, 40])
@pytest.mark.parametrize("tail", [0, 1e-3])
def test_taps_are_real_even_in_number_and_blind_to_an_offset(name, scale, tail):
    wavelet = taps(name, scale, tail=tail)
    assert wavelet.dtype == np.float64
    assert len(wavelet) % 2 == 0
    assert wavelet.any()
    assert abs(wavelet.sum()) < 1e-12


@pytest.mark.parametrize("name", NAMES)
def test_a_wavelet_responds_most_near_its_peak_frequency(name):
    wavelet, cycles = taps(name, 30), peak_frequency(name) / 30
    gains = [abs(wavelet @ np.exp(2j * np.pi * k * cycles * np.arange(len(wavelet)))) for k in (0.45, 1, 1.7)]
    assert gains[1] > 1.2 * max(gains[0], gains[2])


def test_cutting_the_tails_shortens_the_delay_and_keeps_the_energy():
    whole, cut = taps("dmey", 20), taps("dmey", 20, tail=1e-3)
    assert len(cut) < len(whole) / 5
    assert cut @ cut == pytest.approx(whole @ whole, rel=1.1e-3)


def test_unknown_names_and_scales_are_refused():
    with pytest.raises(InputError, match="choose from haar, db2"):
        taps("hat", 4)
    with pytest.raises(InputError, match="scale"):
        taps("haar", 0)
