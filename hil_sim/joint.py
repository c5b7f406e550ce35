"""Torque as a sum of twitches, after Fuglevand, Winter and Patla (1993), and the angle that it gives."""

import math

import numpy as np

from hil_sim.muscle import Response
from hil_sim.settings import Joint, Muscle
from hil_sim.tape import Floats, Tape

LABELS = ("torque (Nm)", "angle (deg)")
# A twitch is dropped after this many times its time to peak, when under 0.01 % of it is left.
TWITCH_LENGTH = 13
# Twitches add up linearly below this rate, in stimuli per time to peak. Above it they gain, and then fuse.
LINEAR_RATE = 0.4
# From the stimulus to the first force.
DELAY_S = 0.012


def _fusion(rate: float) -> float:
    """The force-frequency curve from `LINEAR_RATE` on: the mean force over that of a fused tetanus."""
    return -math.expm1(-2 * rate**3)


class Mechanics:
    """Adds up every muscle's twitches, and turns the joint."""

    def __init__(self, joint: Joint, sample_rate_hz: float, rng: np.random.Generator) -> None:
        from scipy.signal import lfilter

        self._joint, self._rate_hz, self._rng, self._filter = joint, sample_rate_hz, rng, lfilter
        self._torque, self._state = Tape(1), np.zeros(2)
        self._last_s: dict[int, float] = {}

    def reserve(self, samples: int) -> None:
        self._torque.reserve(samples)

    def twitch(self, sample: int, time_s: float, output: int, muscle: Muscle, response: Response) -> None:
        peak_s = muscle.twitch_ms / 1e3
        rate = max(peak_s / max(time_s - self._last_s.get(output, -math.inf), 1e-3), LINEAR_RATE)
        self._last_s[output] = time_s
        fusion = _fusion(rate)
        size = (
            muscle.torque_nm * response.strength * fusion / rate * (1 + response.potentiation * (1 - fusion))
        )
        since_s = (sample + np.arange(round(TWITCH_LENGTH * peak_s * self._rate_hz))) / self._rate_hz - time_s
        age = np.maximum(since_s - DELAY_S, 0) / peak_s
        self._torque.add(sample, (size * age * np.exp(-age))[:, None])

    def take(self, start: int, count: int) -> tuple[Floats, Floats]:
        """The next (count,) of true torque, and (count, 2) of torque and angle as the sensors give them."""
        joint, torque_nm = self._joint, self._torque.take(count)[:, 0]
        if not count:
            return torque_nm, np.empty((0, 2))
        # Critically damped.
        kept = math.exp(-1 / self._rate_hz / joint.settle_s)
        gain, poles = joint.deg_per_nm * (1 - kept) ** 2, [1, -2 * kept, kept**2]
        angle_deg, self._state = self._filter([gain], poles, torque_nm, zi=self._state)
        sensed_nm = torque_nm + joint.noise_nm * self._rng.standard_normal(count)
        sensed_nm[start + np.arange(count) >= joint.sensor_until_s * self._rate_hz] = np.nan
        return torque_nm, np.column_stack((sensed_nm, angle_deg))
