"""The figures of a pulse against a wave whose formula is known, and the settings that bear on them."""

import numpy as np
import pytest

from rtemg import Config, Engine, InputError
from rtemg.core.config import DENOISE_WAVELETS, WAVELETS
from rtemg.core.results import Flag
from tests.engine.runs import CENTRE_MS, SIGMA_MS, error, flagged, stream, train, wave


def expected(stretch):
    """Of `2 * wave`, whose power spectrum is f² exp(-(2 π f σ)²)."""
    sigma_ms, hz = SIGMA_MS * stretch, np.arange(0.05, 2000, 0.1)
    power = hz**2 * np.exp(-((2e-3 * np.pi * hz * sigma_ms) ** 2))
    band = (hz >= 8) & (hz <= 500)
    half_ms = 3.035 * sigma_ms  # From there on the wave stays below 5 % of its peak.
    return {
        "amplitude_mv": pytest.approx(2, rel=0.01),
        "first_phase_mv": pytest.approx(1, rel=0.01),
        "second_phase_mv": pytest.approx(-1, rel=0.01),
        "stretch": pytest.approx(stretch, rel=0.005),
        "fit": pytest.approx(1, abs=0.002),
        "latency_ms": pytest.approx(CENTRE_MS - half_ms, abs=0.5),
        "duration_ms": pytest.approx(2 * half_ms, abs=1),
        "area_mv_ms": pytest.approx(2 * np.sqrt(np.e) * sigma_ms, rel=0.02),
        "mnf_hz": pytest.approx(np.average(hz, weights=power), rel=0.01),
        "mdf_hz": pytest.approx(np.interp(0.5, np.cumsum(power) / power.sum(), hz), rel=0.01),
        "finsm5": pytest.approx((power / hz)[band].sum() / (power * hz**5)[band].sum(), rel=0.05, abs=0),
        "artifact_mv": pytest.approx(10, rel=0.02),
    }


@pytest.mark.parametrize("rate_hz", [4000, 10_000, 50_000])
@pytest.mark.parametrize("stretch", [0.85, 1, 1.4])
def test_every_figure_is_that_of_the_formula(stretch, rate_hz):
    run = stream(train(40, rate_hz, stretch=np.interp(range(40), [15, 35], [1, stretch])).emg_mv, rate_hz)
    fresh, last = run.pulses[14], run.pulses[-1]
    assert {name: getattr(last, name)[0] for name in expected(1)} == expected(stretch)
    assert last.arv_mv / fresh.arv_mv == pytest.approx(stretch, rel=0.01)
    assert last.rms_mv / fresh.rms_mv == pytest.approx(np.sqrt(stretch), rel=0.01)
    assert 0.5 <= last.blanked_ms[0] <= 2
    assert last.overlap[0] < 0.1
    assert np.isnan([last.h_amplitude_mv[0], last.velocity_m_s[0], last.current_ma, last.width_us]).all()


def test_a_pulse_carries_its_part_of_the_clean_signal_and_the_reference_is_the_fresh_wave():
    run = stream(train(40, stretch=np.interp(range(40), [15, 35], [1, 1.3])).emg_mv)
    for pulse in run.pulses:
        np.testing.assert_array_equal(pulse.wave_mv, run.clean_mv[pulse.sample :][: len(pulse.wave_mv)])
        assert len(pulse.wave_mv) >= 10 * (pulse.latency_ms[0] + pulse.duration_ms[0]) - 1
    reference = run.engine.reference_mv
    assert error(reference, 2 * wave(np.arange(len(reference)) / 10)) < 0.02


def with_reflex(size, centre_ms=33):
    return lambda time_ms, stretch: wave(time_ms, stretch) + size * wave(time_ms, centre_ms=centre_ms)


@pytest.mark.parametrize(
    "settings", [{}, {"h_window_ms": (26, 42)}, {"m_window_ms": (4, 20), "h_window_ms": (26, 42)}], ids=str
)
@pytest.mark.parametrize("size", [0.3, 1, 4])
def test_an_h_reflex_is_not_the_m_wave(size, settings):
    signal = train(12, period_ms=200, shape=with_reflex(size))
    run = stream(signal.emg_mv, **settings)
    assert len(run.pulses) == 12
    assert run["valid"][6:].all()
    np.testing.assert_allclose(run["amplitude_mv"], 2, rtol=0.02)
    np.testing.assert_allclose(run["h_amplitude_mv"], 2 * size, rtol=0.03)
    assert error(run.clean_mv, signal.wanted_mv) < 0.05


def test_a_reflex_alone_is_measured_but_is_no_m_wave():
    signal = train(12, period_ms=200, shape=lambda time_ms, _: wave(time_ms, centre_ms=35))
    run = stream(signal.emg_mv, trigger=signal.trigger(), h_window_ms=(28, 44))
    assert flagged(run, Flag.NO_WAVE).all()
    np.testing.assert_allclose(run["h_amplitude_mv"], 2, rtol=0.02)


def test_the_m_window_picks_the_wave_and_is_the_span_of_arv_and_rms():
    run = stream(train(12, period_ms=100, shape=with_reflex(0.5, 30)).emg_mv, m_window_ms=(22, 38))
    inside = wave(np.arange(220, 380) / 10, centre_ms=30)
    last = run.pulses[-1]
    assert last.valid[0]
    assert last.amplitude_mv[0] == pytest.approx(1, rel=0.02)
    assert last.arv_mv[0] == pytest.approx(np.abs(inside).mean(), rel=0.02)
    assert last.rms_mv[0] == pytest.approx(np.sqrt(np.mean(inside**2)), rel=0.02)


@pytest.mark.parametrize("rate_hz", [2000, 10_000])
@pytest.mark.parametrize("delay_ms", [-1.7, 0, 1.3, 3.1])
def test_conduction_velocity_is_spacing_over_delay(delay_ms, rate_hz):
    near = train(15, rate_hz)
    far = train(15, rate_hz, shape=lambda time_ms, _: 0.7 * wave(time_ms - delay_ms), seed=1)
    emg_mv = np.column_stack([near.emg_mv, near.emg_mv, far.emg_mv])
    velocity = stream(emg_mv, rate_hz, conduction_pair=(2, 0), spacing_mm=8)["velocity_m_s"]
    np.testing.assert_allclose(velocity[:, [0, 2]], 8 / abs(delay_ms) if delay_ms else np.nan, rtol=0.02)
    assert np.isnan(velocity[:, 1]).all()


def test_the_artifact_is_bridged_or_zeroed_and_little_else_is_cut():
    signal = train()
    bridged, zeroed = stream(signal.emg_mv), stream(signal.emg_mv, fill="zero")
    spikes = np.abs(signal.emg_mv - signal.wanted_mv) > 1
    for run in (bridged, zeroed):
        assert run.blanked[spikes].all()
        assert run.blanked.sum() <= 3 * spikes.sum()
        assert run["blanked_ms"].sum() == pytest.approx(run.blanked.sum() / 10)
        assert error(run.clean_mv, signal.wanted_mv) < 0.02
    assert not zeroed.clean_mv[zeroed.blanked].any()
    assert bridged.clean_mv[bridged.blanked].all()


@pytest.mark.parametrize("period_ms", [37.3, 40, 100 / 3], ids=["apart", "25 Hz", "30 Hz"])
@pytest.mark.parametrize(
    ("hum_hz", "setting", "removed"),
    [
        (50, "auto", True),
        (60, "auto", True),
        (49.8, 50, True),
        (60.2, 60, True),
        (50, 60, False),
        (50, "off", False),
    ],
)
def test_mains_is_removed_as_set(hum_hz, setting, removed, period_ms):
    signal = train(120, 4000, period_ms)
    angle = 2 * np.pi * hum_hz * np.arange(len(signal.emg_mv)) / 4000
    hum = 0.2 * np.sin(angle + 1) + 0.06 * np.sin(3 * angle)
    run, late = stream(signal.emg_mv + hum, 4000, mains_hz=setting), slice(10_000, None)
    if removed:
        assert error(run.clean_mv[late], signal.wanted_mv[late]) < 0.05
        assert run.engine.stats.mains_hz == pytest.approx(hum_hz, abs=0.05)
        np.testing.assert_allclose(run["stretch"][-30:], 1, atol=0.02)
    else:
        assert error(run.clean_mv[-500:] - signal.wanted_mv[-500:, None], hum[-500:]) < 0.5
        assert np.isnan(run.engine.stats.mains_hz)


@pytest.mark.parametrize("period_ms", [20, 40, 100 / 3, 100, 50 / 3])
def test_a_train_in_step_with_the_mains_is_not_taken_for_hum(period_ms):
    signal = train(100, 6000, period_ms, shape=lambda time_ms, _: wave(time_ms, centre_ms=8))
    run = stream(signal.emg_mv, 6000)
    assert error(run.clean_mv, signal.wanted_mv) < 0.03
    assert np.isnan(run.engine.stats.mains_hz)


@pytest.mark.parametrize("wavelet", DENOISE_WAVELETS)
def test_denoising_brings_a_noisy_wave_nearer_the_truth(wavelet):
    signal = train(40, noise_mv=0.04)
    plain, denoised = (
        stream(signal.emg_mv, trigger=signal.trigger(), denoise=name) for name in (None, wavelet)
    )
    assert denoised["valid"][15:].all()
    assert np.abs(denoised["amplitude_mv"] - 2).mean() < 0.8 * np.abs(plain["amplitude_mv"] - 2).mean()


@pytest.mark.parametrize("wavelet", [name for name in WAVELETS if name not in ("haar", "shan1-1")])
def test_the_mask_works_with_each_wavelet(wavelet):
    signal = train(20, artifact_mv=np.linspace(1, 5, 20))
    run, haar = stream(signal.emg_mv, wavelet=wavelet), stream(signal.emg_mv)
    assert error(run.clean_mv, signal.wanted_mv) < 0.05
    assert not np.array_equal(run["overlap"], haar["overlap"], equal_nan=True), "the setting does nothing"


def test_a_wavelet_too_long_for_the_deadlines_is_refused():
    with pytest.raises(InputError, match=r"shan1-1.*ahead.*haar"):
        Engine(Config(wavelet="shan1-1"))


@pytest.mark.parametrize("noise_mv", [0.01, 0.03])
def test_noise_does_not_move_the_wave(noise_mv):
    run = stream(train(60, noise_mv=noise_mv).emg_mv)
    assert run["valid"][15:].all()
    assert np.percentile(np.abs(run["stretch"][15:] - 1), 95) < 0.02
    assert np.percentile(np.abs(run["latency_ms"] - (CENTRE_MS - 3 * SIGMA_MS)), 90) < 1
