"""The part of a recording between two times."""

import math
from collections.abc import Iterable, Iterator

from rtemg.core.errors import InputError
from rtemg.core.stream import Change, Chunk, Stimulus, part_of


def excerpt(chunks: Iterable[Chunk], start: int, stop: float, rate_hz: float) -> Iterator[Chunk]:
    """The samples from `start` to before `stop`, counted anew from 0, with the doses and windows then."""
    at, dose = 0, None
    waiting: list[Stimulus] = []
    changes: dict[tuple[type, int], Change] = {}
    for chunk in chunks:
        length, dose = len(chunk.emg_mv), chunk.dose or dose
        changes |= {(type(change), change.channel): change for change in chunk.changes}
        waiting += [
            one._replace(sample=one.sample - start) for one in chunk.stimuli if start <= one.sample < stop
        ]
        if at + length > start:
            part = part_of(chunk, max(start - at, 0), math.ceil(min(stop - at, length)))
            yield part._replace(stimuli=tuple(waiting), dose=dose, changes=changes.values())
            waiting, dose, changes = [], None, {}
        if (at := at + length) >= stop:
            return
    if at <= start:
        raise InputError(f"it lasts {at / rate_hz:g} s, so nothing follows --start {start / rate_hz:g}")
