"""How a text file writes its cells: the delimiter, the decimal mark, and where the numbers begin."""

import csv
import math
import re
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

from rtemg.channels import naming
from rtemg.core.errors import InputError
from rtemg.files.sweeps.names import lists_doses

_MISSING = {"", "na", "n/a", "null", "none", "missing", "-", "--", "?", ".", "*"}
_TRUTH = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "yes": 1.0, "no": 0.0}
_CLOCK = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ])?(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?)(?:Z|[+-]\d\d:?\d\d)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' \u00a0\u202f\u2019]\d{3})+(?:\.\d*)?")
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
# What spreadsheets and Microsoft's C library write for a failed calculation.
_FAILED = re.compile(r"#[A-Z/0]+[!?]?|-?1[.,]#(INF|IND|QNAN)0*|-?nan\(ind\)")
_SUMMARY = re.compile(r"(total|sum|summe|mean|average|mittelwert|min|max|std|sd)\W*", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[+-]?[\d.,]+ ?([mµμu]?V|m?s)")
_SOILED = re.compile(r"[^\d:=]*\d+[.,]\d{2,}\s*")
_SWAP_MARKS = str.maketrans(",.", ".,")
# Lines looked at to tell the dialect, and rows of numbers in a row that mark the end of the header.
_SAMPLE_LINES, _RUN = 200, 4
# Among this many decimal fractions, at least one would start with the digit 0.
_SURE_ROWS = 64


@dataclass(frozen=True)
class Dialect:
    """A delimiter of None stands for any run of white space."""

    delimiter: str | None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split(self.delimiter)
        line = line.replace("\0", "") if self.delimiter else line.replace("\t", " ").strip()
        return next(
            csv.reader(
                [line[: csv.field_size_limit()]], delimiter=self.delimiter or " ", skipinitialspace=True
            )
        )

    def value(self, cell: str) -> float | None:
        """NaN for a cell that is empty or says so; None for text."""
        text = cell.translate(_SWAP_MARKS) if self.decimal == "," else cell
        try:
            return float(text)
        except ValueError:
            text = unicodedata.normalize("NFKC", text).strip().strip("'").replace("−", "-")
        if negative := _ACCOUNTING.fullmatch(text):
            text = "-" + (negative[1] or negative[2])
        if _GROUPED.fullmatch(text):
            text = re.sub(r"[^\d.+-]", "", text)
        if clock := _CLOCK.fullmatch(text):
            return _seconds(clock)
        try:
            return float(text)
        except ValueError:
            missing = cell.strip().lower() in _MISSING or _FAILED.fullmatch(text)
            return math.nan if missing else _TRUTH.get(text.lower())

    def is_number(self, cell: str) -> bool:
        value = self.value(cell)
        return value is not None and not math.isnan(value)

    def is_clock(self, line: str, column: int) -> bool:
        """The cell is a time such as 12:30:01.250."""
        return any(_CLOCK.fullmatch(cell.strip()) for cell in self.split(line)[column : column + 1])

    def is_comment(self, line: str) -> bool:
        return line.lstrip().startswith(("#", "%", "//")) and self.value(self.split(line)[0]) is None

    def is_text(self, cells: Sequence[str]) -> bool:
        """A line such as a footer or a repeated header: it starts with a word."""
        first = next((cell.strip() for cell in cells if cell.strip()), "")
        if self.value(first) is not None:
            return False
        return bool(_SUMMARY.fullmatch(first)) or sum(map(self.is_number, cells)) < max(1, len(cells) // 2)


def _seconds(clock: re.Match[str]) -> float | None:
    day, hours, minutes, seconds = clock.groups()
    try:
        midnight_s = datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp() if day else 0.0
    except ValueError:
        return None
    return midnight_s + float(hours or 0) * 3600 + float(minutes) * 60 + float(seconds.replace(",", "."))


def _sample(lines: Sequence[str]) -> list[str]:
    """Lines from the later half, which is past any header."""
    filled = [line for line in lines if re.search(r"\d", line)]
    later = filled[len(filled) // 2 :]
    return later[:: max(1, len(later) // _SAMPLE_LINES)]


def find_dialect(lines: Sequence[str]) -> Dialect:
    """The reading under which most cells are numbers."""
    sample = _sample(lines)
    if not sample:
        raise InputError("it holds no rows of numbers")

    def score(dialect: Dialect) -> float:
        rows = [[cell for cell in dialect.split(line) if cell.strip()] for line in sample]
        if dialect.delimiter and sum(dialect.delimiter in line for line in sample) <= len(sample) / 2:
            return 0.0
        shares = [sum(dialect.value(cell) is not None for cell in row) / len(row) for row in rows if row]
        return round(statistics.fmean(shares or [0]), 2)

    # A tie goes to the first. So "1,234" is a decimal fraction unless other cells have decimal points.
    marks = ",." if not any("." in line for line in sample) and any("," in line for line in sample) else ".,"
    dialects = [Dialect(delimiter, decimal) for delimiter in ("\t", ";", "|") for decimal in marks]
    quoted = "," if marks[0] == "," and any('"' in line for line in sample) else "."
    dialects += [
        Dialect(",", quoted),
        Dialect(",", "."),
        Dialect(",", ","),
        Dialect(None, "."),
        Dialect(None, ","),
    ]
    best = max(dialects, key=score)
    if best == Dialect(",") and all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", x) for x in sample):
        best = Dialect(None, ",") if _has_decimal_commas(lines) else best
    if _marks_thousands(lines, best):
        best = Dialect(best.delimiter, best.decimal.translate(_SWAP_MARKS))
    _refuse_mixed_marks(sample, best)
    return best


def _marks_thousands(lines: Sequence[str], dialect: Dialect) -> bool:
    """Is what passes for the decimal mark one of thousands, as in a column with 998, 999 and 1.000?"""
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{dialect.decimal}]\d{{3}})+")
    marked, hundreds, twice = set(), set(), False
    for line in (line for line in lines[:: max(1, len(lines) // 2000)] if not re.search(r"[^\W\deE]", line)):
        for column, cell in enumerate(map(str.strip, dialect.split(line))):
            if grouped.fullmatch(cell):
                marked.add(column)
                twice = twice or cell.count(dialect.decimal) > 1
            elif "." in cell or "," in cell:
                return False
            elif re.fullmatch(r"[+-]?[1-9]\d\d", cell):
                hundreds.add(column)
    return twice or bool(marked & hundreds)


def is_dose_row(cells: Sequence[str], dialect: Dialect) -> bool:
    """A row such as "Intensity (mA), 10, 15, 20" above a table of sweeps."""
    key, *doses = [cell.strip() for cell in cells if cell.strip()] or [""]
    worded = len(doses) > 1 and key[:1].isalpha() and dialect.value(key) is None
    return worded and all(map(dialect.is_number, doses)) and lists_doses(key.rstrip(":="))


def _has_decimal_commas(lines: Sequence[str]) -> bool:
    """Is "5000,512" one number or two? The digits decide where they can, and then the header."""
    rows = [found for line in lines[-5000:] if (found := re.fullmatch(r"\s*([+-]?\d+),(\d+)\S*\s*", line))]
    if any(found[1] == "-0" or (found[2][0] == "0" and len(found[2]) > 1) for found in rows):
        return True  # No whole number is written so.
    names = [
        line for line in lines[:50] if re.search(r"[^\W\deE]", line) and not Dialect(",").is_comment(line)
    ]
    if not names or "," in names[-1]:
        return False
    # A number whose whole part moves has fractions of every size, or those of halves and quarters.
    moving = [found[2] for before, found in pairwise(rows) if found[1] != before[1]]
    if len(moving) >= _SURE_ROWS:
        return any(map(int, moving)) and (
            all((16 * float(f"0.{digits}")).is_integer() for digits in moving)
            or (len({digits[0] for digits in moving}) > 5 and max(map(len, moving)) == 1)
        )
    name = names[-1].strip()
    if (
        len(name.split()) == 1
        or naming.split_unit(name)[1]
        or naming.says_emg(name)
        or naming.names_muscle(name)
    ):
        return True
    raise InputError(
        f"{rows[-1][0].strip()!r} may be two columns or one number with a decimal comma; "
        "write a line with the name of each column above the numbers"
    )


def _refuse_mixed_marks(sample: Sequence[str], dialect: Dialect) -> None:
    other = Dialect(dialect.delimiter, "." if dialect.decimal == "," else ",")
    cells = (cell for line in sample for cell in dialect.split(line))
    odd = [cell for cell in cells if dialect.value(cell) is None and other.value(cell) is not None]
    if len(odd) > max(2, len(sample) / 10):
        raise InputError(f"it mixes decimal points and commas, as in {odd[0]!r}; save it with one of them")


def find_first_row(lines: Sequence[str], dialect: Dialect) -> tuple[int, int]:
    """The index of the first row of numbers, and how many columns the table has."""
    sample = [dialect.split(line) for line in _sample(lines)]
    width = statistics.mode(len(cells) for cells in sample)
    numeric = [
        column
        for column in range(min(width, 64))
        if sum(dialect.is_number(cell) for cells in sample for cell in cells[column : column + 1])
        > len(sample) / 2
    ]
    marked = [cell for cells in sample[:9] for cell in cells if _WITH_UNIT.fullmatch(cell.strip())]
    if marked and all(any(_WITH_UNIT.fullmatch(cell.strip()) for cell in cells) for cells in sample[:9]):
        raise InputError(
            f"it has cells such as {marked[0]!r}; put units in the header and numbers alone below it"
        )
    run: list[tuple[int, list[str]]] = []
    for index, line in enumerate(lines):
        cells = dialect.split(line)
        if not any(cell.strip() for cell in cells) or dialect.is_comment(line):
            continue
        values = [dialect.value(cells[column]) for column in numeric if column < len(cells)]
        numbers = sum(value is not None and not math.isnan(value) for value in values)
        # A row with a damaged cell differs from a header with numbered columns by its fractions.
        fractions = any(dialect.decimal in cell and dialect.is_number(cell) for cell in cells[:64])
        fractions = fractions and not naming.is_time(*naming.split_unit(cells[0][:80]))
        damaged = numbers > values.count(None) and (bool(run) or fractions)
        damaged = damaged or (width == 1 and index > 0 and bool(_SOILED.fullmatch(line)))
        sound = bool(values) and None not in values and (len(cells) > 1 or width == 1)
        units = not run and not numbers and all(cell.strip() in "-*?" for cell in cells)
        if (damaged or sound) and not units and not is_dose_row(cells, dialect):
            run.append((index, cells))
        elif len(run) < 2 or index < len(lines) / 2:  # Numbers that text follows so soon are settings.
            run = []
        if len(run) == _RUN:
            break
    if len(run) > 1 and _is_numbering(run[0][1], run[1][1], dialect):
        del run[0]
    if len(run) < 2 or not numeric:
        raise InputError("it holds no rows of numbers")
    used = max(
        column + 1
        for _, cells in run
        for column, cell in enumerate(["0", *cells[1:]])
        if dialect.is_number(cell)
    )
    first = run[0][0] - _follows_damaged_row(lines, run[0][0], numeric, dialect)
    # Columns that end early may be left off the later rows.
    return first, max(width, used) if dialect.delimiter else width


def _follows_damaged_row(lines: Sequence[str], first: int, numeric: Sequence[int], dialect: Dialect) -> bool:
    """Is the line above a row of whole numbers with a word in one cell, and no header?"""
    if first < 1 or len(numeric) < 2:
        return False
    cells, *below = (dialect.split(line) for line in lines[first - 1 : first + 32])
    words = [column for column in numeric if column >= len(cells) or dialect.value(cells[column]) is None]
    if len(words) != 1 or len(cells) != len(below[0]) or is_dose_row(cells, dialect):
        return False
    names = dialect.split(lines[first - 2]) if first > 1 else []
    named = len(names) == len(cells) and all(dialect.value(name) is None for name in names)
    if number := re.search(r"(?<= )[+-]?\d+$", cells[words[0]].strip()):
        cells[words[0]] = number[0]
    elif not named:
        return False
    # Its numbers must be like those below it, as a gain or the number of a channel would not be.
    for column in (column for column in numeric if number or column != words[0]):
        usual = [dialect.value(row[column]) or 0.0 for row in below if column < len(row)]
        reach = 2 * (max(usual) - min(usual)) + 1
        if not min(usual) - reach <= (dialect.value(cells[column]) or 0.0) <= max(usual) + reach:
            return False
    return True


def _is_numbering(cells: Sequence[str], below: Sequence[str], dialect: Dialect) -> bool:
    """A header of column numbers, as pandas writes for a table without names."""
    names = [cell.strip() for cell in cells if cell.strip()]
    counted = any(names == [str(start + column) for column in range(len(names))] for start in (0, 1))
    return counted and (len(names) > 1 or len(cells) > 1) and any(dialect.decimal in cell for cell in below)
