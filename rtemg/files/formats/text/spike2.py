"""Spike2's text export that has a section for each channel, one after another."""

import csv
import re

import numpy as np

from rtemg.channels.contents import Contents
from rtemg.channels.markers import leading_edges
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats import ced
from rtemg.files.formats.text.metadata import rate_of_interval

_WAVEFORMS, _LEVEL = ("Waveform", "RealWave"), "Evt+-"
SIGN = re.compile(r'(?m)^"?CHANNEL"?[\t, ]+"?\w+"?\s*\n"?(Waveform|RealWave|Evt|Marker|\w+Mark)')
_CHANNEL, _START = re.compile(r'(?m)^"?CHANNEL"?(?=[\t, ])'), re.compile(r'(?m)^"?(?:START|GAP)"?(?=[\t, ])')
_NUMBER = re.compile(r"[+-]?[\d.]+(?:[eE][+-]?\d+)?")


def parse(text: str) -> Contents:
    above, *channels = _CHANNEL.split(text)
    delimiter = channels[0][0]

    def cells(line: str) -> list[str]:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])] or [""]

    def plain(part: str) -> str:
        """With decimal points, and white space between the numbers."""
        return part.replace(",", " " if delimiter == "," else ".")

    summary = {row[0]: row for row in map(cells, above.partition("SUMMARY")[2].splitlines())}
    waveforms, events = [], dict[str, Floats]()
    for channel in channels:
        described, *sections = _START.split(channel)
        number, kind, _, title, *rest = (described + "\n" * 5).splitlines()
        number, kind = cells(number)[-1], cells(kind)[0]
        title, listed = cells(title)[0] or f"ch{number}", summary.get(number, [])
        if kind in _WAVEFORMS and sections:
            # Each section begins with its time and the interval.
            parts = [plain(section).split() for section in sections]
            stated = [float(cell) for cell in map(plain, listed[4:6]) if _NUMBER.fullmatch(cell)]
            unit = "".join(listed[3:4]) or next((c for c in cells(rest[0]) if not _NUMBER.fullmatch(c)), "")
            values = [(float(part[0]), _values(part[2:], title)) for part in parts if part[2:]]
            rate_hz = rate_of_interval(parts[0][1], 1.0, stated[::-1])
            waveforms += [ced.Waveform(title, unit, rate_hz, values)] if values else []
        elif kind not in (*_WAVEFORMS, "WaveMark"):
            rows = [row for row in map(cells, rest) if _NUMBER.fullmatch(plain(row[0]))]
            times_s = np.array([float(plain(row[0])) for row in rows])
            events[title] = leading_edges(times_s) if kind == _LEVEL else times_s
            # A marker's code is written as four characters, of which the unused are question marks.
            codes = np.array(["".join(row[1:2]).rstrip("?") for row in rows] if kind == "Marker" else [])
            if len(set(codes)) > 1:
                events |= {f"{title}:{code}": times_s[codes == code] for code in sorted(set(codes))}
    return ced.from_channels("Spike2 text", waveforms, events)


def _values(words: list[str], title: str) -> Floats:
    try:
        return np.array(words, dtype=np.float64)
    except ValueError as error:
        raise InputError(f"{title} has text among its values ({error}); export it again") from None
