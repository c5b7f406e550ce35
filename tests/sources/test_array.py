import itertools
import threading
import time

import numpy as np
import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg import ArraySource, InputError, RunError, Stimulus
from rtemg.control import Limits, Stimulation
from rtemg.sources import array
from tests.sources.parts import PATIENCE_S, opened, ramp, take


def drain(source):
    return take(source, until=lambda: source.ended)


def test_yielded_blocks_give_what_the_engine_gives_for_the_whole_signal():
    truth = hil_sim.simulate(hil_sim.Scenario(4000, 2), 3)
    columns = np.column_stack([truth.emg_mv * 1000, truth.trigger])
    source = ArraySource(4000, ["a", "b", "trigger"], iter(np.array_split(columns, 317)), unit="uV")
    pulses = list(rtemg.Session(source))
    engine = rtemg.Engine(rtemg.Config(4000, 2))
    expected = [*engine.process(truth.emg_mv, truth.trigger).pulses, *engine.flush().pulses]
    assert source.info.labels == ("a", "b")
    assert [pulse.sample for pulse in pulses] == [pulse.sample for pulse in expected]
    assert len(pulses) == len(truth.pulses)
    np.testing.assert_allclose(
        [p.amplitude_mv for p in pulses], [p.amplitude_mv for p in expected], rtol=1e-6
    )


def test_pushed_blocks_are_copied_and_their_stimuli_and_losses_keep_their_place():
    source, buffer = ArraySource(1000, ["a"], unit="mV"), np.empty(10)
    assert source.push(np.ones(50))  # too early
    with opened(source):
        for start in range(0, 50, 10):
            buffer[:] = np.nan if start in (20, 30) else np.arange(start, start + 10)
            assert source.push(buffer, [Stimulus(3, 20.0)] * (start == 40))
        assert source.backlog_s() == 0.03
        source.end()
        got = drain(source)
    np.testing.assert_array_equal(got.emg_mv[~got.lost], ramp(50)[np.r_[:20, 40:50]])
    assert [stimulus[:2] for stimulus in got.stimuli] == [(43, 20)]
    assert (source.link.gaps, source.link.lost_samples) == (1, 20)
    assert not source.push(buffer)


def test_what_does_not_fit_becomes_a_gap_but_an_iterator_waits(monkeypatch):
    monkeypatch.setattr(array, "MAX_WAITING_S", 0.1)
    blocks = np.split(ramp(1000), 20)
    with opened(ArraySource(1000, ["a"])) as source:
        for block in blocks:
            source.push(block)
        source.end()
        assert drain(source).lost.tolist() == [False] * 100 + [True] * 900
    assert source.link.overruns == 1
    with opened(ArraySource(1000, ["a"], blocks)) as source:
        np.testing.assert_array_equal(drain(source).emg_mv, ramp(1000))


def test_a_buffer_that_keeps_coming_back_is_a_gap_but_a_flat_line_is_not():
    with opened(ArraySource(1000, ["a"], [np.zeros(20)] * 20 + [ramp(20)] * 20)) as source:
        assert drain(source).lost.tolist() == [False] * 500 + [True] * 300
    assert sum("again and again" in note.text for note in source.notes) == 1


def test_a_generator_is_closed_with_the_run_and_its_error_fails_the_run():
    closed = threading.Event()

    def blocks(count):
        try:
            yield from (ramp(10) + n for n in itertools.islice(itertools.count(), count))
            raise OSError("the driver has gone")
        finally:
            closed.set()

    assert rtemg.Session(ArraySource(1000, ["a"], blocks(None)), duration_s=0.2).run()["samples"] == 200
    assert closed.is_set()
    session = rtemg.Session(ArraySource(1000, ["a"], blocks(3)))
    with pytest.raises(RunError, match="raised OSError: the driver has gone"):
        session.run()
    assert session.samples == 30


@pytest.mark.parametrize("trouble", ["silence", "repeats"])
def test_stimulation_stops_when_the_samples_are_stale(trouble):
    muscle, stopped = hil_sim.Simulator(hil_sim.Scenario(2000, train=None)), threading.Event()

    def blocks():
        start_s = time.monotonic()
        while not p24.device.output.current_ma and muscle.position < 2000 * PATIENCE_S:
            time.sleep(max(0, start_s + muscle.position / 2000 - time.monotonic()))
            yield (block := muscle.step(20).emg_mv)
        while p24.device.output.current_ma:
            time.sleep(0.01)
            yield from [block] * (trouble == "repeats")
        stopped.set()

    with Emulator("p24", muscle) as p24:
        stimulator = rtemg.Stimulator("p24", p24.port, Stimulation(20), Limits(20, stale_s=0.4), arm=True)
        with pytest.raises(RunError, match=r"stimulation was stopped.*(EMG|sends nothing)"):
            rtemg.Session(ArraySource(2000, ["a"], blocks()), stimulator=stimulator).run()
    assert stopped.is_set()
    on = p24.device.wait_for(lambda change: change.current_ma, 0)
    assert p24.device.wait_for(lambda change: not change.current_ma, 0, on.time_s).cause == "stop"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.zeros((2, 50)),), r"\(2, 50\); give \(samples, 2\), so transpose"),
        ((np.zeros(50),), r"give \(samples, 2\)"),
        (([[1, 2], [3]],), "differ in length"),
        ((None,), "real numbers"),
        ((np.zeros((5, 2)), [3]), "rtemg.Stimulus"),
        ((np.zeros((5, 2)), Stimulus(3)), "give a list"),
    ],
)
def test_a_wrong_block_is_refused_and_fails_the_run(arguments, words):
    with opened(ArraySource(1000, ["a", "b"])) as source:
        with pytest.raises(InputError, match=words):
            source.push(*arguments)
        with pytest.raises(RunError, match=words):
            source.read()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((100, ["a"]), "sample_rate_hz"),
        ((None, ["a"]), "sample_rate_hz"),
        ((2000, "biceps"), "a name for each column"),
        ((2000, 2), "a name for each column"),
        ((2000, ["a"], np.zeros(50)), "rtemg.analyze"),
        ((2000, ["a"], print), "an iterator of arrays"),
    ],
)
def test_wrong_settings_are_refused_at_once(arguments, words):
    with pytest.raises(InputError, match=words):
        ArraySource(*arguments)


@pytest.mark.parametrize("thing", ["COM3", np.zeros((9, 1)), iter([]), None, rtemg.SerialSource])
def test_a_session_says_what_a_source_is(thing):
    with pytest.raises(InputError, match=r"needs a source.*ArraySource"):
        rtemg.Session(thing)
