"""Reference waves from a recording that is too short for the engine's own, such as three maximal twitches."""

import numpy as np

from rtemg.core.results import Flag, Floats, Pulse

# This many waves must agree in size to within this share, and correlate this well.
WAVES, SIZE_SHARE, LEAST_FIT = 3, 0.25, 0.9


class FewWaves:
    """Keeps each channel's largest measured waves for as long as the engine has no reference for it."""

    def __init__(self, channels: int) -> None:
        self._largest: list[list[tuple[float, Floats]]] = [[] for _ in range(channels)]

    def add(self, pulse: Pulse) -> None:
        for channel in np.flatnonzero(pulse.flags == Flag.NO_REFERENCE).tolist():
            kept = self._largest[channel]
            kept.append((float(pulse.amplitude_mv[channel]), pulse.wave_mv[:, channel].copy()))
            kept.sort(key=lambda wave: wave[0])
            del kept[:-WAVES]

    def added_to(self, reference_mv: Floats) -> Floats:
        """The engine's (samples, channels), with a wave for each channel that lacks one and has enough."""
        waves_mv = [
            wave_mv if np.isfinite(wave_mv).any() else _typical(kept)
            for wave_mv, kept in zip(reference_mv.T, self._largest, strict=True)
        ]
        longest = max(len(reference_mv), *map(len, waves_mv))
        return np.column_stack([np.pad(w, (0, longest - len(w)), constant_values=np.nan) for w in waves_mv])


def _typical(kept: list[tuple[float, Floats]]) -> Floats:
    """The one of middle size. A mean of so few would be widened by their jitter against the samples."""
    if len(kept) < WAVES or kept[0][0] < (1 - SIZE_SHARE) * kept[-1][0]:
        return np.empty(0)
    waves_mv = [np.nan_to_num(wave_mv) for _, wave_mv in kept]
    middle = waves_mv[WAVES // 2]
    fits = (
        np.correlate(wave_mv, middle, "full").max() / np.linalg.norm(wave_mv) / np.linalg.norm(middle)
        for wave_mv in waves_mv
    )
    return kept[WAVES // 2][1] if min(fits) >= LEAST_FIT else np.empty(0)
