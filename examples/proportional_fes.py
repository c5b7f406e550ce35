"""FES in proportion to voluntary EMG: the harder the person tries, the more current helps."""

import math

import hil_sim
from rtemg.control import Demand, Limits, Situation, Stimulation
from rtemg.testing import LoopRun, run_loop


class Proportional:
    """Gives nothing at `rest_mv` of voluntary EMG, and the set current at `full_mv`."""

    def __init__(self, rest_mv: float, full_mv: float, smoothing_s: float = 0.2) -> None:
        self.rest_mv, self.full_mv, self.smoothing_s = rest_mv, full_mv, smoothing_s
        self.level_mv = self.time_s = 0.0

    def __call__(self, now: Situation) -> Demand:
        gain, self.time_s = min((now.time_s - self.time_s) / self.smoothing_s, 1), now.time_s
        # A level that cannot be measured counts as rest.
        self.level_mv += gain * ((now.voluntary_mv if math.isfinite(now.voluntary_mv) else 0) - self.level_mv)
        effort = min(max((self.level_mv - self.rest_mv) / (self.full_mv - self.rest_mv), 0), 1)
        return Demand(effort * now.set_dose.current_ma, reason=f"the effort is {effort:.0%}")


def simulate(seed: int = 0) -> LoopRun:
    """A person who tries and relaxes every 8 s."""
    effort = hil_sim.Background(voluntary_mv=0.15, voluntary_start_s=2, effort_period_s=8)
    muscle = hil_sim.Simulator(hil_sim.Scenario(4000, seed=seed, train=None, background=effort))
    return run_loop(muscle, Stimulation(30, rate_hz=25), Limits(30), Proportional(0.03, 0.15), duration_s=18)


if __name__ == "__main__":
    for pulse in simulate().truth[::10]:
        print(f"{pulse.time_s:5.1f} s {pulse.current_ma:4.1f} mA")
