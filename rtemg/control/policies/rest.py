"""The policy that lets a tired muscle rest."""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field

from rtemg.control.policies.base import Demand, Situation, same_run, warning
from rtemg.core import checks
from rtemg.core.errors import InputError

# A muscle that fails its test rests twice as long each time, up to this many times the minimum.
MAX_REST_FACTOR = 8
# The median stretch of this many waves at the set dose must also show recovery. The smoothed `fatigue` still
# includes the ramp, whose small waves are narrow and so look fresh.
RECOVERED_PULSES = 3
# One wave after a pause can move `fatigue` far, so a level must hold for this many.
TIRED_PULSES = 3
# With a background above this share of the wave, `fatigue` can be off by 0.05.
NOISY_SHARE = 0.04
# With a smaller share of valid pulses, `fatigue` trails the muscle too far.
SIGHTED_SHARE = 0.5


@dataclass
class Rest:
    """Pauses at a level of fatigue or of lost amplitude, and goes on only once both have fallen.

    Fatigue cannot be seen without pulses. So after each rest a short test train shows whether the muscle has
    recovered; if not, the next rest is twice as long. Use a new instance for each run.

    Attributes:
        pause_at, resume_at: Levels of `Pulse.fatigue`.
        rest_s: The shortest rest.
        test_s: The longest test, after the ramp. It must be a few times `Config.smoothing_s`.
        blind_s: It also pauses if under half of the pulses were valid in this much stimulation.
        pause_at_loss: A level of `Pulse.amplitude_loss`. It goes on at half of that.
        trouble: A short name and a sentence while it rests for one of the last two, or on noisy waves.
    """

    serves_one_output = True

    pause_at: float = 0.2
    resume_at: float = 0.1
    rest_s: float = 10.0
    test_s: float = 1.5
    blind_s: float = 5.0
    pause_at_loss: float = 0.5
    trouble: tuple[str, str] | None = field(default=None, init=False, repr=False)
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    _until_s: float = field(default=-math.inf, init=False, repr=False)
    _worked_s: float = field(default=0.0, init=False, repr=False)  # at the full dose, since the last rest
    _valid: deque[tuple[float, bool]] = field(default_factory=deque, init=False, repr=False)  # by `_worked_s`
    _last_loss: float = field(default=0.0, init=False, repr=False)
    _least_loss: float = field(default=1.0, init=False, repr=False)
    _tired: int = field(default=0, init=False, repr=False)  # valid pulses in a row at `pause_at`
    _rests: int = field(default=0, init=False, repr=False)  # since the muscle was last seen to be fit
    _stretches: list[float] = field(default_factory=list, init=False, repr=False)  # of this test
    _reason: str = field(default="working until the muscle tires", init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("pause_at", "resume_at", "rest_s", "test_s", "blind_s", "pause_at_loss"):
            checks.positive(name, getattr(self, name))
        if not self.resume_at < self.pause_at < 1:
            raise InputError(
                f"pause_at is {self.pause_at:g} and resume_at is {self.resume_at:g}; "
                "pause_at must lie between resume_at and 1"
            )

    def __call__(self, now: Situation) -> Demand:
        before_s, self._asked_s = self._asked_s, same_run(now, self._asked_s)
        if now.running and now.time_s >= self._until_s:
            self.trouble = None
            self._worked_s += now.time_s - before_s if before_s > -math.inf else 0
            self._judge(now)
        if now.time_s < self._until_s:
            return Demand(0.0, reason=self._reason, note=warning(self.trouble))
        reason = "testing whether the muscle has recovered" if self._rests else self._reason
        return Demand(now.set_dose.current_ma, reason=reason)

    def _judge(self, now: Situation) -> None:
        fatigue, loss = now.figure("fatigue"), self._loss(now.figure("amplitude_loss"))
        is_back = loss <= self.pause_at_loss / 2
        if (
            self._rests
            and fatigue is not None
            and self._recovered(fatigue, now.figure("stretch"))
            and is_back
        ):
            self._rests, self._reason = 0, f"fatigue has fallen to {fatigue:.2f}"
        share = self._valid_share(None if now.pulse is None else fatigue is not None)
        if fatigue is not None:
            self._tired = (self._tired + 1) * (fatigue >= self.pause_at)
        if self._rests:
            if self._worked_s >= self.test_s:
                small = "the M wave has not come back"
                self._pause(now, f"fatigue was not seen to fall to {self.resume_at:g}" if is_back else small)
        elif fatigue is not None and self._tired >= TIRED_PULSES:
            self._pause(now, f"fatigue has reached {fatigue:.2f}")
            if (now.figure("background_rms_mv") or 0) > NOISY_SHARE * (
                now.figure("amplitude_mv") or math.inf
            ):
                self.trouble = (
                    "rest_noisy",
                    "rest may pause early or late, as the wave is small beside the noise",
                )
        elif fatigue is not None and loss >= self.pause_at_loss:
            self._pause(now, f"the M wave has lost {loss:.0%} of its amplitude")
            why = "Transmission may be failing, or an electrode may be loose"
            self.trouble = "rest_loss", f"rest pauses at a fatigue of {fatigue:.2f}: {self._reason}. {why}"
        elif self._worked_s >= self.blind_s and share < SIGHTED_SHARE:
            few = f"only {share:.0%} valid pulses" if share else "no valid pulse"
            self._pause(now, f"blind, with {few} for {self.blind_s:g} s")
            self.trouble = "rest_blind", f"rest cannot see fatigue, and pauses: {self._reason}"

    def _loss(self, loss: float | None) -> float:
        """The latest, within this run. A stored reference may have been taken at a higher dose."""
        if loss is not None:
            self._least_loss = max(min(self._least_loss, loss), 0.0)
            self._last_loss = 1 - (1 - loss) / (1 - self._least_loss)
        return self._last_loss

    def _valid_share(self, valid: bool | None) -> float:
        """Over the last `blind_s` of work. `valid` is None if no pulse has just come."""
        if valid is not None:
            self._valid.append((self._worked_s, valid))
        while self._valid and self._valid[0][0] < self._worked_s - self.blind_s:
            self._valid.popleft()
        return sum(valid for _, valid in self._valid) / max(len(self._valid), 1)

    def _recovered(self, fatigue: float, stretch: float | None) -> bool:
        self._stretches.append(stretch or math.inf)
        if len(self._stretches) < RECOVERED_PULSES:
            return False
        return max(fatigue, 1 - 1 / statistics.median(self._stretches[-RECOVERED_PULSES:])) <= self.resume_at

    def _pause(self, now: Situation, why: str) -> None:
        rest_s = self.rest_s * min(2**self._rests, MAX_REST_FACTOR)
        self._rests, self._worked_s = self._rests + 1, 0.0
        self._stretches.clear()
        self._valid.clear()
        self._until_s, self._reason = now.time_s + rest_s, f"{why}; resting for {rest_s:g} s"
