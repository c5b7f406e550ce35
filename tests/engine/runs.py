"""Streams a signal through the engine, and builds trains whose every figure is known."""

from dataclasses import dataclass

import numpy as np

import rtemg
from rtemg.core.results import FIGURES

# The constructed wave: the slope of a Gaussian of this width, this long after the stimulus.
SIGMA_MS, CENTRE_MS = 1.5, 11.0


@dataclass
class Run:
    """Everything that an engine returned. `run["stretch"]` is that field of all pulses, as one array.

    Attributes:
        fed: For each pulse, how many samples had been handed over when it came out.
        lag: The most samples by which the clean signal trailed the input.
    """

    engine: rtemg.Engine
    clean_mv: np.ndarray
    blanked: np.ndarray
    pulses: list
    fed: np.ndarray
    lag: int

    def __getitem__(self, name):
        values = np.array([getattr(pulse, name) for pulse in self.pulses])
        per_channel = name in (*FIGURES, "valid", "measured")
        return values.reshape(-1, self.clean_mv.shape[1]) if per_channel else values


def stream(emg_mv, rate_hz=10_000, trigger=None, *, stimuli=(), chunk=None, cuts=(), retake=(), **settings):
    """Feed a whole signal and flush.

    Args:
        stimuli: (sample count at which it is handed over, Stimulus) pairs.
        chunk, cuts: The signal is cut every `chunk` samples and at `cuts`; a repeat is an empty chunk.
        retake: Sample counts at which the reference is taken again.
    """
    emg_mv = emg_mv[:, None] if emg_mv.ndim == 1 else emg_mv
    engine, total = rtemg.Engine(rtemg.Config(rate_hz, emg_mv.shape[1], **settings)), len(emg_mv)
    news = {}
    for count, stimulus in stimuli:
        news.setdefault(min(max(count, 0), total), []).append(stimulus)
    starts = sorted([*{0, *news, *retake, *range(0, total, chunk or total + 1)}, *cuts])
    outputs, fed, done, lag, retake = [], [], 0, 0, set(retake)
    for start, stop in zip(starts, [*starts[1:], total], strict=True):
        if start in retake:
            retake.remove(start)
            engine.take_reference()
        high = None if trigger is None else trigger[start:stop]
        outputs.append(engine.process(emg_mv[start:stop], high, stimuli=news.pop(start, ())))
        fed += [stop] * len(outputs[-1].pulses)
        done += len(outputs[-1].clean_mv)
        lag = max(lag, stop - done)
    outputs.append(engine.flush())
    fed += [total] * len(outputs[-1].pulses)
    clean, blanked, pulses = zip(*outputs, strict=True)
    pulses = [pulse for some in pulses for pulse in some]
    return Run(engine, np.concatenate(clean), np.concatenate(blanked), pulses, np.array(fed), lag)


def assert_identical(one, other):
    np.testing.assert_array_equal(one["sample"], other["sample"])
    np.testing.assert_array_equal(one.clean_mv, other.clean_mv)
    np.testing.assert_array_equal(one.blanked, other.blanked)
    for name in ("index", "time_s", "reported_sample", "seen", "current_ma", "width_us", "flags", *FIGURES):
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)
    for first, second in zip(one.pulses, other.pulses, strict=True):
        np.testing.assert_array_equal(first.wave_mv, second.wave_mv)
    np.testing.assert_equal(vars(one.engine.stats), vars(other.engine.stats))
    np.testing.assert_equal(one.engine.trends, other.engine.trends)


def wave(time_ms, stretch=1.0, centre_ms=CENTRE_MS):
    """1 mV peak to peak, positive first."""
    u = (time_ms - centre_ms) / (SIGMA_MS * stretch)
    return -0.5 * u * np.exp((1 - u**2) / 2)


@dataclass
class Train:
    """A constructed signal; `emg_mv` and `wanted_mv` are (n,)."""

    emg_mv: np.ndarray
    wanted_mv: np.ndarray
    onsets: np.ndarray

    def trigger(self, onsets=None, width=3):
        high = np.zeros(len(self.emg_mv), bool)
        for onset in self.onsets if onsets is None else onsets:
            high[onset : onset + width] = True
        return high


def train(
    count=60, rate_hz=10_000, period_ms=37.3, *, times_ms=None, amplitude_mv=2.0, stretch=1.0,
    artifact_mv=5.0, noise_mv=0.002, shape=wave, seed=0,
):  # fmt: skip
    """Biphasic spikes of 0.6 ms from 0.3 s on, each with its wave. Sizes and stretch may be one per pulse."""
    times_ms = 300 + period_ms * np.arange(count) if times_ms is None else np.asarray(times_ms)
    per_ms = rate_hz / 1e3
    onsets, phase = np.round(times_ms * per_ms).astype(int), max(1, round(0.3 * per_ms))
    wanted, artifact = np.zeros((2, onsets[-1] + round(200 * per_ms)))
    time_ms = np.arange(round(60 * per_ms)) / per_ms
    for onset, size, scale, spike in np.broadcast(onsets, amplitude_mv, stretch, artifact_mv):
        wanted[onset : onset + len(time_ms)] += size * shape(time_ms, scale)
        artifact[onset : onset + 2 * phase] += np.repeat([spike, -spike], phase)
    noise = np.random.default_rng(seed).normal(0, noise_mv, len(wanted))
    return Train(wanted + artifact + noise, wanted, onsets)


def error(clean_mv, wanted_mv):
    """RMS error over the wanted signal's RMS; a constant offset is free."""
    return np.std(clean_mv.ravel() - wanted_mv.ravel()) / np.std(wanted_mv)


def flagged(run, flag):
    """(pulses, channels) bools."""
    return run["flags"] & flag != 0
