"""The life of a run: it opens its parts, steps the engine, and ends in order whatever happens."""

import dataclasses
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtemg.control import CallbackFeedback, OutputStatus, State
from rtemg.control.safety.hand import Action
from rtemg.core.clock import monotonic
from rtemg.core.config import Config, Window
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Pulse
from rtemg.core.stream import Health, Note, Sink, Step, StreamInfo
from rtemg.core.windows import GivenWindows, Windows, channel_windows
from rtemg.findings.other_channels import OtherChannels
from rtemg.session.advice import Advice
from rtemg.session.feedback import Feedback, PulseQueue
from rtemg.session.folder import RUN_FILES, RunFolder, Tallied
from rtemg.session.intake import Intake
from rtemg.session.latency import Meter
from rtemg.session.notebook import Notebook, one_line
from rtemg.session.notes import Log
from rtemg.session.preparation import checked_settings, load_kernels, require_source
from rtemg.session.process import responsive, stopping_on_signals
from rtemg.session.requests import Requests
from rtemg.session.stimulator import Stimulator
from rtemg.session.stopping import Stopping
from rtemg.sources import Source
from rtemg.store.reference import Reference, unmatched
from rtemg.store.writing import refuse_existing

if TYPE_CHECKING:
    from rtemg.engine import Engine
    from rtemg.view.monitor import Monitor

# How often `health` and the monitor's figures are renewed.
HEALTH_S = 0.2


class Session:
    """A live run. Call `run`, or loop over it to get the pulses as they come. It can be used once.

    Args:
        out: Folder for the results, the recording and the log. By default nothing is written.
        duration_s: Of signal. By default it runs until `stop`, Ctrl-C or the end of a replay.
        on_pulse: Called with each pulse and its age in ms, on a thread of its own.
        on_note: Called with each warning, loss, command, change of state and note, on another.
        outputs: Each is called with the source's `StreamInfo` and gives a sink, as `LslFeedback` does.
            Sinks run on the engine's thread, so they must never wait.
        reference: The folder of an earlier run, against whose waves fatigue is measured.
        windows: Those of single channels, by label or index, as in `{"soleus": {"m_window_ms": (4, 18)}}`.
        gui: Open the live monitor.
        settings: The keywords of `Config`. The rate and the channel count come from the source.

    Attributes:
        info: The source's description, once it is open.
        samples, last_pulse, health: How far it has come and how it is doing, for any thread to read.
        summary: What summary.json holds, once the run has ended, also if it failed.
    """

    def __init__(
        self,
        source: Source,
        out: str | os.PathLike[str] | None = None,
        *,
        duration_s: float | None = None,
        on_pulse: Callable[[Pulse, float], object] | None = None,
        on_note: Callable[[Note], object] | None = None,
        outputs: Sequence[Callable[[StreamInfo], Sink]] = (),
        stimulator: Stimulator | None = None,
        reference: str | os.PathLike[str] | None = None,
        windows: Windows | None = None,
        gui: bool = False,
        overwrite: bool = False,
        **settings: Any,
    ) -> None:
        require_source(source)
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"the duration is {duration_s!r}; give a positive number of seconds")
        self._arming = stimulator is not None and bool(stimulator.arm)
        if self._arming and not source.live:
            raise InputError("a stored recording cannot steer current; use a live source, or do not arm")
        self.info: StreamInfo | None = None
        self.samples = 0
        self.last_pulse: Pulse | None = None
        self.health = Health()
        self.summary: dict[str, Any] = {}
        self._source, self._out, self._duration_s = source, None if out is None else Path(out), duration_s
        self._on_pulse, self._on_note, self._outputs = on_pulse, on_note, list(outputs)
        self._stimulator, self._gui, self._overwrite = stimulator, gui, overwrite
        self._settings = checked_settings(settings)
        self._reference = None if reference is None else Reference(reference)
        self._own_windows, self._requests, self._stopping = windows, Requests(self._note), Stopping()
        self._monitor: Monitor | None = None
        self._feedback = Feedback(patient=lambda: not (source.live or self._stopping.cut_short))
        self._log, self._started = Log(), False
        self._notebook = Notebook(lambda: self.samples, self._note)

    def run(self) -> dict[str, Any]:
        """Run to the end, and return the summary. Ctrl-C and SIGTERM end it as `stop` does.

        Raises:
            InputError: It could not start.
            RunError: The source stayed away, the disk failed or stimulation ended in a fault. The results
                so far have been written.
        """
        if self._started:
            raise InputError("a Session runs once; make a new one")
        self._started = True
        with ExitStack() as stack:
            stack.callback(self._notebook.close)  # also if the run cannot start
            self._prepare(stack)
            stack.enter_context(stopping_on_signals(self.stop, self._arming))
            engine = self._open(stack)
            keeper, meter = self._open_files(engine.config), Meter(self._source)
            try:
                with responsive():
                    self._loop(engine, keeper, meter)
            except BaseException as error:
                self._stopping.fail(_in_words(error))
                raise
            finally:
                self._finish(engine, keeper, meter)
        if self._stopping.failure:
            raise RunError(self._stopping.failure)
        return self.summary

    def __iter__(self) -> Iterator[Pulse]:
        """Run on another thread, so that the loop's body never delays it. Leaving the loop ends the run."""
        pulses = PulseQueue()
        self._outputs.append(lambda info: pulses)
        failures: list[BaseException] = []

        def work() -> None:
            try:
                self.run()
            except BaseException as error:
                failures.append(error)
            finally:
                pulses.end()

        thread = threading.Thread(target=work, name="rtemg-session", daemon=True)
        with stopping_on_signals(self.stop, self._arming):
            thread.start()
            try:
                yield from pulses
            finally:
                self.stop("the program left its loop")
                thread.join()
        if failures:
            raise failures[0]

    def stop(self, reason: str = "the program asked for it") -> None:
        """Stop stimulation, then end the run. Any thread may call this; it does not wait."""
        self._stopping.stop(reason)

    @property
    def output_status(self) -> tuple[OutputStatus, ...]:
        """Where each of the stimulator's outputs stands, for any thread. Empty until it is connected."""
        return controller.output_status if (controller := self._stopping.controller) else ()

    def adjust(self, action: Action, output: int | None = None) -> bool:
        """Change a dose by hand, from any thread. It returns whether anything was changed.

        A step up is refused at the limits, and until the dose before it has been given. Nothing undoes a
        stop or a fault.

        Args:
            action: "up" or "down" by one small step, "pause" or "resume".
            output: Its number on the stimulator. By default all; "up" then needs there to be only one.
        """
        if self._stimulator is None:
            raise InputError("this Session has no stimulator to adjust")
        controller = self._stopping.controller
        return controller is not None and controller.adjust(action, output)

    def take_reference(self) -> None:
        """Measure fatigue against the next steady waves, from any thread."""
        self._requests.new_reference = True

    def set_windows(self, channel: str | int, m_window_ms: Window = None, h_window_ms: Window = None) -> None:
        """Measure a channel within these windows from now on. Any thread may call this; it does not wait.

        Args:
            channel: Its label, or its index from 0.
            m_window_ms, h_window_ms: (from, to) after the stimulus. None has that window found.

        Raises:
            InputError: The channel or a window is wrong, or the source is not open yet. The run goes on.
        """
        if self.info is None:
            raise InputError("the source is not open yet; give Session(windows=...) to start with windows")
        self._requests.windows.append(channel_windows(self.info, channel, m_window_ms, h_window_ms))

    def note(self, text: str) -> bool:
        """Add a note at the present sample to the log, the recording and the report, from any thread.

        It returns False if the run has ended, so that the note is not kept.

        Raises:
            InputError: There is no text. The run goes on.
        """
        if not isinstance(text, str) or not one_line(text):
            raise InputError(f"the note is {text!r}; give some text, or call mark() for a numbered marker")
        return self._notebook.add(text)

    def mark(self) -> bool:
        """As `note`, with the text "Marker 1", then "Marker 2", and so on."""
        return self._notebook.mark()

    def warn(self, text: str) -> None:
        """Add a warning to the log, the summary and the report, from any thread."""
        self._note(Note("warning", text, {}))

    def _prepare(self, stack: ExitStack) -> None:
        """All that can be done or refused before a port is opened."""
        if self._on_note is not None:
            self._log.tell(self._on_note, self._stopping.fail)
            stack.callback(self._log.close)
        if self._out is not None:
            refuse_existing(self._out, RUN_FILES, self._overwrite)
        if self._gui:
            from rtemg.view.monitor import check_monitor

            check_monitor()
        stack.callback(self._source.close)
        self._source.prepare()
        load_kernels(self._settings, self._note)

    def _open(self, stack: ExitStack) -> "Engine":
        from rtemg.engine import Engine

        source = self._source
        source.on_note, source.on_outage, source.cancelled = (
            self._note,
            self._stopping.fault,
            lambda: bool(self._stopping.reason),
        )
        info = source.open()
        engine = Engine(Config(info.sample_rate_hz, len(info.labels), **self._settings))
        self._others, self._windows = (
            OtherChannels(info),
            GivenWindows(info, engine.config, self._own_windows),
        )
        self._requests.start_from(engine.config)
        if self._reference is not None:
            engine.use_reference(reference_mv := self._reference.waves_mv(info))
            for text in unmatched(info, reference_mv):
                self.warn(text)
        if self._on_pulse is not None:
            on_pulse = self._on_pulse
            self._outputs.append(lambda info: CallbackFeedback(info, on_pulse, self._stopping.fail))
        for output in self._outputs:
            stack.callback(self._feedback.add(output(info)).close)
        if self._gui:
            from rtemg.view.monitor import Monitor

            self._monitor = Monitor(
                info,
                on_adjust=self.adjust,
                on_stop=self._stopping.stop_pressed,
                on_reference=self.take_reference,
                on_closed=self._monitor_closed,
                on_windows=self._window_dragged,
                on_mark=self.mark,
                on_draft=partial(self._notebook.draft, "monitor"),
                on_finish=partial(self._notebook.finish, "monitor"),
                armed=self._arming,
            )
            stack.callback(self._monitor.close)
            for text in self._log.warnings:  # from opening the source
                self._monitor.note(Note("warning", text, {}))
        if self._stimulator is not None:
            controller = self._stimulator.connect(source, self._note)
            stack.callback(controller.close)
            self._stopping.attach(controller)
        return engine

    def _open_files(self, config: Config) -> RunFolder | Tallied:
        """They come last, so that a run which cannot start leaves none and replaces none."""
        info, out = self._source.info, self._out
        keeper = (
            Tallied(info, config)
            if out is None
            else RunFolder(out, info, config, self._overwrite, self._stopping.fail, self._reference)
        )
        self._log.store_in(keeper.note)
        self.info = info
        return keeper

    def _loop(self, engine: "Engine", keeper: Sink, meter: Meter) -> None:
        intake = Intake(self._source, self._duration_s, self._note)
        labels, controller, health_s = self._source.info.labels, self._stopping.controller, 0.0
        advice = Advice(engine, labels, self._note)
        first: list[Sink] = [sink for sink in (self._feedback, controller) if sink is not None]
        later = [sink for sink in (keeper, self._monitor) if sink is not None]
        while not self._stopping.reason:
            if (chunk := intake.read()) is not None:
                chunk = self._requests.added_to(self._windows.added_to(chunk), labels)
                step = engine.step(chunk) if controller is None else controller.step(engine.step, chunk)
                step = self._others.tagged(step)
                for sink in first:
                    sink.publish(step)
                meter.measure(step)
                for sink in later:
                    sink.publish(step)
                self._count(step)
                if step.output.pulses:
                    self._feedback.let_catch_up()
                advice.check(self.samples / engine.config.sample_rate_hz)
            if intake.ended:
                self._stopping.end(intake.ended)
            if monotonic() >= health_s:
                health_s = monotonic() + HEALTH_S
                self._renew_health(engine, meter)
                if controller is not None and controller.finished:
                    self._stopping.end("the protocol is finished")

    def _count(self, step: Step) -> None:
        self.samples = step.start + len(step.chunk.emg_mv)
        if step.output.pulses:
            self.last_pulse = step.output.pulses[-1]

    def _renew_health(self, engine: "Engine", meter: Meter) -> None:
        health, controller = meter.health(), self._stopping.controller
        if controller is not None:
            health = health._replace(state=str(controller.state), current_ma=controller.current_ma)
        self.health = health
        if self._monitor is not None:
            self._monitor.health(health, self.output_status)
            self._monitor.reference(engine.reference_mv)
            self._monitor.windows(self._requests.given)

    def _finish(self, engine: "Engine", keeper: RunFolder | Tallied, meter: Meter) -> None:
        stopping, controller, link = self._stopping, self._stopping.controller, self._source.link
        if controller is not None:
            controller.close()
            if controller.state is State.FAULT:
                stopping.failure = stopping.failure or f"stimulation was stopped: {controller.reason}"
        try:
            step = self._others.tagged(engine.last_step())
            keeper.publish(step)
            self._count(step)
            self._renew_health(engine, meter)
            self._feedback.publish(step)
            self._feedback.let_catch_up()
            self._feedback.close()
        except Exception as error:  # the results so far are still worth writing
            stopping.fail(_in_words(error))
        finally:
            self._source.close()
            self._notebook.close()
            if dropped := self._feedback.dropped:
                self.warn(f"{dropped} feedback messages were dropped, as their reader was slow or gone.")
            self._note(Note("state", f"The run has ended: {stopping.reason}.", {"ended": True}))
            keeper.close()
        extra = {
            "ended": stopping.reason,
            "error": stopping.failure or None,
            "bad_frames": link.bad_frames,
            "link": dataclasses.asdict(link),
            **meter.summary(),
            "dropped_feedback": dropped,
            "stimulator": self._stimulator and controller and self._stimulator.describe(controller),
            "warnings": [f"The run failed: {stopping.failure}."] * bool(stopping.failure)
            + self._log.warnings,
        }
        try:
            self.summary = keeper.finish(engine, extra)
        except RunError as error:
            stopping.failure = stopping.failure or str(error)

    def _note(self, note: Note) -> None:
        note = note._replace(values={"sample": self.samples, **note.values})
        self._log.add(note)
        if self._monitor is not None:
            self._monitor.note(note)

    def _window_dragged(self, channel: int, m_window_ms: Window, h_window_ms: Window) -> None:
        try:
            self.set_windows(channel, m_window_ms, h_window_ms)
        except InputError as error:
            self.warn(f"The window from the monitor was refused: {error}.")

    def _monitor_closed(self) -> None:
        self._stopping.monitor_closed()
        self._notebook.finish("monitor")
        self.warn("The monitor was closed; the run goes on.")


def _in_words(error: BaseException) -> str:
    return str(error) if isinstance(error, RunError) else f"the program raised {error!r}"
