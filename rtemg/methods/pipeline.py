"""Filters and another artifact remover in front of the engine: `rtemg analyze --pre ... --method ...`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rtemg.core.config import Config
from rtemg.core.results import Bools, Floats, Output
from rtemg.core.stream import Stimulus
from rtemg.methods import _input
from rtemg.methods.baseline import remove_baseline
from rtemg.methods.cca import cca_denoise
from rtemg.methods.denoising import wavelet_denoise
from rtemg.methods.ecg import remove_ecg
from rtemg.methods.masking import fixed_window, wavelet_mask, window_cut
from rtemg.methods.modes import remove_by_emd

_FILTERS: dict[str, Callable[[Floats, float], Floats]] = {
    "baseline": remove_baseline,
    "ecg": remove_ecg,
    "cca": cca_denoise,
    "denoise": wavelet_denoise,
}
FILTERS = tuple(_FILTERS)
METHODS = ("engine", "paper", "window", "emd")


class Prepared(NamedTuple):
    """What to feed the engine in place of the recording's own samples, trigger and stimuli.

    Attributes:
        blanked: (n, channels), true where the other remover cut something out.
    """

    emg_mv: Floats
    trigger: Bools | None
    stimuli: tuple[Stimulus, ...]
    blanked: Bools


def check(method: str, pre: Sequence[str]) -> None:
    """Refuse unknown names."""
    _input.choice("method", method, METHODS)
    for name in pre:
        _input.choice("a filter in pre", name, FILTERS)


def apply(
    emg_mv: Floats,
    sample_rate_hz: float,
    method: str = "engine",
    pre: Sequence[str] = (),
    *,
    trigger: Bools | None = None,
    stimuli: Sequence[Stimulus] = (),
) -> Prepared:
    """Run the filters `pre` in order, then the remover `method`, on a whole record, (n, channels)."""
    check(method, pre)
    for name in pre:
        emg_mv = _FILTERS[name](emg_mv, sample_rate_hz)
    if method == "engine":
        return Prepared(emg_mv, trigger, tuple(stimuli), np.zeros(emg_mv.shape, bool))
    # Once the artifacts are gone nothing shows when the stimuli came, so they are found first.
    pulses = run_engine(emg_mv, sample_rate_hz, trigger, stimuli).pulses
    found = tuple(Stimulus(pulse.sample, pulse.current_ma, pulse.width_us) for pulse in pulses)
    onsets = [stimulus.sample for stimulus in found]
    clean_mv, blanked = remove(emg_mv, sample_rate_hz, method, onsets)
    if method == "paper":
        # The engine would take the step at the end of the zeros for an artifact, and cut into the wave.
        gaps = np.isnan(clean_mv)
        _input.bridge(clean_mv, blanked | gaps)
        clean_mv[gaps] = np.nan
    return Prepared(clean_mv, None, found, blanked)


def remove(emg_mv: Floats, sample_rate_hz: float, method: str, onsets: Sequence[int]) -> tuple[Floats, Bools]:
    """What a remover other than the engine leaves of `emg_mv`, without its offset, and where it cut."""
    record = _input.signal(emg_mv)
    # Zeros in a signal with an offset would be artifacts of their own.
    centred = record.restored(record.values - np.median(record.values, axis=0))
    if method == "paper":
        masking = wavelet_mask(centred, sample_rate_hz)
        return masking.clean, ~masking.mask
    if method == "window":
        return fixed_window(centred, sample_rate_hz, onsets), window_cut(emg_mv.shape, sample_rate_hz, onsets)
    return remove_by_emd(centred, sample_rate_hz).clean, np.zeros(emg_mv.shape, bool)


def run_engine(
    emg_mv: Floats, sample_rate_hz: float, trigger: Bools | None = None, stimuli: Sequence[Stimulus] = ()
) -> Output:
    """All that an engine with default settings makes of a whole record, (n, channels)."""
    from rtemg.engine import Engine

    engine = Engine(Config(sample_rate_hz, emg_mv.shape[1]))
    waiting, outputs = sorted(stimuli, reverse=True), []
    # Stimuli are handed over with their samples, as from a live source.
    step = _input.samples(250, sample_rate_hz)
    for start in range(0, len(emg_mv), step):
        due, part = [], slice(start, start + step)
        while waiting and waiting[-1].sample < part.stop:
            due.append(waiting.pop())
        outputs.append(engine.process(emg_mv[part], None if trigger is None else trigger[part], stimuli=due))
    outputs.append(engine.flush())
    return Output(
        np.concatenate([output.clean_mv for output in outputs]),
        np.concatenate([output.blanked for output in outputs]),
        tuple(pulse for output in outputs for pulse in output.pulses),
    )
