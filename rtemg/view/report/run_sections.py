"""The sections that tell the run: its rig, dose, notes, recruitment, bursts and events."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from rtemg.findings.other_channels import other_names
from rtemg.view import style
from rtemg.view.report import charts, marks
from rtemg.view.report.digest import Digest
from rtemg.view.report.markup import Pictures, number, remark, table, tag
from rtemg.view.report.timeline import KEPT_ROWS, Timeline

# Each takes a moment to draw. The table has every channel.
MAX_CURVES = 8


def the_run(
    digest: Digest, timeline: Timeline, summary: Mapping[str, Any], pictures: Pictures
) -> Iterator[str]:
    info, source, stimulator = digest.info, summary.get("source", {}), summary.get("stimulator") or {}
    live = timeline.recorded is None
    facts = {
        "Recorded": (timeline.now if live else timeline.recorded or "").replace("T", " "),
        "Analysed": "" if live else timeline.now.replace("T", " "),
        "Source": ", ".join(filter(None, (info.name, source.get("format")))),
        "Stimuli marked by": source.get("trigger"),
        "Reference waves": summary.get("reference"),
        "Stimulator": stimulator
        and f"{stimulator['kind']} on {stimulator['port']}" + ", not armed" * (not stimulator["armed"]),
        "Predicted from the M waves": _torque(summary.get("torque")),
        "Ended because": summary.get("ended"),
    }
    yield tag("h2", "The run")
    yield table((name, value) for name, value in facts.items() if value)
    if outputs := stimulator.get("outputs"):
        header = [
            "Output", "Muscle", "Set current", "Limit", "Width", "Rate", "Bursts", "Policy", "Last state",
        ]  # fmt: skip
        yield table(map(_output, outputs), header)
    noted = marks.marks_of(timeline.notes.items, info.sample_rate_hz)
    if (digest.doses or info.other_labels or noted) and not digest.sweep_starts:
        channel = digest.ranked()[0]
        titles = {"emg": f"Clean signal of {info.labels[channel]}", "dose": "Dose"}
        titles |= {f"other-{place}": name for place, name in enumerate(other_names(info), 1)}
        for name, svg in charts.run_charts(digest, channel).items():
            yield tag("h3", titles[name])
            span_s = digest.first_sample / info.sample_rate_hz, digest.samples / info.sample_rate_hz
            # Only the first has labels, since the others may have a legend in their place.
            with_marks = marks.marked(svg, noted, *span_s, labelled=name == "emg")
            yield pictures.add(name, with_marks, f"{titles[name]} against time")
    if noted:
        yield tag("h3", "Notes and markers")
        yield table((mark.label, number(mark.time_s, ".2f", "s"), mark.text) for mark in noted)
        yield from _shortened(timeline.notes.count, "the run's events.jsonl")


def _torque(torque: Mapping[str, Any] | None) -> str:
    if not torque:
        return ""
    figures = f"{torque['predicted']:.3g} ± {torque['error']:.2g} {torque['unit']}"
    return f"{torque['channel']} at the last pulse: {figures}. This model is validated in simulation only."


def _output(output: Mapping[str, Any]) -> list[object]:
    train = output["stimulation"]
    return [
        output["output"],
        output["muscle"],
        number(output["set_current_ma"], "g", "mA"),
        number(output["limits"]["max_current_ma"], "g", "mA"),
        number(train["width_us"], "g", "µs"),
        number(train["rate_hz"], "g", "Hz"),
        f"{train['on_s']:g} s on, {train['off_s']:g} s off" if train.get("on_s") else "–",
        re.sub(r"\d+\.\d{4,}", lambda found: f"{float(found[0]):.3g}", output["policy"]),
        output["state"],
    ]


def recruitment(digest: Digest, timeline: Timeline, pictures: Pictures) -> Iterator[str]:
    info, order = digest.info, digest.ranked()
    if not (curves := sorted(timeline.recruitment.curves(info), key=lambda found: order.index(found[0]))):
        return
    yield tag("h2", "Recruitment")
    yield remark(
        "M-max and H-max are the largest means at one dose. The threshold is where the M wave has made 5 % "
        "of its rise. Without a plateau, the true M-max is larger and H/M is smaller. "
        "recruitment.csv has the points."
    )
    rows = []
    for channel, curve, dose_unit in curves:
        found, unit = curve.figures(), style.unit_text(info.units[channel])
        dose_unit = style.dose_unit_text(dose_unit)
        rows.append(
            [
                info.labels[channel],
                number(found["threshold"], unit=dose_unit),
                number(found["m_max_mv"], unit=unit),
                "yes" if found["plateau"] else "no",
                number(found["h_max_mv"], unit=unit),
                number(found["h_max_dose"], unit=dose_unit),
                number(found["h_m_ratio"], ".2f"),
            ]
        )
    yield table(rows, ["Channel", "Threshold", "M-max", "Plateau", "H-max", "Dose at H-max", "H/M"])
    for channel, curve, dose_unit in curves[:MAX_CURVES]:
        svg = charts.recruitment_chart(curve, info.units[channel], dose_unit)
        yield tag("h3", info.labels[channel])
        yield pictures.add(
            f"recruitment-{channel + 1}", svg, f"{info.labels[channel]}: waves against the dose"
        )


def pairs(summary: Mapping[str, Any]) -> Iterator[str]:
    rows = []
    for label, channel in summary.get("channels", {}).items():
        for found in channel.get("paired", ()):
            ratios = (number(found[key], ".2f") for key in ("m_ratio", "h_ratio"))
            rows.append([label, number(found["interval_ms"], "g", "ms"), found["pairs"], *ratios])
    if rows:
        yield tag("h2", "Paired pulses")
        yield table(rows, ["Channel", "Interval", "Pairs", "Second M over first", "Second H over first"])


def bursts(digest: Digest, timeline: Timeline) -> Iterator[str]:
    if not timeline.bursts.count:
        return
    names, dose_unit = other_names(digest.info), style.dose_unit_text(digest.info.dose_unit)
    rows = (
        [
            row["burst"] + 1,
            style.train_text(row["train"]),
            number(row["start_s"], ".2f"),
            number(row["stop_s"], ".2f"),
            row["pulses"],
            number(row["current_ma"], ".3g", dose_unit),
            row["channel"] or "–",
            row["valid_pulses"],
            number(row["amplitude_mv"], unit=style.unit_text(row["unit"])),
            number(row["fatigue"], ".3f"),
            *(number(row[f"{name} peak"]) for name in names),
        ]
        for row in timeline.bursts.items
    )
    header = [
        "Burst", "Train", "From (s)", "To (s)", "Stimuli", "Dose", "Channel", "Valid", "M wave",
        "Fatigue at its end",
    ]  # fmt: skip
    yield tag("h2", "Bursts")
    yield table(rows, [*header, *(f"Peak {name}" for name in names)])
    yield from _shortened(timeline.bursts.count, "bursts.csv")


def events(digest: Digest, timeline: Timeline) -> Iterator[str]:
    def when(sample: int | None) -> str:
        return number(None if sample is None else sample / digest.info.sample_rate_hz, ".2f", "s")

    if timeline.events.count:
        yield tag("h2", "Events")
        yield table((when(note.sample), note.text) for note in timeline.events.items)
        yield from _shortened(timeline.events.count, "the run's events.jsonl")


def _shortened(count: int, where: str) -> Iterator[str]:
    if count > 2 * KEPT_ROWS:
        yield remark(f"These are the first and the last {KEPT_ROWS} of {count:,} rows; {where} has all.")
