"""Named whole rigs: a long wave that changes shape, behind the same amplifier as its artifact."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hil_sim.draft import Draft, Recipes
from hil_sim.settings import Artifact, Change, Fibres, Muscle, Output, Train

RECIPES = Recipes()
_recipe = RECIPES.add


def _muscle(d: Draft) -> Muscle:
    return Muscle(
        amplitude_mv=d.size(1.4, 1.7) * d.pick(-1, 1),
        latency_ms=d.uniform(1, 3.5),
        duration_ms=d.uniform(15, 21),
        velocity_m_s=d.uniform(3.5, 5),
        fresh_s=d.uniform(2, 3),
        tire_s=d.uniform(10, 16),
        recover_s=60,
        max_stretch=d.uniform(1.55, 1.85),
        amplitude_loss=d.uniform(-0.5, 0.7),
        potentiation=d.uniform(0, 0.1),
        variability=d.uniform(0.005, 0.015),
        fibres=Fibres(unevenness=d.uniform(0.1, 0.4)),
    )


def _artifact(d: Draft, low: float = 0.7, high: float = 4) -> Artifact:
    tail_mv = d.pick(-1, 1) * d.pick(0, d.size(0.02, 0.1), d.size(0.1, 0.4))
    size_mv = d.pick(-1, 1) * d.size(low, high)
    return Artifact(size_mv, tail_mv, d.uniform(1, 4), reach=d.uniform(0.15, 0.8))


def _plain(d: Draft) -> None:
    """What every rig starts from: one bipolar channel behind a wide amplifier."""
    d.set(
        sample_rate_hz=d.pick(4_000, 5_000, 8_000, 10_000, 20_000), muscle=_muscle(d), artifact=_artifact(d)
    )
    d.set("train", rate_hz=d.uniform(22, 34), width_us=d.uniform(250, 400))
    d.set("amplifier", highpass_hz=d.pick(1, 3, 5, 10), highpass_order=d.pick(1, 2))
    d.set("amplifier", lowpass_order=d.pick(2, 4), resonance=d.pick(1, d.uniform(1, 2)))
    d.set("amplifier", lowpass_hz=min(d.uniform(1000, 3000), 0.4 * d.rig.sample_rate_hz))
    d.set("background", noise_mv=d.size(0.001, 0.005))


def _fibres(d: Draft, **values: Any) -> None:
    assert d.rig.muscle.fibres
    d.set("muscle", fibres=replace(d.rig.muscle.fibres, **values))


def _fresh(d: Draft) -> None:
    d.set("muscle", tire_s=math.inf, potentiation=0)


def _narrow(d: Draft, sample_rate_hz: float, highpass_hz: float, lowpass_hz: float) -> None:
    d.set(sample_rate_hz=sample_rate_hz)
    d.set("amplifier", highpass_hz=highpass_hz, highpass_order=d.pick(1, 2, 2), lowpass_hz=lowpass_hz)


@_recipe
def _muscle_even(d: Draft) -> None:
    """All units slow alike"""
    _plain(d)
    _fibres(d, unevenness=0)


@_recipe
def _muscle_uneven(d: Draft) -> None:
    """Some units slow far more than others, so the wave changes shape"""
    _plain(d)
    _fibres(d, unevenness=d.uniform(0.6, 1))


@_recipe
def _muscle_belly_tendon(d: Draft) -> None:
    """A belly-tendon wave with a long second phase"""
    _plain(d)
    _fibres(d, montage="belly-tendon")
    d.set("muscle", duration_ms=d.uniform(22, 30))
    d.set("train", rate_hz=d.uniform(15, 25))


@_recipe
def _muscle_40hz(d: Draft) -> None:
    """36 to 44 Hz, where the tired wave runs into the next stimulus"""
    _plain(d)
    d.set("train", rate_hz=d.uniform(36, 44))
    d.set("muscle", duration_ms=d.uniform(16, 20), tire_s=d.uniform(14, 20))


@_recipe
def _muscle_moving(d: Draft) -> None:
    """The muscle slides under the skin in each burst"""
    _plain(d)
    _fibres(d, slide_mm=d.pick(-1, 1) * d.uniform(2, 6))
    d.set("train", burst_s=(d.uniform(0.4, 0.9), d.uniform(0.4, 0.7)))
    d.set("muscle", tire_s=d.uniform(7, 11))


@_recipe
def _muscle_moving_fresh(d: Draft) -> None:
    """The same in a muscle that does not tire"""
    _muscle_moving(d)
    _fresh(d)


@_recipe
def _dose_drift_fresh(d: Draft) -> None:
    """The current drifts up in a fresh muscle, in half of the seeds after a ramp over its range"""
    _plain(d)
    _fresh(d)
    low_ma, drift_ma_s = d.uniform(20, 26), d.uniform(1, 2)
    d.set("train", current_ma=low_ma, drift_ma_s=drift_ma_s)
    if d.pick(False, True):
        d.set("train", current_ma=low_ma + 15 * drift_ma_s, ramp_s=1.2, changes=(Change(1.9, low_ma),))


@_recipe
def _dose_modulated(d: Draft) -> None:
    """The current swings without pause in a tiring muscle"""
    _plain(d)
    d.set("train", current_ma=d.uniform(30, 38), swing=d.uniform(0.2, 0.4), swing_s=d.uniform(1, 2))


@_recipe
def _dose_ramped_bursts(d: Draft) -> None:
    """The current rises from zero in each burst"""
    _plain(d)
    d.set("train", burst_s=(d.uniform(1, 1.8), d.uniform(0.4, 0.8)), ramp_s=d.uniform(0.2, 0.5))


@_recipe
def _amplifier_450hz(d: Draft) -> None:
    """Behind 20 to 450 Hz, sampled at about 2 kHz"""
    _plain(d)
    _narrow(d, d.pick(2_000, 2_000, 2_500), 20, 450)
    d.set(artifact=_artifact(d, 1.5, 5))


@_recipe
def _amplifier_450hz_large(d: Draft) -> None:
    """The same with a larger artifact, a larger tail and a ramp"""
    _amplifier_450hz(d)
    d.artifact(6, 14)
    d.set("artifact", tail_mv=d.pick(-1, 1) * d.size(0.3, 0.9))
    d.set("train", ramp_s=d.uniform(0.7, 1.3))


@_recipe
def _amplifier_1khz(d: Draft) -> None:
    """Behind 10 to 400 Hz, sampled at 1 kHz"""
    _plain(d)
    _narrow(d, 1_000, 10, 400)
    d.set(artifact=_artifact(d, 2, 7))


@_recipe
def _amplifier_ringing(d: Draft) -> None:
    """A low-pass at 450 to 900 Hz that rings into the wave"""
    _plain(d)
    _narrow(d, d.pick(2_000, 4_000, 5_000), d.pick(10, 20), d.uniform(450, 900))
    d.set("amplifier", resonance=d.uniform(2, 4))


def _blunt(d: Draft, rate_hz: float) -> None:
    _plain(d)
    _narrow(d, d.pick(2_000, 2_500, 4_000), d.pick(10, 20), d.pick(450, 500))
    d.set("train", rate_hz=rate_hz, width_us=300)
    size_mv = d.sign * d.size(0.8, 2)
    d.set("artifact", size_mv=size_mv, tail_mv=-size_mv * d.uniform(0.05, 0.3), tail_ms=d.uniform(3, 8))
    d.set("artifact", blunt_ms=d.uniform(4, 6), ringing=d.uniform(0.05, 0.25), ringing_hz=d.uniform(170, 320))
    d.set("muscle", amplitude_mv=0)
    d.set("background", voluntary_mv=abs(size_mv) * d.uniform(0.03, 0.08), effort_period_s=d.pick(0, 1.7, 3))


@_recipe
def _blunt_5hz(d: Draft) -> None:
    """A blunt artifact that rings, at 4 to 8 Hz, on voluntary EMG; no wave"""
    _blunt(d, d.uniform(4, 8))


@_recipe
def _blunt_30hz(d: Draft) -> None:
    """The same at 25 to 35 Hz"""
    _blunt(d, d.uniform(25, 35))


@_recipe
def _blunt_50hz(d: Draft) -> None:
    """The same at 45 to 55 Hz, and in half of the seeds at exactly 50 Hz"""
    _blunt(d, d.pick(50, d.uniform(45, 55)))


@_recipe
def _blunt_1khz(d: Draft) -> None:
    """The same at 20 to 40 Hz, sampled at 1 kHz"""
    _blunt(d, d.uniform(20, 40))
    _narrow(d, 1_000, 10, 400)


@_recipe
def _blunt_with_wave(d: Draft) -> None:
    """A blunt artifact and an M wave, after a ramp"""
    _blunt(d, d.uniform(18, 26))
    d.set(muscle=replace(_muscle(d), latency_ms=d.uniform(4, 7)))
    d.set("train", ramp_s=d.uniform(0.8, 1.3))
    d.set("background", voluntary_mv=d.size(0.01, 0.03))


@_recipe
def _pulses_single(d: Draft) -> None:
    """One pulse every 1.5 to 2.5 s; made for runs of 40 s"""
    _plain(d)
    d.set("train", rate_hz=1 / d.uniform(1.5, 2.5))
    d.set("muscle", fresh_s=d.uniform(10, 12), tire_s=d.uniform(0.5, 0.8), recover_s=math.inf)


@_recipe
def _pulses_doublets(d: Draft) -> None:
    """Bursts that open with a doublet"""
    _plain(d)
    d.set("train", doublet_ms=d.uniform(5, 12), burst_s=(d.uniform(0.5, 0.9), d.uniform(0.4, 0.7)))
    d.set("muscle", tire_s=d.uniform(7, 11))


def _outputs(d: Draft, trains: Sequence[Train]) -> None:
    """A muscle and a channel for each train."""
    others = [Output((n,), train, _muscle(d), _artifact(d)) for n, train in enumerate(trains[1:], 1)]
    d.set(channels=len(trains), train=trains[0], others=tuple(others))
    d.set(sample_rate_hz=min(d.rig.sample_rate_hz, 10_000))
    d.set("electrodes", crosstalk=d.pick(0, d.uniform(0.01, 0.08)))


def _staggered(d: Draft, count: int, delay_s: float, **values: Any) -> None:
    first = d.rig.train
    assert first
    trains = [
        replace(first, start_s=first.start_s + n * delay_s, current_ma=d.uniform(26, 38), **values)
        for n in range(count)
    ]
    _outputs(d, trains)


@_recipe
def _muscles_in_slots(d: Draft) -> None:
    """Two to four muscles whose pulses come 1.5 ms apart"""
    _plain(d)
    _staggered(d, d.pick(2, 3, 4), 1.5e-3)
    # The first muscle's wave starts about when the last artifact ends, so that it can be measured at all.
    d.set("muscle", latency_ms=max(d.rig.muscle.latency_ms, 1.5 * len(d.rig.others)))


@_recipe
def _muscles_interleaved(d: Draft) -> None:
    """Two muscles half a period apart"""
    _plain(d)
    rate_hz = d.uniform(22, 34)
    _staggered(d, 2, 0.5 / rate_hz, rate_hz=rate_hz)


@_recipe
def _muscles_alternating(d: Draft) -> None:
    """Two muscles in turns"""
    _plain(d)
    turn_s = d.uniform(0.4, 0.9)
    _staggered(d, 2, turn_s, burst_s=(turn_s * 1.05, turn_s * 0.95))


@_recipe
def _muscles_own_rates(d: Draft) -> None:
    """Two or three muscles, each at its own rate"""
    _plain(d)
    rates_hz = d.rng.permutation([d.uniform(17, 22), d.uniform(24, 28), d.uniform(30, 35)])[: d.pick(2, 2, 3)]
    _outputs(d, [Train(d.uniform(26, 38), rate_hz=float(hz), start_s=d.uniform(0.4, 0.7)) for hz in rates_hz])


@_recipe
def _muscles_cycling(d: Draft) -> None:
    """Four muscles in overlapping bursts, as in cycling, behind 20 to 450 Hz at 2 kHz"""
    _plain(d)
    _narrow(d, 2_000, 20, 450)
    rate_hz = d.uniform(28, 35)
    # One clock runs all outputs, so a turn of the crank is a whole number of periods.
    turn_s = round(d.uniform(1, 1.4) * rate_hz) / rate_hz
    on_s, slot_s = turn_s * d.uniform(0.35, 0.5), d.pick(1.5e-3, 3e-3, 0.25 / rate_hz)
    _staggered(
        d, 4, round(turn_s * rate_hz / 4) / rate_hz + slot_s, rate_hz=rate_hz, burst_s=(on_s, turn_s - on_s)
    )


@_recipe
def _hum_spiky(d: Draft) -> None:
    """Spikes at the rate of the mains, or twice that, on the stimulated muscle's channel"""
    _plain(d)
    d.set("background", mains_hz=d.pick(50, 60) + d.uniform(-0.2, 0.2), mains_mv=d.size(0, 0.03))
    d.set("background", hum_spike_mv=d.sign * d.size(0.05, 0.3), hum_spikes=d.pick(1, 2))


@_recipe
def _hum_spiky_neighbour(d: Draft) -> None:
    """A slow train, and larger spikes on a second channel, which has no wave"""
    _hum_spiky(d)
    d.set(channels=2)
    d.set("electrodes", silent=(1,))
    d.set("train", rate_hz=d.uniform(2, 10))
    d.set("muscle", tire_s=d.uniform(2, 4))
    d.set("background", hum_spike_mv=d.sign * d.size(0.3, 1.5), hum_spike_channels=(1,))
