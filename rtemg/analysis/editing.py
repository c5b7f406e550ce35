"""Applies a user's edits to one pass of a recording, and says what they have changed."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rtemg.core.config import Window
from rtemg.core.results import Flag, Pulse
from rtemg.core.stream import Chunk, Step, StreamInfo
from rtemg.core.windows import WINDOW_NAMES, channel_index, window_text
from rtemg.store.edits import Edits

if TYPE_CHECKING:
    from rtemg.engine import Engine

# A time that is further than this from its pulse was probably meant for another recording.
FAR_S = 0.5


class Editor:
    """Attributes:
    windows: The edited ones, by the channel's index.
    warnings: Of rejections that may have missed their pulse.
    """

    def __init__(self, edits: Edits, info: StreamInfo) -> None:
        self.edits, self._info = edits, info
        self.windows: dict[str | int, dict[str, Window]] = {}
        self.warnings: list[str] = []
        for edit in edits.windows:
            given = {name: window for name in WINDOW_NAMES if (window := getattr(edit, name))}
            self.windows.setdefault(channel_index(info.labels, edit.channel), {}).update(given)
        every = range(len(info.labels))
        self._channels = [
            every if reject.channel is None else [channel_index(info.labels, reject.channel)]
            for reject in edits.rejects
        ]
        self._texts = tuple(_in_words(self.windows.get(channel, {})) for channel in every)
        self._reasons: dict[int, dict[int, str]] = {}
        self._rejected: list[dict[str, Any]] = []

    def reject_in(self, engine: "Engine", scout: "Engine", chunks: Iterable[Chunk], start: int) -> None:
        """Tell `engine` the rejected pulses, which `scout` finds in the chunks from sample `start` on."""
        rate_hz, rejects = self._info.sample_rate_hz, self.edits.rejects
        samples = _pulse_samples(scout, chunks, max(reject.time_s for reject in rejects) * rate_hz - start)
        times_s, end_s = (samples + start) / rate_hz, (scout.stats.samples + start) / rate_hz
        for reject, channels in zip(rejects, self._channels, strict=True):
            if not (len(samples) and start / rate_hz <= reject.time_s <= end_s):
                self.warnings.append(
                    f"No pulse was rejected at {reject.time_s:g} s, which lies outside what was analysed."
                )
                continue
            nearest = int(np.abs(times_s - reject.time_s).argmin())
            if abs(times_s[nearest] - reject.time_s) > FAR_S:
                self.warnings.append(
                    f"There is no pulse near {reject.time_s:g} s, so that at {times_s[nearest]:.3f} s was "
                    "rejected. Check that the edits belong to this recording."
                )
            for channel in channels:
                engine.reject(int(samples[nearest]), channel)
                self._reasons.setdefault(int(samples[nearest]), {})[channel] = reject.reason
            label = None if reject.channel is None else self._info.labels[channels[0]]
            self._rejected.append({"time_s": times_s[nearest], "channel": label, "reason": reject.reason})

    def tagged(self, step: Step) -> Step:
        """With each pulse's `edits`."""
        if not (self.edits and step.output.pulses):
            return step
        pulses = (dataclasses.replace(pulse, edits=self._edits_of(pulse)) for pulse in step.output.pulses)
        return step._replace(output=step.output._replace(pulses=tuple(pulses)))

    def described(self) -> dict[str, Any] | None:
        """For summary.json."""
        windows = [
            {"channel": self._info.labels[int(channel)], **own}
            for channel, own in self.windows.items()
            if own
        ]
        return {"windows": windows, "rejected": self._rejected} if self.edits else None

    def _edits_of(self, pulse: Pulse) -> tuple[str, ...]:
        texts = list(self._texts)
        for channel in np.flatnonzero(pulse.flags & Flag.REJECTED).tolist():
            reasons = (
                self._reasons.get(pulse.sample)
                or self._reasons[min(self._reasons, key=lambda sample: abs(sample - pulse.sample))]
            )
            rejected = f"rejected: {reasons[channel]}" if reasons.get(channel) else "rejected"
            texts[channel] = "; ".join(filter(None, (rejected, texts[channel])))
        return tuple(texts)


def _in_words(windows: dict[str, Window]) -> str:
    return "; ".join(
        f"{name[0].upper()} window {window_text(window, '')}" for name, window in windows.items()
    )


def _pulse_samples(engine: "Engine", chunks: Iterable[Chunk], until: float) -> NDArray[np.int64]:
    """Those of all pulses up to the first after the sample `until`."""
    samples: list[int] = []
    for chunk in chunks:
        samples += (pulse.sample for pulse in engine.step(chunk).output.pulses)
        if samples and samples[-1] >= until:
            break
    else:
        samples += (pulse.sample for pulse in engine.flush().pulses)
    return np.array(samples, np.int64)
