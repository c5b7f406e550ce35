"""The sections for sweeps, late responses and the user's edits."""

from collections.abc import Iterator, Mapping
from typing import Any

from rtemg.core.windows import WINDOW_NAMES, window_text
from rtemg.view import style
from rtemg.view.report.digest import Digest
from rtemg.view.report.markup import number, remark, table, tag, tiles


def headline(digest: Digest, summary: Mapping[str, Any]) -> str:
    """What sweeps are recorded for, on the channel with the most and largest waves."""
    label = digest.info.labels[digest.ranked()[0]]
    found, of = summary["channels"][label], f" of {label}" * (len(digest.info.labels) > 1)
    unit, dose_unit = style.unit_text(found["unit"]), style.dose_unit_text(found.get("dose_unit", ""))
    late = found["late_response"]
    figures = [
        (f"M-max{of}", found.get("m_max_mv"), unit),
        ("largest late response" if late else "H-max", found.get("h_max_mv"), unit),
        ("H/M", found.get("h_m_ratio"), ""),
        ("motor threshold", found.get("threshold"), dose_unit),
    ]
    if "m_max_mv" not in found:
        figures.append((f"mean M wave{of}", found["mean_amplitude_mv"], unit))
        figures.append(
            ("mean late response" if late else "mean H reflex", found["mean_h_amplitude_mv"], unit)
        )
    shown = [(name, number(value, unit=text)) for name, value, text in figures if value is not None]
    count = str(summary["source"]["sweeps"])
    return tiles([*shown, ("sweeps", count), ("sample rate", number(digest.info.sample_rate_hz, ",g", "Hz"))])


def fatigue(summary: Mapping[str, Any]) -> Iterator[str]:
    """Of sweeps, which have no time to fit a slope over."""
    yield tag("h2", "Fatigue")
    yield remark("The last sweeps against the reference wave. Fatigue is 1 − 1/stretch.")
    rows = (
        [
            label,
            found["valid_pulses"],
            number(found["fatigue"], ".3f"),
            number(found["amplitude_loss"], "z.3f"),
        ]
        for label, found in summary["channels"].items()
    )
    yield table(rows, ["Channel", "Valid pulses", "Last fatigue", "Last amplitude loss"])


def late_channels(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {label: found for label, found in summary.get("channels", {}).items() if found["late_response"]}


def late(summary: Mapping[str, Any]) -> Iterator[str]:
    if channels := late_channels(summary):
        yield tag("h2", "Late responses")
        yield remark(
            "These start over 15 ms after the stimulus with no M wave before them, as a motor evoked "
            "potential does. Their figures are in the columns of the H reflex, and they give no fatigue."
        )
        rows = (
            [
                label,
                f"{found['pulses']:,}",
                f"{found['h_pulses']:,}",
                number(found["mean_h_amplitude_mv"], unit=style.unit_text(found["unit"])),
                number(found["mean_h_latency_ms"], ".1f", "ms"),
            ]
            for label, found in channels.items()
        )
        yield table(rows, ["Channel", "Pulses", "Responses", "Amplitude", "Latency"])


def edits(summary: Mapping[str, Any]) -> Iterator[str]:
    if not (edited := summary.get("edits")):
        return
    yield tag("h2", "Edits")
    yield remark("All figures are made with these edits. The recording itself is unchanged.")
    if edited["windows"]:
        windows = (
            [own["channel"], *(window_text(own.get(name), "not edited") for name in WINDOW_NAMES)]
            for own in edited["windows"]
        )
        yield table(windows, ["Channel", "M window", "Reflex window"])
    if edited["rejected"]:
        rejected = (
            [number(one["time_s"], ".3f", "s"), one["channel"] or "all", one["reason"] or "–"]
            for one in edited["rejected"]
        )
        yield table(rejected, ["Rejected pulse", "Channel", "Reason"])
