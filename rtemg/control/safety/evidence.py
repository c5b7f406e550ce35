"""Whether an output's pulses show in the EMG, and whether their waves are valid, often enough."""

import math

# Pulses count as missing after this long or this many periods, which leaves time to lock on to a train.
UNSEEN_S, UNSEEN_PERIODS = 0.5, 4
# Without valid waves for this long, or this many periods, a policy has nothing to steer by: it is blind.
BLIND_S, BLIND_PERIODS = 1.0, 2
# Each good pulse clears this many periods of shortfall. So half must be good, and a stray one is not enough.
VOUCHED_PERIODS = 2
# A valid pulse permits a rise until the next one is this overdue.
VALID_GRACE_S = 0.15


class Shortfall:
    """A leaky bucket of stimulation time without good pulses. A pause neither adds to it nor clears it.

    Attributes:
        missing_s: It stops growing at twice `limit_s`, so that good pulses soon make up for it.
    """

    def __init__(self, period_s: float, limit_s: float) -> None:
        self.missing_s, self.limit_s, self._period_s = 0.0, limit_s, period_s

    @property
    def share(self) -> float:
        """Of the limit, from 0 to 2."""
        return self.missing_s / self.limit_s

    def add(self, duration_s: float) -> None:
        self.missing_s = min(self.missing_s + duration_s, 2 * self.limit_s)

    def credit(self) -> None:
        self.missing_s = max(self.missing_s - VOUCHED_PERIODS * self._period_s, 0.0)


class Evidence:
    """Compares the pulses that were commanded with those that the engine reports.

    Attributes:
        unseen, invalid: The shortfall of pulses that show in the EMG, and that of valid waves.
        blind: Too few waves are valid to steer by.
        valid_until_s: Until when the latest pulse permits a rise.
        work_before_valid_s: Time of stimulation before the first valid wave.
        any_valid: That wave has come.
    """

    def __init__(self, period_s: float) -> None:
        self.unseen = Shortfall(period_s, max(UNSEEN_S, UNSEEN_PERIODS * period_s))
        self.invalid = Shortfall(period_s, max(BLIND_S, BLIND_PERIODS * period_s))
        self.blind = self.any_valid = False
        self.valid_until_s, self.work_before_valid_s = -math.inf, 0.0
        self._period_s = period_s

    def expect(self, duration_s: float, *, seen: bool, valid: bool) -> None:
        """This much EMG has come in which pulses should have been seen, or valid."""
        if seen:
            self.unseen.add(duration_s)
            self.work_before_valid_s += duration_s * (not self.any_valid)
        if valid:
            self.invalid.add(duration_s)
            self.blind |= self.invalid.share >= 1

    def pulse(self, now_s: float, *, seen: bool, valid: bool) -> None:
        self.valid_until_s = now_s + self._period_s + VALID_GRACE_S if seen and valid else -math.inf
        if seen:
            self.unseen.credit()
        if seen and valid:
            self.invalid.credit()
            if not self.any_valid:  # the engine needed that time for its reference
                self.any_valid, self.invalid.missing_s = True, 0.0
            self.blind &= self.invalid.share > 0.5
