"""Whether a few seconds of EMG are fit for a run: each channel's figures, and what to do about a bad one."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtemg.core.config import CLOCK_TOLERANCE
from rtemg.core.results import Bools, Flag, Floats, Pulse
from rtemg.core.stream import StreamInfo
from rtemg.findings.background import Background, background

# RMS. Good surface electrodes on a resting muscle give a fifth of this or less.
MAX_NOISE_MV = MAX_HUM_MV = 0.05
# Without a unit, the hum is judged by the noise and the noise by the M wave.
MAX_HUM_OVER_NOISE, MAX_NOISE_OVER_WAVE = 5.0, 0.05
# No electrode is this quiet, so the values are in a larger unit than they claim.
MIN_NOISE_MV = 1e-4
LARGE_OFFSET_MV = 1.0
# A live signal that holds one value for this long has stuck.
STUCK_S = 0.1
# Fewer samples than this at the highest or lowest value may be chance.
MIN_AT_RAIL = 5
# Time within 1 % of the span from an extreme, over time within 10 %: 0.32 for a sine, near 1 at a rail.
FLAT_SHARE = 0.6
# An artifact is taken to last at least this long either side of its stimulus.
ARTIFACT_S = 0.002
# A sample clock that is off by more is worth correcting.
RATE_REMARK = 0.003


class Finding(NamedTuple):
    """`text` says what was seen and what to do. One that is no `fault` does not stand in the way of a run."""

    name: str
    text: str
    fault: bool = True


class ChannelCheck(NamedTuple):
    """One channel, in its own unit.

    Attributes:
        clipped, lost: Shares of the samples. A clipped artifact does not count.
        wave: The median M wave, peak to peak; NaN if none was measured.
    """

    label: str
    unit: str
    background: Background
    clipped: float
    lost: float
    wave: float
    findings: tuple[Finding, ...] = ()


def check_channels(
    emg_mv: Floats, info: StreamInfo, pulses: Sequence[Pulse], mains_hz: Sequence[float] = (50, 60)
) -> list[ChannelCheck]:
    """`pulses` are those that the engine found in the (samples, channels) of `emg_mv`."""
    rate_hz, stimuli = info.sample_rate_hz, np.unique([pulse.sample for pulse in pulses]).astype(np.int64)
    checks = []
    for channel, (label, unit) in enumerate(zip(info.labels, info.units, strict=True)):
        values = emg_mv[:, channel]
        there = np.isfinite(values)
        waves = [pulse.amplitude_mv[channel] for pulse in pulses if pulse.measured[channel]]
        wave = float(np.median(waves)) if waves else math.nan
        check = ChannelCheck(label, unit, Background(), math.nan, 1 - float(there.mean()), wave)
        if not there.any() or np.ptp(values[there]) == 0:
            offset = float(values[there][0]) if there.any() else math.nan
            checks.append(check._replace(background=Background(offset=offset), findings=(_DEAD,)))
            continue
        artifacts = _artifacts(len(values), rate_hz, pulses, channel)
        railed, stuck = _at_rail(values, there & ~artifacts), _stuck(values, rate_hz)
        check = check._replace(
            background=background(np.where(stuck, np.nan, values), rate_hz, stimuli, mains_hz),
            clipped=float((railed & ~artifacts).mean()),
        )
        clipped_waves = sum(bool(int(pulse.flags[channel]) & Flag.CLIPPED) for pulse in pulses)
        findings = (
            *_of_samples(check, float((stuck & ~railed).mean())),
            *_of_range(check, clipped_waves > 0.1 * len(pulses), bool(railed.any())),
            *_of_background(check),
        )
        checks.append(check._replace(findings=findings))
    return checks


def measured_rate_hz(received_s: Floats, samples: Floats) -> float:
    """From when each delivery came and the count by then; NaN from under a second.

    A delivery can be late but never early, so the line goes through the earliest of the first and last third.
    """
    third = len(samples) // 3
    if not third or not received_s[-third] - received_s[third - 1] >= 1 / 3:
        return math.nan
    first, last = third - 1, len(samples) - third
    for _ in range(3):
        period_s = (received_s[last] - received_s[first]) / (samples[last] - samples[first])
        late_s = received_s - period_s * samples
        first, last = int(late_s[:third].argmin()), len(samples) - third + int(late_s[-third:].argmin())
    return float((samples[last] - samples[first]) / (received_s[last] - received_s[first]))


def check_rate(stated_hz: float, measured_hz: float) -> list[Finding]:
    error = abs(measured_hz / stated_hz - 1)
    if not error > RATE_REMARK:
        return []
    text = (
        f"{measured_hz:.0f} samples arrive each second, not {stated_hz:g}. If that is the true rate, give "
        f"--sample-rate {measured_hz:.0f}. If not, the link or the sender is too slow."
    )
    return [Finding("rate", text, error > CLOCK_TOLERANCE)]


def in_words(value: float, unit: str) -> str:
    """A size with its unit, if it has one; "?" for NaN."""
    if math.isnan(value):
        return "?"
    if unit == "mV" and abs(value) < 1:
        return f"{round(value * 1e3, 1 if abs(value) < 0.01 else None) + 0:g} uV"
    return f"{float(f'{value:.3g}'):g}" + " mV" * (unit == "mV")


_DEAD = Finding("no signal", "There is no signal. Check that the sensor or amplifier is on and plugged in.")


def _artifacts(length: int, rate_hz: float, pulses: Sequence[Pulse], channel: int) -> Bools:
    inside = np.zeros(length, np.bool_)
    for pulse in pulses:
        after_s = max(ARTIFACT_S, float(np.nan_to_num(pulse.blanked_ms[channel])) / 1e3)
        inside[
            max(0, pulse.sample - round(ARTIFACT_S * rate_hz)) : pulse.sample + round(after_s * rate_hz)
        ] = 1
    return inside


def _at_rail(values: Floats, outside: Bools) -> Bools:
    """Where values pile up at an extreme. A rail with noise on it counts only `outside` the artifacts."""
    levels = np.unique(values[np.isfinite(values)])
    span, step = levels[-1] - levels[0], np.diff(levels).min()
    railed = np.zeros(len(values), np.bool_)
    if len(levels) < 8:  # An ADC that hardly sees the signal has few levels, and all are full.
        return railed
    for extreme in levels[[0, -1]]:
        below = np.abs(values - extreme)
        at = below == 0
        if at.sum() >= MIN_AT_RAIL and at.sum() > 3 * np.sum(~at & (below < 2.5 * step)):
            railed |= at
        elif abs(np.nanmedian(values) - extreme) > 0.2 * span > 40 * step:
            flat, near = (outside & (below < share * span) for share in (0.01, 0.1))
            if flat.sum() >= 4 * MIN_AT_RAIL and flat.sum() > FLAT_SHARE * near.sum():
                railed |= flat
    return railed


def _stuck(values: Floats, rate_hz: float) -> Bools:
    """Long runs of one value, in a signal that otherwise changes at most samples."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    is_long = lengths >= STUCK_S * rate_hz
    lively = not is_long.all() and lengths[~is_long].mean() < 4
    return np.repeat(is_long & lively, lengths)


def _of_samples(check: ChannelCheck, stuck: float) -> Iterator[Finding]:
    remedy = "Check the cable or radio link, the battery, and that no other program slows the computer."
    if check.lost:
        yield Finding("gaps", f"{share_in_words(check.lost)} of the samples are lost. {remedy}")
    if stuck:
        yield Finding("stuck", f"The signal stands still for {share_in_words(stuck)} of the time. {remedy}")


def share_in_words(share: float) -> str:
    return "?" if math.isnan(share) else f"{float(f'{100 * share:.2g}'):g} %"


def _of_range(check: ChannelCheck, waves_clip: bool, anything_clips: bool) -> Iterator[Finding]:
    offset = check.background.offset
    if check.clipped or waves_clip:
        yield Finding(
            "clipping",
            "The signal runs into the amplifier's limit. Lower the gain. If it does so at rest, check the "
            "electrodes and the ground.",
        )
    elif anything_clips:
        yield Finding(
            "artifact",
            "Only the artifact reaches the amplifier's limit. That is harmless if the amplifier recovers "
            "before the wave.",
            fault=False,
        )
    if check.unit == "mV" and abs(offset) > LARGE_OFFSET_MV:
        yield Finding(
            "offset",
            "The offset is removed, but uses up the amplifier's range. Unless the amplifier adds it, let the "
            "electrodes settle, or use a new pair of one kind.",
            fault=False,
        )


def _of_background(check: ChannelCheck) -> Iterator[Finding]:
    found, known = check.background, check.unit == "mV"
    if math.isnan(found.noise):
        yield Finding("not measured", "Too little is quiet to measure noise and hum. Check at rest.")
        return
    if found.noise > (MAX_NOISE_MV if known else MAX_NOISE_OVER_WAVE * check.wave):
        limit = (
            in_words(MAX_NOISE_MV, "mV") if known else f"{share_in_words(MAX_NOISE_OVER_WAVE)} of the wave"
        )
        remedy = "Let the muscle relax, clean the skin, and fix the electrodes and their cables."
        if known and found.noise > 100 * MAX_NOISE_MV:
            remedy = "That is more than a muscle gives: check the unit and the gain, then the electrodes."
        elif not found.at_rest:
            remedy += " Responses that vary add to this figure, so check again without stimulation."
        yield Finding("noise", f"The noise is above {limit}. {remedy}")
    elif known and found.noise < MIN_NOISE_MV:
        text = (
            f"A noise of {found.noise * 1e3:.1g} uV is too low for an electrode. Check --unit and the gain."
        )
        yield Finding("too quiet", text)
    if not math.isnan(found.mains_hz) and found.hum > (
        MAX_HUM_MV if known else MAX_HUM_OVER_NOISE * found.noise
    ):
        limit = in_words(MAX_HUM_MV, "mV") if known else f"{MAX_HUM_OVER_NOISE:g} times the noise"
        yield Finding(
            "hum",
            f"The hum at {found.mains_hz:g} Hz is above {limit}. Check the ground electrode and the "
            "skin contact, and move the leads away from mains cables.",
        )
    if not math.isnan(found.hidden_hz):
        text = (
            f"Hum at {found.hidden_hz:g} Hz would be in step with the stimuli, and cannot be told from the "
            "responses. To measure it, check without stimulation."
        )
        yield Finding("hum hidden", text, fault=False)
    if not known:
        judged = "cannot be judged" if math.isnan(check.wave) else "is judged by the M wave"
        text = f"The unit is unknown, so the noise {judged}. Give --unit if you can."
        yield Finding("unit", text, fault=False)
