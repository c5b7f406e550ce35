"""Where the user is: a channel, a dose, a pulse, and the pulses that are selected with it."""

import math

import numpy as np

from rtemg.core.results import Bools
from rtemg.view import style
from rtemg.view.review.results import Places, Results, nearest


class Cursor:
    """It holds samples rather than places, so that it stays put while the engine replaces the rows.

    Attributes:
        dose: The current and width, as text, whose pulses are stepped through; None for all.
        anchor: The sample at which the selection began; None if only one pulse is selected.
        strangers: Whether pulses for other muscles are stepped through too.
        view: Changes whenever `places` may have.
    """

    NO_DOSE = "unknown dose"

    def __init__(self, results: Results) -> None:
        self._results, self.channel, self.sample, self.strangers = results, 0, 0, False
        self.dose: str | None = None
        self.anchor: int | None = None
        self.view: object = None
        self._places: Places = np.empty(0, np.intp)

    def dose_names(self) -> list[str]:
        """One for each of `Results.doses`. A setting that never changes is left out where another does."""
        doses, unit = self._results.doses()[0], style.dose_unit_text(self._results.info.dose_unit)
        currents, widths = ({f"{dose[at]:g}" for dose in doses} for at in (0, 1))
        names = []
        for current, width in doses:
            parts = [f"{current:g} {unit}" if unit else f"Dose {current:g}"] * (current == current)
            parts += [f"{width:g} µs"] * (width == width and (len(widths) > 1 or len(currents) == 1))
            names.append(", ".join(parts) or self.NO_DOSE)
        return names

    def places(self) -> Places:
        """The rows that are stepped through."""
        if (key := (self._results.revision, self.channel, self.dose, self.strangers)) != self.view:
            self.view, self._places = key, np.flatnonzero(self._shown(self.channel))
        return self._places

    def _shown(self, channel: int) -> Bools:
        own = self._results.channel(channel).own
        shown = np.ones_like(own) if self.strangers or not own.any() else own
        if self.dose is not None and self.dose in (names := self.dose_names()):
            shown = shown & (self._results.doses()[1] == names.index(self.dose))
        return shown

    @property
    def place(self) -> int | None:
        """The row on show."""
        return self._nearest(self.sample)

    @property
    def shown_sample(self) -> int:
        """That row's. `sample` is kept apart, so that a look at another muscle's channel moves nothing."""
        return self.sample if (place := self.place) is None else int(self._results.samples[place])

    def _nearest(self, sample: float) -> int | None:
        places = self.places()
        return int(places[nearest(self._results.samples[places], sample)]) if len(places) else None

    def selected(self) -> Places:
        places, here = self.places(), self.place
        there = here if self.anchor is None else self._nearest(self.anchor)
        if here is None or there is None:
            return places
        return places[(places >= min(here, there)) & (places <= max(here, there))]

    def go(self, sample: float, extend: bool = False) -> None:
        """To the nearest pulse. With `extend`, the selection reaches there."""
        if (place := self._nearest(sample)) is not None:
            self.anchor = (self.sample if self.anchor is None else self.anchor) if extend else None
            self.sample = int(self._results.samples[place])

    def step(self, pulses: int, extend: bool = False) -> None:
        if (here := self.place) is not None:
            places = self.places()
            place = places[np.clip(np.searchsorted(places, here) + pulses, 0, len(places) - 1)]
            self.go(self._results.samples[place], extend)

    def select_all(self) -> None:
        self.go(-math.inf)
        self.go(math.inf, extend=True)

    def step_channel(self, channels: int) -> None:
        self.channel = min(max(self.channel + channels, 0), len(self._results.info.labels) - 1)

    def step_dose(self, doses: int) -> None:
        """All doses lie before the lowest and after the highest."""
        names = [None, *self.dose_names()]
        self.choose_dose(names[((names.index(self.dose) if self.dose in names else 0) + doses) % len(names)])

    def choose_dose(self, name: str | None) -> None:
        self.dose = name
        self.go(self.sample)

    def to_doubtful(self, direction: int) -> bool:
        """Forwards or back: on this channel, then on the others in turn. False if there is none."""
        results, here = self._results, self.place
        count = len(results.info.labels)
        for turn in range(count + 1):
            channel = (self.channel + turn * direction) % count
            places = np.flatnonzero(self._shown(channel) & results.channel(channel).doubtful)[::direction]
            if turn == 0 and here is not None:
                places = places[(places - here) * direction > 0]
            if len(places):
                self.channel = channel
                self.go(results.samples[places[0]])
                return True
        return False
