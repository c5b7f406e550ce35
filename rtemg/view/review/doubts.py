"""Which pulses deserve a look, and why, in plain words."""

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Bools, Flag, Floats
from rtemg.view import style

# No wave is a result, and every run begins without a reference.
DOUBTFUL = Flag.CLIPPED | Flag.CUT_OFF | Flag.GAP | Flag.POOR_FIT | Flag.UNSURE
# A wave stands out if it differs from its neighbours by this share of the larger one...
OUTLIER_SHARE = 1 / 3
# ...and by this share of the channel's large waves, as those near the threshold vary a lot.
OUTLIER_FLOOR = 0.1

_WORDS = {
    Flag.NO_WAVE: "Nothing stands out from the noise where the M wave would be.",
    Flag.CLIPPED: "The wave is clipped at the amplifier's limit, so it is larger than it looks.",
    Flag.CUT_OFF: "Part of the wave is hidden by the mask, the next stimulus or the end of the signal.",
    Flag.GAP: "Samples are missing in this response.",
    Flag.NO_REFERENCE: "There is no reference wave yet, so it says nothing of fatigue.",
    Flag.POOR_FIT: "Its shape differs from the reference wave's, so it says nothing of fatigue.",
    Flag.OTHER_MUSCLE: "This stimulus was meant for another muscle.",
    Flag.UNSURE: "It is not clear where the artifact ends and the M wave lies. Drag the M window onto it.",
}
OUTLIER_WORDS = "Its size is far from that of its neighbours at this dose."


def flag_words(flags: int) -> list[str]:
    """A rejection is left to the caller, who knows its reason."""
    own = Flag(flags) & ~Flag.REJECTED
    # A missing reference is worth saying only of a wave that is otherwise sound.
    gravest = sorted(own & ~Flag.NO_REFERENCE or own, key=lambda flag: flag not in DOUBTFUL)
    return [_WORDS.get(flag, f"It is flagged as {style.flag_text(flag)}.") for flag in gravest]


def outliers(sizes_mv: Floats, doses: NDArray[np.intp]) -> Bools:
    """Compares each size with the running median of five at its dose, which follows any ramp or step."""
    out = np.zeros(len(sizes_mv), np.bool_)
    if not len(out):
        return out
    order = np.argsort(doses, kind="stable")
    sizes_mv, doses, at = sizes_mv[order], doses[order], np.arange(len(out))
    first, last = np.searchsorted(doses, doses), np.searchsorted(doses, doses, "right") - 1
    # At either end of a dose, the nearest five; of fewer than five, the nearest three.
    reach = np.where(last - first >= 4, 2, 1)
    middle = np.clip(at, first + reach, last - reach)
    near = middle[:, None] + np.arange(-2, 3)
    fives = sizes_mv[np.clip(near, 0, len(out) - 1)]
    fives[reach == 1, 0], fives[reach == 1, 4] = -np.inf, np.inf
    usual_mv = np.sort(fives, axis=1)[:, 2]
    least_mv = OUTLIER_FLOOR * np.percentile(sizes_mv, 90)
    is_far = abs(sizes_mv - usual_mv) > np.maximum(OUTLIER_SHARE * np.maximum(sizes_mv, usual_mv), least_mv)
    out[order] = is_far & (last - first >= 2)
    return out
