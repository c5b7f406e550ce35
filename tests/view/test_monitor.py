import contextlib
import dataclasses
import json
import os
import queue
import re
import signal
import subprocess
import sys
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg import Flag, InputError, SerialSource, Session, Stimulator
from rtemg.control import Limits, State, Stimulation
from rtemg.core.results import Output
from rtemg.core.stream import Chunk, Health, Note, Step, StreamInfo
from rtemg.findings.recruitment import Recruitment
from rtemg.view.monitor import Monitor, check_monitor, link, messages, priority
from rtemg.view.monitor.history import History
from tests.hil.meanwhile import meanwhile
from tests.hil.rig import events_in, table_in
from tests.view.runs import made_output, made_pulse, process, pulses_of, quiet_step, tiring_muscle

TIMEOUT_S = 60
INFO = StreamInfo("rig", 10_000, ("a",), ("mV",))
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")


def until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def finite(values):
    return [float(value) for value in values if np.isfinite(value)]


def level_step(start, value, length=10):
    emg_mv = np.full((length, 1), float(value))
    return Step(start, Chunk(emg_mv), start, Output(emg_mv, np.zeros((length, 1), bool), ()))


class Bench:
    """A monitor whose window has a scripted user."""

    def __init__(self, info, folder):
        """Without `info`, the monitor is left to a session."""
        self._folder, self.calls = folder, queue.Queue()
        for name in ("actions", "seen"):
            (folder / name).touch()
        callbacks = {f"on_{n}": lambda n=n: self.calls.put(n) for n in ("stop", "reference", "closed")}
        for name in ("adjust", "windows", "mark", "draft", "finish"):
            callbacks[f"on_{name}"] = lambda *wish, name=name: self.calls.put(wish or name)
        self.monitor = info and Monitor(info, **callbacks)

    def start(self, action):
        with (self._folder / "actions").open("a") as file:
            file.write(action + "\n")

    def do(self, action):
        count = len(self._seen())
        self.start(action)
        return json.loads(until(lambda: self._seen()[count:])[0])

    def _seen(self):
        return (self._folder / "seen").read_text().split("\n")[:-1]

    def next_call(self):
        return self.calls.get(timeout=TIMEOUT_S)


@pytest.fixture
def open_bench(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "_COMMAND", (sys.executable, Path(__file__).with_name("user.py"), tmp_path))
    with contextlib.ExitStack() as stack:

        def open_bench(info=INFO):
            bench = Bench(info, tmp_path)
            if info:
                stack.callback(bench.monitor.close)
            return bench

        yield open_bench


@posix
def test_the_window_gives_way_to_the_run(open_bench):
    pid = open_bench().monitor._process.pid
    assert os.getpriority(os.PRIO_PROCESS, pid) == min(os.nice(0) + priority.NICENESS, 19)
    scheduling = Path(f"/proc/{pid}/sched")
    if not scheduling.exists() or tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 12):
        pytest.skip("only Linux 6.12 and later lets a thread choose its time slice")
    assert re.search(rf"se\.slice\s*:\s*{priority.SLICE_NS}\n", scheduling.read_text())


def test_the_window_shows_the_chosen_channel_and_the_health_of_the_link(open_bench):
    run = tiring_muscle()
    emg_mv = np.column_stack([run.emg_mv, np.random.default_rng(0).normal(0, 0.01, len(run.emg_mv))])
    info, engine, steps = process(emg_mv, run.trigger, chunk=50, labels=("<b>biceps", "quiet"))
    bench = open_bench(dataclasses.replace(info, units=("mV", "unknown")))
    steps, pulses = steps[:-1], pulses_of(steps[:-1])
    for step in steps:
        bench.monitor.publish(step)
    until(lambda: bench.do("window.history.samples") == len(emg_mv))
    bench.monitor.reference(engine.reference_mv)
    bench.monitor.health(Health(True, 4999.6, 2, 30, 1, 0.84, 0, "running", 12.5), (made_output(2, 0),))
    until(
        lambda: bench.do("user.readings()")["Stimulator"] == "running" and bench.do("window.hand.isVisible()")
    )

    expected = {
        "Amplitude": f"{pulses[-1].amplitude_mv[0]:.4g} mV",
        "Wave latency": f"{pulses[-1].latency_ms[0]:.1f} ms",
        "Noise": f"{1e3 * pulses[-1].background_rms_mv[0]:.1f} µV",
        "Rate": "5,000 Hz",
        "Gaps": "2 (0.006 s)",
        "Latency": "0.8 ms",
    }
    assert expected.items() <= bench.do("user.readings()").items()
    assert bench.do("user.readings()")["Headroom"].startswith("rail unknown, ≥")
    row = bench.do("user.table()")[0]
    assert (row["Muscle"], row["Fatigue"]) == ("<b>biceps", f"{pulses[-1].fatigue[0]:.2f}")
    assert float(row["Ampl. loss"]) == pytest.approx(pulses[-1].amplitude_loss[0], abs=0.005)
    assert (row["Output"], row["Dose"]) == ("2: running", "12.5 / 20 mA")
    plots = bench.do("user.plots()")
    raw_mv, stimuli = plots["Raw EMG, mV (▼ stimulus)"]
    assert len(stimuli) in (7, 8)
    assert max(raw_mv) == pytest.approx(emg_mv[-1_250:, 0].max(), rel=0.05)
    for wave_mv in (pulses[-1].wave_mv[:, 0], engine.reference_mv[:, 0]):
        until(lambda wave_mv=wave_mv: finite(wave_mv) in map(finite, bench.do("user.waves()")))
    np.testing.assert_allclose(plots["Fatigue"], [[pulse.fatigue[0] for pulse in pulses if pulse.valid[0]]])
    measured_mv = [pulse.amplitude_mv[0] for pulse in pulses if pulse.measured[0]]
    np.testing.assert_allclose(plots["Amplitude, mV"], [measured_mv])
    assert len(measured_mv) > len(plots["Fatigue"][0])
    assert plots["Commanded, mA"] == [[12.5]]

    bench.do("window.table.selectRow(1)")
    until(lambda: "no wave" in bench.do("user.readings()")["Flagged"])
    assert bench.do("user.table()")[1]["Fatigue"] == "–"
    titles = set(bench.do("user.plots()"))
    assert "Raw EMG, unknown unit (▼ stimulus)" in titles
    assert not {"Fatigue", "Amplitude, unknown unit", "Median frequency, Hz"} & titles
    until(lambda: bench.do("user.readings()")["Link"].startswith("no data"))


def test_the_smallest_window_shows_every_muscle_and_greys_what_is_old(open_bench):
    bench = open_bench(
        StreamInfo("rig", 10_000, tuple("abcdefgh"), ("mV",) * 8, ("force", "knee"), ("N", "deg"))
    )
    bench.do("window.resize(900, 520)")
    until(lambda: len(bench.do("user.plots()")) == 4)  # only the traces have something to show
    flags = [0, *[Flag.OTHER_MUSCLE] * 6, Flag.NO_REFERENCE | Flag.CUT_OFF]
    bench.monitor.publish(quiet_step(0, 8, [made_pulse(0.0, flags)]))
    bench.monitor.health(Health(True, 10_000, 12, 3000, 1, 0.84, 0, "running", 12.5), (made_output(1, 7),))
    bench.monitor.note(Note("warning", "Check the electrodes. " * 12, {}))
    until(lambda: bench.do("user.table()")[0]["Valid"] == "100 %")
    until(lambda: bench.do("window.banner.isVisible() and window.hand.isVisible()"))
    assert [row["Valid"] for row in bench.do("user.table()")] == ["100 %", *"–" * 6, "0 %"]
    assert bench.do("[window.width(), window.height(), window.table.verticalScrollBar().maximum()]") == [
        900,
        520,
        0,
    ]
    assert bench.do("user.clipped()") == []
    bench.monitor.publish(quiet_step(300_000, 8))
    until(lambda: "Amplitude" in bench.do("user.grey()"))
    row = bench.do("user.table()")[0]
    assert (row["Last pulse"], row["Fatigue"], row["As of"][-5:]) == ("no recent pulse", "0.20", "s ago")


def test_the_chosen_other_channel_is_drawn_under_the_emg_and_over_the_run(open_bench):
    bench = open_bench(
        dataclasses.replace(INFO, other_labels=("torque", "knee (deg)"), other_units=("Nm", "deg"))
    )
    for start, values in ((0, [10.0, 90]), (5_000, None), (10_000, [30.0, 45])):
        step = level_step(start, 1, 5_000)
        other = None if values is None else np.tile(values, (5_000, 1))
        bench.monitor.publish(step._replace(chunk=step.chunk._replace(other=other)))
    until(lambda: bench.do("window.history.samples") == 15_000)
    for index, title, first, last in ((1, "knee (deg)", 90, 45), (0, "torque, Nm", 10, 30)):
        bench.do(f"window.other_box.setCurrentIndex({index})")
        plots = bench.do("user.plots()")
        assert set(plots[title][0]) == {last}
        whole, _ = plots[f"Whole run: {title}"]
        np.testing.assert_array_equal([whole[0], whole[len(whole) // 2], whole[-1]], [first, np.nan, last])


def test_alerts_stay_until_they_are_dismissed_and_a_fault_comes_first(open_bench):
    bench = open_bench()
    bench.monitor.note(Note("state", "an electrode is off", {"state": "fault", "sample": 20_000}))
    bench.monitor.note(Note("state", "so is output 2", {"state": "fault", "sample": 20_010}))
    bench.monitor.note(Note("command", "20 mA", {}))
    bench.monitor.note(Note("warning", "No wave.", {}))
    until(lambda: bench.do("window.banner.button.text()") == "Next (1 more)")
    for text in ("At 2 s. Stimulation fault: an electrode is off", "Warning: No wave."):
        assert bench.do("window.banner.isVisible() and window.banner.text.text()") == text
        bench.do("user.click(window.banner.button)")
    assert not bench.do("window.banner.isVisible()")


def test_the_dose_buttons_act_on_the_chosen_muscles_output_only(open_bench):
    bench = open_bench(StreamInfo("rig", 10_000, tuple("abc"), ("mV",) * 3))
    bench.monitor.health(Health(), (made_output(3, 2), made_output(5, 0, paused=True)))
    until(lambda: bench.do("window.hand.title.text()") == "Output 3: m2")

    def heard():
        for action in ("down", "up", "pause", "resume"):
            bench.do(f"user.click_awake({action!r})")
        bench.do("user.click(window.stop_button)")
        return list(iter(bench.next_call, "stop"))

    assert heard() == [("down", 3), ("up", 3), ("pause", 3)]
    bench.do("window.table.selectRow(0)")
    assert heard() == [("down", 5), ("pause", 5), ("resume", 5)]
    bench.do("window.table.selectRow(1)")
    assert heard() == []
    bench.monitor.health(Health(), (made_output(3, 2, State.FAULT),))
    until(lambda: bench.do("user.table()")[2]["Output"] == "3: fault")
    bench.do("window.table.selectRow(2)")
    assert heard() == []


def test_clicks_that_waited_in_a_frozen_window_add_no_current(open_bench):
    bench = open_bench()
    bench.monitor.health(Health(), (made_output(1, 0),))
    until(lambda: bench.do("window.hand.isVisible()"))
    bench.do("user.click_after_a_freeze()")
    assert [bench.next_call(), bench.next_call()] == [("down", 1), ("down", 1)]


def test_a_button_in_the_real_window_changes_the_emulated_stimulators_output(open_bench, tmp_path):
    for name in ("actions", "seen"):
        (tmp_path / name).touch()
    muscle = hil_sim.Simulator(hil_sim.Scenario(2000, train=None))
    with Emulator("p24", muscle) as p24, hil_sim.SerialDevice(muscle) as amplifier:
        limits = Limits(30, max_rise_ma_s=200, stale_s=0.6)
        stimulator = Stimulator("p24", p24.port, Stimulation(20, channel=2), limits, arm=True)
        session = Session(SerialSource(amplifier.port), stimulator=stimulator, gui=True, duration_s=TIMEOUT_S)
        for _ in session:
            if p24.device.output.current_ma == 20:
                now_s = time.monotonic()
                (tmp_path / "actions").write_text("user.click_when_enabled('down')\n")
                p24.device.wait_for(lambda change: change.current_ma == 19, after_s=now_s, channel=1)
                break
    assert session.summary["stimulator"]["state"] == "stopped"
    assert session.output_status[0].set_dose.current_ma == 19


def test_stop_and_the_space_bar_are_heard_whatever_has_the_keyboard(open_bench):
    bench = open_bench()
    bench.do("user.click(window.stop_button)")
    assert bench.next_call() == "stop"
    bench.do("user.click(window.reference_button)")
    assert bench.next_call() == "reference"
    for focus in ("reference_button.setFocus()", "table.setFocus()", "span_box.showPopup()"):
        bench.do(f"window.{focus}")
        bench.do("user.press_space()")
        assert bench.next_call() == "stop"
    bench.do("user.click(window.stop_button)")  # the list is still open
    assert bench.next_call() == "stop"
    bench.monitor.close()
    assert bench.calls.empty()


def test_while_current_can_flow_space_stops_even_in_a_note_and_windows_are_locked(open_bench):
    bench = open_bench()
    bench.monitor.publish(quiet_step(0, 1, [made_pulse(0.0, [0], m_from_ms=1, m_to_ms=3)]))
    until(lambda: bench.do("window.waves.unlock.isVisible()"))

    def heard(action):
        bench.do(action)
        bench.do("user.click(window.reference_button)")
        return list(iter(bench.next_call, "reference"))

    assert heard("user.drag(2, 3)") == []
    bench.do("user.click(window.waves.unlock)")
    ((channel, m_window_ms, h_window_ms),) = heard("user.drag(2, 3)")
    assert (channel, m_window_ms, h_window_ms) == (0, pytest.approx([2, 4], abs=0.15), None)
    until(lambda: bench.do("window.waves.view.given") == [None, None])  # since nobody has taken it up

    drafts = [("",), ("m",), ("m ",), ("m +",), "stop", ("m + ",)]
    assert heard(r"user.type('mnm\t+ \r')")[:8] == ["mark", *drafts, (True,)]
    bench.monitor.health(Health(state="stopped"))
    until(lambda: not bench.do("window.waves.unlock.isVisible()"))
    assert heard(r"user.type('n \x1b')")[:3] == [("",), (" ",), (False,)]
    assert heard("user.type(' ')") == ["stop"]


def test_a_dragged_window_and_typed_notes_act_on_a_live_run_and_replay_to_its_results(open_bench, tmp_path):
    bench, out = open_bench(None), tmp_path / "run"
    muscles = hil_sim.Simulator(hil_sim.Scenario(2000, 2, joint=hil_sim.Joint()))
    with hil_sim.SerialDevice(muscles) as amplifier:
        session = Session(SerialSource(amplifier.port), out, gui=True, windows={0: {"m_window_ms": (3, 20)}})

        def m_windows_ms():
            return np.column_stack([session.last_pulse.m_from_ms, session.last_pulse.m_to_ms]).tolist()

        def estimate_nm():
            shown = re.fullmatch(r"(.*) ± .* Nm", bench.do("user.readings()")["Force estimate"])
            return shown and float(shown[1])

        def user():
            until(lambda: bench.do("window.waves.view.given") == [[3, 20], None])
            bench.do("window.table.selectRow(1)")
            until(lambda: bench.do("window.waves.view.window_ms(0) and not any(window.waves.view.given)"))
            bench.do("user.drag(-1, 12)")
            until(lambda: m_windows_ms() == [[3, 20], [0, 12]])
            until(lambda: bench.do("window.history.given.windows[1][0]"))
            bench.do("window.waves.view.windows_changed.emit((5, 5.5), None)")
            until(lambda: "refused: on emg2, m_window_ms" in bench.do("window.banner.text.text()"))
            until(lambda: bench.do("window.waves.view.given[0]") == pytest.approx([0, 12], abs=0.25))
            bench.do("user.click(window.waves.find_button)")
            until(lambda: m_windows_ms()[1][1] > 15)
            bench.do(r"user.type('nknee at 90\rm')")
            until(lambda: bench.do("window.notes.hint.text()").startswith("Marker 1 at"))
            bench.do("user.type('nunfinished')")
            until(lambda: estimate_nm() == pytest.approx(session.last_pulse.other[0], rel=0.2))

        with meanwhile(user, session):
            session.run()
    assert session.summary["ended"] == "the test is over"
    events = events_in(out)
    assert [e["text"] for e in events if e["kind"] == "note"] == ["knee at 90", "Marker 1", "unfinished"]
    changes = [(e["channel"], e["m_window_ms"]) for e in events if "m_window_ms" in e]
    assert changes == [(1, pytest.approx([0, 12], abs=0.25)), (1, None)]
    live, again = table_in(out), rtemg.analyze(out / "recording.xdf").pulses
    for name in ("m_to_ms", "amplitude_mv", "fatigue"):
        np.testing.assert_allclose(live[name], np.ravel([getattr(pulse, name) for pulse in again]), rtol=1e-5)


def test_the_recruitment_curve_grows_as_that_of_the_report(open_bench):
    bench, recruitment = open_bench(), Recruitment()
    bench.do("window.resize(900, 520)")
    for count, (current_ma, size_mv) in enumerate(((5, 0.1), (10, 0.2), (15, 2), (20, 4), (25, 4.1)), 1):
        pulse = made_pulse(count, [0], amplitude_mv=size_mv, h_amplitude_mv=size_mv / 4)
        recruitment.add(pulse := dataclasses.replace(pulse, current_ma=current_ma))
        bench.monitor.publish(quiet_step(pulse.sample, 1, [pulse]))
        until(lambda size_mv=size_mv: bench.do("user.readings()")["Amplitude"] == f"{size_mv:g} mV")
        shown = bench.do("user.plots()").get("Recruitment, mV by mA")
        if found := recruitment.curve(0):
            assert (shown[1], shown[3]) == (found[0].m_mv.tolist(), found[0].h_mv.tolist())
        else:
            assert shown is None
    assert len(shown[1]) == 5
    assert bench.do("user.clipped()") == []


@pytest.mark.parametrize("action", ["window.close()", "1 / 0", "__import__('os')._exit(9)"])
def test_a_window_that_closes_or_crashes_is_reported_once(open_bench, action):
    bench = open_bench()
    bench.start(action)
    assert bench.next_call() == "closed"
    bench.monitor.publish(level_step(0, 1))
    bench.monitor.close()
    assert bench.calls.empty()


@posix
def test_a_frozen_window_holds_up_neither_the_run_nor_its_end(open_bench):
    bench = open_bench()
    pid = bench.do("__import__('os').getpid()")

    def freeze_and_flood(start):
        os.kill(pid, signal.SIGSTOP)
        arrays = []
        for at in range(start, start + 1_000_000, 100):
            step = level_step(at, 1, length=100)
            arrays.append(weakref.ref(step.chunk.emg_mv))
            bench.monitor.publish(step)
        return sum(array() is not None for array in arrays)

    assert freeze_and_flood(0) <= link.QUEUE_STEPS + link.BATCH_STEPS + 1
    os.kill(pid, signal.SIGCONT)
    until(lambda: bench.do("window.history.samples") == 1_000_000)

    freeze_and_flood(1_000_000)
    time.sleep(5 * link.SEND_EVERY_S)  # lets the sender run into the full pipe, the hard case for `close`
    bench.monitor.close()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
    assert bench.calls.empty()


def test_dropped_signal_shows_as_a_hole_and_old_signal_is_forgotten():
    history = History(INFO)
    first = messages.join([level_step(0, 1, 100)], INFO)
    history.add(first)
    first = weakref.ref(first.raw_mv)
    history.add(messages.join([level_step(300, 2, 50), level_step(350, 3, 50)], INFO))
    expected = np.repeat([1, 1, np.nan, np.nan, np.nan, np.nan, 2, 3], 50)
    np.testing.assert_array_equal(history.trace(0, 0.04).raw_mv, expected)
    history.add(messages.join([level_step(100_000, 4)], INFO))
    assert first() is None


def history_of(scenario, duration_s=2):
    run = hil_sim.simulate(scenario, duration_s)
    info, _, steps = process(run.emg_mv, run.trigger, rate_hz=scenario.sample_rate_hz, chunk=400)
    history = History(info)
    for step in steps[:-1]:
        history.add(messages.join([step], info))
    return run, history


@pytest.mark.parametrize(
    ("gain", "bits", "known"), [(50, 16, False), (50, 10, False), (700, 16, True), (700, 10, True)]
)
def test_the_headroom_is_exact_once_the_artifact_has_met_the_rail_and_else_a_lower_bound(gain, bits, known):
    amplifier = hil_sim.Amplifier(gain=gain, bits=bits)
    run, history = history_of(hil_sim.Scenario(20_000, amplifier=amplifier))
    response = history.responses.kept[0][-2]
    np.testing.assert_allclose(response.raw_mv, run.emg_mv[response.start : response.stop], rtol=1e-6)
    headroom = history.rails.headroom(response, 0)
    true = amplifier.range_mv / abs(run.m_wave_mv[response.start : response.stop]).max()
    assert headroom.known == known
    assert headroom.factor == pytest.approx(true, rel=0.05) if known else 1 < headroom.factor < true


def test_a_clipped_wave_has_no_headroom_and_the_noise_shows_before_any_stimulus():
    _, history = history_of(hil_sim.Scenario(5_000, amplifier=hil_sim.Amplifier(gain=2000)))
    assert history.rails.headroom(history.responses.kept[0][-1], 0) == (1, True)
    _, history = history_of(hil_sim.Scenario(5_000, train=None, background=hil_sim.Background(noise_mv=0.03)))
    assert history.noise_mv(0) == pytest.approx(0.03, rel=0.1)


@posix
def test_a_script_needs_no_main_guard_and_its_death_ends_the_window(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\n"
        "from rtemg.core.stream import StreamInfo\n"
        "from rtemg.view.monitor import Monitor\n"
        "import rtemg.view.monitor.link as link, functools\n"
        "print('started', flush=True)\n"
        "# The window inherits a copy of this script's output, which so stays open as long as it lives.\n"
        "link.subprocess.Popen = functools.partial(link.subprocess.Popen, pass_fds=[os.dup(1)])\n"
        f"Monitor({INFO!r}, on_stop=print, on_reference=print, on_closed=print)\n"
        "os.kill(os.getpid(), 9)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, timeout=TIMEOUT_S)
    assert (done.returncode, done.stdout, done.stderr) == (-9, b"started\n", b"")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyqtgraph", None)
    with pytest.raises(InputError, match=r"needs pyqtgraph.*\[gui\]"):
        check_monitor()


@linux
def test_a_missing_display_is_named(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="needs a display"):
        check_monitor()


@linux
def test_a_window_that_cannot_open_gives_qts_reason(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # Qt aborts, which may leave a core file
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-screen")
    calls = []
    with pytest.raises(InputError, match=r"could not open.*no-such-screen"):
        Monitor(INFO, on_stop=print, on_reference=print, on_closed=lambda: calls.append("closed"))
    assert calls == []
