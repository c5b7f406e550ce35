"""Holds a torque as the muscle tires: by its sensor, and by the M waves once the sensor is taken away."""

import math

import hil_sim
from rtemg.control import Demand, Limits, Situation, Stimulation
from rtemg.testing import LoopRun, run_loop


class HoldTorque:
    """An integrator on the current. It ends the run rather than steer by an old or a poor estimate."""

    def __init__(self, target_nm: float, sensor: str = "torque (Nm)", unaided_s: float = 5) -> None:
        self.target_nm, self.sensor, self.unaided_s, self.factor = target_nm, sensor, unaided_s, 1.0

    def __call__(self, now: Situation) -> Demand:
        set_ma, pulse = now.set_dose.current_ma, now.pulse
        if pulse is not None and now.running:
            torque_nm = now.other[self.sensor]
            if math.isnan(torque_nm):
                if not (pulse.torque_error < 0.1 * self.target_nm and pulse.torque_age_s < self.unaided_s):
                    return Demand(0, reason="the torque is no longer known", done=True)
                torque_nm = pulse.torque
            self.factor *= 1 + min(max(0.08 * (1 - torque_nm / self.target_nm), -0.02), 0.01)
            self.factor = min(self.factor, now.ceiling.current_ma / set_ma)
        return Demand(self.factor * set_ma, reason=f"holding {self.target_nm:g} Nm")


def simulate(seed: int = 0) -> LoopRun:
    """The sensor is taken away after 15 s."""
    muscle, joint = hil_sim.Muscle(tire_s=30), hil_sim.Joint(sensor_until_s=15)
    leg = hil_sim.Simulator(hil_sim.Scenario(4000, seed=seed, train=None, muscle=muscle, joint=joint))
    return run_loop(leg, Stimulation(24), Limits(50), HoldTorque(20))


if __name__ == "__main__":
    run = simulate()
    for pulse in run.pulses[::30]:
        estimate = f"{pulse.torque:4.1f} ± {pulse.torque_error:.1f}"
        true = f"{run.torque_nm[pulse.sample]:4.1f}"
        print(f"{pulse.time_s:4.1f} s {pulse.current_ma:4.1f} mA: {true} Nm, predicted {estimate}")
