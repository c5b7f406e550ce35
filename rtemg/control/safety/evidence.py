"""Whether an output's pulses show in the EMG, and whether their waves are valid, often enough."""

# Pulses count as missing after this long or this many periods, which leaves time to lock on to a train.
UNSEEN_S, UNSEEN_PERIODS = 0.5, 4
# Without valid waves for this long, or this many periods, a policy has nothing to steer by: it is blind.
BLIND_S, BLIND_PERIODS = 1.0, 2
# Each good pulse clears this many periods of shortfall. So half must be good, and a stray one is not enough.
VOUCHED_PERIODS = 2
# A valid pulse permits a rise until the next one is this overdue.
VALID_GRACE_S = 0.15
# A pulse counts as this much work at most, since a slow train tires little.
TIRING_S = 0.1


class Shortfall:
    """A leaky bucket of stimulation without good pulses. A pause neither adds to it nor clears it.

    Attributes:
        share: Of the limit, which is `limit_s` or `limit_periods`, whichever is longer. It stops growing at
            2, so that good pulses soon make up for it.
    """

    def __init__(self, limit_s: float, limit_periods: int) -> None:
        self.share, self._limit_s, self._limit_periods = 0.0, limit_s, limit_periods

    def add(self, duration_s: float, period_s: float) -> None:
        limit_s = max(self._limit_s, self._limit_periods * period_s)
        self.share = min(max(self.share + duration_s / limit_s, 0.0), 2.0)

    def credit(self, period_s: float) -> None:
        self.add(-VOUCHED_PERIODS * period_s, period_s)


class Evidence:
    """Compares the pulses that were commanded with those that the engine reports.

    Attributes:
        unseen, invalid: The shortfall of pulses that show in the EMG, and that of valid waves.
        blind: Too few waves are valid to steer by.
        work_before_valid_s: Time of stimulation before the first valid wave.
        any_valid: That wave has come.
    """

    def __init__(self, period_s: float) -> None:
        self.unseen, self.invalid = Shortfall(UNSEEN_S, UNSEEN_PERIODS), Shortfall(BLIND_S, BLIND_PERIODS)
        self.blind = self.any_valid = False
        self.work_before_valid_s = self._permitted_s = 0.0
        self._period_s = period_s

    @property
    def permits_rise(self) -> bool:
        """The latest pulse was valid, and the next is not overdue."""
        return self._permitted_s > 0

    def expect(self, duration_s: float, period_s: float, *, seen: bool, valid: bool) -> None:
        """This much EMG has come in which current flowed, and pulses should have been seen, or valid."""
        self._period_s, self._permitted_s = period_s, self._permitted_s - duration_s
        if seen:
            self.unseen.add(duration_s, period_s)
            self.work_before_valid_s += duration_s * min(TIRING_S / period_s, 1) * (not self.any_valid)
        if valid:
            self.invalid.add(duration_s, period_s)
            self.blind |= self.invalid.share >= 1

    def spend(self) -> None:
        """The next rise needs another valid pulse."""
        self._permitted_s = 0.0

    def pulse(self, *, seen: bool, valid: bool) -> None:
        self._permitted_s = self._period_s + VALID_GRACE_S if seen and valid else 0.0
        if seen:
            self.unseen.credit(self._period_s)
        if seen and valid:
            self.invalid.credit(self._period_s)
            if not self.any_valid:  # the engine needed that time for its reference
                self.any_valid, self.invalid.share = True, 0.0
            self.blind &= self.invalid.share > 0.5
