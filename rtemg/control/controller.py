"""Runs a policy, the supervisor and a driver beside the engine."""

import atexit
import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable

import numpy as np

from rtemg._clock import monotonic
from rtemg.control.drivers.base import Driver, Interrupted
from rtemg.control.drivers.native import WATCHDOG_MS
from rtemg.control.policies import Constant, Demand, Policy, Situation
from rtemg.control.relay import Relay
from rtemg.control.settings import Dose, Limits, Stimulation
from rtemg.control.supervisor import IN_LOOP, LATCHED, STIMULATING, State, Supervisor
from rtemg.errors import InputError, RunError
from rtemg.results import Flag, Pulse
from rtemg.stream import Note, Step, StreamInfo

# Without pulses the policy is still asked this often, so that it can start and end a rest.
POLICY_TICK_S = 0.02
# Well inside every device's watchdog time. It is also how soon a P24's electrode error is learnt.
KEEP_ALIVE_S = 0.1
# Pulses that a policy may fall behind by. It would be steering by old waves after that.
MAX_POLICY_LAG_PULSES = 50
# Minutes of notes at the usual pace.
MAX_QUEUED_NOTES = 10_000
# The shortest watchdog time of any device. A shorter sleep cannot have stopped it.
SLEPT_S = WATCHDOG_MS / 1000


class Controller:
    """Closes the loop. It is a sink: give it every step of the engine, and close it at the end.

    The policy, the device and the log each have a thread, so none can delay the engine, and neither a policy
    nor a log that hangs can delay Stop.

    Args:
        driver: From `open_stimulator`. The controller closes it, also if it refuses the settings.
        policy: `Constant` by default.
        arm: Without it nothing but Stop is ever sent.
        on_note: Told of every command, change of state and warning, in order, on the log's thread.

    Raises:
        InputError: The set train is past a limit or outside the device's range.
    """

    def __init__(
        self,
        driver: Driver,
        info: StreamInfo,
        stimulation: Stimulation,
        limits: Limits,
        policy: Policy | None = None,
        *,
        arm: bool = False,
        on_note: Callable[[Note], None] = lambda note: None,
    ) -> None:
        self._driver, self._stimulation, self._sample_rate_hz = driver, stimulation, info.sample_rate_hz
        self._policy = Constant() if policy is None else policy
        try:
            _check(info, stimulation, self._policy, arm)
            self._supervisor = Supervisor(
                stimulation,
                limits,
                driver.capabilities,
                clock=monotonic,
                on_note=self._note,
                needs_pulses=getattr(self._policy, "needs_pulses", True),
            )
        except BaseException:
            driver.close()
            raise
        # Held only while the supervisor computes. Re-entrant, as a signal handler may call `stop`.
        self._lock = threading.RLock()
        self._pulses: queue.SimpleQueue[Pulse] = queue.SimpleQueue()
        self._samples = self._fresh_steps = 0
        self._boot_unix_s = math.inf
        self._sent, self._why = self._supervisor.output, ""
        self._notes = Relay(
            "rtemg-log", on_note, MAX_QUEUED_NOTES, lambda error: self._failed("the log", error)
        )
        if arm:
            self._supervisor.arm()
        self._device_thread = threading.Thread(target=self._run_device, name="rtemg-stimulator", daemon=True)
        self._device_thread.start()
        threading.Thread(target=self._run_policy, name="rtemg-policy", daemon=True).start()
        atexit.register(self.close)  # for a program that ends without closing it

    @property
    def state(self) -> State:
        return self._supervisor.state

    @property
    def reason(self) -> str:
        """Why it is in that state."""
        return self._supervisor.reason

    @property
    def current_ma(self) -> float:
        """The current last commanded."""
        return self._sent.current_ma

    def publish(self, step: Step) -> None:
        channel = self._stimulation.emg_channel
        emg_mv = step.chunk.emg_mv
        count = len(emg_mv)
        usable = count > 0 and (
            math.isfinite(emg_mv[-1, channel]) or bool(np.isfinite(emg_mv[:, channel]).any())
        )
        with self._lock:
            self._samples = step.start + count
            self._fresh_steps += usable
            self._supervisor.emg(
                count / self._sample_rate_hz, usable=usable, received_s=step.chunk.received_s
            )
            for pulse in step.output.pulses:
                if int(pulse.flags[channel]) & Flag.OTHER_MUSCLE:  # neither a fault nor a sign of our train
                    continue
                self._supervisor.pulse(seen=_shows(pulse, channel), valid=not pulse.flags[channel])
                if self.state in IN_LOOP:
                    self._pulses.put(pulse)

    def stop(self, reason: str) -> None:
        """End stimulation for good. Any thread may call this; it does not wait for the device."""
        with self._lock:
            self._supervisor.stop(reason)

    def fault(self, reason: str) -> None:
        """As `stop`, for something that went wrong."""
        with self._lock:
            self._supervisor.fault(reason)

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

    def _note(self, note: Note) -> None:
        # The log is written later, so each note carries its own time.
        when = {"sample": self._samples, "monotonic_s": monotonic()}
        self._notes.put(note._replace(values={**note.values, **when}))

    def _failed(self, part: str, error: BaseException) -> None:
        self.fault(f"{part} raised {type(error).__name__}: {error}")

    def _run_policy(self) -> None:
        try:
            while self.state not in LATCHED:
                pulse = None
                with contextlib.suppress(queue.Empty):
                    pulse = self._pulses.get(timeout=POLICY_TICK_S)
                if self._pulses.qsize() > MAX_POLICY_LAG_PULSES:
                    self.fault("the policy cannot keep up with the pulses")
                if self.state in IN_LOOP:
                    self._ask_policy(pulse)
        except BaseException as error:
            self._failed("the policy", error)

    def _ask_policy(self, pulse: Pulse | None) -> None:
        supervisor, device = self._supervisor, self._driver.capabilities
        with self._lock:
            situation = Situation(
                time_s=self._samples / self._sample_rate_hz,
                pulse=pulse,
                channel=self._stimulation.emg_channel,
                set_dose=supervisor.set_dose,
                ceiling=supervisor.ceiling,
                step=Dose(device.current_ma.step, device.width_us.step),
                output=supervisor.output,
                running=supervisor.state is State.RUNNING,
            )
        answer = self._policy(situation)
        current_ma, width_us, why = answer if isinstance(answer, Demand) else Demand(answer)
        asked = Dose(float(current_ma), float(supervisor.set_dose.width_us if width_us is None else width_us))
        with self._lock:
            self._why = why
            supervisor.demand(asked, why)

    def _run_device(self) -> None:
        try:
            self._drive()
        except RunError as error:
            self.fault(str(error))
        except BaseException as error:
            self._failed("the stimulator's driver", error)
        try:
            self._send_stop(self.reason)
        except Exception as error:
            text = f"Stop was not confirmed ({error}); use the stimulator's own stop"
            self._note(Note("warning", text, {}))
            self.fault(text)
        finally:
            self._driver.close()

    def _drive(self) -> None:
        kept_s, kept_steps = monotonic(), 0
        while True:
            with self._lock:
                self._check_awake()
                dose, state, reason = self._supervisor.update(), self.state, self.reason
                why = "ramping" if state is State.RAMPING else self._why or "the policy asks for it"
                if self._notes.dropped:
                    self.fault("the log cannot keep up")
            if state in LATCHED:
                return
            with contextlib.suppress(Interrupted):
                if self._sent.current_ma and not dose.current_ma:
                    self._send_stop(reason)
                elif dose.current_ma and dose != self._sent:
                    self._send_dose(dose, why)
                # While current flows, only the engine's progress may feed the device's watchdog.
                may_feed = self._fresh_steps > kept_steps or not self._sent.current_ma
                if may_feed and monotonic() - kept_s >= KEEP_ALIVE_S:
                    kept_s, kept_steps = monotonic(), self._fresh_steps
                    self._driver.keep_alive(self._must_stop)
            self._driver.listen()

    def _must_stop(self) -> bool:
        """Asked while the driver waits for an answer, so that Stop never queues behind another command."""
        with self._lock:
            self._check_awake()
            self._supervisor.check()
            return self.state in LATCHED or (self._sent.current_ma > 0 and self.state not in STIMULATING)

    def _check_awake(self) -> None:
        """The monotonic clock, and with it every deadline, may stand still while the computer sleeps."""
        # Read on both sides, so that a delay between two reads never looks like a jump.
        before_s, unix_s, after_s = monotonic(), time.time(), monotonic()
        if unix_s - after_s - self._boot_unix_s > SLEPT_S and self.state in IN_LOOP:
            self.fault("the computer has slept, or its clock was set forward")
        self._boot_unix_s = unix_s - before_s

    def _send_dose(self, dose: Dose, why: str) -> None:
        period_ms = self._supervisor.period_ms
        values = {"command": "stimulate", **dose._asdict(), "rate_hz": 1000 / period_ms}
        self._note(Note("command", f"{dose.current_ma:g} mA at {dose.width_us:g} µs: {why}", values))
        self._sent = dose
        self._driver.stimulate(self._stimulation.channel - 1, dose, period_ms, self._must_stop)

    def _send_stop(self, reason: str) -> None:
        self._note(Note("command", f"Stop: {reason}", {"command": "stop", "current_ma": 0.0}))
        self._sent = self._sent._replace(current_ma=0.0)
        self._driver.stop()


def _shows(pulse: Pulse, channel: int) -> bool:
    """`Pulse.seen` is true for an artifact on any channel, even if the watched one's electrode is off."""
    has_wave = not int(pulse.flags[channel]) & (Flag.NO_WAVE | Flag.GAP)
    return bool(pulse.seen and (has_wave or pulse.blanked_ms[channel] > 0))


def _check(info: StreamInfo, stimulation: Stimulation, policy: object, arm: object) -> None:
    if stimulation.emg_channel >= len(info.labels):
        choices = ", ".join(f"{index} ({label})" for index, label in enumerate(info.labels))
        raise InputError(f"emg_channel is {stimulation.emg_channel}; choose from {choices}")
    if isinstance(policy, type) or not callable(policy):
        raise InputError(f"policy is {policy!r}; give a function or an instance such as Hold()")
    if not isinstance(arm, bool):
        raise InputError(f"arm is {arm!r}; give True or False")
