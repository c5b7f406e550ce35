"""What the names of columns, rows and pages say about sweeps: the muscle, the number and the dose."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rtemg.channels import naming
from rtemg.channels.contents import Signal

_WORDS = "sweep|trial|trace|epoch|episode|repetition|repeat|rep|page|frame|section|segment"
_SWEEP = re.compile(rf"(?:(?<![a-zA-Z])|(?<=[a-z])(?=[A-Z]))(?i:(?:{_WORDS})s?)(?![a-z])(?:[\W_]*(\d+)\]?)?")
# After a letter, only a current is a dose: "ch1_V" is a channel in volts.
_DOSE = re.compile(
    r"(?:(?<![\d.,])(\d+(?:[.,p]\d+)?)[ _]?((?i:[muµμ] ?A))|(?<![^ _=:])(\d+(?:[.,]\d+)?)[ _]?(V|%))"
    r"(?![a-zA-Z])(?:[ _.#(]+\d+\)?$)?"
)
_BARE_DOSE = re.compile(r"(\d+(?:[.,]\d+)?)(?:\.\d+)?")
# The number of a struct's or a cell's element, and what pandas adds to a name that repeats.
_ELEMENT, _LAST_NUMBER = re.compile(r"\.\d+(?=[._]|$)"), re.compile(r"\d+(?=\D*$)")
_SUMMARY = re.compile(r"\b(mean|average|avg|median|sd|std|sem|var)$")
_CHANNEL_WORD = re.compile(r"\b(ch|chan|channel|electrode|sensor|ai|adc|in|input|exg|grid)$")
SWEEP_NUMBER = re.compile(rf"({_WORDS}|recording)( (index|id|no|nr|num|number))?")
CHANNEL_COLUMN = re.compile(r"(channel|muscle|sensor|electrode)( (index|id|name|no|number))?")


class Grid(NamedTuple):
    """Columns sorted into channels and sweeps.

    Attributes:
        columns: By the name of each channel, which may be empty, the index of its column in each sweep.
        told: The names speak of sweeps or doses. Otherwise they are only numbered or repeated.
        doses, dose_unit: Of each sweep, if the names have them.
    """

    columns: dict[str, list[int]]
    told: bool
    doses: Sequence[float] = ()
    dose_unit: str = ""


def lists_doses(name: str) -> bool:
    label, unit = naming.split_unit(name.rpartition(".")[2] if name[-1:].isalnum() else name)
    words = naming.words(label)
    return naming.is_current(label, unit) or bool(
        re.fullmatch(r"m ?a|mso|stim\w* (power|output)( a)?", words)
    )


def dose_unit_in(name: str) -> str:
    label, unit = naming.split_unit(name.rpartition(".")[2] if name[-1:].isalnum() else name)
    return unit or ("mA" if naming.milliamperes_per(label) == 1 else "%" if "mso" in name.lower() else "")


def doses_in(texts: Sequence[str]) -> tuple[list[float], str]:
    """The doses and their unit, if each text has one such as "12.5 mA"."""
    found = [match for text in texts if (match := _DOSE.search(text))]
    units = {match[2] or match[4] for match in found}
    if len(found) < len(texts) or len(units) != 1:
        return [], ""
    return [float(re.sub("[,p]", ".", match[1] or match[3])) for match in found], units.pop()


def without_element(name: str) -> str:
    return _ELEMENT.sub("", name, count=1)


def speaks_of_sweeps(label: str) -> bool:
    return bool(_SWEEP.search(label) or _DOSE.search(label))


def speaks_of_channels(stem: str) -> bool:
    """A number after this is that of a channel."""
    return bool(_CHANNEL_WORD.search(naming.words(stem)))


def grid_of(signals: Sequence[Signal]) -> Grid | None:
    """None unless the names leave room for the columns to be sweeps."""
    labels = [
        f"{s.label} {s.unit}" if naming.milliamperes_per(s.unit) and s.unit not in s.label else s.label
        for s in signals
    ]
    single = [i for i, label in enumerate(labels) if not _SUMMARY.search(naming.words(label))]
    told = [i for i in single if signals[i].named and speaks_of_sweeps(labels[i])]
    if len(told) > 1 and len(told) >= 0.75 * len(single):
        return _told(labels, told)
    if doses := _bare_doses([labels[index] for index in single]):
        return Grid({"": single}, True, doses)
    for pattern in (_ELEMENT, _LAST_NUMBER):
        stems = {index: _tidy(pattern.sub("", labels[index], count=1)) for index in single}
        columns = _grouped(stems)
        counted = pattern is _LAST_NUMBER and any(
            signals[index].named and speaks_of_channels(stem) for index, stem in stems.items()
        )
        if len(counts := set(map(len, columns.values()))) == 1 and counts != {1} and not counted:
            return Grid(columns, False)
    return None


def _told(labels: Sequence[str], told: Sequence[int]) -> Grid:
    stems, numbers, seen = {}, {}, Counter[tuple[str, str]]()
    rests = [_SWEEP.sub(" ", labels[index]) for index in told]
    doses, dose_unit = doses_in(rests)
    for index, rest in zip(told, rests, strict=True):
        stem = _DOSE.sub(" ", rest) if doses else rest
        number = next((found for found in _SWEEP.findall(labels[index]) if found), "")
        if not number and not doses:  # As in "sweeps_soleus_3".
            stem = _LAST_NUMBER.sub("", stem)
        # Each channel of a sweep may have the same name.
        seen[stem := _tidy(stem), key := labels[index] if number else str(index)] += 1
        stems[index] = stem if seen[stem, key] == 1 else f"{stem} #{seen[stem, key]}".strip()
        numbers[index] = int(number or 0)
    columns = _grouped(stems)
    if len(columns) > 1 and max(map(len, columns.values())) == 1 and len(set(numbers.values())) != 1:
        columns = {"": list(told)}  # The rest of each name is a remark.
    for indices in columns.values():
        if len({numbers[index] for index in indices}) == len(indices):
            indices.sort(key=numbers.__getitem__)  # Some files have them as 1, 10, 11, 2.
    first = next(iter(columns.values()))
    return Grid(columns, True, [doses[told.index(index)] for index in first] if doses else (), dose_unit)


def _bare_doses(labels: Sequence[str]) -> list[float]:
    """Names such as "20". Whole numbers in a row are those of channels or sweeps."""
    if len(labels) > 10 and all(label == f"{labels[0]}.{n}" for n, label in enumerate(labels[1:], 1)):
        labels = [labels[0]] * len(labels)  # As pandas writes one dose many times.
    found = [match for label in labels if (match := _BARE_DOSE.fullmatch(label))]
    doses = [float(match[1].replace(",", ".")) for match in found]
    whole = all(map(str.isdecimal, labels))
    numbered = whole and all(dose == doses[0] + place for place, dose in enumerate(doses))
    return [] if numbered or len(found) < len(labels) else doses


def _tidy(stem: str) -> str:
    stem = re.sub(r"\(\s*\)|\[\s*\]|(?<![a-zA-Z])[muµμ]?V$", "", stem)
    return " ".join(re.sub(r"(?<=[\s._:/-])[\s._:/-]+", " ", stem).strip(" _.:/#@,-").split())


def _grouped(stems: dict[int, str]) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for index, stem in stems.items():
        columns.setdefault(stem, []).append(index)
    return columns
