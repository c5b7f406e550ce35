"""Force against closed forms and the simulator's joint."""

import dataclasses
import json
import math
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import hil_sim
import rtemg
from rtemg.core.results import Flag, Output
from rtemg.core.stream import Chunk, Step, StreamInfo
from rtemg.findings.twitch_shape import Figures
from rtemg.findings.twitches import Twitches
from tests.analysis.test_analysis import command
from tests.view.runs import made_pulse
from tests.view.test_report import Page

RATE_HZ, PEAK, RISE_S, DELAY_S = 2000, 10.0, 0.06, 0.012
FIGURES = list(Figures._fields)


def twitch(since_s, rise_s=RISE_S):
    """The impulse response of a critically damped system, with a peak of 1."""
    age = np.maximum(since_s - DELAY_S, 0) / rise_s
    return age * np.exp(1 - age)


def exact(rise_s=RISE_S):
    half = brentq(lambda age: age * math.exp(1 - age) - 0.5, 1, 5) - 1
    steepest = PEAK * twitch(DELAY_S + 0.01, rise_s) / 0.01
    return [PEAK, 1e3 * (DELAY_S + rise_s), 1e3 * half * rise_s, steepest, PEAK * rise_s * math.e]


def summed(time_s, stimuli_s, sizes=PEAK, rise_s=RISE_S):
    force = np.zeros(len(time_s))
    for at, size in zip(stimuli_s, np.broadcast_to(sizes, len(stimuli_s)), strict=True):
        part = slice(*np.searchsorted(time_s, (at, at + 20 * rise_s)))
        force[part] += size * twitch(time_s[part] - at, rise_s)
    return force


def clock(duration_s, rate_hz=RATE_HZ):
    return np.arange(round(duration_s * rate_hz)) / rate_hz


def noise(time_s, rms=0.05):
    return np.random.default_rng(1).normal(0, rms, len(time_s))


def burst(start_s, rate_hz, pulses):
    return list(start_s + np.arange(pulses) / rate_hz)


def feed(force, stimuli_s, rate_hz=RATE_HZ, edges=None, **fields):
    """The finder before its `finish`, and its rows so far. `fields` has a list for each field of a pulse."""
    finder = Twitches(StreamInfo("rig", rate_hz, ("EMG",), ("mV",), ("angle", "torque"), ("deg", "Nm")))
    pulses = [
        dataclasses.replace(
            made_pulse(at, [0]), sample=round(at * rate_hz), **{k: v[number] for k, v in fields.items()}
        )
        for number, at in enumerate(stimuli_s)
    ]
    reported = [min(pulse.sample + 0.06 * rate_hz, len(force) - 1) for pulse in pulses]
    rows, other = [], np.column_stack((np.zeros(len(force)), force))
    for start, stop in pairwise(sorted({0, *(edges or range(0, len(force), 4096)), len(force)})):
        emg_mv, due = other[start:stop, :1], pulses[slice(*np.searchsorted(reported, (start, stop)))]
        step = Step(start, Chunk(emg_mv, other=other[start:stop]), start, Output(emg_mv, emg_mv > 0, due))
        rows += finder.add(step)
    return finder, rows


def measured(*arguments, **keywords):
    finder, rows = feed(*arguments, **keywords)
    return pd.DataFrame([found.row for found in rows + finder.finish()]), finder.summary()


def assert_exact(rows, tolerance, rise_s=RISE_S):
    assert rows["flags"].tolist() == [""] * len(rows)
    np.testing.assert_allclose(rows[FIGURES], [exact(rise_s)] * len(rows), rtol=tolerance)


@pytest.mark.parametrize(
    ("rate_hz", "rise_s"), [(1000, 0.06), (1111.11, 0.03), (2148, 0.12), (50_000, 0.06), (10_000, 0.012)]
)
def test_a_twitch_has_the_figures_of_its_closed_form(rate_hz, rise_s):
    time_s = clock(4, rate_hz)
    stimuli_s = time_s[[round(0.4993 * rate_hz), round(2.2507 * rate_hz)]]
    rows, summary = measured(3 + summed(time_s, stimuli_s, rise_s=rise_s), stimuli_s, rate_hz)
    assert_exact(rows, 0.04, rise_s)
    np.testing.assert_allclose(rows[["peak", "baseline"]], [[PEAK, 3]] * 2, rtol=0.003)
    assert (summary["channel"], summary["twitch"]["count"], summary["burst"]) == ("torque", 2, None)


STIMULI_S = [1.0, 3.0, 5.0]
TIME_S = clock(7)
CLEAN = summed(TIME_S, STIMULI_S)
ARTIFACT = sum(np.where(at <= TIME_S, np.exp(-np.abs(TIME_S - at) / 0.002), 0) for at in STIMULI_S)
SPOILT = {
    "negative, over an offset": 500 - CLEAN,
    "drifting up": CLEAN + 2 * TIME_S,
    "drifting down": CLEAN - 2 * TIME_S,
    "hum": CLEAN + 0.2 * np.sin(2 * np.pi * 50 * TIME_S),
    "an artifact": CLEAN + 50 * ARTIFACT,
    "a negative artifact": CLEAN - 50 * ARTIFACT,
    "lost samples": np.where(np.arange(len(CLEAN)) % 170 < 8, np.nan, CLEAN),
}


@pytest.mark.parametrize("name", SPOILT)
def test_what_is_not_force_hardly_changes_the_figures(name):
    rows, _ = measured(SPOILT[name] + noise(TIME_S), STIMULI_S)
    assert_exact(rows, 0.1)
    np.testing.assert_allclose(rows.peak, PEAK, rtol=0.01)
    np.testing.assert_allclose(rows.integral, exact()[-1], rtol=0.02)
    assert set(rows.sign) == {-1 if "offset" in name else 1}
    assert not rows.voluntary.any()


@pytest.mark.parametrize("kind", ["interpolated", "with artifacts", "held", "coarse"])
def test_a_slow_or_coarse_sensor_gives_the_peak_and_is_not_called_clipped(kind):
    slow = (CLEAN + noise(TIME_S, 0.01) + 15 * ARTIFACT * (kind == "with artifacts"))[::20]
    force = {"held": slow.repeat(20), "coarse": np.round(CLEAN, 1)}.get(kind)
    rows, _ = measured(np.interp(TIME_S, TIME_S[::20], slow) if force is None else force, STIMULI_S)
    assert_exact(rows, 0.25)  # At 100 Hz, the steepest 10 ms fall between the samples.
    np.testing.assert_allclose(rows[["peak", "integral"]], [exact()[::4]] * 3, rtol=0.02)


def with_gap(start_s, stop_s):
    return np.where((start_s <= TIME_S) & (stop_s > TIME_S), np.nan, CLEAN)


@pytest.mark.parametrize(
    ("force", "flag", "known"),
    [
        (with_gap(2.8, 3.02), "gap", 0),
        (with_gap(3.05, 3.2), "cut_off", 0),
        (with_gap(3.12, 3.3), "cut_off", 3),
        (with_gap(3.25, 3.3), "cut_off", 4),
        (np.minimum(CLEAN + summed(TIME_S, [3.0]), 18), "clipped", 0),
        (summed(TIME_S, [1.0, 5.0]), "no_twitch", 0),
        (CLEAN + summed(TIME_S, [2.85]), "unsteady", 0),
        (CLEAN + np.interp(TIME_S, (3.1, 3.3, 4.6, 4.7), (0, 2, 2, 0)), "unrelaxed", 4),
    ],
)
def test_a_spoilt_twitch_is_flagged_and_keeps_only_the_figures_that_hold(force, flag, known):
    rows, summary = measured(force + noise(TIME_S, 0.02), STIMULI_S)
    assert rows["flags"].tolist() == ["", flag, ""]
    assert rows.loc[1, FIGURES].notna().sum() == known
    assert summary["flags"][flag] == 1
    assert summary["twitch"]["peak"] == pytest.approx(PEAK, rel=0.01)


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_saturated_twitch_is_flagged_though_noise_is_added_to_its_top(share):
    rows, _ = measured(noise(TIME_S, 0.02) - np.minimum(CLEAN, share * PEAK), STIMULI_S)
    assert rows["flags"].tolist() == ["clipped"] * 3


def test_a_tetanus_is_clipped_only_if_its_plateau_has_no_noise():
    stimuli_s = burst(1, 100, 50)
    fused = summed(TIME_S, stimuli_s, rise_s=0.02) + noise(TIME_S)
    assert measured(fused, stimuli_s)[0]["flags"].tolist() == [""]
    assert measured(np.minimum(fused, 0.97 * fused.max()), stimuli_s)[0]["flags"].tolist() == ["clipped"]


def test_a_baseline_that_shifts_a_little_does_not_lengthen_the_integral():
    rows, _ = measured(CLEAN + np.interp(TIME_S, (3.2, 3.3, 4.2, 4.3), (0, 0.3, 0.3, 0)), STIMULI_S)
    np.testing.assert_allclose(rows.integral, exact()[-1], rtol=0.06)


def test_twitches_that_run_into_each_other_are_flagged():
    stimuli_s = [*burst(1, 3, 4), *burst(4, 2, 3)]
    rows, _ = measured(summed(TIME_S, stimuli_s) + noise(TIME_S), stimuli_s)
    assert rows["flags"].tolist() == ["overlap"] * 4 + [""] * 3
    assert rows.peak[1:4].isna().all()
    np.testing.assert_allclose(rows.peak[[0, 4, 5, 6]], PEAK, rtol=0.025)


def test_a_recording_that_starts_or_ends_within_a_burst_does_not_guess_it():
    stimuli_s = [*burst(-0.99, 30, 60), *burst(6.9, 30, 3)]
    rows, _ = measured(summed(TIME_S, stimuli_s), [at for at in stimuli_s if at > 0])
    assert rows["flags"].tolist() == ["gap", "cut_off"]
    assert rows.peak.isna().all()


def test_a_rejected_twitch_counts_in_no_mean():
    flags = np.array([[0], [Flag.REJECTED], [0]])
    rows, summary = measured(summed(TIME_S, STIMULI_S, [10, 30, 10]), STIMULI_S, flags=flags)
    assert rows["flags"].tolist() == ["", "rejected", ""]
    assert summary["twitch"]["peak"] == pytest.approx(10, rel=0.01)


def test_the_mean_twitch_is_that_of_the_highest_dose():
    _, summary = measured(summed(TIME_S, STIMULI_S, [4, 9, 11]), STIMULI_S, current_ma=[20, 60, 60])
    assert (summary["twitch"]["count"], summary["twitch"]["peak"]) == (2, pytest.approx(10, rel=0.01))


def test_bursts_give_their_integral_and_the_fatigue_index():
    time_s, sizes = clock(19), np.linspace(10, 4, 9)
    stimuli_s = [at for start_s in range(1, 19, 2) for at in burst(start_s, 40, 13)]
    force = summed(time_s, stimuli_s, sizes.repeat(13))
    rows, summary = measured(force + noise(time_s), stimuli_s)
    assert rows[["kind", "pulses", "valid"]].drop_duplicates().to_numpy().tolist() == [["burst", 13, True]]
    np.testing.assert_allclose(rows.integral, 13 * sizes * RISE_S * math.e, rtol=0.01)
    np.testing.assert_allclose(rows.peak, force.max() * sizes / 10, rtol=0.005)
    falling = force[force.argmax() :]
    np.testing.assert_allclose(rows.half_relaxation_ms, np.argmax(falling < falling[0] / 2) / 2, atol=4)
    assert summary["fatigue_index"] == pytest.approx(sizes[-3:].sum() / sizes[:3].sum(), rel=0.005)
    assert math.isnan(summary["low_high_ratio"])


@pytest.mark.parametrize(("low", "high"), [((10, 2), (100, 2)), ((20, 10), (80, 40))])
def test_low_and_high_rates_give_their_ratio(low, high):
    stimuli_s = [*burst(1, *high), *burst(3, *low), 5.0]
    force = summed(TIME_S, stimuli_s)
    _, summary = measured(force + noise(TIME_S), stimuli_s)
    assert summary["low_high_ratio"] == pytest.approx(force[6000:9000].max() / force.max(), rel=0.01)
    assert [summary["low_hz"], summary["high_hz"]] == pytest.approx([low[0], high[0]])
    assert math.isnan(summary["fatigue_index"])


def test_rates_are_not_compared_across_the_fatigue_between_two_pairs():
    time_s, stimuli_s = clock(9), [1.0, 1.01, 3.0, 3.1, 5.0, 5.01, 7.0, 7.1]
    rows, summary = measured(summed(time_s, stimuli_s, np.repeat([10, 3], 4)), stimuli_s)
    assert summary["low_high_ratio"] == pytest.approx(rows.peak[1] / rows.peak[0], rel=0.01)
    assert summary["doublet"]["rate_hz"] == pytest.approx(100)


def effort(time_s, start_s, level):
    return np.interp(time_s - start_s, (0, 0.5, 3, 3.5), (0, level, level, 0))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("added", [0, 0.5, 3])
def test_a_twitch_on_a_contraction_and_one_at_rest_give_the_voluntary_activation(sign, added):
    time_s, stimuli_s = clock(22), [2.0, 6.0, 11.0, 15.0, 17.0]
    force = summed(time_s, stimuli_s, [6, PEAK, added, PEAK, PEAK]) + effort(time_s, 0.2, 30)
    rows, summary = measured(sign * (force + effort(time_s, 9, 80)) + 7 + noise(time_s), stimuli_s)
    np.testing.assert_allclose(rows.voluntary, [30, 0, 80, 0, 0], atol=0.1)
    np.testing.assert_allclose(rows.activation, [np.nan, 0.4, np.nan, 1 - added / PEAK, np.nan], atol=0.01)
    assert summary["voluntary_activation"] == rows.activation[3]
    assert (summary["twitch"]["count"], summary["twitch"]["peak"]) == (3, pytest.approx(PEAK, rel=0.01))


def test_a_saturated_sensor_does_not_pass_for_full_activation():
    time_s = clock(10)
    force = summed(time_s, [4.0, 8.0], [2, PEAK]) + effort(time_s, 2, 80) + noise(time_s)
    rows, summary = measured(np.minimum(force, 70), [4.0, 8.0])
    assert rows["flags"].tolist() == ["clipped", ""]
    assert math.isnan(summary["voluntary_activation"])


def test_a_long_tetanus_is_measured_whole_in_memory_that_does_not_grow():
    time_s, stimuli_s = clock(85, 1000), burst(1, 20, 1600)
    sizes = np.interp(stimuli_s, (1, 40, 81), (5, 10, 3))
    force = summed(time_s, stimuli_s, sizes)
    rows, _ = measured(force + 5 + noise(time_s), stimuli_s, 1000)
    assert rows.valid.tolist() == [True]
    assert rows.peak[0] == pytest.approx(force.max(), rel=0.01)
    assert rows.time_to_peak_ms[0] == pytest.approx(force.argmax() - 1000, abs=300)
    assert rows.integral[0] == pytest.approx(force.sum() / 1e3, rel=0.002)
    early, late = (feed(force[: n * 1000], stimuli_s[: 20 * n - 20], 1000)[0] for n in (30, 80))
    assert len(pickle.dumps(late)) < 1.05 * len(pickle.dumps(early))


def test_any_chunking_gives_the_same_rows():
    time_s, stimuli_s = clock(16), [0.4995, 2.0, *burst(2.9, 30, 40), 6.5, 6.51, 13.0, 15.9]
    force = summed(time_s, stimuli_s) + noise(time_s) + effort(time_s, 11, 40)
    force[5000:5010] = force[9000:9400] = np.nan
    whole = measured(force, stimuli_s, edges=[0])
    edges = np.random.default_rng(0).integers(len(force), size=2000).tolist()
    cut = measured(force, stimuli_s, edges=edges)
    pd.testing.assert_frame_equal(cut[0], whole[0], check_exact=True)
    assert (repr(cut[1]), len(cut[0])) == (repr(whole[1]), 6)


def test_the_simulators_joint_reaches_the_table_the_summary_and_the_report(tmp_path):
    train, muscle = hil_sim.Train(60, burst_s=(0.4, 1.1)), hil_sim.Muscle(fresh_s=0, tire_s=3, torque_nm=-60)
    truth = hil_sim.simulate(hil_sim.Scenario(2000, train=train, muscle=muscle, joint=hil_sim.Joint()), 9.4)
    columns = {"time": clock(9.4), "VL (mV)": truth.emg_mv[:, 0], "torque (Nm)": truth.sensors[:, 0]}
    pd.DataFrame(columns).to_csv(tmp_path / "bursts.csv", index=False)
    out = tmp_path / "out"
    assert command("analyze", tmp_path / "bursts.csv", "--out", out) == 0
    rows, summary = pd.read_csv(out / "twitches.csv"), json.loads((out / "summary.json").read_text())
    true_nm = -np.pad(truth.torque_nm[1000:], (0, 200)).reshape(6, -1)
    np.testing.assert_allclose(rows.peak, true_nm.max(axis=1), rtol=0.01)
    np.testing.assert_allclose(rows.integral, true_nm.sum(axis=1) / 2000, rtol=0.01)
    true_mv = np.reshape([pulse.amplitude_mv[0] for pulse in truth.pulses], (6, -1))
    np.testing.assert_allclose(rows.amplitude_mv, true_mv.mean(axis=1), rtol=0.05)
    index = true_nm.max(axis=1)[-2:].sum() / true_nm.max(axis=1)[:2].sum()
    assert summary["force"]["fatigue_index"] == pytest.approx(index, rel=0.01)
    result = rtemg.analyze(tmp_path / "bursts.csv")
    np.testing.assert_allclose(pd.DataFrame(result.twitches)[FIGURES], rows[FIGURES], rtol=1e-6)
    assert result.summary["force"] == summary["force"]
    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert page.first("Peak") == pytest.approx(rows.peak.mean(), abs=0.06)
    assert "Force against M wave" in (out / "figures/force-burst.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(("length_s", "flag"), [(0.6, ""), (0.14, "cut_off"), (0.04, "cut_off")])
def test_each_sweep_is_a_twitch_of_its_own(length_s, flag):
    train = hil_sim.Train(60, rate_hz=1, locked=True)
    truth = hil_sim.simulate(hil_sim.Scenario(2000, train=train), 4.2)
    since_s = clock(length_s) - 0.02
    sweeps = [
        {
            "sweep": number,
            "time (s)": since_s,
            "EMG (mV)": truth.emg_mv[pulse.sample - 40 :, 0][: len(since_s)],
            "force (N)": 0.3 * number + PEAK * twitch(since_s) + noise(since_s, 0.01),
        }
        for number, pulse in enumerate(truth.pulses)
    ]
    rows = pd.DataFrame(rtemg.analyze(pd.concat(map(pd.DataFrame, sweeps), ignore_index=True)).twitches)
    assert rows[["kind", "flags"]].to_numpy().tolist() == [["twitch", flag]] * 4
    np.testing.assert_allclose(rows.peak, PEAK if length_s > 0.1 else np.nan, rtol=0.01)
