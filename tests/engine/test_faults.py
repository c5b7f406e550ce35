"""Gaps, damaged values and bad channels; the ends of the ranges."""

import numpy as np
import pytest

from rtemg.core.results import Flag
from tests.engine.runs import error, flagged, stream, train


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("length", [1, 30, 1000, 6000])
@pytest.mark.parametrize("after", [-20, 2, 95, 150])
def test_a_gap_is_marked_and_only_its_pulses_are_lost(after, length, triggered):
    signal = train()
    start = signal.onsets[20] + after
    signal.emg_mv[start : start + length] = np.nan
    run = stream(signal.emg_mv, trigger=signal.trigger() if triggered else None)
    np.testing.assert_array_equal(np.isnan(run.clean_mv[:, 0]), np.isnan(signal.emg_mv))
    assert (run.engine.stats.gaps, run.engine.stats.gap_samples) == (1, length)
    samples, valid = run["sample"], run["valid"][:, 0]
    assert np.abs(samples[:, None] - signal.onsets).min(axis=1).max() <= 10
    assert flagged(run, Flag.GAP)[(samples + 160 > start) & (samples < start + length)].all()
    later = signal.onsets > start + length + 400
    assert valid[-later.sum() :].all()
    np.testing.assert_allclose(samples[-later.sum() :], signal.onsets[later], atol=3)
    np.testing.assert_allclose(run["stretch"][valid], 1, atol=0.01)
    assert np.nanmax(run["fatigue"]) < 0.01
    if triggered:
        assert len(samples) == 60


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_a_value_that_is_no_voltage_is_a_gap_on_its_channel(value):
    signal = train()
    emg_mv = np.column_stack([signal.emg_mv, train(seed=1).emg_mv])
    emg_mv[signal.onsets[30] + 100, 1] = value
    run = stream(emg_mv)
    assert np.argwhere(~np.isfinite(run.clean_mv)).tolist() == [[signal.onsets[30] + 100, 1]]
    assert np.argwhere(~run["valid"][15:]).tolist() == [[15, 1]]
    assert "gap" in run.pulses[30].reasons[1]
    assert run.engine.stats.gaps == 0


@pytest.mark.parametrize("value", [1e3, 1e9])
@pytest.mark.parametrize("after", [100, 300])
def test_one_huge_sample_is_soon_forgotten(after, value):
    signal = train(80)
    signal.emg_mv[signal.onsets[20] + after] = value
    run = stream(signal.emg_mv)
    np.testing.assert_allclose(run["sample"][-30:], signal.onsets[-30:], atol=3)
    assert run["valid"][-30:].all()
    assert error(run.clean_mv[signal.onsets[-30] :], signal.wanted_mv[signal.onsets[-30] :]) < 0.05
    assert np.nanmax(run["fatigue"]) < 0.01


def bad_channel(kind, good):
    rng, index = np.random.default_rng(1), np.arange(len(good))
    noise = rng.normal(0, 0.002, len(good))
    return {
        "missing": index * np.nan,
        "dead": index * 0.0,
        "railed": index * 0.0 + 12.5,
        "loud": 2000 * noise,
        "glitchy": noise + 10 * (rng.random(len(good)) < 1e-3),
        "rail-to-rail": 12.5 * np.sign(np.sin(index * 2 * np.pi * 50 / 10_000 + 0.1)),
        "popping": noise + np.cumsum(rng.normal(0, 3, len(good)) * (rng.random(len(good)) < 5e-4)),
        "dropping-out": np.where(rng.random(len(good)) < 0.05, np.nan, good),
        "comes-off": np.where(index < 4000, good, 12.5),
    }[kind]


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize(
    "kind",
    ["missing", "dead", "railed", "loud", "glitchy", "rail-to-rail", "popping", "dropping-out", "comes-off"],
)
def test_a_bad_channel_is_not_valid_and_does_not_spoil_the_others(kind, triggered):
    signal = train()
    good = [train(seed=seed).emg_mv for seed in range(3)]
    emg_mv = np.column_stack([bad_channel(kind, signal.emg_mv), *good])
    run, settled = stream(emg_mv, trigger=signal.trigger() if triggered else None), signal.onsets[15] - 10
    during = (run["sample"] >= settled) & (run["sample"] <= signal.onsets[-1] + 10)
    assert not run["valid"][:, 0].any()
    np.testing.assert_allclose(run["sample"][during], signal.onsets[15:], atol=10)
    assert run["valid"][during, 1:].mean() >= 0.97
    assert error(run.clean_mv[settled:, 1], signal.wanted_mv[settled:]) < 0.05


@pytest.mark.parametrize("value", [np.nan, 0, 12.5])
def test_a_channel_that_comes_back_is_measured_again(value):
    signal = train(100)
    emg_mv = np.column_stack([signal.emg_mv, train(100, seed=1).emg_mv])
    emg_mv[signal.onsets[20] + 250 : signal.onsets[40] + 250, 1] = value
    run = stream(emg_mv)
    assert not run["valid"][
        (run["sample"] > signal.onsets[21]) & (run["sample"] < signal.onsets[40]), 1
    ].any()
    assert run["valid"][-45:].all()
    assert np.nanmax(run["fatigue"]) < 0.01


def test_a_stream_may_begin_with_a_gap_and_a_large_offset():
    signal = train()
    signal.emg_mv[:2000] = np.nan
    run = stream(signal.emg_mv + 76)
    np.testing.assert_allclose(run["sample"], signal.onsets, atol=3)
    assert error(run.clean_mv[2000:], signal.wanted_mv[2000:]) < 0.05


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize(
    ("rate_hz", "channels"),
    [(1000, 1), (1000, 128), (1259.26, 2), (2048, 128), (44_100, 2), (50_000, 1), (50_000, 128)],
)
def test_defaults_work_over_the_whole_range(rate_hz, channels, triggered):
    signal = train(16, rate_hz, stretch=np.repeat([1, 1.02, 1.04], [12, 2, 2]), noise_mv=0)
    gains = np.resize([1, -0.5, 0.1], channels)
    noise = np.random.default_rng(0).normal(0, 0.002, (len(signal.emg_mv), channels))
    run = stream((signal.emg_mv[:, None] + noise) * gains, rate_hz, signal.trigger() if triggered else None)
    np.testing.assert_allclose(run["sample"], signal.onsets, atol=rate_hz / 1e3)
    assert run["valid"][10:].all()
    np.testing.assert_allclose(run["stretch"][-1], 1.04, rtol=0.01)
    np.testing.assert_allclose(
        run["amplitude_mv"][-1], 2 * np.abs(gains), rtol=0.1 if rate_hz < 2000 else 0.02
    )
    assert error(run.clean_mv[:, -1], gains[-1] * signal.wanted_mv) < 0.05


@pytest.mark.parametrize("gain", [-1, 2.0**-20, -(2.0**-10), 2.0**20])
def test_gain_and_polarity_change_nothing_but_the_sizes(gain):
    signal = train(stretch=np.linspace(1, 1.2, 60))
    emg_mv = signal.emg_mv + 0.1 * np.sin(2 * np.pi * 50e-4 * np.arange(len(signal.emg_mv)))
    plain, scaled = stream(emg_mv), stream(gain * emg_mv)
    for name in (
        "sample",
        "flags",
        "stretch",
        "fatigue",
        "latency_ms",
        "duration_ms",
        "mdf_hz",
        "blanked_ms",
    ):
        np.testing.assert_allclose(scaled[name], plain[name], rtol=1e-6, atol=1e-9, err_msg=name)
    for name in ("amplitude_mv", "area_mv_ms", "rms_mv", "voluntary_rms_mv", "artifact_mv"):
        np.testing.assert_allclose(scaled[name] / abs(gain), plain[name], rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(scaled.clean_mv / gain, plain.clean_mv, atol=1e-6)
