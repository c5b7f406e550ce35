"""A live run: the one place that joins a source, the engine and its outputs."""

import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtemg._advice import Advice
from rtemg._background import MAX_WAITING_PULSES, RUN_FILES, PulseQueue, RunFolder, Tallied
from rtemg._setup import Stimulator, checked_settings, load_kernels
from rtemg._timing import Durations, responsive, stopping_on_signals
from rtemg.config import Config
from rtemg.control import CallbackFeedback, Controller, State
from rtemg.control.relay import Relay
from rtemg.control.supervisor import LATCHED
from rtemg.errors import InputError, RunError
from rtemg.files import refuse_existing
from rtemg.results import Pulse
from rtemg.sources import ReplaySource, Source
from rtemg.stream import Chunk, Health, Note, Sink, Step, StreamInfo

if TYPE_CHECKING:
    from rtemg.engine import Engine
    from rtemg.view.monitor import Monitor

__all__ = ["Session", "Stimulator"]

# How often `health` and the monitor's figures are renewed.
HEALTH_S = 0.2
# A chunk this long means that we are behind, and makes it worth asking the source by how much.
BEHIND_S = 0.005
# A run that has not worked off its first backlog by then is too slow, and its figures should show it.
CATCH_UP_S = 2.0
# A replay as long as the run can fall short by a partial first line or frame, which is no failure.
NEARLY_DONE_S = 0.05
# Enough for a report's head. The log has them all.
MAX_WARNINGS = 20
MONITOR_CLOSED = "the monitor was closed"


class Session:
    """A live run. Call `run`, or loop over it to get the pulses as they come. It can be used once.

    Args:
        out: Folder for the results, the recording and the log. By default nothing is written.
        duration_s: Of signal. By default it runs until `stop`, Ctrl-C or the end of a replay.
        on_pulse: Called with each pulse and its age in ms, on a thread of its own.
        on_note: Called with each warning, loss, command and change of state, on another.
        outputs: Each is called with the source's `StreamInfo` and gives a sink, as `LslFeedback` does.
            Sinks run on the engine's thread, so they must never wait.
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
        gui: bool = False,
        overwrite: bool = False,
        **settings: Any,
    ) -> None:
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"the duration is {duration_s!r}; give a positive number of seconds")
        self._arming = stimulator is not None and bool(stimulator.arm)
        if self._arming and isinstance(source, ReplaySource):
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
        self._controller: Controller | None = None
        self._monitor: Monitor | None = None
        self._keeper: RunFolder | Tallied | None = None
        self._notes: Relay[Note] | None = None
        self._early_notes: list[Note] = []
        self._noting = threading.RLock()
        self._feedback: list[Sink] = []
        self._warnings: list[str] = []
        self._latency, self._pulse_latency, self._backlog = Durations(), Durations(), Durations()
        self._ending = self._failure = ""
        self._started = self._new_reference = self._unwatched = False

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
            self._prepare(stack)
            stack.enter_context(stopping_on_signals(self.stop, self._arming))
            engine = self._open(stack)
            try:
                with responsive():
                    self._loop(engine)
            except BaseException as error:
                self._fail(_in_words(error))
                raise
            finally:
                self._finish(engine)
        if self._failure:
            raise RunError(self._failure)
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
                pulses.queue.put(None)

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
        self._ending = self._ending or reason
        if self._controller is not None:
            self._controller.stop(reason)

    def take_reference(self) -> None:
        """Measure fatigue against the next steady waves, from any thread."""
        self._new_reference = True

    def warn(self, text: str) -> None:
        """Add a warning to the log, the summary and the report, from any thread."""
        self._note(Note("warning", text, {}))

    def _prepare(self, stack: ExitStack) -> None:
        """All that can be done or refused before a port is opened."""
        if self._on_note is not None:
            self._notes = Relay("rtemg-notes", self._on_note, MAX_WAITING_PULSES, self._callback_failed)
            stack.callback(self._notes.close)
        if self._out is not None:
            refuse_existing(self._out, RUN_FILES, self._overwrite)
        if self._gui:
            from rtemg.view.monitor import check_monitor

            check_monitor()
        stack.callback(self._source.close)
        self._source.prepare()
        load_kernels(self._settings, self._note)

    def _open(self, stack: ExitStack) -> "Engine":
        """The files come last, so that a run which cannot start leaves none and replaces none."""
        from rtemg.engine import Engine

        source = self._source
        source.on_note, source.cancelled = self._note, lambda: bool(self._ending)
        info = source.open()
        config = Config(info.sample_rate_hz, len(info.labels), **self._settings)
        engine = Engine(config)
        if self._on_pulse is not None:
            on_pulse = self._on_pulse
            self._outputs.append(lambda info: CallbackFeedback(info, on_pulse, self._fail))
        for output in self._outputs:
            self._feedback.append(output(info))
            stack.callback(self._feedback[-1].close)
        if self._gui:
            from rtemg.view.monitor import Monitor

            self._monitor = Monitor(
                info, on_stop=self._stop_pressed, on_reference=self.take_reference, on_closed=self._closed
            )
            stack.callback(self._monitor.close)
        if self._stimulator is not None:
            self._controller = self._stimulator.connect(source, self._note)
            stack.callback(self._controller.close)
            if self._unwatched:  # connecting can take seconds
                self._fault(MONITOR_CLOSED)
        keeper = (
            Tallied(info, config)
            if self._out is None
            else RunFolder(self._out, info, config, self._overwrite, self._fail)
        )
        with self._noting:
            self._keeper, self.info = keeper, info
            for note in self._early_notes:
                keeper.note(note)
        return engine

    def _loop(self, engine: "Engine") -> None:
        source, rate_hz = self._source, self._source.info.sample_rate_hz
        end = math.inf if self._duration_s is None else round(self._duration_s * rate_hz)
        first = [*self._feedback, *filter(None, [self._controller])]
        later = [sink for sink in (self._keeper, self._monitor) if sink is not None]
        health_s, catch_up_s = 0.0, time.monotonic() + CATCH_UP_S
        advice = Advice(engine, self._note)
        while not self._ending:
            chunk = source.read()
            if chunk is not None:
                step = engine.step(self._trimmed(chunk, end))
                for sink in first:
                    sink.publish(step)
                now_s = time.monotonic()
                # What piled up while the outputs were opened says nothing about the run.
                if now_s < catch_up_s and not source.backlog_s():
                    catch_up_s = now_s
                elif now_s > catch_up_s and not source.filling_gap:
                    self._measure(step, now_s - chunk.received_s, len(chunk.emg_mv) / rate_hz)
                for sink in later:
                    sink.publish(step)
                self._count(step)
                advice.check(self.samples / rate_hz)
                if not step.start and self.samples:
                    self._announce()
                if self.samples >= end:
                    self.stop("the duration is reached")
            elif source.ended:
                self.stop("the source has ended")
            elif not source.link.connected and self.samples + source.silent_s * rate_hz >= end:
                self._end_short(self.samples / rate_hz, (end - self.samples) / rate_hz)
            if time.monotonic() >= health_s:
                health_s = time.monotonic() + HEALTH_S
                self._renew_health(engine)

    def _end_short(self, done_s: float, missing_s: float) -> None:
        text = f"{self._source.info.name} was lost after {done_s:.1f} s, {missing_s:.3g} s before the end"
        if missing_s > NEARLY_DONE_S:
            raise RunError(f"{text}, and was not back in time")
        self.warn(f"{text}.")
        self.stop("the source has ended")

    def _trimmed(self, chunk: Chunk, end: float) -> Chunk:
        if self._new_reference:
            self._new_reference = False
            self._note(Note("state", "A new reference wave is taken.", {"new_reference": True}))
            chunk = chunk._replace(new_reference=True)
        if self.samples + len(chunk.emg_mv) <= end:
            return chunk
        count = int(end) - self.samples
        return chunk._replace(
            emg_mv=chunk.emg_mv[:count],
            trigger=None if chunk.trigger is None else chunk.trigger[:count],
            stimuli=tuple(stimulus for stimulus in chunk.stimuli if stimulus.sample < end),
            stamp_s=chunk.stamp_s - (len(chunk.emg_mv) - count) / self._source.info.sample_rate_hz,
        )

    def _measure(self, step: Step, latency_s: float, chunk_s: float) -> None:
        self._latency.add(latency_s)
        self._backlog.add(chunk_s + self._source.backlog_s() if chunk_s > BEHIND_S else chunk_s)
        if step.output.pulses:
            self._pulse_latency.add(latency_s)

    def _count(self, step: Step) -> None:
        self.samples = step.start + len(step.chunk.emg_mv)
        if step.output.pulses:
            self.last_pulse = step.output.pulses[-1]

    def _announce(self) -> None:
        info = self._source.info
        channels = ", ".join(info.labels) if len(info.labels) <= 8 else f"{len(info.labels)} channels"
        text = f"Reading {channels} at {info.sample_rate_hz:g} Hz from {info.name}."
        self._note(Note("link", text, {"connected": True}))

    def _renew_health(self, engine: "Engine") -> None:
        link, controller = self._source.link, self._controller
        self.health = Health(
            *(link.connected, link.rate_hz, link.gaps, link.lost_samples, link.bad_frames),
            latency_ms=self._latency.recent_ms(),
            backlog_ms=self._backlog.recent_ms(),
            state="" if controller is None else str(controller.state),
            current_ma=math.nan if controller is None else controller.current_ma,
        )
        if self._monitor is not None:
            self._monitor.health(self.health)
            self._monitor.reference(engine.reference_mv)

    def _finish(self, engine: "Engine") -> None:
        controller, keeper, link = self._controller, self._keeper, self._source.link
        assert keeper is not None
        if controller is not None:
            controller.close()
            if controller.state is State.FAULT:
                self._failure = self._failure or f"stimulation was stopped: {controller.reason}"
        try:
            step = engine.last_step()
            keeper.publish(step)
            self._count(step)
            self._renew_health(engine)
            for sink in self._feedback:
                sink.publish(step)
                sink.close()
        except Exception as error:  # the results so far are still worth writing
            self._fail(_in_words(error))
        finally:
            self._source.close()
            if dropped := sum(getattr(sink, "dropped", 0) for sink in self._feedback):
                self.warn(f"{dropped} feedback messages were dropped, as their reader was slow or gone.")
            self._note(Note("state", f"The run has ended: {self._ending}.", {"ended": True}))
            keeper.close()
        extra = {
            "ended": self._ending,
            "error": self._failure or None,
            "bad_frames": link.bad_frames,
            "link": dataclasses.asdict(link),
            "latency_ms": self._latency.percentiles_ms(),
            "pulse_latency_ms": self._pulse_latency.percentiles_ms(),
            "backlog_ms": self._backlog.percentiles_ms(),
            "dropped_feedback": dropped,
            "stimulator": self._stimulator and controller and self._stimulator.describe(controller),
            "warnings": [f"The run failed: {self._failure}."] * bool(self._failure) + self._warnings,
        }
        try:
            self.summary = keeper.finish(engine, extra)
        except RunError as error:
            self._failure = self._failure or str(error)

    def _note(self, note: Note) -> None:
        if note.values.get("connected") is False or note.values.get("restarted"):
            self._fault(note.text)
        note = note._replace(values={"sample": self.samples, **note.values})
        with self._noting:
            if note.kind == "warning" and len(self._warnings) < MAX_WARNINGS:
                self._warnings.append(note.text)
            if self._keeper is None:
                self._early_notes.append(note)
            else:
                self._keeper.note(note)
        if self._notes is not None:
            self._notes.put(note)

    def _armed(self) -> Controller | None:
        controller = self._controller
        return None if controller is None or controller.state in (State.DISARMED, *LATCHED) else controller

    def _fault(self, reason: str) -> None:
        if controller := self._armed():
            controller.fault(reason)

    def _fail(self, message: str) -> None:
        self._fault(message)
        self._failure = self._failure or message
        self.stop(message)

    def _callback_failed(self, error: BaseException) -> None:
        self._fail(f"on_note raised {error!r}")

    def _stop_pressed(self) -> None:
        # A second press must not end the recording of a run whose stimulation the first has stopped.
        if self._controller is None:
            self.stop("STOP was pressed")
        else:
            self._controller.stop("STOP was pressed")

    def _closed(self) -> None:
        self._unwatched = True
        self._fault(MONITOR_CLOSED)
        self.warn("The monitor was closed; the run goes on.")


def _in_words(error: BaseException) -> str:
    return str(error) if isinstance(error, RunError) else f"the program raised {error!r}"
