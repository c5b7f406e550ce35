"""H reflexes, elicited only while the background EMG is in range, with a small M wave that is held steady."""

import math
import random

import hil_sim
from rtemg.control import Demand, Limits, Situation, Stimulation
from rtemg.testing import LoopRun, run_loop


class HReflex:
    """A steady M wave shows that the nerve gets a steady stimulus. It gives the set current at most."""

    asks_for = ("single",)

    def __init__(
        self, m_wave_mv: float, background_mv: tuple[float, float], start_ma: float, seed: int = 0
    ) -> None:
        self.m_wave_mv, self.background_mv, self.current_ma = m_wave_mv, background_mv, start_ma
        self.random, self.due_s, self.out_of_range_s = random.Random(seed), 0.0, math.inf
        self.reflexes_mv: list[float] = []

    def __call__(self, now: Situation) -> Demand:
        if now.pulse is not None and now.pulse.measured[now.channel]:
            self.reflexes_mv.append(now.pulse.h_amplitude_mv[now.channel])
            change = (self.m_wave_mv / now.pulse.amplitude_mv[now.channel]) ** 0.25
            self.current_ma = min(self.current_ma * min(max(change, 0.9), 1.1), now.set_dose.current_ma)
        if not self.background_mv[0] <= now.voluntary_mv <= self.background_mv[1]:
            self.out_of_range_s = now.time_s
        if now.time_s < self.due_s or now.time_s < self.out_of_range_s + 0.5:
            return Demand(0, reason="waiting")
        self.due_s = now.time_s + self.random.uniform(
            5, 8
        )  # so that the reflex recovers, and is not foreseen
        return Demand(self.current_ma, reason="the background is in range", single=True)


def simulate(seed: int = 0) -> tuple[LoopRun, HReflex]:
    """A person whose effort drifts in and out of range."""
    effort = hil_sim.Background(noise_mv=0.003, voluntary_mv=0.04, effort_period_s=7)
    soleus = hil_sim.Muscle(h_reflex=1.5, tire_s=math.inf, potentiation=0)
    rig = hil_sim.Simulator(hil_sim.Scenario(4000, seed=seed, train=None, muscle=soleus, background=effort))
    policy = HReflex(1.5, (0.015, 0.05), 15, seed)
    return run_loop(
        rig, Stimulation(25, rate_hz=0.2), Limits(25), policy, duration_s=90, trigger=True
    ), policy


if __name__ == "__main__":
    for pulse in simulate()[0].pulses:
        m_mv, h_mv = pulse.amplitude_mv[0], pulse.h_amplitude_mv[0]
        print(f"{pulse.time_s:5.1f} s {pulse.current_ma:4.1f} mA: M {m_mv:.2f} mV, H {h_mv:.2f} mV")
