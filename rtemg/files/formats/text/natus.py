"""The text export of Natus' Viking and Synergy: numbered sections of `key=value`, some with a trace."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents, Signal
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.sweeps import names, stack

SIGN = re.compile(
    r"(?m)\A(?:.*\n){0,8};.*(Natus|Viking|Synergy)(?:.*\n){1,20}\[\d|^\w+ +Data\(.{1,2}\)<\d+>="
)
_TITLE = re.compile(r"(?m)^\[([\d.]*).*\][ \t]*$")
# As in "Sweep  Data(mV)<960>", in which the last is the number of values.
_TRACE = re.compile(r"(.*?) *Data *\((\w?V)\)(?:<(\d+)>)?")


class _Section(NamedTuple):
    number: list[str]
    fields: dict[str, str]


class _Trace(NamedTuple):
    kind: str
    channel: str
    page: stack.Page


def parse(text: str) -> Contents:
    _, *parts = _TITLE.split(text)
    sections = [
        _Section(number.split("."), _fields(body))
        for number, body in zip(parts[::2], parts[1::2], strict=True)
    ]
    traces = [
        _trace(found, value, _settings(sections, place))
        for place, section in enumerate(sections)
        for key, value in section.fields.items()
        if (found := _TRACE.fullmatch(key)) and value
    ]
    if not traces:
        raise InputError("this is a Natus export without waveforms; export the test with its trace data")
    # A needle or surface EMG test has no stimuli. Its sweeps are what was on the screen.
    free = any(naming.says_emg(section.fields.get("Test", "")) for section in sections)
    counts = Counter(trace.kind for trace in traces)
    kind = max(counts, key=lambda kind: (("Long" in kind) == free, counts[kind], "Averaged" not in kind))
    channels = defaultdict(list)
    for trace in (trace for trace in traces if trace.kind == kind):
        channels[trace.channel].append(trace.page)
    if len({tuple(len(page.values) for page in pages) for pages in channels.values()}) > 1:
        raise InputError("its channels differ in their number or length of traces; export them one by one")
    pages = [
        own[0]._replace(signals=[p.signals[0] for p in own], values=np.hstack([p.values for p in own]))
        for own in zip(*channels.values(), strict=True)
    ]
    contents = None if free or "Long" in kind else stack.from_pages("Natus text", pages, known=True)
    contents = contents or stack.with_gaps("Natus text", pages)
    if others := [f"{count} of {other} Data" for other, count in counts.items() if other != kind]:
        contents.notes.append(f"Its {kind} Data were read, and not its other traces: {', '.join(others)}.")
    return contents


def _fields(body: str) -> dict[str, str]:
    """A long value goes on in the next lines, and each but its last may end in a slash."""
    fields: dict[str, list[str]] = {"": []}
    key = ""
    for line in filter(None, map(str.strip, body.splitlines())):
        if "=" in line:
            key, _, line = line.partition("=")
            fields[key] = []
        fields[key].append(line.strip("/, "))
    return {key: ",".join(filter(None, lines)) for key, lines in fields.items()}


def _settings(sections: Sequence[_Section], place: int) -> dict[str, str]:
    """What holds for a section: each field from its closest relative, and then from the last before it."""

    def closeness(other: int) -> tuple[int, bool, int]:
        alike = map(str.__eq__, sections[other].number, sections[place].number)
        return sum(takewhile(bool, alike)), other <= place, -abs(other - place)

    order = sorted(range(len(sections)), key=closeness)
    return {key.lower(): value for other in order for key, value in sections[other].fields.items() if value}


def _trace(key: re.Match[str], text: str, settings: dict[str, str]) -> _Trace:
    values = _values(text, int(key[3] or 0))
    # A stored trace has fewer samples than were taken, so the amplifier's rate comes last.
    rates_hz = (
        1e3 * _number(settings.get("subsampled(khz)", "")),
        1e3 * len(values) / _number(settings.get("sweep duration(ms)", "")) if "Long" not in key[1] else 0,
        1e3 * _number(settings.get("sampling frequency(khz)", "")),
    )
    rate_hz = next((float(f"{rate:.8g}") for rate in rates_hz if rate > 0), math.nan)
    if math.isnan(rate_hz):
        raise InputError("it states neither the rate nor the duration of its traces; export its settings too")
    channel = settings.get("channel number", "1")
    signal = Signal(f"{settings.get('master anatomy', 'EMG')} {channel}", key[2], rate_hz)
    doses = [(name, _number(value)) for name, value in settings.items() if names.lists_doses(name)]
    marks = [
        (0, f"{dose:g} mA") for name, dose in doses if "(ma)" in name and dose >= 0 and "max" not in name
    ]
    return _Trace(key[1].strip(), channel, stack.Page([signal], values[:, None], marks=marks[:1]))


def _values(text: str, count: int) -> Floats:
    """Commas divide the values, and in some countries also mark their decimals."""
    words = [word for word in re.split(r"[,;\s]+", text) if word]
    if "." not in text and len(words) == 2 * count:
        words = [f"{whole}.{fraction}" for whole, fraction in zip(words[::2], words[1::2], strict=True)]
    if count and len(words) != count:
        raise InputError(f"a trace has {len(words)} numbers in place of {count}; export it again")
    if not count and "." not in text and re.search(r"(?<!\d)(-0|0\d+)(?!\d)", text):
        return _values(text, len(words) // 2)
    return np.array(words, dtype=np.float64)


def _number(text: str) -> float:
    found = re.match(r"\s*\d+([.,]\d+)?", text)
    return float(found[0].replace(",", ".")) or math.nan if found else math.nan
