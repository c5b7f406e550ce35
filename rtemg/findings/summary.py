"""What summary.json says of a run."""

import math
import platform
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rtemg.core.config import Config
from rtemg.core.results import Flag, Pulse
from rtemg.core.stream import StreamInfo
from rtemg.core.text import plain
from rtemg.core.version import __version__
from rtemg.core.windows import unsure_advice
from rtemg.findings.paired_pulses import Pairs
from rtemg.findings.recruitment import Recruitment, responses_mv
from rtemg.findings.torque import force_channel

if TYPE_CHECKING:
    from rtemg.engine import Engine

# Raised when a column or key changes its meaning or goes. New ones may be added without raising it.
FORMAT_VERSION = 1
# A pulse for another muscle is no fault of a channel.
FAULTS = tuple(flag for flag in Flag if flag is not Flag.OTHER_MUSCLE)
# Averaged over each channel's measured waves.
_AVERAGED = ("amplitude_mv", "latency_ms", "h_amplitude_mv", "h_latency_ms")
# What comes with fewer than this share of the pulses may be chance.
_RARE_SHARE = 0.2
# Intervals within this share of the median give the rate; the rest are pauses and doublets.
_PERIOD_SPREAD = 0.2


class _Train:
    """The pulses of one stimulator output."""

    def __init__(self, channels: int) -> None:
        self.pulses = self._last_sample = 0
        self.measured = np.zeros(channels, np.int64)
        self._intervals: Counter[int] = Counter()

    def add(self, pulse: Pulse) -> None:
        if self.pulses and pulse.sample > self._last_sample:
            self._intervals[pulse.sample - self._last_sample] += 1
        self.pulses, self._last_sample = self.pulses + 1, pulse.sample
        self.measured += pulse.measured

    @property
    def period_samples(self) -> float:
        if not self._intervals:
            return math.nan
        intervals, counts = np.array(sorted(self._intervals.items())).T
        median = intervals[np.searchsorted(counts.cumsum(), counts.sum() / 2, side="right")]
        usual = np.abs(intervals / median - 1) <= _PERIOD_SPREAD
        return float(np.average(intervals[usual], weights=counts[usual]))


class Tally:
    """Counts what the engine does not: each train's and each channel's pulses. Builds the summary."""

    def __init__(self, info: StreamInfo, config: Config) -> None:
        self._info, self._config = info, config
        channels = len(info.labels)
        self._flags: Counter[tuple[int, int]] = Counter()
        self._trains: dict[int, _Train] = defaultdict(lambda: _Train(channels))
        self.recruitment, self._pairs = Recruitment(), Pairs()
        self._fatigue, self._amplitude_loss = np.full((2, channels), np.nan)
        self._last: Pulse | None = None
        self._sums, self._counts = np.zeros((2, len(_AVERAGED), channels))

    def add(self, pulse: Pulse) -> None:
        self._flags.update(enumerate(pulse.flags.tolist()))
        self._trains[pulse.train].add(pulse)
        self.recruitment.add(pulse)
        self._pairs.add(pulse)
        self._last = pulse
        np.copyto(self._fatigue, pulse.fatigue, where=pulse.valid)
        np.copyto(self._amplitude_loss, pulse.amplitude_loss, where=pulse.valid)
        figures = np.array([getattr(pulse, name) for name in _AVERAGED])
        counted = np.isfinite(figures) & pulse.measured
        # A reflex comes at doses that evoke no M wave.
        counted[2:] = responses_mv(pulse)[1][1] & np.isfinite(figures[2:])
        np.add(self._sums, figures, out=self._sums, where=counted)
        self._counts += counted

    def summary(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        """The contents of summary.json. `extra` adds keys, and adds to `source` and `warnings`."""
        import numba

        info, stats, trends, more = self._info, engine.stats, engine.trends, plain(extra)
        channels = {label: self._channel(channel) for channel, label in enumerate(info.labels)}
        advice, layouts = engine.warnings, engine.layouts
        # The engine speaks only of the latest pulses, and knows no labels.
        if unsure := [at for at, described in enumerate(channels.values()) if described["flags"]["unsure"]]:
            advice["unsure"] = unsure_advice(info.labels, {at: layouts[at].m_window_ms for at in unsure})
        if any(described["late_response"] for described in channels.values()):
            advice.pop("no_valid_wave", None)
        warnings = [*more.pop("warnings", ()), *advice.values()]
        if unknown := [label for label, unit in zip(info.labels, info.units, strict=True) if unit != "mV"]:
            warnings.append(
                f"The unit of {', '.join(unknown)} is unknown: figures named _mv are in the source's own "
                "unit, not in mV. Give --unit if you know it."
            )
        source = {"name": info.name, "sample_rate_hz": info.sample_rate_hz, "channels": info.labels}
        given = more.pop("source", {})
        other = dict(zip(info.other_labels, info.other_units, strict=True))
        source |= {"units": info.units, "other": other}
        source |= given if isinstance(given, dict) else {"name": given}
        for channel, described in enumerate(channels.values()):
            described["layout"] = layouts[channel]
            described["trends"] = {
                figure: {name: values[channel] for name, values in trend._asdict().items()}
                for figure, trend in trends.items()
            }
            for trend in described["trends"].values() if source.get("sweeps") else ():
                trend["slope_pct_s"] = None  # The time between sweeps is made up.
            if paired := self._pairs.figures(channel):
                described["paired"] = paired
        erratic: list[str] = []
        for channel, curve, dose_unit in self.recruitment.curves(info):
            channels[info.labels[channel]] |= {"dose_unit": dose_unit, **curve.figures()}
            # The wave changes its shape with the dose. Only pulses that mostly share one dose show fatigue.
            if curve.pulses.max() < curve.pulses.sum() / 2 and not more.get("reference"):
                channels[info.labels[channel]] |= {"fatigue": None, "amplitude_loss": None}
            erratic += [] if curve.rises else [info.labels[channel]]
        if erratic:
            warnings.append(
                f"The M wave of {', '.join(erratic)} does not rise steadily with the dose, so do not trust "
                "its threshold or M-max. Waves may have been missed, or the muscle has tired."
            )
        rate_hz = math.nan if source.get("sweeps") else info.sample_rate_hz
        trains = [
            {"train": number, "pulses": train.pulses, "rate_hz": rate_hz / train.period_samples}
            for number, train in sorted(self._trains.items())
        ]
        versions = {"python": platform.python_version(), "numpy": np.__version__, "numba": numba.__version__}
        summary = {
            "format_version": FORMAT_VERSION,
            "versions": {"rtemg": __version__, **versions},
            "source": source,
            "settings": self._config,
            "duration_s": stats.samples / info.sample_rate_hz,
            **plain(stats),
            "bad_frames": 0,
            **more,
            "warnings": list(dict.fromkeys(warnings)),
            "trains": trains,
            "channels": channels,
            "advice": advice,
            "torque": self._torque(),
        }
        return dict(plain(summary))

    def _torque(self) -> dict[str, Any] | None:
        """The prediction at the last pulse."""
        force, last = force_channel(self._info), self._last
        if force is None or last is None or math.isnan(last.torque):
            return None
        described = {"channel": self._info.other_labels[force], "unit": self._info.other_units[force]}
        return described | {"predicted": last.torque, "error": last.torque_error, "age_s": last.torque_age_s}

    def _is_late(self, channel: int, own: Mapping[int, int]) -> bool:
        """Whether responses come here, as motor evoked potentials do, and hardly ever after an M wave."""
        waves = sum(count for bits, count in own.items() if not bits & (Flag.NO_WAVE | Flag.GAP))
        late = self._counts[3, channel]
        return bool(late > _RARE_SHARE * sum(own.values()) and waves < _RARE_SHARE * late)

    def _channel(self, channel: int) -> dict[str, Any]:
        own = {
            bits: count
            for (at, bits), count in self._flags.items()
            if at == channel and not bits & Flag.OTHER_MUSCLE
        }
        measured = Counter({number: int(train.measured[channel]) for number, train in self._trains.items()})
        means = self._sums[:, channel] / np.where(self._counts[:, channel], self._counts[:, channel], np.nan)
        return {
            "unit": self._info.units[channel],
            "train": measured.most_common(1)[0][0] if measured.total() else None,
            "pulses": sum(own.values()),
            "measured_pulses": measured.total(),
            "valid_pulses": own.get(0, 0),
            "flags": {str(flag): sum(n for bits, n in own.items() if bits & flag) for flag in FAULTS},
            **{f"mean_{name}": mean for name, mean in zip(_AVERAGED, means, strict=True)},
            "fatigue": self._fatigue[channel],
            "h_pulses": int(self._counts[2, channel]),
            "late_response": self._is_late(channel, own),
            "amplitude_loss": self._amplitude_loss[channel],
        }
