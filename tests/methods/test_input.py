"""What all methods have in common."""

import sys

import numpy as np
import pytest

from rtemg import InputError, methods
from tests.methods.signals import grid, train

CLEANERS = {
    "wavelet_mask": lambda x, rate_hz: methods.wavelet_mask(x, rate_hz).clean,
    "fixed_window": lambda x, rate_hz: methods.fixed_window(x, rate_hz, [100]),
    "remove_by_emd": lambda x, rate_hz: methods.remove_by_emd(x, rate_hz).clean,
    "wavelet_denoise": methods.wavelet_denoise,
    "remove_baseline": methods.remove_baseline,
}
GRID_CLEANERS = {"remove_ecg": methods.remove_ecg, "cca_denoise": methods.cca_denoise}
OTHERS = [
    "rank_wavelets",
    "learn_wavelet",
    "teager_kaiser",
    "burst_onsets",
    "frequency_trend",
    "wave_onsets",
    "sparsest_cutoff",
]
ALL = CLEANERS | GRID_CLEANERS | {name: getattr(methods, name) for name in OTHERS}
EMG = train(2_000, duration_s=3.5).emg


@pytest.mark.parametrize("name", ALL)
def test_unusable_signals_and_rates_are_refused_with_the_cause(name):
    for x, cause in [
        (np.zeros((9, 2, 2)), "shape"),
        (np.tile(EMG, (4, 1)), "time on the first axis"),
        ([], "0 samples"),
        (["a"] * 9, "real numbers"),
        (EMG + 0j, "real numbers"),
        ([[1, 2], [3]], "different lengths"),
        (np.append(EMG, np.inf), "infinite"),
        (EMG * np.nan, "nothing but NaN"),
    ]:
        with pytest.raises(InputError, match=cause):
            ALL[name](x, 2_000)
    for rate_hz in (0, -1, np.nan, "2000"):
        with pytest.raises(InputError, match="sample_rate_hz"):
            ALL[name](EMG, rate_hz)


@pytest.mark.parametrize("name", CLEANERS | GRID_CLEANERS)
def test_gaps_stay_where_they_were_and_the_input_is_not_changed(name):
    rng = np.random.default_rng(0)
    x = EMG[:, None] + grid(rng, len(EMG), 2_000, 6) * (np.arange(len(EMG)) > 1_000)[:, None] / 10
    x[:, 5], x[:7, 1], x[3_000:3_100] = np.nan, np.nan, np.nan
    before = x.copy()
    np.testing.assert_array_equal(np.isnan(ALL[name](x, 2_000)), np.isnan(before))
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("name", CLEANERS)
def test_a_channel_gives_the_same_alone_among_others_and_in_any_unit(name):
    counts = np.round(EMG * 4_000).astype(np.int16)
    alone = ALL[name](counts, 2_000)
    together = ALL[name](np.column_stack([np.zeros(len(EMG)), counts / 2**30]), 2_000)
    assert alone.shape == EMG.shape
    assert not together[:, 0].any()
    np.testing.assert_allclose(together[:, 1] * 2**30, alone, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("wavelet_mask", "wavelet", "hat"),
        ("wavelet_mask", "erosion_ms", -1),
        ("rank_wavelets", "wavelets", []),
        ("remove_by_emd", "drop", -1),
        ("remove_by_emd", "drop", [0]),
        ("remove_by_emd", "band_hz", (400, 20)),
        ("burst_onsets", "rest_s", (3, 9)),
        ("wavelet_denoise", "wavelet", "haar"),
        ("wavelet_denoise", "threshold", "firm"),
        ("wavelet_denoise", "levels", 0),
        ("frequency_trend", "band_hz", (1_500, 2_000)),
        ("wave_onsets", "scale", 0),
        ("remove_baseline", "cutoff_hz", 1_000),
        ("remove_baseline", "cutoff_hz", "auto"),
        ("sparsest_cutoff", "measure", "gini"),
        ("cca_denoise", "max_ratio", 0.5),
        ("cca_denoise", "min_correlation", 80),
    ],
)
def test_a_bad_setting_is_named(name, setting, value):
    with pytest.raises(InputError, match=setting):
        getattr(methods, name)(EMG, 2_000, **{setting: value})


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "emd", None)
    with pytest.raises(InputError, match=r"rtemg\[methods\]"):
        methods.remove_by_emd(EMG, 2_000, drop=1)
