"""Five published methods for whole records, as plain functions on arrays.

Signals are (n,) or (n, channels), in any unit. NaN is a gap: it is bridged for the computation and comes
back as NaN. The input is never changed. What cannot be used raises `rtemg.InputError`.
"""

from rtemg.methods.baseline import remove_baseline, sparsest_cutoff
from rtemg.methods.cca import cca_denoise
from rtemg.methods.denoising import FrequencyTrend, frequency_trend, wavelet_denoise
from rtemg.methods.ecg import remove_ecg
from rtemg.methods.masking import (
    Masking,
    WaveletScore,
    fixed_window,
    learn_wavelet,
    rank_wavelets,
    wavelet_mask,
)
from rtemg.methods.modes import ModeRemoval, burst_onsets, remove_by_emd, teager_kaiser
from rtemg.methods.onsets import wave_onsets
from rtemg.methods.transform import cwt

__all__ = [
    "FrequencyTrend", "Masking", "ModeRemoval", "WaveletScore", "burst_onsets", "cca_denoise", "cwt",
    "fixed_window", "frequency_trend", "learn_wavelet", "rank_wavelets", "remove_baseline", "remove_by_emd",
    "remove_ecg", "sparsest_cutoff", "teager_kaiser", "wave_onsets", "wavelet_denoise", "wavelet_mask",
]  # fmt: skip
