"""Units, rates and names that a text file states apart from its row of column names."""

import json
import math
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Signal
from rtemg.core.config import MAX_SAMPLE_RATE_HZ
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats.text.cells import Dialect, is_dose_row
from rtemg.files.sweeps.names import lists_doses

_SPACE = r"[ '\u00a0\u202f\u2019]"
NUMBER = rf"((?:\d\d?{_SPACE}(?=\d{{3}}(?!\d)))?\d+(?:[.,]\d+)*(?:e[+-]?\d+)?)"
RATE = re.compile(
    rf"(?:\bsampl\w*[ _]?(?:clock[ _]?)?(?:rate|freq\w*)|\bfs|\bsrate|\babtastrate|^\W*(?:frequency|rate))"
    rf"(?:[ _(\[]*(k?)hz[)\]]?)?[\s\"':=,;]*{NUMBER}\s*(k?)",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\bunits?[\s\"':=,;]+([^\s\"',;]+)[\s\"',;]*$", re.IGNORECASE)
_UNIT_KEY = re.compile(r"((y|channel|signal) )?(units?|einheit(en)?)( label| name)?")
_NAME_KEY = re.compile(r"((channel|signal) )?(names?|labels?|titles?)|channels|columns")
_RATE_KEY = re.compile(r"(sampl\w* )?(frequency|rate)( hz)?")
_VOLTS = r"([mµμun]?V|(?:milli|micro)?[vV]olts?)"

Rows = Sequence[Sequence[str]]


def to_float(text: str) -> float:
    """A rate, in which "2,000" would be absurd as 2 Hz, but "2000,5" is a fraction."""
    grouped = re.fullmatch(rf"([1-9]\d?)(?:(,)|([.]|{_SPACE}))(\d{{3}})((?(2)[.]|[.,])\d+)?", text.strip())
    if grouped and (grouped[3] != "." or grouped[5]):
        text = grouped[1] + grouped[4] + (grouped[5] or "")
    return _fraction(text)


def _fraction(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def set_rate(column: Signal, text: str, kilo: bool = False) -> None:
    """Take a stated rate. "2.000" Hz is 2 or 2000, so the time column or the user must settle it."""
    column.rate_hz = 1000 * _fraction(text) if kilo else to_float(text)
    if not kilo and re.fullmatch(r"[1-9]\d?\.\d{3}", text) and column.rate_hz <= MAX_SAMPLE_RATE_HZ / 1000:
        column.rate_hz, column.rate_text = math.nan, text


def rate_of_interval(text: str, unit_s: float, stated_hz: Sequence[float] = ()) -> float:
    """From a rounded interval: the first stated rate that agrees with it, or else the roundest that does."""
    interval = _fraction(text)
    if not 0 < interval < math.inf:
        raise InputError(f"its interval between samples is {text!r}; export it with more decimal places")
    rate_hz = 1 / (interval * unit_s)
    slack = 0.51 * 10.0 ** int(Decimal(text.replace(",", ".")).as_tuple().exponent) / interval
    round_hz = [round(rate_hz, digits) for digits in (-3, -2, -1, 0)]
    candidates = [*((hz, slack) for hz in stated_hz), *((hz, min(slack, 0.002)) for hz in round_hz)]
    return next((hz for hz, share in candidates if hz > 0 and abs(rate_hz / hz - 1) <= share), rate_hz)


def dose_lists(lines: Sequence[str], dialect: Dialect) -> dict[str, Floats]:
    """From lines such as "Intensity (mA), 10, 15, 20" and "Current: 20 mA"."""
    lists = {}
    for line in lines:
        key, *cells = [cell.strip() for cell in dialect.split(line) if cell.strip()] or [""]
        if found := re.fullmatch(rf"\W*(.+?)[:=\s,;]+{NUMBER} ?(mA|V|%)?", " ".join([key, *cells])[:500]):
            name = f"{found[1]} ({found[3]})" if found[3] else found[1]
            if lists_doses(name) and len(cells) < 2:
                lists[name] = np.array([_fraction(found[2])])
        if is_dose_row([key, *cells], dialect):
            lists[key.rstrip(":=")] = np.array([dialect.value(cell) for cell in cells], np.float64)
    return lists


def add_remarks(columns: Sequence[Signal], lines: Sequence[str], rows: Rows) -> None:
    """Fill in what `columns` lack from the header's `lines`, which are also given as `rows` of cells."""
    _add_json(columns, lines)
    _add_keyed_rows(columns, rows)
    _add_record(columns, rows)
    for line in (line[:500] for line in lines):
        rate, unit = RATE.search(line), _UNIT.search(line)
        for column in columns:
            if rate and math.isnan(column.rate_hz) and not column.rate_text:
                set_rate(column, rate[2], kilo=bool(rate[1] or rate[3]))
    for column in (column for column in _measured(columns) if not column.unit):
        # As in "Channel 1: SOL (mV)", or in a list of channels with a row for each.
        own = re.compile(rf"(?<!\w){re.escape(column.label)}\W+(?:units?\W+)?{_VOLTS}(?!\w)")
        for pattern in [own, _UNIT] if column.named else [_UNIT]:
            for line in lines if not column.unit else ():
                if (unit := pattern.search(line[:500])) and naming.millivolts_per(unit[1]):
                    column.unit = column.unit or unit[1]


def tell_apart(columns: Sequence[Signal], above: Rows) -> None:
    """Where names repeat, a row above may have each sensor's name over its first column."""
    uses = Counter(column.label for column in _measured(columns))
    repeated = [index for index, column in enumerate(columns) if uses[column.label] > 1]
    for cells in reversed(above) if repeated else ():
        names = [""]
        for cell in [*cells, *[""] * len(columns)][: len(columns)]:
            names.append(cell or names[-1])
        labels = {index: f"{names[index + 1]}: {columns[index].label}" for index in repeated}
        plain = all(names[index + 1] and ":" not in names[index + 1] for index in repeated)
        if plain and len(set(labels.values())) == len(repeated) and not any(map(naming.is_unit, names[2:])):
            for index, label in labels.items():
                columns[index].label = label
            return


def add_intervals(columns: Sequence[Signal], rows: Rows) -> None:
    """LabVIEW's Delta_X. It is rounded, so it is for a file whose time column is empty."""
    intervals_s = [_fraction(cell) for key, *cells in rows if key == "Delta_X" for cell in cells[:1]]
    for column in columns if intervals_s and intervals_s[0] > 0 else ():
        column.rate_hz = float(f"{1 / intervals_s[0]:.10g}")


def _measured(columns: Sequence[Signal]) -> list[Signal]:
    return [c for c in columns if not (naming.is_time(c.label, "") or naming.is_counter(c.label))]


def _add_json(columns: Sequence[Signal], lines: Sequence[str]) -> None:
    """OpenSignals describes each device in a JSON object. Their columns follow one another."""
    for line in (line for line in lines if line.startswith("# {")):
        try:
            devices = sorted(json.loads(line[2:]).values(), key=lambda device: device.get("position", 0))
            described = [
                (name, dict(zip(device["label"], device["sensor"], strict=False)).get(name, ""))
                for device in devices
                for name in device["column"]
            ]
        except (ValueError, LookupError, TypeError, AttributeError):
            continue
        for column, (name, sensor) in zip(columns, described, strict=False):
            column.label, column.kind, column.named = str(name), str(sensor), True


def _add_keyed_rows(columns: Sequence[Signal], rows: Rows) -> None:
    """Rows such as "Units, mV, mV", whose key stands over the time column or before the first one."""
    for key, *cells in rows:
        while cells and not cells[-1]:
            cells.pop()
        name = naming.words(key)
        start = 0 if len(cells) >= len(columns) else 1
        if not cells or (len(cells) == 1 and len(columns) > 2 and name != "y unit label"):
            continue  # A single value may hold for all columns.
        for column, cell in zip(columns[start:], cells, strict=False):
            if _UNIT_KEY.fullmatch(name) and cell and not column.unit:
                column.unit = cell.strip("()[]")
            elif _NAME_KEY.fullmatch(name) and len(cells) == len(columns) and not column.named:
                (column.label, unit), column.named = naming.split_unit(cell), True
                column.unit = column.unit or unit


def _add_record(columns: Sequence[Signal], rows: Rows) -> None:
    """A row of keys over a row of their values, as Noraxon writes."""
    measured = [column for column in _measured(columns) if column.named] or _measured(columns)
    for keys, values in pairwise(rows):
        fields = {naming.words(key): value for key, value in zip(keys, values, strict=False)}
        rates = [value for key, value in fields.items() if _RATE_KEY.fullmatch(key)]
        if len(keys) != len(values) or not (rates and to_float(rates[0]) > 0):
            continue
        unit = next((value for key, value in fields.items() if _UNIT_KEY.fullmatch(key)), "")
        for column in (column for column in columns if not column.rate_hz > 0):
            set_rate(column, rates[0])
        for column in measured:
            column.unit = column.unit or unit
        if (
            len(measured) == 1
            and fields.get("name")
            and naming.words(measured[0].label) in ("value", "values")
        ):
            measured[0].label = fields["name"]
