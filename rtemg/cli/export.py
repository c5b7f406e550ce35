"""`rtemg export`: a folder of results and its recording, added to a BIDS data set."""

import math
import sys
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from rtemg.cli.options import option
from rtemg.core.errors import InputError

_FACTS = "What BIDS requires (asked for if it is not known)"


class _Question(NamedTuple):
    """A fact that BIDS requires, under `key`. `fields` turns an answer into the sidecar's entries."""

    key: str
    flag: str
    text: str
    fields: Callable[[str], dict[str, Any]]


def _power_line(answer: str) -> dict[str, Any]:
    if answer.lower() == "n/a":
        return {"PowerLineFrequency": "n/a"}
    try:
        line_hz = float(answer.lower().removesuffix("hz"))
    except ValueError:
        line_hz = math.nan
    if not 0 < line_hz < math.inf:
        raise InputError(f"--power-line is {answer!r}; give 50, 60 or n/a")
    return {"PowerLineFrequency": int(line_hz) if line_hz.is_integer() else line_hz}


_PLACEMENT = _Question(
    "EMGPlacementScheme",
    "--placement",
    "How the electrodes' places were found, such as SENIAM or palpation",
    # The other schemes of BIDS need the electrodes' coordinates, or a scheme for each channel.
    lambda answer: {"EMGPlacementScheme": "Other", "EMGPlacementSchemeDescription": answer},
)
_REFERENCE = _Question(
    "EMGReference",
    "--emg-reference",
    "Bipolar, or where the reference electrode was",
    lambda answer: {"EMGReference": "Bipolar" if answer.lower() == "bipolar" else answer},
)
_POWER_LINE = _Question(
    "PowerLineFrequency", "--power-line", "The frequency of the mains in Hz: 50, 60 or n/a", _power_line
)


def export(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The --out of `rtemg run` or `rtemg analyze`.")
    ],
    bids: Annotated[Path, option("--bids", "ROOT", "The data set. It is created if it does not exist.")],
    subject: Annotated[str, option("--subject", "LABEL", "Letters and digits, such as 01.")],
    task: Annotated[str, option("--task", "LABEL", "Letters and digits, such as recruitment.")],
    session: Annotated[str | None, option("--session", "LABEL", "If the subject has sessions.")] = None,
    run: Annotated[str | None, option("--run", "NUMBER", "If the task was repeated.")] = None,
    placement: Annotated[str | None, option(_PLACEMENT.flag, "TEXT", f"{_PLACEMENT.text}.", _FACTS)] = None,
    reference: Annotated[str | None, option(_REFERENCE.flag, "TEXT", f"{_REFERENCE.text}.", _FACTS)] = None,
    power_line: Annotated[str | None, option(_POWER_LINE.flag, "HZ", f"{_POWER_LINE.text}.", _FACTS)] = None,
    date: Annotated[
        str | None,
        option("--date", "YYYY-MM-DDThh:mm", "When the recording began, if its file does not say."),
    ] = None,
    file: Annotated[Path | None, option("--file", "FILE", "The recording, if it has moved.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace this recording's files in the data set.")
    ] = False,
) -> None:
    """Add a recording to a BIDS-EMG data set: the raw signal, its stimuli and notes, and the results."""
    from rtemg.analysis.rerun import reopen
    from rtemg.store.bids.adding import Addition
    from rtemg.store.bids.dataset import Entry
    from rtemg.store.lock import refuse_locked

    entry = Entry(
        bids.expanduser(),
        subject.removeprefix("sub-"),
        task.removeprefix("task-"),
        session and session.removeprefix("ses-"),
        run and run.removeprefix("run-"),
    )
    folder, started = folder.expanduser(), _started(date)
    answers = {_PLACEMENT: placement, _REFERENCE: reference, _POWER_LINE: power_line}
    given: dict[str, Any] = {}
    for question, answer in answers.items():
        given |= question.fields(answer.strip()) if answer and answer.strip() else {}
    refuse_locked(folder)
    origin = reopen(folder, file)
    addition = Addition(entry, origin.recording, folder, origin.summary, overwrite)
    facts = _completed(addition.known | given)
    recorded = addition.write(facts, started)
    print(f"{entry.root / entry.file('emg.bdf')} holds the raw signal, with {len(addition.stimuli)} stimuli.")
    print(f"{entry.root / entry.pulses_file} holds the responses.")
    for question in answers:
        if question.key in addition.known and question.key not in given:
            value = facts.get(f"{question.key}Description", facts[question.key])
            print(f"{question.key} was known already: {value}. {question.flag} overrides that.")
    if recorded is None:
        print("The recording has no date, so none was written; --date gives one.")


def _started(date: str | None) -> str | None:
    try:
        # A day alone would be given a time of midnight.
        if date is not None and ":" not in date:
            raise ValueError
        return date and datetime.fromisoformat(date).isoformat()
    except ValueError:
        raise InputError(f"--date is {date!r}; give the day and the time, such as 2026-03-14T09:30") from None


def _completed(known: Mapping[str, Any]) -> dict[str, Any]:
    """Ask on a terminal for what is missing. Elsewhere, name its flags."""
    facts = dict(known)
    if facts.get(_PLACEMENT.key) == "Other" and "EMGPlacementSchemeDescription" not in facts:
        del facts[_PLACEMENT.key]
    missing = [question for question in (_PLACEMENT, _REFERENCE, _POWER_LINE) if question.key not in facts]
    if missing and not (sys.stdin and sys.stdin.isatty()):
        wanted = "".join(f"\n  {question.flag:<16} {question.text}" for question in missing)
        raise InputError(f"BIDS requires facts that the recording does not hold. Give:{wanted}")
    for question in missing:
        while question.key not in facts:
            try:
                answer = typer.prompt(f"{question.text} ({question.flag})").strip()
                facts |= question.fields(answer) if answer else {}
            except InputError as error:
                print(error)
    return facts
