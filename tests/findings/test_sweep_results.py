"""What comes of sweeps and curves: nothing invented, nothing from one stray pulse, and no made-up time."""

import dataclasses
import json

import numpy as np
import pytest

import rtemg
from rtemg import Flag
from rtemg.cli import main
from rtemg.findings.recruitment import Recruitment
from tests.view.runs import made_pulse

RATE_HZ, AMPLITUDE_MV, AREA_MV_MS = 5000, 2.0, 6.62
DOSES_MA = np.arange(4.0, 52, 4)
SIZES = 1 / (1 + np.exp(-(DOSES_MA - 26) / 4))


def response_mv(time_ms, size=1.0, latency_ms=5.0, duration_ms=12.0):
    phase = np.clip((time_ms - latency_ms) / duration_ms, 0, 1)
    wave_mv = size * AMPLITUDE_MV / 1.54 * np.sin(2 * np.pi * phase) * np.sin(np.pi * phase)
    return wave_mv + 5 * ((time_ms >= 0) & (time_ms < 0.35)) - 4 * ((time_ms >= 0.35) & (time_ms < 0.7))


def sweeps(shapes, before_ms=10, after_ms=80):
    """A sweep for each function of the time in ms, and the keywords that read them."""
    time_ms = np.arange(-before_ms * RATE_HZ / 1e3, after_ms * RATE_HZ / 1e3) * 1e3 / RATE_HZ
    values = np.array([shape(time_ms) for shape in shapes])
    values += 0.01 * np.random.default_rng(1).standard_normal(values.shape)
    return values, {"sample_rate_hz": RATE_HZ, "unit": "mV", "sweep_onset_ms": before_ms}


def analysed(shapes, before_ms=10, after_ms=80, **more):
    values, keywords = sweeps(shapes, before_ms, after_ms)
    return rtemg.analyze(values, **keywords, **more)


def reported(folder, shapes, *flags):
    np.save(folder / "sweeps.npy", sweeps(shapes)[0])
    read = "--sample-rate", RATE_HZ, "--unit", "mV", "--sweep-onset", 10
    with pytest.raises(SystemExit, match="0"):
        main(
            [str(word) for word in ("analyze", folder / "sweeps.npy", "--out", folder / "out", *read, *flags)]
        )
    (channel,) = json.loads((folder / "out/summary.json").read_text())["channels"].values()
    return channel, (folder / "out/report.html").read_text(encoding="utf-8").partition("<h2>Settings")[0]


@pytest.mark.parametrize("window", [None, (4, 18)])
@pytest.mark.parametrize("after_ms", [8, 11, 13, 15])
def test_a_sweep_that_ends_within_its_wave_is_cut_off(after_ms, window):
    result = analysed([response_mv] * 6, after_ms=after_ms, m_window_ms=window)
    assert [bool(pulse.flags[0] & Flag.CUT_OFF) for pulse in result.pulses] == [True] * 6
    assert result.wave_time_ms[-1] < after_ms
    assert result.table["area_mv_ms"].max() < AREA_MV_MS


@pytest.mark.parametrize(("before_ms", "after_ms"), [(10, 19), (0, 80), (0.4, 19)])
def test_a_wave_that_just_fits_its_sweep_is_measured_whole(before_ms, after_ms):
    table = analysed([response_mv] * 6, before_ms, after_ms).table
    assert table["measured"].all()
    np.testing.assert_allclose(table["amplitude_mv"], AMPLITUDE_MV, rtol=0.03)
    np.testing.assert_allclose(table["area_mv_ms"], AREA_MV_MS, rtol=0.03)
    assert np.isfinite(table["background_rms_mv"]).all() == (before_ms == 10)
    assert np.isnan(table["voluntary_rms_mv"]).all()


def test_a_reflex_within_which_the_sweep_ends_is_not_measured():
    def both(time_ms):
        return response_mv(time_ms) + response_mv(time_ms, latency_ms=30) * (time_ms > 20)

    whole, cut = (analysed([both] * 4, after_ms=after_ms).table["h_amplitude_mv"] for after_ms in (60, 34))
    np.testing.assert_allclose(whole, AMPLITUDE_MV, rtol=0.03)
    assert np.isnan(cut).all()


@pytest.mark.parametrize("hum_mv", [0.3, 4])
def test_spikes_of_hum_give_no_pulses(hum_mv):
    def humming(phase_ms):
        return lambda time_ms: response_mv(time_ms) + hum_mv * ((time_ms + phase_ms) % 20 < 0.3)

    table = analysed(map(humming, np.random.default_rng(2).uniform(0, 20, 46)), 50, 200).table
    assert len(table["pulse"]) == 46
    assert table["measured"].mean() > 0.6
    np.testing.assert_allclose(
        table["amplitude_mv"][table["measured"]], AMPLITUDE_MV, atol=0.35
    )  # a small spike on a peak


def test_a_second_stimulus_in_some_sweeps_gives_a_pair():
    def paired(time_ms):
        return response_mv(time_ms) + response_mv(time_ms - 50, 0.6)

    result = analysed([paired, response_mv] * 4, after_ms=120)
    (found,) = result.summary["channels"]["EMG"]["paired"]
    assert (len(result.pulses), found["pairs"], found["interval_ms"]) == (12, 4, 50)
    assert found["m_ratio"] == pytest.approx(0.6, abs=0.02)


def test_a_given_reflex_window_is_never_masked():
    def small_animal(time_ms):
        return response_mv(time_ms, 4, 1, 1.5) + response_mv(time_ms, 1, 3, 2) * (time_ms > 2)

    time_ms = np.arange(15, 25) / 5
    table = analysed([small_animal] * 4, m_window_ms=(0.9, 2.6), h_window_ms=(2.8, 5.2)).table
    np.testing.assert_allclose(table["h_amplitude_mv"], np.ptp(small_animal(time_ms)), rtol=0.05)


def test_the_report_on_a_curve_leads_with_it_and_has_no_fatigue_or_slope(tmp_path):
    shapes = [lambda time_ms, s=size: response_mv(time_ms, s, duration_ms=10 + 2 * s) for size in SIZES]
    channel, page = reported(tmp_path, shapes, "--dose", ",".join(map(str, DOSES_MA)))
    assert (channel["fatigue"], channel["amplitude_loss"]) == (None, None)
    assert {trend["slope_pct_s"] for trend in channel["trends"].values()} == {None}
    tiles, _, rest = page.partition("<h2>")
    assert ("M-max" in tiles, "motor threshold" in tiles, "valid" in tiles) == (True, True, False)
    assert rest.startswith("Recruitment")
    assert not any(word in page for word in ("%/s", "<h2>Fatigue", "<h2>Bursts"))
    assert "time (s)" not in (tmp_path / "out/figures/channel-1.svg").read_text(encoding="utf-8")


def test_a_response_after_15_ms_without_an_m_wave_is_a_late_one(tmp_path, capsys):
    shapes = [lambda time_ms, s=size: response_mv(time_ms, s, 21, 15) for size in SIZES]
    channel, page = reported(tmp_path, shapes, "--dose", ",".join(map(str, DOSES_MA)))
    assert (channel["late_response"], channel["measured_pulses"], channel["m_max_mv"]) == (True, 0, None)
    assert channel["mean_h_latency_ms"] == pytest.approx(21.7, abs=0.5)
    assert channel["h_max_mv"] == pytest.approx(AMPLITUDE_MV, rel=0.04)
    assert "<h2>Late responses" in page
    assert "late responses with no M wave" in capsys.readouterr().out


@pytest.mark.parametrize("latency_ms", np.arange(14.4, 15.5, 0.1))
def test_a_response_on_the_border_is_measured_or_unsure_but_never_lost(latency_ms):
    (pulse,) = analysed([lambda time_ms: response_mv(time_ms, 1, latency_ms, 15)]).pulses
    sizes_mv = [pulse.amplitude_mv[0], pulse.h_amplitude_mv[0]]
    assert pulse.flags[0] & Flag.UNSURE or np.nanmax([0, *sizes_mv]) == pytest.approx(AMPLITUDE_MV, rel=0.05)


def curve_of(rows, interval_s=1.0):
    """Rows of (dose, M, H), with NaN for none, and maybe the figures of a pulse without a wave."""
    recruitment = Recruitment()
    for number, (dose, m_mv, h_mv, *more) in enumerate(rows, 1):
        flags = [Flag.NO_WAVE * np.isnan(m_mv)]
        pulse = made_pulse(
            number * interval_s, flags, amplitude_mv=m_mv, h_amplitude_mv=h_mv, m_from_ms=1, m_to_ms=4
        )
        wave_mv = np.linspace(0, more[0] if more else 0.01, 50)[:, None]
        recruitment.add(dataclasses.replace(pulse, current_ma=dose, wave_mv=wave_mv))
    found = recruitment.curve(0)
    return found and found[0]


RISING = [(1, np.nan, np.nan), (2, np.nan, np.nan), *((dose, dose - 2.0, np.nan) for dose in range(3, 9))]


def test_a_wave_that_could_not_be_measured_is_no_zero():
    hidden = [*RISING[:4], (5, np.nan, np.nan, 5.0), (6, np.nan, np.nan, 6.0), *RISING[6:]]
    assert curve_of(hidden).dose.tolist() == [1, 2, 3, 4, 7, 8]
    assert curve_of(hidden).figures()["threshold"] == curve_of(RISING).figures()["threshold"] == 2.3


def test_one_misfire_sets_no_threshold():
    assert curve_of([*RISING[:5], (6, np.nan, np.nan), *RISING[6:]]).figures()["threshold"] == 2.3


@pytest.mark.parametrize("repeats", [1, 5])
@pytest.mark.parametrize("noise_mv", [np.nan, 0.02])
def test_one_stray_pulse_makes_no_h_max(repeats, noise_mv):
    rows = [(dose, m_mv, noise_mv) for dose, m_mv, _ in RISING for _ in range(repeats)]
    rows[4 * repeats] = (*rows[4 * repeats][:2], 3.0)
    assert not curve_of(rows).figures()["h_max_mv"] > 0.021


def test_a_reflex_counts_as_zero_where_it_fails():
    rows = [
        (dose, m_mv, h_mv if dose == 3 else np.nan) for dose, m_mv, _ in RISING for h_mv in (3, 3, np.nan)
    ]
    assert curve_of(rows).figures()["h_max_mv"] == pytest.approx(2)


def test_neither_a_ramp_nor_a_controller_makes_a_curve_but_stairs_do():
    def train(doses, pulses, size=lambda dose: dose / 4):
        return [(dose, size(dose), np.nan) for dose in doses for _ in range(pulses)]

    ramp = train(np.arange(0.5, 20, 0.5), 3)
    assert curve_of([*ramp, *train([20], 100), *ramp[::-1]], 1 / 30) is None
    assert curve_of(train(range(20, 30), 30, lambda dose: 3.0), 1 / 30) is None
    assert curve_of(train([5, 10, 15, 20], 30), 1 / 30).m_mv.tolist() == [1.25, 2.5, 3.75, 5]
