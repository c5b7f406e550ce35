"""The whole loop through real ports. It is judged by the simulator's truth, not by the engine's figures."""

import contextlib
import math
import sys

import numpy as np
import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator, RtemgStimulator
from rtemg.control import Constant, Hold, Limits, Rest, Stimulation

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
SET_MA, MOST_MA = 36, 48
# At a constant current it loses a fifth of its amplitude in about 6 s.
TIRING = hil_sim.Muscle(half_ma=45, fresh_s=1.5, tire_s=4, potentiation=0.03)


class Watched(hil_sim.Simulator):
    def __init__(self, muscle):
        super().__init__(hil_sim.Scenario(sample_rate_hz=5000, train=None, muscle=muscle))
        self.truth = []

    def step(self, samples):
        block = super().step(samples)
        self.truth += block.pulses
        return block


def run(kind, policy, muscle=TIRING, *, until=lambda truth: False, duration_s=30, sync=True):
    """The true pulses, the device's history and the notes. An rtemg stimulator shares the EMG's port."""
    simulator, notes = Watched(muscle), []
    with contextlib.ExitStack() as stack:
        if kind == "rtemg":
            device, port = RtemgStimulator(simulator), "same"
        else:
            emulator = stack.enter_context(Emulator(kind, simulator))
            device, port = emulator.device, emulator.port
        amplifier = stack.enter_context(
            hil_sim.SerialDevice(simulator, sync=sync, stimulator=device if kind == "rtemg" else None)
        )
        limits = Limits(MOST_MA, max_width_us=450, max_rise_ma_s=90, stale_s=0.6)
        session = rtemg.Session(
            rtemg.SerialSource(amplifier.port),
            duration_s=duration_s,
            on_pulse=lambda pulse, age_ms: until(simulator.truth) and session.stop(),
            on_note=lambda note: (
                notes.append(note) or (note.values.get("state") == "fault" and session.stop())
            ),
            stimulator=rtemg.Stimulator(kind, port, Stimulation(SET_MA), limits, policy, arm=True),
        )
        session.run()
        assert device.output.cause == "stop"
        return simulator.truth, device.history, notes


def after_the_ramp(truth):
    return truth[[pulse.current_ma for pulse in truth].index(SET_MA) :]


def errors(pulses):
    """Each true amplitude against that of the first waves at the set dose."""
    amplitudes_mv = np.array([pulse.amplitude_mv[0] for pulse in pulses])
    return amplitudes_mv / np.median(amplitudes_mv[:10]) - 1


@pytest.fixture(scope="module")
def drift_s():
    """How long `constant` takes to lose 20 % of the amplitude."""
    truth, _, _ = run("rehamove3", Constant(), until=lambda truth: truth[-1].fatigue > 0.26)
    pulses = after_the_ramp(truth)
    assert {pulse.current_ma for pulse in pulses} == {SET_MA}
    drifted = np.flatnonzero(errors(pulses) <= -0.2)
    assert len(drifted)
    return pulses[drifted[0]].time_s - pulses[0].time_s


@pytest.mark.parametrize(
    ("kind", "adjust", "sync"), [("p24", "current", False), ("rehastim2", "width", True)]
)
def test_hold_stays_within_5_percent_until_its_limit_where_constant_drifts_by_20(drift_s, kind, adjust, sync):
    def at_limit(pulse):
        return pulse.current_ma == MOST_MA or pulse.width_us == 450

    truth, history, _ = run(
        kind, Hold(adjust=adjust), sync=sync, until=lambda truth: sum(map(at_limit, truth)) > 10
    )
    pulses = after_the_ramp(truth)
    held = pulses[: [*map(at_limit, pulses)].index(True)]
    assert held[-1].time_s - held[0].time_s > drift_s
    assert np.abs(errors(held)).max() <= 0.05
    assert max(change.current_ma for change in history) == (MOST_MA if adjust == "current" else SET_MA)
    assert max(change.width_us for change in history) == (450 if adjust == "width" else 300)


def test_rest_pauses_a_tired_muscle_twice_and_works_it_again_over_the_acquisition_port():
    def rests(truth):
        return np.flatnonzero(np.diff([pulse.time_s for pulse in truth]) > 1)

    muscle = hil_sim.Muscle(half_ma=45, fresh_s=1.5, tire_s=4, recover_s=0.5)
    truth, _, notes = run(
        "rtemg",
        Rest(pause_at=0.2, resume_at=0.15, rest_s=2),
        muscle,
        until=lambda truth: len(rests(truth)) == 2 and truth[-1].current_ma == SET_MA,
    )
    assert len(rests(truth)) == 2
    for last in rests(truth):
        assert 0.2 <= truth[last].fatigue <= 0.25  # the engine's figure is smoothed, so it trails the truth
        assert 2 <= truth[last + 1].time_s - truth[last].time_s < 3
        assert truth[last + 1].current_ma < SET_MA / 2
    assert truth[-1].current_ma == SET_MA
    assert sum(note.text.startswith("Stop: fatigue has reached 0.2") for note in notes) == 2


def test_rest_does_not_take_the_narrow_waves_of_a_ramp_for_recovery():
    def resumed(truth):
        return sum(np.diff([pulse.time_s for pulse in truth]) > 0.4) > 1

    muscle = hil_sim.Muscle(half_ma=45, fresh_s=1, tire_s=3, recover_s=600)
    policy = Rest(pause_at=0.1, resume_at=0.06, rest_s=0.6, test_s=0.5)
    _, _, notes = run("p24", policy, muscle, until=resumed)
    stops = [note.text for note in notes if note.text.startswith("Stop: ")]
    assert stops[1] == "Stop: fatigue was not seen to fall to 0.06; resting for 1.2 s"


@pytest.mark.parametrize("sync", [True, False])
def test_hold_stops_when_its_pulses_go_to_another_muscle(sync):
    """The stimulator's leads are not on the muscle that is recorded, though its sync cable may be in."""
    unreached = hil_sim.Scenario(
        sample_rate_hz=5000,
        train=None,
        muscle=hil_sim.Muscle(amplitude_mv=0, tire_s=math.inf),
        artifact=hil_sim.Artifact(size_mv=0),
    )
    simulator = hil_sim.Simulator(unreached)
    with Emulator("p24", simulator) as emulator, hil_sim.SerialDevice(simulator, sync=sync) as amplifier:
        limits = Limits(MOST_MA, max_rise_ma_s=90, stale_s=0.6)
        stimulator = rtemg.Stimulator("p24", emulator.port, Stimulation(SET_MA), limits, Hold(), arm=True)
        session = rtemg.Session(
            rtemg.SerialSource(amplifier.port),
            duration_s=3,
            on_note=lambda note: note.values.get("state") == "fault" and session.stop(),
            stimulator=stimulator,
        )
        with pytest.raises(rtemg.RunError, match="do not show in the EMG"):
            session.run()
        assert emulator.device.output.cause == "stop"
    assert 0 < max(change.current_ma for change in emulator.device.history) <= SET_MA
