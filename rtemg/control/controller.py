"""Runs the closed loop and a driver beside the engine, in real time."""

import atexit
import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable

from rtemg.control.drivers.base import Driver, Interrupted
from rtemg.control.drivers.native import WATCHDOG_MS
from rtemg.control.feedback.clock import StampClock
from rtemg.control.loop import POLICY_TICK_S, Loop, in_words
from rtemg.control.output import DrivenOutput, OutputStatus
from rtemg.control.plan import EachLimits, Policies, Stimulations, plans_of
from rtemg.control.relay import Relay
from rtemg.control.safety.hand import Action
from rtemg.control.safety.states import IN_LOOP, LATCHED, State
from rtemg.core.clock import monotonic
from rtemg.core.errors import InputError
from rtemg.core.results import Pulse
from rtemg.core.stream import Chunk, Note, Step, StreamInfo

# Well inside every device's watchdog time. It is also how soon a P24's electrode error is learnt.
KEEP_ALIVE_S = 0.1
# A policy that falls behind by more pulses than this would steer by old waves, which is a fault.
MAX_POLICY_LAG_PULSES = 50
# Minutes of notes at the usual pace.
MAX_QUEUED_NOTES = 10_000
# The shortest watchdog time of any device. A shorter sleep cannot have stopped it.
SLEPT_S = WATCHDOG_MS / 1000


class Controller:
    """Closes the loop. It is a sink: give it every step of the engine, and close it at the end.

    The policies, the device and the log each have a thread, so none can delay the engine, and neither a
    policy nor a log that hangs can delay Stop.

    Args:
        driver: From `open_stimulator`. The controller closes it, also if it refuses the settings.
        stimulation: One output's set train, or a list with one for each output.
        limits, policy: For every output, or a list of the same length. The policy is `Constant` by default.
        arm: Without it nothing but Stop is ever sent.
        on_note: Told of every command, change of state and warning, in order, on the log's thread.

    Raises:
        InputError: A set train is past a limit or outside the device's range.
    """

    def __init__(
        self,
        driver: Driver,
        info: StreamInfo,
        stimulation: Stimulations,
        limits: EachLimits,
        policy: Policies = None,
        *,
        arm: bool = False,
        on_note: Callable[[Note], None] = lambda note: None,
    ) -> None:
        self._driver, self._stamps = driver, StampClock()
        # Held only while the loop computes. Re-entrant, as a signal handler may call `stop`.
        self._lock = threading.RLock()
        self._pulses: queue.SimpleQueue[tuple[DrivenOutput, Pulse]] = queue.SimpleQueue()
        self._boot_unix_s = math.inf
        self._notes = Relay(
            "rtemg-log", on_note, MAX_QUEUED_NOTES, lambda error: self._failed("the log", error)
        )
        try:
            if not isinstance(arm, bool):
                raise InputError(f"arm is {arm!r}; give True or False")
            with self._lock:
                plans = plans_of(stimulation, limits, policy, info.labels)
                self._loop = Loop(plans, info, driver, monotonic, self._notes.put)
                self._gate = self._loop.gate
                if arm:
                    self._gate.arm()
        except BaseException:
            driver.close()
            self._notes.close()
            raise
        self._device_thread = threading.Thread(target=self._run_device, name="rtemg-stimulator", daemon=True)
        self._device_thread.start()
        threading.Thread(target=self._run_policies, name="rtemg-policy", daemon=True).start()
        atexit.register(self.close)  # for a program that ends without closing it

    @property
    def state(self) -> State:
        """With several outputs: a fault if there is one, else that of the most active."""
        return self._gate.state

    @property
    def reason(self) -> str:
        """Why it is in that state."""
        return self._gate.reason

    @property
    def current_ma(self) -> float:
        """The current last commanded; with several outputs, the greatest."""
        return max(output.sent.current_ma for output in self._loop.outputs)

    @property
    def output_status(self) -> tuple[OutputStatus, ...]:
        """Where each output stands."""
        with self._lock:
            return self._loop.status()

    @property
    def finished(self) -> bool:
        """Every output has given its last burst, or its policy is done."""
        return self._loop.finished

    def describe(self) -> list[dict[str, object]]:
        """Each output's settings and outcome, for summary.json."""
        with self._lock:
            return [output.describe() for output in self._loop.outputs]

    def adjust(self, action: Action, output: int | None = None) -> bool:
        """As `Session.adjust`."""
        with self._lock:
            return self._loop.adjust(action, output)

    def step(self, engine_step: Callable[[Chunk], Step], chunk: Chunk) -> Step:
        """Call `Engine.step` with the commanded dose, and mark each pulse with its output and muscle."""
        step = engine_step(self._loop.dosed(chunk))
        if not step.output.pulses:
            return step
        with self._lock:
            return self._loop.labelled(step)

    def publish(self, step: Step) -> None:
        taken_s = self._stamps.taken_s(step.chunk)
        with self._lock:
            for item in self._loop.take(step, taken_s):
                self._pulses.put(item)

    def stop(self, reason: str) -> None:
        """End stimulation for good. Any thread may call this; it does not wait for the device."""
        with self._lock:
            self._gate.stop(reason)

    def fault(self, reason: str) -> None:
        """As `stop`, for something that went wrong."""
        with self._lock:
            self._gate.fault(reason)

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until stimulation has ended for good and the device has been told. False on time-out."""
        self._device_thread.join(timeout_s)
        return not self._device_thread.is_alive()

    def close(self) -> None:
        """Stop, and wait for the device to confirm it. If it does not, `state` becomes a fault."""
        self.stop("the run has ended")
        self.wait()
        self._notes.close()
        atexit.unregister(self.close)

    def __enter__(self) -> "Controller":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):
            self._failed("the program", error)
        self.close()

    def _failed(self, part: str, error: BaseException) -> None:
        with self._lock:
            self._gate.fault(in_words(part, error))

    def _run_policies(self) -> None:
        outputs = self._loop.outputs
        asked_s = dict.fromkeys(outputs, monotonic())
        try:
            while self.state not in LATCHED:
                output, pulse = min(outputs, key=asked_s.__getitem__), None
                if (wait_s := asked_s[output] + POLICY_TICK_S - monotonic()) > 0 or not self._pulses.empty():
                    with contextlib.suppress(queue.Empty):
                        output, pulse = self._pulses.get(timeout=max(wait_s, 0))
                if self._pulses.qsize() > MAX_POLICY_LAG_PULSES * len(outputs):
                    self.fault("the policy cannot keep up with the pulses")
                if output.supervisor.state in IN_LOOP:
                    self._ask(output, pulse)
                asked_s[output] = monotonic()
        except BaseException as error:
            self._failed("the policy", error)

    def _ask(self, output: DrivenOutput, pulse: Pulse | None) -> None:
        with self._lock:
            situation = output.situation(self._gate.time_s, pulse)
        try:
            answer = output.policy(situation)
            with self._lock:
                output.obey(answer)
        except BaseException as error:
            with self._lock:
                output.supervisor.fault(in_words("the policy", error))

    def _run_device(self) -> None:
        try:
            self._drive()
        except BaseException as error:
            self._failed("the stimulator's driver", error)
        try:
            with self._lock:
                self._loop.command_stop()
            self._driver.stop()
        except Exception as error:
            text = f"Stop was not confirmed ({error}); use the stimulator's own stop"
            self._loop.note(Note("warning", text, {}))
            self.fault(text)
        finally:
            self._driver.close()

    def _drive(self) -> None:
        loop, kept_s, kept_steps = self._loop, monotonic(), 0
        while True:
            with self._lock:
                self._check_awake()
                if self._notes.dropped:
                    self.fault("the log cannot keep up")
                trains, singles = loop.update()
                if self.state in LATCHED:
                    return
            with contextlib.suppress(Interrupted):
                if trains is not None:
                    self._driver.stimulate_outputs(trains, self._must_stop)
                for channel, (dose, doublet_ms) in singles:
                    self._driver.give_single(channel, dose, doublet_ms, self._must_stop)
                # While current flows, only the engine's progress may feed the device's watchdog.
                may_feed = self._gate.fresh_steps > kept_steps or not self.current_ma
                if may_feed and monotonic() - kept_s >= KEEP_ALIVE_S:
                    kept_s, kept_steps = monotonic(), self._gate.fresh_steps
                    self._driver.keep_alive(self._must_stop)
            self._driver.listen()

    def _must_stop(self) -> bool:
        """Asked while the driver waits for an answer, so that Stop never queues behind another command."""
        with self._lock:
            self._check_awake()
            self._gate.check()
            return self.state in LATCHED

    def _check_awake(self) -> None:
        """The monotonic clock, and with it every deadline, may stand still while the computer sleeps."""
        # Read on both sides, so that a delay between two reads never looks like a jump.
        before_s, unix_s, after_s = monotonic(), time.time(), monotonic()
        if unix_s - after_s - self._boot_unix_s > SLEPT_S and self.state in IN_LOOP:
            self.fault("the computer has slept, or its clock was set forward")
        self._boot_unix_s = unix_s - before_s
