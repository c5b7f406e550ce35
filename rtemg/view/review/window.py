"""The review's window: its keys and buttons, and what each of them does."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QKeySequence, QShortcut
from PySide6.QtWidgets import (
    QAbstractButton,
    QCheckBox,
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from rtemg.core.config import MAX_RESPONSE_MS, Window
from rtemg.core.errors import InputError, RunError
from rtemg.view.review.cursor import Cursor
from rtemg.view.review.details import Channels, Details
from rtemg.view.review.editing import Change, edited_windows, pulses_text
from rtemg.view.review.plots import Plots
from rtemg.view.review.reason import ReasonBar
from rtemg.view.review.results import Results
from rtemg.view.review.rows import FROM_TABLE
from rtemg.view.waves import H, M

POLL_MS = 30
# While rows keep coming, the window is drawn anew after this many polls.
DRAW_EVERY_POLLS = 8
PAGE_PULSES = 25
SMALLEST, USUAL = (980, 600), (1280, 780)
SIDE_DIGITS = 40
# Where a new reflex window goes: around the H reflex of the soleus, or as near as the M window allows.
NEW_REFLEX_MS = (25.0, 45.0)
HINT = "← → pulse,  ↑ ↓ channel,  Shift selects several. Drag a window or its edge, or draw a new one."

_STYLE = """
ReviewWindow { background: white; }
#side, #foot { background: #f2f5f8; }
#reason { background: #fff3d6; }
QLabel, QCheckBox { color: #1c2128; }
QLabel:disabled { color: #a0a8b0; }
#hint { color: #57606a; }
#title { font-size: 13pt; font-weight: bold; }
QLabel[trouble="true"] { color: #c62828; font-weight: bold; }
QTreeWidget { background: white; color: #1c2128; }
QTreeWidget::item:selected { background: #0072b2; color: white; }
"""


class ReviewWindow(QWidget):
    """Attributes:
    buttons: By a short name. Each has a key, and none takes the keyboard away from the arrows.
    """

    def __init__(self, results: Results) -> None:
        super().__init__()
        self.results, self.at = results, Cursor(results)
        self.buttons: dict[str, QAbstractButton] = {}
        self._drawn, self._polls, self._said, self._uncounted = -1, 0, "", list[int]()
        self.plots, self.details = Plots(results, self.at), Details()
        self.channels, self.reason_bar = Channels(results.info.labels), ReasonBar(len(results.info.labels))
        self.doses, self.status, self.progress = QComboBox(), QLabel(), QProgressBar()
        self.setWindowTitle(f"rtemg review: {results.folder}")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(_STYLE)
        self.setMinimumSize(*SMALLEST)
        self.resize(*USUAL)
        self.resize(self.size().boundedTo(self.screen().availableSize()))
        self._connect()
        self._lay_out()
        self._timer = QTimer(self, interval=POLL_MS)
        self._timer.timeout.connect(self.poll)
        self._timer.start()
        self.poll()

    def _connect(self) -> None:
        at, file, far = self.at, self.results.file, 2**31
        steps = {
            "Left": -1,
            "Right": 1,
            "PgUp": -PAGE_PULSES,
            "PgDown": PAGE_PULSES,
            "Home": -far,
            "End": far,
        }
        for key, pulses in steps.items():
            self._key(key, partial(at.step, pulses))
            self._key(f"Shift+{key}", partial(at.step, pulses, extend=True))
        self._key("Up", partial(at.step_channel, -1))
        self._key("Down", partial(at.step_channel, 1))
        self._key("D", partial(at.step_dose, 1))
        self._key("Shift+D", partial(at.step_dose, -1))
        self._key("Shift+N", partial(self._to_doubtful, -1))
        self._key("Shift+R", partial(self.reason_bar.ask, everywhere=True))
        self._key("Ctrl+A", at.select_all)
        self._key("Esc", lambda: at.step(0) if self.reason_bar.isHidden() else self.reason_bar.hide())
        self._key("Ctrl+Shift+Z", lambda: self.buttons["redo"].click())
        self._key("Ctrl+Q", self.close)
        self._button("back", "◀", "", partial(at.step, -1))
        self._button("on", "▶", "", partial(at.step, 1))
        self._button("doubtful", "Next doubtful (N)", "N", partial(self._to_doubtful, 1))
        self._button("overlay", "Overlay (O)", "O", lambda: None, QCheckBox)
        self._button("zoom", "Zoom on M (Z)", "Z", lambda: None, QCheckBox)
        self._button("strangers", "Other muscles' pulses", "", self._show_strangers, QCheckBox)
        self._button("reject", "Reject… (R)", "R", partial(self.reason_bar.ask, everywhere=False))
        self._button("restore", "Keep again (K)", "K", self._restore)
        self._button("m", "Reset M window (M)", "M", partial(self._reset_window, M))
        self._button("h", "", "H", self._toggle_reflex)
        self._button("undo", "Undo (Ctrl+Z)", "Ctrl+Z", partial(self._revisit, file.undo, "Undid"))
        self._button("redo", "Redo (Ctrl+Y)", "Ctrl+Y", partial(self._revisit, file.redo, "Redid"))
        self._button("update", "Update tables and report (U)", "U", self.results.update_folder)
        self.doses.activated.connect(self._action(lambda: at.choose_dose(self.doses.currentData())))
        self.channels.chosen.connect(lambda channel: self._do(partial(at.step_channel, channel - at.channel)))
        self.reason_bar.given.connect(lambda *answer: self._do(partial(self._reject, *answer)))
        self.plots.waves.windows_changed.connect(lambda *windows: self._do(partial(self._give, *windows)))
        for overview in self.plots.overviews:
            overview.picked.connect(
                lambda place, extend: self._do(partial(at.go, self.results.samples[place], extend))
            )

    def _key(self, keys: str, action: Callable[[], object]) -> None:
        QShortcut(QKeySequence(keys), self).activated.connect(self._action(action))

    def _button(
        self,
        name: str,
        text: str,
        keys: str,
        action: Callable[[], object],
        kind: type[QAbstractButton] = QPushButton,
    ) -> None:
        self.buttons[name] = button = kind(self)
        button.setText(text)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.clicked.connect(self._action(action))
        if keys:
            QShortcut(QKeySequence(keys), self).activated.connect(button.click)

    def _lay_out(self) -> None:
        buttons, digit = self.buttons, self.fontMetrics().horizontalAdvance("0")
        top, edit = QHBoxLayout(), QGridLayout()
        top.setContentsMargins(8, 8, 8, 4)
        top.setSpacing(8)
        for widget in (*map(buttons.__getitem__, ("back", "on", "doubtful")), self.doses):
            top.addWidget(widget)
        for name in ("overlay", "zoom", "strangers"):
            top.addWidget(buttons[name])
        top.addStretch()
        for name in ("back", "on"):
            buttons[name].setFixedWidth(4 * digit)
            buttons[name].setAutoRepeat(True)
        self.doses.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.doses.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        for place, name in enumerate(("reject", "restore", "m", "h", "undo", "redo")):
            edit.addWidget(buttons[name], *divmod(place, 2))
            edit.setColumnStretch(place % 2, 1)

        side, foot, hint = QWidget(), QWidget(), QLabel(HINT, wordWrap=True)
        for part, name in ((side, "side"), (foot, "foot"), (hint, "hint")):
            part.setObjectName(name)
        side.setFixedWidth(SIDE_DIGITS * digit)
        column, line = QVBoxLayout(side), QHBoxLayout(foot)
        column.addWidget(self.channels, stretch=100)
        column.addWidget(self.details, stretch=1)
        column.addWidget(hint)
        column.addLayout(edit)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setWordWrap(True)
        self.status.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.progress.setFixedWidth(14 * digit)
        buttons["update"].setFixedWidth(side.width() - 2 * column.contentsMargins().left())
        line.addWidget(self.status, stretch=1)
        line.addWidget(self.progress)
        line.addWidget(buttons["update"])

        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(0)
        grid.addLayout(top, 0, 0)
        grid.addWidget(self.plots, 1, 0)
        grid.addWidget(side, 0, 1, 2, 1)
        grid.addWidget(self.reason_bar, 2, 0, 1, 2)
        grid.addWidget(foot, 3, 0, 1, 2)
        grid.setRowStretch(1, 1)

    def poll(self) -> None:
        results, self._polls = self.results, self._polls + 1
        results.poll()
        is_waiting = not results.is_measuring or (self.plots.is_waiting and self._has_waves())
        if results.revision != self._drawn and (is_waiting or self._polls >= DRAW_EVERY_POLLS):
            self._draw()
        elif self._uncounted:  # One at a time, so that many channels do not hold up the keys.
            self.channels.count(results, self._uncounted.pop())
        self._draw_status()

    def _has_waves(self) -> bool:
        return (place := self.at.place) is not None and self.results.rows["made"][place] != FROM_TABLE

    def _action(self, action: Callable[[], object]) -> Callable[..., None]:
        return lambda *_: self._do(action)

    def _do(self, action: Callable[[], object]) -> None:
        results, self._said = self.results, ""
        before = results.edits
        try:
            action()
            trouble = ""
        except (InputError, RunError, OSError) as error:
            trouble = f"Nothing was changed: {error}"
        if results.edits != before:
            results.edited()
        results.trouble = trouble or results.trouble
        self._draw()
        self._draw_status()

    @property
    def _place(self) -> tuple[int, int]:
        return self.at.channel, self.at.shown_sample

    def _to_doubtful(self, direction: int) -> None:
        if not self.at.to_doubtful(direction):
            self._said = f"No pulse is doubtful{' at this dose' * (self.at.dose is not None)}."

    def _show_strangers(self) -> None:
        self.at.strangers = self.buttons["strangers"].isChecked()

    def _give(self, m_window_ms: Window, h_window_ms: Window) -> None:
        """A window that the run was given, and that the drag has left alone, is no edit."""
        unedited = self.results.unedited_windows(*self._place)
        self.results.file.set_windows(
            self._place,
            None if m_window_ms == unedited[M] else m_window_ms,
            None if h_window_ms == unedited[H] else h_window_ms,
        )

    def _edited(self) -> list[Window]:
        return list(edited_windows(self.results.edits, self.results.info, self.at.channel))

    def _reset_window(self, which: int) -> None:
        windows = self._edited()
        windows[which] = None
        self.results.file.set_windows(self._place, *windows)

    def _toggle_reflex(self) -> None:
        if self._edited()[H]:
            self._reset_window(H)
            return
        waves = self.plots.waves
        start_ms = max(NEW_REFLEX_MS[0], (waves.window_ms(M) or (0, 0))[1])
        usual = start_ms, min(start_ms + NEW_REFLEX_MS[1] - NEW_REFLEX_MS[0], MAX_RESPONSE_MS)
        waves.give(H, *waves.window_ms(H) or usual)

    def _reject(self, reason: str, everywhere: bool) -> None:
        samples = self.results.samples[self.at.selected()].tolist()
        self.results.file.reject(self._place, samples, everywhere, reason)
        self.at.step(0)

    def _restore(self) -> None:
        rejects = self.results.channel(self.at.channel).rejects
        chosen = {reject for place in self.at.selected().tolist() for reject in rejects.get(place, ())}
        self.results.file.restore(self._place, chosen)

    def _revisit(self, move: Callable[[], Change | None], verb: str) -> None:
        """Go to where the edit was made, so that the user sees what changes."""
        if change := move():
            self.at.channel, sample = change.place
            self.at.go(sample)
            if self.at.sample != sample:
                self.at.dose = None
                self.at.go(sample)
            self._said = f"{verb} {change.text}."

    def _draw(self) -> None:
        results, at, buttons = self.results, self.at, self.buttons
        if results.revision != self._drawn:
            others = (
                channel for channel in range(len(results.info.labels)) if channel not in self._uncounted
            )
            self._uncounted[:0] = reversed(list(others))
        self._drawn, self._polls = results.revision, 0
        own, selected, edited = results.channel(at.channel), at.selected(), self._edited()
        overlaid = self.plots.draw(buttons["overlay"].isChecked(), buttons["zoom"].isChecked())
        self.details.show_pulse(results, at)
        self.channels.point_at(at.channel)
        self.channels.count(results, at.channel)
        self._draw_doses()
        where = results.info.labels[at.channel]
        self.reason_bar.question.setText(f"Why reject {pulses_text(len(selected))} on {where}?")
        buttons["overlay"].setText(f"Overlay of {overlaid} (O)" if overlaid else "Overlay (O)")
        buttons["strangers"].setVisible(not own.own.all())
        buttons["h"].setText("Reset reflex (H)" if edited[H] else "Set reflex window (H)")
        enabled = {
            "reject": len(selected), "restore": own.rejected[selected].any(), "m": edited[M],
            "h": len(selected), "undo": results.file.done, "redo": results.file.undone,
        }  # fmt: skip
        for name, able in enabled.items():
            buttons[name].setEnabled(bool(able))

    def _draw_doses(self) -> None:
        names = self.at.dose_names()
        if names != [self.doses.itemData(at) for at in range(1, self.doses.count())]:
            self.doses.clear()
            self.doses.addItem("All doses (D)")
            for name in names:
                self.doses.addItem(name, name)
        self.doses.setCurrentIndex(names.index(self.at.dose) + 1 if self.at.dose in names else 0)
        self.doses.setVisible(len(names) > 1)

    def _draw_status(self) -> None:
        results = self.results
        if results.is_updating:
            state = "Writing the tables and the report…"
        elif results.is_measuring and len(results.rows) and not self._has_waves():
            state = "These figures are from pulses.csv. The clean waves follow when the analysis gets here…"
        elif not results.is_published:
            state = (
                "The edits are saved. " * bool(results.edits) + "The tables and the report are out of date."
            )
        elif results.differs:
            state = "pulses.csv has other figures than these. Another release may have written it."
        else:
            state = "The tables and the report " + (
                "have these edits." if results.edits else "are up to date."
            )
        self.status.setText(results.trouble or f"{self._said} {state}".strip())
        if self.status.property("trouble") != bool(results.trouble):
            self.status.setProperty("trouble", bool(results.trouble))
            self.status.style().polish(self.status)
        self.progress.setVisible(results.is_measuring or results.is_updating)
        self.progress.setValue(round(100 * results.share))
        self.buttons["update"].setEnabled(
            not results.is_updating and (results.differs or not results.is_published)
        )

    def closeEvent(self, event: object) -> None:
        self._timer.stop()
