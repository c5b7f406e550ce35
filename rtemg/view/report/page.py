"""What the report says, section by section."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rtemg.core.config import Config
from rtemg.core.results import Flag, Layout, Stats, Trend
from rtemg.core.version import __version__
from rtemg.core.windows import window_text
from rtemg.view import style
from rtemg.view.report import charts, force, responses, run_sections, voluntary
from rtemg.view.report.digest import Digest
from rtemg.view.report.markup import Pictures, document, folded, number, remark, table, tag, tiles
from rtemg.view.report.timeline import Timeline

if TYPE_CHECKING:
    from rtemg.engine import Engine

# Each channel's charts take a moment to draw and a screen to read. The tables hold every channel.
MAX_CHARTED_CHANNELS = 8
# With a smaller share of valid pulses even on the best channel, trends describe only part of the run.
MIN_VALID_SHARE = 0.5

# Title and unit of each trended figure; {} stands for the channel's unit.
_TRENDS = {
    "stretch": ("Stretch", ""),
    "amplitude_mv": ("Amplitude", "{}"),
    "area_mv_ms": ("Area", "{} × ms"),
    "arv_mv": ("ARV", "{}"),
    "rms_mv": ("RMS", "{}"),
    "mnf_hz": ("Mean frequency", "Hz"),
    "mdf_hz": ("Median frequency", "Hz"),
    "finsm5": ("FInsm5", ""),
    "velocity_m_s": ("Conduction velocity", "m/s"),
}
_FLAGS = {
    Flag.NO_WAVE: "no M wave stands out after the stimulus",
    Flag.CLIPPED: "the amplifier saturated during the wave",
    Flag.CUT_OFF: "the next stimulus, the mask or the end of the sweep hides too much of the wave",
    Flag.GAP: "samples are missing",
    Flag.NO_REFERENCE: "there was no fresh wave of like dose to compare with yet",
    Flag.POOR_FIT: "the wave's shape is too unlike the reference, or changed suddenly",
    Flag.UNSURE: "it is not clear where the artifact ends and the M wave lies",
    Flag.REJECTED: "you have rejected it",
}


def render(
    digest: Digest,
    timeline: Timeline,
    config: Config,
    summary: Mapping[str, Any],
    engine: "Engine",
    twitches: force.Force,
) -> tuple[str, dict[str, bytes]]:
    """The report as HTML, and its pictures by name."""
    trends, pictures = engine.trends, Pictures()
    is_timed, tiring = not digest.sweep_starts, _shows_fatigue(digest, summary)
    curves = list(run_sections.recruitment(digest, timeline, pictures))
    parts = [
        tag("h1", "rtemg report"),
        remark(digest.info.name),
        *((_headline(digest), *_valid_share(digest)) if is_timed else (responses.headline(digest, summary),)),
        *(tag("p", warning, "warning") for warning in _warnings(digest, summary)),
        *(() if is_timed else curves),
        *responses.edits(summary),
        *run_sections.the_run(digest, timeline, summary, pictures),
        *(_waves(digest, summary) if digest.measured.any() else ()),
        *responses.late(summary),
        *(_voluntary(digest) if is_timed and not digest.pulses else ()),
        *(curves if is_timed else ()),
        *run_sections.pairs(summary),
        *force.section(twitches, summary.get("force"), pictures),
        *(_fatigue(digest, trends, pictures) if tiring and is_timed else ()),
        *(responses.fatigue(summary) if tiring and not is_timed else ()),
        *_signals(digest, engine, pictures, tiring),
        *(_voluntary(digest) if is_timed and digest.pulses and not digest.measured.any() else ()),
        *(run_sections.bursts(digest, timeline) if is_timed else ()),
        *run_sections.events(digest, timeline),
        *_quality(digest, engine.stats),
        tag("h2", "Settings"),
        table(_flatten(dataclasses.asdict(config))),
        folded("Everything in summary.json", table(_flatten(summary))),
        remark(
            f"rtemg {__version__} is research software, not a medical device. "
            "Its fatigue figures describe the EMG; they do not measure force."
        ),
    ]
    return document(f"rtemg report: {digest.info.name}", parts), pictures.files


def _channel(digest: Digest, channel: int) -> str:
    return f"{channel + 1}. {digest.info.labels[channel]}"


def _shows_fatigue(digest: Digest, summary: Mapping[str, Any]) -> bool:
    """The summary leaves it out of a recruitment curve."""
    channels = summary.get("channels", {}).values()
    is_curve = bool(channels) and all(channel["fatigue"] is None for channel in channels)
    return bool(digest.valid.any()) and not is_curve


def _valid_share(digest: Digest) -> Iterator[str]:
    if digest.pulses:
        best = int(digest.valid_shares.argmax())
        text = (
            f"The valid share is that of {digest.info.labels[best]}: {digest.valid[best]:,} of its "
            f"{digest.own[best]:,} pulses have no flag. A channel's pulses are all the stimuli that were "
            "found, except those flagged as another muscle's."
        )
        yield remark(text)


def _headline(digest: Digest) -> str:
    info = digest.info
    values = [
        ("duration", number((digest.samples - digest.first_sample) / info.sample_rate_hz, ",.1f", "s")),
        ("sample rate", number(info.sample_rate_hz, ",g", "Hz")),
        ("channels" if len(info.labels) > 1 else "channel", str(len(info.labels))),
        ("stimuli", f"{digest.pulses:,}"),
    ]
    if digest.pulses:
        which = "valid on the best channel" if len(info.labels) > 1 else "valid"
        values.append((which, number(100 * digest.valid_shares.max(), ".0f", "%")))
    return tiles(values)


def _warnings(digest: Digest, summary: Mapping[str, Any]) -> Iterator[str]:
    if digest.sweep_starts or responses.late_channels(summary):
        if not (digest.measured.any() or responses.late_channels(summary)):
            yield "No pulse has a measured M wave; Data quality gives the reasons."
    elif not digest.pulses:
        yield (
            "No stimuli were found, so there are no M waves. The trends below are those of voluntary EMG. "
            "If the muscle was stimulated, check the choice of channels, or name a trigger channel."
        )
    elif not digest.measured.any():
        yield (
            "No pulse has a valid M wave, so there is no fatigue figure; Data quality gives the reasons. "
            "The RMS and median frequency below include whatever the stimuli evoked or left behind."
        )
    elif not digest.valid.any():
        yield "No measured M wave could be compared with a fresh one, so there is no fatigue figure."
    elif digest.valid_shares.max() < MIN_VALID_SHARE:
        yield "Most pulses are flagged on every channel, so the trends rest on a part of the run only."
    if digest.missing.any():
        yield "Some samples are missing; Data quality says how many."
    if isinstance(others := summary.get("warnings"), list | tuple):
        yield from map(str, others)


def _waves(digest: Digest, summary: Mapping[str, Any]) -> Iterator[str]:
    yield tag("h2", "M waves")
    yield remark(
        "Means over the measured waves: those whose own figures can be trusted, whether or not they could be "
        "compared with a fresh wave. A channel's pulses leave out those for another muscle."
    )
    rows = (
        [
            _channel(digest, channel),
            style.train_text(found["train"]),
            f"{found['pulses']:,}",
            f"{found['measured_pulses']:,}",
            number(found["mean_amplitude_mv"], unit=style.unit_text(found["unit"])),
            number(found["mean_latency_ms"], ".1f", "ms"),
            number(found["mean_h_amplitude_mv"], unit=style.unit_text(found["unit"])),
        ]
        for channel, found in enumerate(summary.get("channels", {}).values())
    )
    yield table(rows, ["Channel", "Train", "Pulses", "Measured", "Amplitude", "Latency", "H reflex"])
    trains = (
        [style.train_text(t["train"]), f"{t['pulses']:,}", number(t["rate_hz"], ".4g", "Hz")]
        for t in summary.get("trains", ())
    )
    if not digest.sweep_starts:
        yield table(trains, ["Train", "Stimuli", "Rate"])


def _fatigue(digest: Digest, trends: Mapping[str, Trend], pictures: Pictures) -> Iterator[str]:
    channels = range(len(digest.valid))
    slopes = ("stretch", "amplitude_mv", "mdf_hz")
    titles = [f"{_TRENDS[name][0]} (%/s)" for name in slopes]
    yield tag("h2", "Fatigue")
    yield remark(
        "Fatigue is 1 − 1/stretch: 0 while the M wave is as wide as the reference wave, 0.2 once it is a "
        "quarter wider. The loss of amplitude is the share of the fresh wave's size, at the same dose, that "
        "has gone. Slopes are those of a straight line through the valid pulses since the reference "
        "was taken, in % of the line's first value per second. They span any rest; "
        "the charts have a line for each stretch between long rests."
    )
    yield table(
        (
            [
                _channel(digest, channel),
                f"{digest.valid[channel]:,}",
                number(digest.last_fatigue[channel], ".3f"),
                number(digest.last_loss[channel], "z.3f"),
                *(number(trends[name].slope_pct_s[channel], "+.2f") for name in slopes),
            ]
            for channel in channels
        ),
        ["Channel", "Valid pulses", "Last fatigue", "Last amplitude loss", *titles],
    )
    rows = (
        [
            _channel(digest, channel),
            title,
            number(trend.start[channel], unit=unit.format(style.unit_text(digest.info.units[channel]))),
            number(100 * trend.relative[channel], ".1f"),
            number(trend.slope_pct_s[channel], "+.3f"),
            number(trend.area_ratio[channel], "+.3f"),
        ]
        for channel in channels
        for name, (title, unit) in _TRENDS.items()
        if np.isfinite((trend := trends[name]).start[channel])
    )
    header = ["Channel", "Figure", "Start", "End (% of start)", "Slope (%/s)", "Area ratio"]
    yield folded("All trends", table(rows, header))
    if len(channels) > MAX_CHARTED_CHANNELS:
        yield pictures.add("fatigue", charts.overview_chart(digest), "Fatigue on every channel against time")


def _voluntary(digest: Digest) -> Iterator[str]:
    low_hz, high_hz = voluntary.BAND_HZ
    yield tag("h2", "RMS and median frequency")
    yield remark(
        f"Of the clean signal, in epochs of {voluntary.EPOCH_S:g} s; the spectrum from {low_hz:g} to "
        f"{high_hz:g} Hz. Start, end and slope are those of a straight line through the active epochs, "
        f"those with over {voluntary.ACTIVE_SHARE:.0%} of the strong ones' RMS, in their longest stretch. "
        "A slope comes with its standard error, and shows fatigue only if the effort was steady."
    )
    rows = []
    for channel, unit in enumerate(digest.info.units):
        row = [_channel(digest, channel)]
        for course, text in zip(
            digest.voluntary.courses(channel), (style.unit_text(unit), "Hz"), strict=True
        ):
            row += [number(value, unit=text) for value in course.line.value]
            slope, error = course.line.slope_pct_s, course.line.error_pct_s
            row.append(number(slope, "+.2f", f"± {error:.2f}"))
        rows.append(row)
    parts = ("at start", "at end", "slope (%/s)")
    yield table(rows, ["Channel", *(f"{name} {part}" for name in ("RMS", "Median freq.") for part in parts)])


def _signals(digest: Digest, engine: "Engine", pictures: Pictures, tiring: bool) -> Iterator[str]:
    if digest.sweep_starts and not digest.pulses:
        return
    charted = (digest.ranked() if digest.pulses else list(range(len(digest.valid))))[:MAX_CHARTED_CHANNELS]
    slopes = "Black lines are the fitted slopes. Grey points, flagged or at rest, count in none."
    notes = ["Grey points are flagged." if digest.sweep_starts else slopes]
    if digest.pulses:
        notes.append("Open circles are measured waves that are not valid for fatigue.")
        notes.append("Each wave is the mean over one part of the run, from dark (early) to light (late).")
        notes.append(
            "Behind the waves is the layout at the end of the run: the mask in orange, the M window in blue, "
            "hatched if it is unsure, and the reflex window in green."
        )
    if digest.pulses and digest.reference_sample:
        notes.append("The dotted line marks where the reference was last taken anew.")
    if len(charted) < len(digest.valid):
        which = "with the most and largest waves" if digest.pulses else "that come first"
        notes.append(f"Shown are the {len(charted)} channels {which}; analyse others with --channels.")
    yield tag("h2", "Signals")
    yield remark(" ".join(notes))
    layouts = engine.layouts
    if digest.sweep_starts:
        drawn = charts.sweep_charts(digest, charted, engine.reference_mv, layouts, tiring)
    else:
        drawn = charts.channel_charts(digest, charted, engine.trends, engine.reference_mv, layouts, tiring)
    for channel, svg in zip(charted, drawn, strict=True):
        yield tag("h3", _channel(digest, channel))
        if digest.pulses:
            yield remark(_layout(layouts[channel]))
        about = f"{digest.info.labels[channel]}: the signal before and after, and its trends"
        yield pictures.add(f"channel-{channel + 1}", svg, about)


def _layout(layout: Layout) -> str:
    m_text, h_text = (window_text(window, "none") for window in (layout.m_window_ms, layout.h_window_ms))
    return (
        f"Layout {style.layout_text(layout)}: mask up to {layout.mask_ms:.3g} ms, M window {m_text}, "
        f"reflex window {h_text}."
    )


def _quality(digest: Digest, stats: Stats) -> Iterator[str]:
    raised = [flag for flag, counts in digest.flagged.items() if counts.any()]
    yield tag("h2", "Data quality")
    yield table(
        (
            [
                _channel(digest, channel),
                style.unit_text(unit),
                f"{digest.missing[channel]:,}",
                number(100 * digest.blanked[channel] / max(digest.samples - digest.first_sample, 1), ".1f"),
                f"{digest.valid[channel]:,}",
                *(f"{digest.flagged[flag][channel]:,}" for flag in raised),
            ]
            for channel, unit in enumerate(digest.info.units)
        ),
        ["Channel", "Unit", "Missing samples", "Cut out (%)", "Valid pulses"]
        + [style.flag_text(flag).capitalize() for flag in raised],
    )
    for flag in raised:
        yield remark(f"{style.flag_text(flag).capitalize()}: {_FLAGS[flag]}.")
    yield table(
        [
            ("Gaps on all channels", f"{stats.gaps:,} ({stats.gap_samples:,} samples)"),
            ("Triggers that bounced", f"{stats.bounced_triggers:,}"),
            ("Pulses whose trigger was missing", f"{stats.missing_triggers:,}"),
            ("Triggers with no artifact", f"{stats.unseen_triggers:,}"),
            ("From trigger to artifact", number(stats.trigger_offset_ms, ".2f", "ms")),
            ("Mains hum removed", number(stats.mains_hz, ".1f", "Hz")),
        ]
    )


def _flatten(value: object, name: str = "") -> Iterator[tuple[str, str]]:
    """Nested mappings as rows of a dotted name and a value."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        yield from _flatten(dict(enumerate(value)), name)
    else:
        yield name, _text(value)


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return number(value, ".8g")
    return "–" if value is None else str(value)
