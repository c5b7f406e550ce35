"""There is one engine: a port, an LSL stream, a file and a run's own recording give the same pulses."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest

import hil_sim
import rtemg
from rtemg.core.results import FIGURES
from tests.hil.rig import RATE_HZ, Kept, command, connected, simulator, started, summary_in, table_in
from tests.sources.parts import unique_name

DURATION_S = 3
RIG = ("--channels", 2, "--seed", 5, "--duration", DURATION_S)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A simulated run without a trigger as a file, and the table that `analyze` makes of it."""
    folder = tmp_path_factory.mktemp("stored")
    command("simulate", "--out", folder / "run.npz", "--no-sync", *RIG)
    command("analyze", folder / "run.npz", "--out", folder)
    table = table_in(folder)
    assert (len(table), table.valid.mean() > 0.8) == (2 * 75, True)
    return folder / "run.npz", table


@pytest.mark.parametrize("transport", ["serial", "lsl"])
@pytest.mark.parametrize("player", ["simulate", "replay"])
def test_a_run_between_two_processes_gives_the_pulses_of_analyze(tmp_path, stored, player, transport):
    path, expected = stored
    what = ("simulate", "--no-sync", *RIG) if player == "simulate" else ("replay", path)
    name = unique_name()
    with started(*what, "--speed", 5, *(["--lsl", name] if transport == "lsl" else ["--serial"])) as device:
        where = name if transport == "lsl" else device.stdout.readline().strip()
        out, _ = command(
            "run", f"--{transport}", where, "--wait", 120, "--duration", DURATION_S, "--out", tmp_path
        )
    summary, table = summary_in(tmp_path), table_in(tmp_path)
    assert (summary["samples"], summary["gaps"], summary["bad_frames"], out) == (
        DURATION_S * RATE_HZ,
        0,
        0,
        "",
    )
    # Our protocol carries a replay, and the scale of a count, as float32.
    columns = ["pulse", "sample", "channel", "valid", "flags", "amplitude_mv", "stretch", "fatigue", "mdf_hz"]
    pd.testing.assert_frame_equal(table[columns], expected[columns], rtol=1e-4, atol=1e-4)
    if transport == "lsl":
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert (tmp_path / "report.html").stat().st_size > 10_000


@pytest.mark.parametrize("transport", ["rtemg", "lsl", "lines", "spikerbox"])
def test_sync_events_markers_and_each_protocol_give_the_pulses_of_the_engine_alone(transport):
    block, kept = simulator().step(DURATION_S * RATE_HZ), Kept()
    told = [rtemg.Stimulus(pulse.sample, pulse.current_ma, pulse.width_us) for pulse in block.pulses]
    engine = rtemg.Engine(rtemg.Config(RATE_HZ, 2))
    expected = engine.process(block.emg_mv, stimuli=told if transport in ("rtemg", "lsl") else ()).pulses
    expected += engine.flush().pulses
    with connected(transport) as (_, source):
        rtemg.Session(source, duration_s=DURATION_S, outputs=[kept]).run()
    if transport == "lsl":
        # Markers have a connection of their own, so on a busy machine some come after their samples.
        assert [stimulus for step in kept.steps for stimulus in step.chunk.stimuli] == told
        engine, expected = rtemg.Engine(rtemg.Config(RATE_HZ, 2)), ()
        for step in kept.steps:
            samples = block.emg_mv[step.start : step.start + len(step.chunk.emg_mv)]
            expected += engine.process(samples, stimuli=step.chunk.stimuli).pulses
        expected += engine.flush().pulses
    slack = 5 if transport == "spikerbox" else 0  # half a millisecond, as its 10 bits change the signal
    assert [p.sample for p in kept.pulses] == pytest.approx([p.sample for p in expected], abs=slack)
    assert len(expected) == len(told)
    assert kept.pulses[-2].stretch == pytest.approx(expected[-2].stretch, rel=0.02 if slack else 1e-4)
    assert kept.pulses[-2].current_ma == pytest.approx(expected[-2].current_ma, nan_ok=True)


@pytest.mark.parametrize(
    ("transport", "options"),
    [
        ("rtemg", {"faults": hil_sim.Faults(flip_bytes=1e-4, unplugged_s=((1.5, 1.7),))}),
        ("lsl", {"marker_delay_ms": 12, "marker_jitter_ms": 3}),
    ],
)
def test_analysing_the_recording_gives_the_live_results_exactly(tmp_path, transport, options):
    class Retaking(Kept):
        def publish(self, step):
            if step.start < 2 * RATE_HZ <= step.start + len(step.chunk.emg_mv):
                session.take_reference()
            super().publish(step)

    kept = Retaking()
    with connected(transport, **options) as (_, source):
        session = rtemg.Session(source, tmp_path, duration_s=4, outputs=[kept], smoothing_s=0.2)
        session.run()
    again = rtemg.analyze(rtemg.read(tmp_path / "recording.xdf"))
    assert any(step.chunk.new_reference for step in kept.steps)
    assert len(again.pulses) == len(kept.pulses) > 80
    for live, stored in zip(kept.pulses, again.pulses, strict=True):
        for name in (*(field.name for field in dataclasses.fields(live)), *FIGURES):
            np.testing.assert_array_equal(getattr(live, name), getattr(stored, name), err_msg=name)
    np.testing.assert_array_equal(again.clean_mv, np.concatenate([s.output.clean_mv for s in kept.steps]))


def test_a_replay_source_gives_the_pulses_of_analyze_and_ends_with_its_file(stored):
    recording = rtemg.read(stored[0])
    pulses = list(rtemg.Session(rtemg.ReplaySource(recording, speed=math.inf)))
    expected = rtemg.analyze(recording).pulses
    assert [pulse.sample for pulse in pulses] == [pulse.sample for pulse in expected]
    np.testing.assert_array_equal([p.fatigue for p in pulses], [p.fatigue for p in expected])


@pytest.mark.parametrize("consumer", ["callback", "loop"])
def test_a_replay_at_full_speed_waits_for_a_slow_consumer(tmp_path, consumer):
    scenario = hil_sim.Scenario(4000, train=hil_sim.Train(rate_hz=50))
    np.save(tmp_path / "long.npy", hil_sim.simulate(scenario, 25).emg_mv)
    recording, got = rtemg.read(tmp_path / "long.npy", sample_rate_hz=4000), []
    source = rtemg.ReplaySource(recording, speed=math.inf)

    def take(pulse, age_ms=None):
        got.append((pulse.index, session.samples - pulse.sample))
        np.sort(np.random.default_rng(0).random(100_000))  # slower than the engine

    session = rtemg.Session(source, on_pulse=take if consumer == "callback" else None)
    if consumer == "callback":
        session.run()
    else:
        for pulse in session:
            take(pulse)
    indices, behind = zip(*got, strict=True)
    assert list(indices) == list(range(session.summary["pulses"]))
    assert len(indices) > 1200
    assert max(behind) < 0.5 * 4000
