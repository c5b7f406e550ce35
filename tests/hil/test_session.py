"""A live run from Python."""

import gc
import math
import sys
import threading

import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg.control import Limits, Stimulation
from rtemg.session import folder
from rtemg.view import monitor
from tests.hil.rig import RATE_HZ, Kept, connected, events_in, simulator, summary_in, table_in, wait_until


@pytest.fixture
def thawed():
    """As in an ordinary program. The suite has frozen its objects, and a run leaves those frozen."""
    gc.unfreeze()
    yield
    gc.freeze()


def test_leaving_the_loop_ends_the_run_and_leaves_the_interpreter_as_it_was(tmp_path, thawed):
    before = sys.getswitchinterval(), gc.get_freeze_count(), gc.get_threshold(), threading.active_count()
    with connected("rtemg", speed=4) as (_, source):
        session = rtemg.Session(source, tmp_path)
        for pulse in session:
            if pulse.fatigue[0] > 0.05:
                break
    assert summary_in(tmp_path)["ended"] == session.summary["ended"] == "the program left its loop"
    assert (sys.getswitchinterval(), gc.get_freeze_count(), gc.get_threshold()) == before[:3]
    wait_until(lambda: threading.active_count() <= before[3])
    with pytest.raises(rtemg.InputError, match="runs once"):
        session.run()


def test_a_failure_to_start_is_raised_in_the_loop():
    with pytest.raises(rtemg.InputError, match="no such port"):
        next(iter(rtemg.Session(rtemg.SerialSource("absent"))))


@pytest.mark.parametrize(
    ("settings", "message"), [({"smooth": 1}, "smoothing_s"), ({"channels": 2}, "source")]
)
def test_a_wrong_setting_is_refused_at_once(settings, message):
    with pytest.raises(rtemg.InputError, match=message):
        rtemg.Session(rtemg.SerialSource("absent"), **settings)


def test_a_callback_that_raises_ends_the_run_with_its_results(tmp_path):
    with connected("rtemg", speed=4) as (_, source), pytest.raises(rtemg.RunError, match="ZeroDivisionError"):
        rtemg.Session(source, tmp_path, on_pulse=lambda pulse, age_ms: 1 / 0).run()
    assert "ZeroDivisionError" in summary_in(tmp_path)["error"]
    assert len(table_in(tmp_path)) >= 2


def test_a_source_that_is_not_back_by_the_end_fails_the_run_with_its_results(tmp_path):
    with (
        connected("rtemg", hil_sim.Faults(unplugged_s=((1.5, math.inf),)), speed=4) as (_, source),
        pytest.raises(rtemg.RunError, match=r"lost after 1\.5 s"),
    ):
        rtemg.Session(source, tmp_path, duration_s=2).run()
    assert summary_in(tmp_path)["pulses"] == 30
    assert [event["connected"] for event in events_in(tmp_path) if "connected" in event] == [True, False]


def test_what_the_engine_warns_of_is_told_once(tmp_path):
    no_muscle, notes = simulator(muscle=hil_sim.Muscle(amplitude_mv=0)), []
    with connected("rtemg", signal=no_muscle) as (_, source):
        rtemg.Session(source, tmp_path, duration_s=8, on_note=notes.append, evoked_by=[0, "auto"]).run()
    told = [note.text for note in notes if note.kind == "warning"]
    assert len(told) == len(set(told)) > 0
    assert told == [event["text"] for event in events_in(tmp_path) if "cause" in event]


def test_files_that_lag_hold_a_fast_source_back_instead_of_losing_pulses(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "MAX_WAITING_VALUES", 4_000)
    with connected("rtemg") as (_, source):
        summary = rtemg.Session(source, tmp_path, duration_s=3).run()
    assert (summary["gaps"], len(table_in(tmp_path))) == (0, 2 * 75)


class Window(Kept):
    """In place of the monitor's process, so that the test can press its buttons."""

    def __call__(self, info, **buttons):
        vars(self).update(buttons)
        return self

    def health(self, health, outputs):
        self.shown = health

    def reference(self, reference_mv):
        pass

    def windows(self, given):
        pass

    def note(self, note):
        pass


class Breaking(Kept):
    broken = False

    def publish(self, step):
        if self.broken:
            raise LookupError("a bug")


@pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
@pytest.mark.parametrize(
    ("cause", "state", "words", "error"),
    [
        ("STOP", "stopped", "STOP was pressed", None),
        ("closing", "fault", "the monitor was closed", rtemg.RunError),
        ("reset", "fault", "", rtemg.RunError),
        ("exception", "fault", "a bug", LookupError),
    ],
)
def test_the_monitor_a_reset_and_an_exception_stop_stimulation(monkeypatch, cause, state, words, error):
    window, output, muscle = Window(), Breaking(), simulator(train=None)
    monkeypatch.setattr(monitor, "Monitor", window)
    with (
        connected("rtemg", hil_sim.Faults(reset_s=0.01), 1, muscle) as (amplifier, source),
        Emulator("rehastim2", muscle) as emulator,
    ):
        limits = Limits(20, max_rise_ma_s=100, stale_s=0.6)
        stimulator = rtemg.Stimulator("rehastim2", emulator.port, Stimulation(20), limits, arm=True)
        session = rtemg.Session(source, outputs=[output], stimulator=stimulator, gui=True)
        offs, raised = [], None

        def act():
            try:
                wait_until(lambda: session.health.state in ("running", "fault"))
                on = emulator.device.wait_for(lambda change: change.current_ma == 20)
                output.broken = cause == "exception"
                {"STOP": window.on_stop, "closing": window.on_closed, "reset": amplifier.reset}.get(
                    cause, int
                )()
                offs.append(emulator.device.wait_for(lambda change: not change.current_ma, after_s=on.time_s))
                if not output.broken:  # the recording goes on
                    until = session.samples + RATE_HZ // 2
                    wait_until(lambda: session.samples > until)
            finally:
                session.stop()

        actor = threading.Thread(target=act)
        actor.start()
        try:
            session.run()
        except (rtemg.RunError, LookupError) as failure:
            raised = type(failure)
        actor.join()
    assert (raised, offs[0].cause, session.summary["stimulator"]["state"]) == (error, "stop", state)
    assert words in session.summary["stimulator"]["reason"]
    assert window.shown.state == state


def test_a_replay_that_ends_a_few_samples_short_of_the_duration_is_a_finished_run():
    with connected("lines", duration_s=0.999) as (_, source):
        summary = rtemg.Session(source, duration_s=1).run()
    assert (summary["samples"], summary["error"]) == (9_990, None)
    assert "0.001 s before the end" in summary["warnings"][0]
