"""Named situations. The seed picks the wave, its size and sign, the rates and the details of each."""

import math
from dataclasses import replace
from typing import Any

from hil_sim import rigs
from hil_sim.draft import Draft, Recipes
from hil_sim.settings import ADC_RANGE_MV, NOMINAL_US, SHAPES, Change, Scenario, Train
from hil_sim.train import phases

_RECIPES = Recipes()
_recipe = _RECIPES.add


@_recipe
def _clinical(d: Draft) -> None:
    """Short biphasic pulses, larger than the wave"""


@_recipe
def _small_artifact(d: Draft) -> None:
    """An artifact of a third to the whole of the wave's size"""
    d.artifact(0.17, 0.5)


@_recipe
def _clipped_artifact(d: Draft) -> None:
    """An artifact far beyond the amplifier's range"""
    d.artifact(10, 50)


@_recipe
def _saturated(d: Draft) -> None:
    """Any pulse shape, held at the rail for 4 to 6 ms"""
    train = Train(shape=d.pick(*SHAPES), width_us=d.uniform(400, 700))
    shape, held_ms = phases(train, train.width_us / 1e6), d.uniform(4, 6)
    d.set("train", shape=train.shape, width_us=train.width_us, rate_hz=d.uniform(20, 32))
    d.set(
        "amplifier", gain=ADC_RANGE_MV / d.size(1.6, 2.5), hold_ms=(held_ms - shape[-1][1] * 1e3) / len(shape)
    )
    d.set("muscle", latency_ms=held_ms + d.uniform(1, 2))
    d.artifact(11, 15)


@_recipe
def _slow_artifact(d: Draft) -> None:
    """Behind a 20 to 450 Hz band-pass, sampled at 2 or 4 kHz"""
    d.set(sample_rate_hz=d.pick(2_000, 4_000))
    d.set("amplifier", highpass_hz=20, lowpass_hz=450, lowpass_order=d.pick(2, 4))
    d.set("muscle", latency_ms=d.uniform(4, 6))
    d.artifact(5, 15)


@_recipe
def _sampling_phase(d: Draft) -> None:
    """Sampled at 1 or 2 kHz, so that no two artifacts look alike"""
    d.set(sample_rate_hz=d.pick(1_000, 2_000))
    d.set("amplifier", lowpass_hz=0.5 * d.rig.sample_rate_hz)
    d.artifact(4, 8)


@_recipe
def _fast_sampling(d: Draft) -> None:
    """Sampled at 30 to 50 kHz, with pulses down to 50 µs"""
    d.set(sample_rate_hz=d.pick(30_000, 44_100, 50_000))
    d.set("train", width_us=d.uniform(50, 200), current_ma=60)


@_recipe
def _slow_train(d: Draft) -> None:
    """10 Hz"""
    d.set("train", rate_hz=10)
    d.set("muscle", tire_s=1.5, duration_ms=d.uniform(12, 22))


@_recipe
def _fast_train(d: Draft) -> None:
    """80 to 100 Hz, with a wave short enough to fit"""
    d.set(sample_rate_hz=d.pick(10_000, 20_000))
    d.set("train", rate_hz=d.uniform(80, 100))
    d.set("muscle", latency_ms=1.8, duration_ms=d.uniform(4.5, 5.5), tire_s=15, max_stretch=1.35)


@_recipe
def _highpass_tail(d: Draft) -> None:
    """The high-pass filter's answer to a monophasic pulse lies under the wave"""
    d.set("train", shape="monophasic", width_us=d.uniform(600, 1200))
    d.set("amplifier", highpass_hz=d.uniform(5, 20), filters_emg=False)
    d.artifact(3, 5.5)


@_recipe
def _electrode_tail(d: Draft) -> None:
    """The electrode's discharge lies under the wave"""
    assert d.rig.train
    tail_mv = -d.sign * d.size(0.4, 1) * NOMINAL_US / d.rig.train.width_us
    d.set("artifact", tail_mv=tail_mv, tail_ms=d.uniform(1.5, 5))


@_recipe
def _both_tails(d: Draft) -> None:
    """Both tails, and a ramp"""
    _highpass_tail(d)
    _electrode_tail(d)
    _ramp(d)


@_recipe
def _filtered_tails(d: Draft) -> None:
    """Both tails, and the high-pass bends the wave too"""
    _highpass_tail(d)
    _electrode_tail(d)
    d.set("amplifier", filters_emg=True)


@_recipe
def _early_wave(d: Draft) -> None:
    """The wave begins under the spike"""
    d.set("train", width_us=d.uniform(500, 800))
    d.set("muscle", latency_ms=d.uniform(0.5, 1.2))


@_recipe
def _several_stimulators(d: Draft) -> None:
    """One to three more stimulator channels fire 1.5 ms apart"""
    neighbours = tuple(
        (1.5 * slot, d.pick(-1, 1) * d.uniform(0.3, 1.2)) for slot in range(1, d.pick(2, 3, 4))
    )
    d.set("artifact", neighbours=neighbours)
    d.set("muscle", latency_ms=neighbours[-1][0] + d.uniform(1.5, 2.5))
    d.set("train", rate_hz=d.uniform(20, 32))


@_recipe
def _neighbour(d: Draft) -> None:
    """The second of two channels sees the artifact but no wave"""
    d.set(channels=2)
    d.set("electrodes", silent=(1,))
    _electrode_tail(d)


@_recipe
def _ramp(d: Draft) -> None:
    """The current rises from zero"""
    d.set("train", ramp_s=d.uniform(0.5, 1))


@_recipe
def _bursts(d: Draft) -> None:
    """Bursts with rests between them"""
    d.set("train", burst_s=(d.uniform(0.8, 1.5), d.uniform(0.3, 0.9)))


@_recipe
def _rate_change(d: Draft) -> None:
    """The rate changes at 3.5 and 5.5 s"""
    d.set("train", changes=(Change(3.5, rate_hz=d.uniform(10, 18)), Change(5.5, rate_hz=d.uniform(30, 38))))


@_recipe
def _width_change(d: Draft) -> None:
    """The width changes at 3.5 and 5.5 s"""
    d.set(
        "train",
        changes=(Change(3.5, width_us=d.uniform(500, 1000)), Change(5.5, width_us=d.uniform(200, 250))),
    )


@_recipe
def _current_steps(d: Draft) -> None:
    """The current steps at 3.5 and 5.5 s, in a muscle that does not tire"""
    d.set("train", changes=(Change(3.5, d.uniform(38, 50)), Change(5.5, d.uniform(21, 26))))
    d.set("muscle", tire_s=math.inf, potentiation=0)


@_recipe
def _h_reflex(d: Draft) -> None:
    """An H reflex 28 to 33 ms after the stimulus, at times larger than the M wave"""
    d.set("train", rate_hz=d.uniform(5, 12))
    d.set(
        "muscle", h_reflex=d.uniform(0.4, 1.5), h_latency_ms=d.uniform(28, 33), max_stretch=1.25, tire_s=1.5
    )


@_recipe
def _voluntary(d: Draft) -> None:
    """Voluntary EMG that swells and fades"""
    d.set("background", voluntary_mv=d.size(0.02, 0.06), effort_period_s=d.uniform(2, 4))


@_recipe
def _mains(d: Draft) -> None:
    """Hum with harmonics, up to 0.2 Hz off 50 or 60 Hz; offset and drift"""
    d.set("background", mains_mv=d.size(0.03, 0.2), mains_hz=d.pick(50, 60) + d.uniform(-0.2, 0.2))
    d.set("background", offset_mv=d.size(-1, 1), drift_mv=d.size(0.1, 0.4))


@_recipe
def _ecg(d: Draft) -> None:
    """Heartbeats"""
    d.set("background", ecg_mv=d.sign * d.size(0.1, 0.3), heart_bpm=d.uniform(55, 110))


@_recipe
def _glitches(d: Draft) -> None:
    """Lone spikes before, in and after a train that ends at 6 s"""
    d.set("train", stop_s=6)
    times_s = d.uniform(0.1, 0.3), d.uniform(3, 5), d.uniform(6.5, 7.5)
    d.set("background", glitch_times_s=times_s, glitch_mv=d.size(1, 4))


@_recipe
def _clipped_wave(d: Draft) -> None:
    """The wave itself is clipped"""
    d.set("amplifier", gain=ADC_RANGE_MV / d.size(0.2, 0.3))
    d.set("muscle", amplitude_loss=0)


@_recipe
def _cut_off(d: Draft) -> None:
    """The next pulse falls on the wave"""
    d.set("train", rate_hz=d.uniform(80, 100))
    d.set("muscle", duration_ms=d.uniform(14, 18), tire_s=12)


@_recipe
def _no_wave(d: Draft) -> None:
    """Artifact and tail, but no response"""
    _highpass_tail(d)
    _electrode_tail(d)
    d.set("muscle", amplitude_mv=0)


@_recipe
def _no_stimulation(d: Draft) -> None:
    """Strong voluntary EMG, ECG, hum and one glitch, but no stimulus"""
    _ecg(d)
    d.set(train=None)
    d.set(
        "background", voluntary_mv=d.size(0.1, 0.3), effort_period_s=d.pick(0, 2.5), mains_hz=d.pick(50, 60)
    )
    d.set("background", mains_mv=d.size(0, 0.05), glitch_times_s=(d.uniform(1, 7),), glitch_mv=d.size(2, 4))


@_recipe
def _grid(d: Draft) -> None:
    """4 × 8 electrodes 5 mm apart at 2 kHz: rest until 1 s, then voluntary EMG; ECG and drift; no stimulus"""
    d.set(sample_rate_hz=2_000, channels=32, train=None)
    d.set("electrodes", rows=4, spacing_mm=5)
    d.set("background", voluntary_mv=d.size(0.05, 0.1), voluntary_start_s=1, noise_mv=d.size(0.01, 0.02))
    d.set("background", ecg_mv=d.size(0.4, 0.8), heart_bpm=d.uniform(55, 110), drift_mv=d.size(0.02, 0.1))


SCENARIOS, RIGS = tuple(_RECIPES), tuple(rigs.RECIPES)


def scenario(name: str, seed: int = 0, **changes: Any) -> Scenario:
    """One of `SCENARIOS`, made for runs of about 8 s, or of `RIGS`, made for about 15 s.

    `changes` replace fields of the `Scenario`.
    """
    recipes = {**_RECIPES, **rigs.RECIPES}
    if name not in recipes:
        raise ValueError(f"there is no scenario {name!r}; choose from {', '.join(recipes)}")
    draft = Draft(Scenario(seed=seed).seed)
    recipes[name](draft)
    return replace(draft.rig, **changes)
