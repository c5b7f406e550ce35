"""Says why a stream gives no pulses or no valid waves, and what to try."""

import numpy as np

from rtemg.core.results import Bools, Flag
from rtemg.engine.pipeline import Pipeline

# A cause is named once it has held for this many stimuli.
STIMULI = 30
# A stored reference that is this much wider than the first waves is worth a word.
TIRED_SHARE = 0.04
# After this long a contraction, a muscle may no longer be fresh.
WORK_S = 2.0

UNSURE = (
    "it is not clear where the artifact ends and the wave lies. Look at the waves in the report or the "
    "monitor, and give the M window."
)
_CAUSES = {
    Flag.CLIPPED: "the waves reach the amplifier's limit. Lower its gain.",
    Flag.CUT_OFF: "the next stimulus or the artifact hides a main phase. Lower the rate, or move the "
    "recording electrodes away from the stimulating ones.",
    Flag.UNSURE: UNSURE,
    Flag.POOR_FIT: "their shape is no longer that of the reference. Check the electrodes, then take the "
    "reference again.",
    Flag.NO_REFERENCE: "no run of waves has been steady enough for a reference. Hold the dose and the limb "
    "still for half a second.",
    Flag.GAP: "samples are missing. Check the link to the amplifier.",
    Flag.NO_WAVE: "no wave stands out from the noise and the artifact within 15 ms of the stimulus. "
    "Check the current and the electrodes. If you can see a wave, give the M window.",
    Flag.OTHER_MUSCLE: "these stimuli belong to no recorded muscle. Check which train evokes each channel.",
}


def warnings(pipeline: Pipeline) -> dict[str, str]:
    """The causes that hold now, each by a short name."""
    found, stimuli, responses = {}, pipeline.stimuli, pipeline.responses
    second = round(1e3 * pipeline.grid.per_ms)
    for train in stimuli.trains.all:
        if train.count < STIMULI or train.last < pipeline.released - second or train.marked:
            continue
        rate = f" at {second / train.period:.0f} Hz" if train.period else ""
        if stimuli.trains.is_interference(train):
            found["unmarked_train"] = (
                f"Spikes repeat{rate} on {_named(train.channels)}, and no trigger marks them. "
                "They are removed as interference. Check that electrode, or give these stimuli a trigger."
            )
        elif train.at_mains_rate:
            found["mains_rate"] = (
                f"The pulses come{rate}, as spiky mains hum does. If they are no stimuli, check the "
                "electrodes and the ground. A trigger settles it."
            )
    if stimuli.repeated_at > pipeline.released - second:
        found["no_artifact"] = (
            "A wave repeats at a steady rate, but no artifact shows where its stimulus is, so there are no "
            "pulses. Give a trigger."
        )
    if (unsure := responses.doubts["unsure"] > 0.5).any():
        found["unsure"] = f"On {_named(unsure)}, {UNSURE}"
    if (misfits := (responses.doubts["misfit"] > 0.5) & responses.reference.channels["given"]).any():
        found["stored_reference"] = (
            f"The stored reference does not fit the wave on {_named(misfits)}, so there is no fatigue. "
            "Check that it is this muscle's, taken fresh with the same electrodes, or take a new one."
        )
    if (tired := responses.fatigue.channels["lead"] < -TIRED_SHARE).any():
        found["stored_reference"] = (
            f"The stored reference is wider than the first waves on {_named(tired)}, as if it was "
            "taken on a tired muscle or another one. Fatigue counts from those first waves instead."
        )
    if (late := responses.fatigue.channels["prior_work_s"] > WORK_S).any():
        found["late_reference"] = (
            f"The reference on {_named(late)} was taken after over {WORK_S:g} s of work, so it may not "
            "be fresh, and fatigue may read too low. After a rest, take one with a short burst at the "
            "working dose."
        )
    # A muscle that is at rest in its neighbour's turn is no fault, so that case must last much longer.
    only_others = bool((responses.faults & Flag.OTHER_MUSCLE).any())
    if responses.since_valid >= STIMULI * (10 if only_others else 2):
        # Without a wave there is no reference either, which is then no cause.
        causes = [flags & ~Flag.NO_REFERENCE or flags for flags in responses.faults.tolist()]
        cause = next(text for flag, text in _CAUSES.items() if any(flags & flag for flags in causes))
        found["no_valid_wave"] = f"Stimuli are found, but no M wave is valid: {cause}"
    return found


def _named(channels: Bools) -> str:
    return f"channel {', '.join(map(str, np.flatnonzero(channels)[:8]))} (counted from 0)"
