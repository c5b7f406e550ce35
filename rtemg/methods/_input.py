"""Checks on what users pass in, and the handling of shapes and gaps that all methods share."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtemg.core.errors import InputError
from rtemg.core.results import Bools, Floats

Indices = NDArray[np.int64]

# With fewer channels, each separated source carries so much of the EMG that none can be dropped.
MIN_CHANNELS = 4


class Signal(NamedTuple):
    """A checked record.

    Attributes:
        values: (n, channels), a copy, with a straight line across each gap.
        gaps: (n, channels), true where the input was NaN.
        flat: The input was (n,).
    """

    values: Floats
    gaps: Bools
    flat: bool

    def shaped(self, array: NDArray[Any]) -> Any:
        """`array` without its last axis, the channels, if the input had none."""
        return array[..., 0][()] if self.flat else array

    def restored(self, values: Floats) -> Floats:
        """`values` in the input's shape and with its gaps."""
        restored: Floats = self.shaped(np.where(self.gaps, np.nan, values))
        return restored


def signal(x: ArrayLike, *, min_samples: int = 4) -> Signal:
    """Check `x`, which is (n,) or (n, channels) with NaN for gaps."""
    array = real_array("x", x)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise InputError(f"x has shape {array.shape}; give (samples,) or (samples, channels)")
    if array.ndim == 2 and 0 < len(array) < array.shape[1]:
        raise InputError(f"x has shape {array.shape}, more channels than samples; put time on the first axis")
    if len(array) < min_samples:
        raise InputError(f"the signal has {len(array)} samples; this method needs at least {min_samples}")
    values = array.astype(np.float64).reshape(len(array), -1)
    gaps = ~np.isfinite(values)
    if gaps.any():
        if np.isinf(values).any():
            raise InputError("the signal holds infinite values; mark unusable samples with NaN")
        if gaps.all():
            raise InputError("the signal holds nothing but NaN")
        bridge(values, gaps)
    return Signal(values, gaps, array.ndim == 1)


def bridge(values: Floats, cut: Bools) -> None:
    """Draw straight lines across `cut`, in place. Both are (n, channels)."""
    for channel, missing in zip(values.T, cut.T, strict=True):
        known = np.flatnonzero(~missing)
        channel[missing] = np.interp(np.flatnonzero(missing), known, channel[known]) if len(known) else 0.0


def real_array(name: str, value: ArrayLike) -> NDArray[Any]:
    """`value` as an array of real numbers; masked entries become NaN."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give an array of numbers") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {array.dtype.name} values; give real numbers")
    return np.where(value.mask, np.nan, array) if isinstance(value, np.ma.MaskedArray) else array


def choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(choices)}")


def interval(name: str, value: ArrayLike) -> tuple[float, float]:
    """`value` if it is two finite numbers in rising order."""
    pair = real_array(name, value)
    if pair.shape != (2,) or not np.isfinite(pair).all() or not pair[0] < pair[1]:
        raise InputError(f"{name} is {value!r}; give (from, to), the smaller first")
    return float(pair[0]), float(pair[1])


def samples(duration_ms: float, sample_rate_hz: float) -> int:
    """A duration in whole samples, at least 1."""
    return max(1, round(duration_ms * sample_rate_hz / 1e3))


def rest_slice(rest_s: ArrayLike, sample_rate_hz: float, n: int) -> slice:
    """The samples of a rest period, given as (from, to) in seconds."""
    start, stop = (round(edge * sample_rate_hz) for edge in interval("rest_s", rest_s))
    if start < 0 or stop > n or stop - start < 2:
        raise InputError(
            f"rest_s is {rest_s!r}; give (from, to) within the record's {n / sample_rate_hz:g} s"
        )
    return slice(start, stop)


def band(value: ArrayLike, sample_rate_hz: float) -> tuple[float, float]:
    """`band_hz` if it starts above 0 and below half the sample rate."""
    low, high = interval("band_hz", value)
    if not 0 < low < sample_rate_hz / 2:
        raise InputError(f"band_hz is {value!r}; it must start between 0 and {sample_rate_hz / 2:g} Hz")
    return low, high


def whitened(centred: Floats) -> Floats:
    """Uncorrelated mixtures of the channels at unit variance, strongest first, without those that are 0."""
    power, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    # Flat, repeated or re-referenced channels leave directions that hold only rounding errors.
    kept = np.flatnonzero(power > 1e-12 * power[-1])[::-1]
    if len(kept) < MIN_CHANNELS:
        raise InputError(
            f"the signal has {len(kept)} independent channel(s); separating sources needs at least "
            f"{MIN_CHANNELS}, such as those of an electrode grid"
        )
    return np.asarray(centred @ (axes[:, kept] / np.sqrt(power[kept])))
