"""Which rows of a study are baselines, and whose."""

import re
from collections.abc import Sequence

from rtemg.core.errors import InputError
from rtemg.core.text import listed
from rtemg.store.study_table import Entry

_BEFORE = (r"base(line)?|bl", r"(pre|before)([ _-].*|test)?")
_AFTER = re.compile(r"post|after|recover", re.IGNORECASE)
_NUMBER = re.compile(r"^[+-]?\d+(?:[.,]\d+)?|\d+(?:[.,]\d+)?")


class Baselines:
    """One time point, or one condition, is the baseline throughout. So a subject who lacks it shows.

    Attributes:
        column, label: "time" or "condition", and the baseline's name there; empty if there is none.
    """

    def __init__(self, entries: Sequence[Entry], asked: str | None) -> None:
        self._entries = entries = [entry for entry in entries if entry.subject and entry.time]
        labels = {
            column: list(dict.fromkeys(getattr(entry, column) for entry in entries))
            for column in ("time", "condition")
        }
        named = (
            (column, label)
            for pattern in (_BEFORE if asked is None else [re.escape(asked.strip())])
            for column, names in labels.items()
            for label in names
            if re.fullmatch(pattern, label, re.IGNORECASE) and (asked or column == "time" or len(names) > 1)
        )
        if (found := next(named, None)) is None and asked is not None:
            choices = listed([name for names in labels.values() for name in names if name])
            raise InputError(f"no time or condition is called {asked!r}; give --baseline one of {choices}")
        chosen: tuple[str, str] = found or ("time", _earliest(labels["time"]))
        self.column, self.label = chosen

    def includes(self, entry: Entry) -> bool:
        return bool(self.label) and str(getattr(entry, self.column)).casefold() == self.label.casefold()

    def of(self, entry: Entry) -> list[Entry]:
        """The subject's baseline in that condition. A condition that has none in any subject shares theirs.

        Raises:
            InputError: There is none, or it is not clear which.
        """
        every = [other for other in self._entries if self.includes(other)]
        found = [other for other in every if other.subject == entry.subject]
        if any(other.condition == entry.condition for other in every):
            found = [other for other in found if other.condition == entry.condition]
        if len({other.condition.casefold() for other in found}) == 1:
            return found
        whose = f"subject {entry.subject}" + f" in condition {entry.condition}" * bool(entry.condition)
        remedy = f"add a row whose {self.column} is {self.label or 'baseline'}"
        raise InputError(f"{whose} has no baseline; {remedy}, or name another with --baseline")


def _earliest(times: Sequence[str]) -> str:
    """The lowest of times such as "0 min" or "T1", or else the first that the table lists."""
    times = [time for time in times if not _AFTER.search(time)]
    numbers = [_NUMBER.findall(time) for time in times]
    if all(len(found) == 1 for found in numbers) and len({_NUMBER.sub("", time) for time in times}) == 1:
        return min(zip((float(found[0].replace(",", ".")) for found in numbers), times, strict=True))[1]
    return times[0] if times else ""
