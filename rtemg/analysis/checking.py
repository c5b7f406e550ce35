"""Takes a few seconds from a live source or a recording, and checks them. No stimulator is touched."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from rtemg.core.clock import monotonic
from rtemg.core.config import Config
from rtemg.core.errors import InputError, RunError
from rtemg.core.stream import Chunk, Note, StreamInfo, part_of
from rtemg.files import Recording
from rtemg.findings.signal_check import ChannelCheck, Finding, check_channels, check_rate, measured_rate_hz
from rtemg.sources import Source

# A live source is heard for at least this long, to measure its rate, and for at most this much too long.
PATIENCE_S = 1.0
# 160 MB. It shortens the check of a large grid.
MAX_VALUES = 20_000_000
# The engine's warnings that are about the recording, and not about a wave's layout or fatigue.
_CAUSES = ("mains_rate", "unmarked_train", "no_artifact")


@dataclass
class Heard:
    """The samples to check, and what is known about the whole source.

    Attributes:
        rate_hz: Against the host's clock; NaN for a recording.
    """

    info: StreamInfo
    chunks: list[Chunk] = field(default_factory=list)
    samples: int = 0
    rate_hz: float = math.nan
    findings: list[Finding] = field(default_factory=list)

    def add(self, chunk: Chunk, duration_s: float) -> bool:
        """Keep what lies within the duration. False once that is reached."""
        wanted = min(round(duration_s * self.info.sample_rate_hz), MAX_VALUES // len(self.info.labels))
        if (room := wanted - self.samples) > 0:
            self.chunks.append(part_of(chunk, 0, room)._replace(stimuli=chunk.stimuli))
            self.samples += len(self.chunks[-1].emg_mv)
        return self.samples < wanted


@dataclass(frozen=True)
class Checked:
    """`findings` are those that concern no single channel."""

    channels: list[ChannelCheck]
    findings: list[Finding]
    stimuli: int

    @property
    def is_fit(self) -> bool:
        own = [finding for channel in self.channels for finding in channel.findings]
        return not any(finding.fault for finding in self.findings + own)


def listen(source: Source, duration_s: float) -> Heard:
    notes: list[Note] = []
    source.on_note = notes.append
    with closing(source):
        heard, start_s, count, wanting = Heard(source.open()), math.nan, 0, True
        arrivals: list[tuple[float, int]] = []
        while not source.ended and not monotonic() - start_s > PATIENCE_S + duration_s * wanting:
            if (chunk := source.read()) is not None and len(chunk.emg_mv):
                start_s = start_s if count else monotonic()
                wanting, count = heard.add(chunk, duration_s), count + len(chunk.emg_mv)
                if not source.filling_gap:
                    arrivals.append((chunk.received_s, count))
    if not arrivals:
        raise RunError(f"{heard.info.name} sent no samples")
    heard.findings += (Finding("source", note.text, fault=False) for note in notes if note.kind == "warning")
    if source.link.outages:
        text = f"{heard.info.name} was lost while it was checked. Check its cable and its power."
        heard.findings.append(Finding("lost", text))
    else:
        heard.rate_hz = measured_rate_hz(*np.array(arrivals).T)
        heard.findings += check_rate(heard.info.sample_rate_hz, heard.rate_hz)
    if bad_frames := source.link.bad_frames:
        text = f"{bad_frames} frames arrived damaged. Check the cable and --baud."
        # What it cost is told for each channel. Joining a stream in the middle of a frame costs nothing.
        heard.findings.append(Finding("damage", text, fault=False))
    return heard


def excerpt(recording: Recording, duration_s: float) -> Heard:
    if recording.sweeps:
        raise InputError(
            f"{recording.path} holds separate sweeps, and a check needs a continuous signal. "
            "`rtemg analyze` gives each sweep's background and flags those that clip"
        )
    recording.config()  # names the file if its rate or channel count is unusable
    heard = Heard(recording.info)
    for chunk in recording.chunks():
        if not heard.add(chunk, duration_s):
            break
    if not heard.samples:
        raise InputError(f"{recording.path} holds no samples")
    heard.findings += (Finding("source", text, fault=False) for text in recording.notes)
    return heard


def checked(heard: Heard, mains_hz: Sequence[float] = (50, 60)) -> Checked:
    """The engine runs only now, so that it cannot hold up the samples. It says where the stimuli are."""
    from rtemg.engine import Engine

    info = heard.info
    emg_mv = np.concatenate([chunk.emg_mv for chunk in heard.chunks])
    engine = Engine(Config(info.sample_rate_hz, len(info.labels)))
    pulses = [pulse for chunk in heard.chunks for pulse in engine.step(chunk).output.pulses]
    warnings = [Finding(cause, text, False) for cause, text in engine.warnings.items() if cause in _CAUSES]
    pulses += engine.flush().pulses
    return Checked(check_channels(emg_mv, info, pulses, mains_hz), heard.findings + warnings, len(pulses))
