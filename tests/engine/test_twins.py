"""The kernels that have a closed form, beside that form in plain NumPy."""

import numpy as np
import pytest
from scipy import signal

from rtemg.core.results import FIGURES, TRENDED
from rtemg.engine.clean import baseline, edges, mains, mask
from rtemg.engine.detect import spikes
from rtemg.engine.fatigue import tracking as fatigue
from rtemg.engine.fatigue import trends
from rtemg.engine.layout import design, network, proposal, view
from rtemg.engine.measure import conduction, spectrum, voluntary
from rtemg.engine.measure.wave import new_waves
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.linear import solve
from tests.engine.responses import response_of
from tests.engine.runs import wave


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("size", [1, 3, 7])
def test_solve_is_least_squares(rng, size):
    columns, target = rng.normal(size=(40, 8)), rng.normal(size=40)
    right = columns.T @ target
    solve(np.tril(columns.T @ columns), right, size)
    np.testing.assert_allclose(right[:size], np.linalg.lstsq(columns[:, :size], target)[0])


def test_solve_leaves_out_columns_that_add_nothing(rng):
    first, second, target = rng.normal(size=(3, 40))
    columns = np.column_stack([first, 0 * first, 3 * first, second])
    right = columns.T @ target
    solve(columns.T @ columns, right, 4)
    np.testing.assert_allclose(right[[0, 3]], np.linalg.lstsq(columns[:, [0, 3]], target)[0])
    assert not right[1:3].any()


@pytest.mark.parametrize("rate_hz", [1000, 4000, 10_000, 44_100])
def test_the_spectrum_is_that_of_the_fft(rate_hz):
    grid = Grid.at(rate_hz)
    time_ms = np.arange(grid.samples(40)) / grid.per_ms
    clean = wave(time_ms, 1.2, 15) + 0.5 * wave(time_ms, 0.9, 20)
    waves, response = new_waves(1), response_of(clean, grid)
    waves["begin"], waves["end"] = grid.samples(7), grid.samples(27)
    spectrum.measure(response, waves, spectrum.Table.of(grid, len(clean)))
    hz = np.fft.rfftfreq(10 * rate_hz, 1 / rate_hz)
    power, band = np.abs(np.fft.rfft(clean, 10 * rate_hz)) ** 2, (hz >= 8) & (hz <= 500)
    twin = (
        np.average(hz, weights=power),
        np.interp(0.5, np.cumsum(power) / power.sum(), hz),
        (power[band] / hz[band]).sum() / (power[band] * hz[band] ** 5).sum(),
    )
    np.testing.assert_allclose(
        response.figures[[f.MNF, f.MDF, f.FINSM5], 0], twin, rtol=0.02
    )  # The kernel steps by 8 Hz.


@pytest.mark.parametrize("delay_ms", [-4.44, -1, 0.73, 2.05])
def test_velocity_is_from_the_peak_of_the_cross_correlation(rng, delay_ms):
    time_ms = np.arange(400) / 10
    first, second = (wave(time_ms, 1, 20 + ms) + rng.normal(0, 0.002, 400) for ms in (0, delay_ms))
    fine = signal.resample(np.correlate(second, first, "full"), 799 * 100)
    twin = 10 / abs((fine.argmax() / 100 - 399) / 10)
    assert conduction.velocity(first, second, 130, 270, 10.0, 10.0) == pytest.approx(twin, rel=0.003)
    assert np.isnan(conduction.velocity(first, rng.normal(size=400), 130, 270, 10.0, 10.0))


def test_trends_are_a_straight_line_through_the_valid_pulses(rng):
    times_s = 1e5 + np.cumsum(rng.uniform(0.3, 1, 50))  # Late in a run, where plain sums would cancel.
    values = rng.uniform(1, 2, (50, len(FIGURES), 2))
    flags = np.where(rng.random((50, 2)) < 0.2, f.GAP, 0).astype(np.int64)
    sums, state = trends.new_sums(2), fatigue.Fatigue.none(2, 0.0).channels
    for time_s, bits, figures in zip(times_s, flags, values, strict=True):
        state["pulses"] += bits == 0
        state["time_s"][bits == 0], state["gain"] = time_s, 1
        trends.follow(figures, state, time_s, sums)
    for name in TRENDED:
        for channel, valid in enumerate(flags.T == 0):
            series, since_s = values[valid, FIGURES.index(name), channel], times_s[valid] - times_s[valid][0]
            (slope, first), start = np.polyfit(since_s, series, 1), series[: trends.START_PULSES].mean()
            twin = start, series[-1] / start, 100 * slope / first, 1 - series.mean() / start
            np.testing.assert_allclose(np.array(trends.read(sums)[name])[:, channel], twin, rtol=1e-6)


def humming(rng, grid):
    """A mains filter that subtracts random harmonics from two channels, and those as a function of time."""
    hum = mains.Mains(grid, 2, 50)
    hum.applied[:] = rng.normal(size=hum.applied.shape)
    hum.clock["line"], hum.clock["origin"], hum.clock["phase"], hum.clock["step"] = 0, 70, 0.4, 0.157

    def twin(samples):
        turns = np.exp(1j * np.outer(0.4 + 0.157 * (samples - 70), 1 + np.arange(mains.HARMONICS)))
        return (turns @ (hum.applied[::2] + 1j * hum.applied[1::2])).real

    return hum, twin


def test_hum_is_a_sum_of_harmonics(rng):
    (hum, twin), found = humming(rng, Grid.at(2000)), np.empty(2)
    for sample in (0, 71, 10**6):
        mains.hum_at(sample, hum.clock.view(np.recarray)[0], hum.applied, found)
        np.testing.assert_allclose(found, twin(np.array([sample]))[0], atol=1e-8)


def test_release_takes_off_hum_and_then_acts_as_a_second_order_high_pass(rng):
    grid, count = Grid.at(2000), 8192
    hum, twin = humming(rng, grid)
    emg_mv = rng.normal(size=(count, 2)) + np.linspace(0, 20, count)[:, None]
    ring, out = emg_mv + twin(np.arange(count)) + [76, -3], np.empty((count, 2))
    base = baseline.Baseline.of(grid, ring, hum)
    base.outlet["limit"] = count
    assert baseline.release(ring, base, 777, out) + baseline.release(ring, base, count, out[777:]) == count
    filtered = signal.lfilter(*signal.butter(2, baseline.DRIFT_HZ, "highpass", fs=2000), emg_mv, axis=0)
    np.testing.assert_allclose(out[4000:], filtered[4000:], atol=0.015)  # At first the level is a plain mean.


@pytest.mark.parametrize("rate_hz", [10_000, 50_000])
def test_evidence_of_a_spike_is_the_fourth_difference_over_its_noise(rng, rate_hz):
    grid = Grid.at(rate_hz)
    ring, count = np.full((8192, 5), np.nan), 200 * grid.bin
    emg_mv = rng.normal(size=(count, 5)) * [1, 0.1, 30, 1, 1]
    emg_mv[-grid.bin :] *= 50
    finder = spikes.SpikeFinder(grid, ring)
    finder.cursor["wake"] = finder.cursor["resume"] = 2 * count
    state = ring, finder.cursor.view(np.recarray), finder.bands.view(np.recarray), finder.evidence
    spikes.search(emg_mv, 0, count - grid.bin, *state)
    for band, width in ((spikes.FINE, grid.fine), (spikes.COARSE, grid.bin)):
        gains = finder.bands["gain"][band, :5].copy()
        fourth = np.diff(emg_mv.reshape(-1, width, 5).mean(axis=1), 4, axis=0)
        first = -grid.bin // width  # The step that comes next, and the only one that these gains apply to.
        assert 1 < np.mean(gains * np.abs(fourth[:first]).mean(axis=0)) < 2  # The level is the lower third.
        ahead = [part.copy() for part in state]
        spikes.search(emg_mv, count - grid.bin, count, *ahead)
        *others, clearest = np.sort(np.maximum((fourth[first] * gains) ** 2 - spikes.NOISE_EDGE**2, 0))
        twin = np.sqrt(clearest + spikes.OTHER_CHANNELS * np.mean(others))
        assert ahead[-1][band, count - grid.bin] == pytest.approx(twin)
        np.testing.assert_array_equal(ahead[0][:count], emg_mv)


def haar_residual(x, half):
    """What the coefficient at twice the scale does not predict of each Haar coefficient."""
    fine, coarse = (np.repeat([1, -1], n) / np.sqrt(2 * n) for n in (half, 2 * half))
    return np.correlate(x, np.pad(fine, half) - coarse / 2**1.5, "valid")


@pytest.mark.parametrize(("half", "step"), [(1, 1), (5, 1), (10, 5)])
def test_coefficients_from_running_sums_are_the_haar_residual(rng, half, step):
    x, found = rng.normal(size=400), np.zeros(60)
    scales = edges.Scales(np.array([half]), np.zeros((1, 0)), np.array([2 * half]), 2 * half, step)
    edges.transform(np.cumsum([0, *x]), scales, 0, found)
    np.testing.assert_allclose(found, np.abs(haar_residual(x, half))[::step][:60], atol=1e-12)


def covered(values, zone, masks):
    """What the mask takes of `values` at 10 kHz, whose stimulus is at 90."""
    grid = Grid.at(10_000)
    response, zones = response_of(values, grid, first=90), np.zeros((1, len(values)), np.uint8)
    zones[0, zone] = proposal.POSSIBLE
    reach = mask.Reach(0, np.array([len(values)]), np.ones(1, bool), zones[0])
    mask.cover(response, zones, reach, edges.Scales.of("haar", grid), masks)
    return np.flatnonzero(response.masked[0])


@pytest.mark.parametrize("size_mv", [0, 5])
def test_the_mask_measures_noise_by_the_haar_residual_which_a_smooth_wave_hardly_has(rng, size_mv):
    noisy = rng.normal(0, 0.01, 2**15) + size_mv * np.sin(2 * np.pi * np.arange(2**15) / 200)
    masks, levels = mask.new_masks(1), []
    for start in range(0, len(noisy) - 300, 37):
        covered(noisy[start : start + 300], slice(85, 120), masks)
        levels.append(masks["white"][0])
    twin = np.abs(haar_residual(noisy, 1)).mean() / mask.WHITE_GAIN
    assert np.mean(levels) == pytest.approx(twin, rel=0.02)
    assert twin == pytest.approx(0.01, rel=0.03)


def test_within_its_zone_the_cwt_masks_from_the_first_edge_to_the_last_and_no_smooth_wave(rng):
    clean = 2 * wave(np.arange(300) / 10, centre_ms=17) + rng.normal(0, 0.002, 300)
    assert not len(covered(clean, slice(100, 160), mask.new_masks(1)))
    clean[120:135] += 0.5
    assert covered(clean, slice(100, 160), mask.new_masks(1)).tolist() == list(range(120, 135))
    assert not len(covered(clean, slice(200, 260), mask.new_masks(1)))


@pytest.mark.parametrize(("name", "points"), [("down0", 240), ("down4", 30), ("up4", 15), ("summary", 1)])
def test_a_layer_of_the_network_is_a_padded_convolution(rng, name, points):
    inputs, outputs, taps, stride = design.LAYERS[name]
    x, weights, biases = (
        rng.normal(size=shape).astype(np.float32)
        for shape in ((points, inputs), (outputs, taps * inputs), outputs)
    )
    padded = np.pad(x, ((taps // 2, taps // 2), (0, 0)))
    twin = [weights @ padded[t : t + taps].ravel() + biases for t in range(0, points, stride)]
    np.testing.assert_allclose(
        network._convolve(x, weights, biases, stride, 0.0), np.maximum(twin, 0), atol=1e-3
    )


@pytest.mark.parametrize("per_ms", [1.0, 3.2, 10.0, 44.1])
def test_spreading_is_the_transpose_of_resampling(rng, per_ms):
    values, onset = rng.normal(size=round(59 * per_ms)), round(9 * per_ms)
    values[round(20 * per_ms) : round(23 * per_ms)] = np.nan
    seen = view.resample(values, onset, per_ms)
    rows, out = rng.normal(size=(3, view.POINTS)) * np.isfinite(seen), np.zeros((3, len(values)))
    view.spread(rows, values, onset, per_ms, out)
    np.testing.assert_allclose(out @ np.nan_to_num(values), rows @ np.nan_to_num(seen))


def test_voluntary_emg_is_what_least_squares_on_earlier_periods_leaves(rng):
    count, earlier = 60, voluntary.EARLIER
    periods = rng.normal(0, 0.05, (12, count)) + np.outer(rng.uniform(1, 2, 12), wave(np.arange(count) / 2))
    state = voluntary.Periods.none(Grid.at(2000), 1, count + 1)
    for k, period in enumerate(periods):
        response = response_of(period, Grid.at(2000), start=k * count)
        voluntary.measure(response, np.zeros((1024, 1)), k * count, state)
    mean = periods[-1 - earlier : -1].mean(axis=0)
    predictors = np.column_stack([np.pad(mean[2:] - mean[:-2], 1), mean, periods[-2] - mean])
    rest = periods[-1] - predictors @ np.linalg.lstsq(predictors, periods[-1])[0]
    assert rest[1:] @ rest[:-1] < 0.21 * rest @ rest  # White, so each predictor takes up one bin.
    twin = np.sqrt(rest @ rest / (count - 3) / (1 + 1 / earlier))
    assert response.figures[f.VOLUNTARY, 0] == pytest.approx(twin, rel=1e-3)
    assert twin == pytest.approx(0.05, rel=0.3)
