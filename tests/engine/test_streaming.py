"""Chunks, deadlines, the end of a stream, memory and bad input."""

import gc
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hil_sim
import rtemg
from rtemg import Config, Engine, InputError
from rtemg.core.stream import Chunk, Stimulus
from tests.engine.runs import assert_identical, stream, train


@st.composite
def streams(draw):
    """The arguments of `stream`: a rig with hum, gaps, and unreliable news of its stimuli."""
    seed = draw(st.integers(0, 10_000))
    rng, channels = np.random.default_rng(seed), draw(st.sampled_from([2, 3, 5]))
    rig = hil_sim.scenario(draw(st.sampled_from(hil_sim.SCENARIOS)), seed, channels=channels)
    if draw(st.booleans()):
        rig = replace(rig, background=replace(rig.background, mains_mv=10 * rig.background.noise_mv))
    truth, per_ms = hil_sim.simulate(rig, 1.5), rig.sample_rate_hz / 1e3
    emg_mv = truth.emg_mv[:, : draw(st.sampled_from([1, channels]))].copy()
    for _ in range(draw(st.integers(0, 3))):
        start = rng.integers(len(emg_mv))
        emg_mv[start : start + round(rng.exponential(20) * per_ms) + 1, : rng.integers(1, 6)] = np.nan
    arguments = {"emg_mv": emg_mv, "rate_hz": rig.sample_rate_hz, "retake": rng.integers(len(emg_mv), size=1)}
    sync, offset_ms = draw(st.sampled_from(["none", "trigger", "events"])), draw(st.sampled_from([0, -4, 7]))
    if sync == "trigger":
        arguments["trigger"] = np.roll(truth.trigger, round(offset_ms * per_ms)) | (
            rng.random(len(emg_mv)) < 2e-4
        )
    if sync == "events":
        arguments["stimuli"] = [
            (
                pulse.sample + round(rng.uniform(-30, 30) * per_ms),
                Stimulus(
                    pulse.sample + round(rng.normal(offset_ms, 1) * per_ms), pulse.current_ma, pulse.width_us
                ),
            )
            for pulse in truth.pulses
            if rng.random() < 0.9
        ]
    return arguments


@settings(max_examples=120)
@given(streams(), st.sampled_from([None, 7, 33, 250]), st.lists(st.floats(0, 1), max_size=30))
def test_any_chunking_gives_the_same_output(arguments, chunk, shares):
    cuts = [round(share * len(arguments["emg_mv"])) for share in shares]
    assert_identical(stream(**arguments), stream(**arguments, chunk=chunk, cuts=cuts + cuts[:3]))


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("name", ["mains", "bursts", "slow-artifact", "fast-train", "h-reflex"])
def test_single_samples_give_the_same_output_and_pulses_come_when_they_say(name, triggered):
    truth = hil_sim.simulate(hil_sim.scenario(name, 1, sample_rate_hz=4000), 1.6)
    arguments = truth.emg_mv, 4000, truth.trigger if triggered else None
    single = stream(*arguments, chunk=1)
    assert_identical(single, stream(*arguments))
    assert len(single.pulses) > 4
    np.testing.assert_array_equal(single["reported_sample"], single.fed)


def test_a_trigger_and_an_event_at_one_sample_give_the_same_output_in_any_chunking():
    signal = train(12)
    news = {
        "trigger": signal.trigger(),
        "stimuli": [(at - 50, Stimulus(at, 20, 300)) for at in signal.onsets],
    }
    assert_identical(stream(signal.emg_mv, **news), stream(signal.emg_mv, **news, chunk=10))


def assert_in_time(run, rate_hz):
    per_ms, onsets = rate_hz / 1e3, run["sample"]
    due = np.minimum(onsets + 60 * per_ms, np.append(onsets[1:], np.inf) + 10 * per_ms)
    assert len(onsets) > 2
    assert (run["reported_sample"] - due).max() / per_ms <= 0
    assert run.lag / per_ms <= 60


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("period_ms", [10, 20, 37.3, 48, 51, 55, 100, 700])
@pytest.mark.parametrize("rate_hz", [1000, 10_000])
def test_deadlines_hold_at_any_rate(rate_hz, period_ms, triggered):
    signal = train(4 if period_ms > 500 else 15, rate_hz, period_ms)
    trigger = signal.trigger() if triggered else None
    assert_in_time(stream(signal.emg_mv, rate_hz, trigger, chunk=rate_hz // 1000), rate_hz)


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("period_ms", [19, 20, 21.5, 40])
def test_a_wave_that_is_over_does_not_wait_for_the_next_stimulus_to_be_found(period_ms, triggered):
    signal = train(60, period_ms=period_ms)
    run = stream(signal.emg_mv, trigger=signal.trigger() if triggered else None)
    after_next_ms = (run["reported_sample"][30:-1] - signal.onsets[31:]) / 10
    assert np.median(after_next_ms) <= 0
    assert after_next_ms.max() < 3  # Noise can look like the start of a spike for a moment.
    np.testing.assert_allclose(run["amplitude_mv"][30:], 2, rtol=0.01)
    assert run["valid"][30:].all()


@pytest.mark.parametrize("artifact_mv", [0, 5])
@pytest.mark.parametrize("period_ms", [15, 37.3, 100])
@pytest.mark.parametrize("offset_ms", [-6, 0, 6])
def test_deadlines_hold_with_triggers_that_mislead(offset_ms, period_ms, artifact_mv):
    signal = train(15, 4000, period_ms, artifact_mv=artifact_mv)
    trigger = signal.trigger(signal.onsets + 4 * offset_ms)
    assert_in_time(stream(signal.emg_mv, 4000, trigger, chunk=4), 4000)


@pytest.mark.parametrize("artifact_mv", [0, 5])
@pytest.mark.parametrize("period_ms", [20, 37.3, 55, 100])
@pytest.mark.parametrize("jitter_ms", [1, 3, 8])
def test_deadlines_hold_with_jittered_markers_of_which_some_are_lost(jitter_ms, period_ms, artifact_mv):
    signal, rng = train(30, 4000, period_ms, artifact_mv=artifact_mv), np.random.default_rng(0)
    stamps = [round(rng.normal(at, 4 * jitter_ms)) for at in signal.onsets if rng.random() < 0.9]
    assert_in_time(stream(signal.emg_mv, 4000, stimuli=[(at, Stimulus(at)) for at in stamps], chunk=4), 4000)


@pytest.mark.parametrize("period_ms", [45, 55, 70, 100])
@pytest.mark.parametrize("offset_ms", [-25, -15, 15, 25])
def test_deadlines_hold_with_a_distant_trigger_and_an_artifact_that_comes_and_goes(offset_ms, period_ms):
    signal = train(30, 4000, period_ms, artifact_mv=np.resize([5, 5, 5, 5, 0, 5, 0, 0], 30))
    assert_in_time(stream(signal.emg_mv, 4000, signal.trigger(signal.onsets + 4 * offset_ms), chunk=4), 4000)


@pytest.mark.parametrize("seed", range(4))
def test_deadlines_hold_with_triggers_that_have_nothing_to_do_with_the_train(seed):
    signal = train(30, 4000, 53)
    trigger = np.random.default_rng(seed).random(len(signal.emg_mv)) < 10 / 4000
    assert_in_time(stream(signal.emg_mv, 4000, trigger, chunk=4), 4000)


@pytest.mark.parametrize("name", ["no-stimulation", "glitches", "ramp"])
def test_doubtful_spikes_do_not_hold_the_clean_signal_back(name):
    truth = hil_sim.simulate(hil_sim.scenario(name, 0, sample_rate_hz=4000), 4)
    assert stream(truth.emg_mv, 4000, chunk=4).lag <= 60 * 4


@pytest.mark.parametrize("seed", range(8))
def test_nonsense_gives_every_sample_back_and_pulses_in_order(seed):
    rng = np.random.default_rng(seed)
    for rate_hz in (1000, 4000, 30_000):
        times_ms = np.cumsum(rng.uniform(1, rng.choice([15, 70]), 25))
        signal = train(rate_hz=rate_hz, times_ms=times_ms, artifact_mv=rng.choice([0, 0.1, 5, 50], 25))
        emg_mv = np.column_stack([signal.emg_mv, signal.emg_mv[::-1]])
        for value in (np.nan, np.inf, 0, 1e11, 1e-300):
            emg_mv[rng.integers(len(emg_mv)) :, rng.integers(2)][: rng.integers(rate_hz // 50)] = value
        run = stream(
            emg_mv, rate_hz, rng.random(len(emg_mv)) < rng.choice([0, 10, 300]) / rate_hz,
            stimuli=[(at, Stimulus(at + rng.integers(-500, 500), 0, 0)) for at in signal.onsets[::3]],
            m_window_ms=(2, 20) if seed % 2 else None, conduction_pair=(0, 1), spacing_mm=200,
        )  # fmt: skip
        np.testing.assert_array_equal(np.isfinite(run.clean_mv), np.isfinite(emg_mv))
        assert (np.diff(run["sample"]) > 0).all()
        assert np.isfinite(run["stretch"][run["valid"].astype(bool)]).all()


@pytest.mark.parametrize("triggered", [False, True])
def test_a_flush_at_any_point_returns_every_sample_and_invents_nothing(triggered):
    signal = train(14, 4000)
    for end in [
        0,
        1,
        2,
        50,
        *range(signal.onsets[0] - 2, signal.onsets[0] + 9),
        *range(signal.onsets[-2] - 3, signal.onsets[-1] + 9, 3),
    ]:
        run = stream(signal.emg_mv[:end], 4000, signal.trigger()[:end] if triggered else None)
        assert run.clean_mv.shape == run.blanked.shape == (end, 1)
        assert np.isfinite(run.clean_mv).all()
        assert run.engine.stats.samples == end
        assert run.engine.stats.gaps == 0
        begun = signal.onsets[signal.onsets < end]
        np.testing.assert_allclose(run["sample"], begun[: len(run.pulses)], atol=2, err_msg=f"{end=}")
        assert len(run.pulses) >= len(begun) - (not triggered), end
        valid = run["valid"][:, 0].astype(bool)
        np.testing.assert_allclose(run["amplitude_mv"][valid], 2, rtol=0.03, err_msg=f"{end=}")


def test_a_flushed_engine_takes_no_more_and_a_second_flush_is_empty():
    run = stream(train(12).emg_mv)
    stats, again = run.engine.stats, run.engine.flush()
    assert (again.clean_mv.shape, again.pulses) == ((0, 1), ())
    np.testing.assert_equal(vars(run.engine.stats), vars(stats))
    with pytest.raises(InputError, match="flushed"):
        run.engine.process(np.zeros((1, 1)))


def test_steps_count_the_samples_before_them():
    signal, engine = train(20), Engine(Config())
    steps = [engine.step(Chunk(part[:, None])) for part in np.array_split(signal.emg_mv, 37)]
    steps.append(engine.last_step())
    for counts, parts in (
        ([step.start for step in steps], [step.chunk.emg_mv for step in steps]),
        ([step.clean_start for step in steps], [step.output.clean_mv for step in steps]),
    ):
        assert [*counts, len(signal.emg_mv)] == [0, *np.cumsum([len(part) for part in parts])]


def test_arrays_stay_the_callers():
    signal, engine, buffer = train(20), Engine(Config()), np.empty((100, 1))
    whole, outputs = stream(signal.emg_mv), []
    for part in signal.emg_mv[: len(signal.emg_mv) // 100 * 100].reshape(-1, 100, 1):
        buffer[:] = part
        outputs.append(engine.process(buffer))
        np.testing.assert_array_equal(buffer, part)
        outputs[-1].clean_mv[:] = 1e3
    pulses = [pulse for output in outputs for pulse in output.pulses]
    for found, expected in zip(pulses, whole.pulses, strict=True):
        np.testing.assert_array_equal(found.wave_mv, expected.wave_mv)
        np.testing.assert_array_equal(found.stretch, expected.stretch)


@pytest.mark.parametrize("sync", ["none", "trigger", "bouncing", "events"])
def test_memory_does_not_grow(sync):
    signal, engine = train(100, 2000), Engine(Config(2000))
    edges = {"trigger": signal.onsets, "bouncing": [*signal.onsets, *signal.onsets + 5]}.get(sync)
    trigger = None if edges is None else signal.trigger(edges)

    def held_after(pulses):
        for _ in range(pulses // 100):
            events = [Stimulus(engine.stats.samples + onset) for onset in signal.onsets if sync == "events"]
            engine.process(signal.emg_mv[:, None], trigger, stimuli=events)
        gc.collect()
        # The interpreter keeps up to 4096 attribute names, which numba's calls make anew.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = held_after(1600), held_after(800)  # The interpreter fills caches at first.
    finally:
        tracemalloc.stop()
    assert engine.stats.pulses >= 2300
    assert after - before < 8 * 800  # less than a pointer for each pulse


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.float32,
        np.int16,
        lambda x: x.astype(">f8"),
        lambda x: np.broadcast_to(x, x.shape),
    ],
    ids=["list", "fortran", "float32", "int16", "big-endian", "read-only"],
)
def test_any_array_of_numbers_will_do(convert):
    counts = np.round(1000 * np.column_stack([train(12, seed=seed).emg_mv for seed in (0, 1)]))
    found, expected = (Engine(Config(channels=2)).process(x) for x in (convert(counts), counts))
    np.testing.assert_array_equal(found.clean_mv, expected.clean_mv)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"emg_mv": np.zeros(10)}, r"\(samples, 2\)"),
        ({"emg_mv": np.zeros((2, 10))}, r"\(2, 10\)"),
        ({"emg_mv": np.zeros((10, 2, 1))}, "shape"),
        ({"emg_mv": None}, "emg_mv"),
        ({"emg_mv": [["a", "b"]]}, "numbers"),
        ({"emg_mv": [[1, 2], [3]]}, "numbers"),
        ({"emg_mv": np.zeros((10, 2), complex)}, "emg_mv"),
        ({"trigger": np.zeros(9, bool)}, r"\(10,\)"),
        ({"trigger": np.zeros((10, 1), bool)}, "shape"),
        ({"trigger": np.full(10, 3.3)}, "TriggerDetector"),
        ({"trigger": np.arange(10) == 5, "stimuli": [Stimulus(np.nan)]}, "(?i)stimul"),
        ({"stimuli": [Stimulus(3), Stimulus(np.inf)]}, "(?i)stimul"),
        ({"stimuli": [5]}, "(?i)stimul"),
    ],
)
def test_bad_input_is_refused_by_name_and_changes_nothing(arguments, cause):
    engine = Engine(Config(channels=2))
    with pytest.raises(InputError, match=cause):
        engine.process(**{"emg_mv": np.zeros((10, 2))} | arguments)
    assert engine.process(np.zeros((2000, 2))).pulses == ()
    assert engine.stats.samples == 2000


def test_an_engine_needs_a_config():
    with pytest.raises(InputError, match="Config"):
        rtemg.Engine(10_000)


@pytest.mark.parametrize("seed", [3, 5, 6])
def test_chunking_does_not_matter_while_some_channels_are_muted(seed):
    rig = hil_sim.scenario("hum-spiky-neighbour", seed)
    emg_mv = hil_sim.simulate(rig, 3).emg_mv
    assert_identical(stream(emg_mv, rig.sample_rate_hz), stream(emg_mv, rig.sample_rate_hz, chunk=7))
