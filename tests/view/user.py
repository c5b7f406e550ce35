"""The monitor's process with a scripted user in it: `user.py FOLDER`.

Each line that a test appends to FOLDER/actions is evaluated after a frame, and its value is appended to
FOLDER/seen as JSON.
"""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QLabel, QPushButton

from rtemg.view.monitor import buttons
from rtemg.view.monitor.__main__ import main
from rtemg.view.panel import Panel


class User:
    def __init__(self, folder):
        self._folder, self._done, self.window = folder, 0, None

    def __call__(self, window):
        self.window = window
        for action in (self._folder / "actions").read_text().split("\n")[self._done : -1][:1]:
            self._done += 1
            seen = json.dumps(eval(action, {"user": self, "window": window}))
            with (self._folder / "seen").open("a") as file:
                file.write(seen + "\n")

    def click(self, widget):
        target = QApplication.activePopupWidget() or widget
        at = target.mapFromGlobal(widget.mapToGlobal(widget.rect().center()))
        QTest.mouseClick(target, Qt.MouseButton.LeftButton, pos=at)

    def click_awake(self, action):
        """A busy computer must not pass for a frozen window."""
        buttons.FROZEN_S, self.window.hand._thawed_s = 3600, -math.inf
        self.click(self.window.hand.buttons[action])

    def click_when_enabled(self, action):
        if self.window.hand.buttons[action].isEnabled():
            self.click_awake(action)
        else:
            self._done -= 1

    def click_after_a_freeze(self):
        """Qt may deliver the waiting clicks before or after the next frame."""
        time.sleep(1.1 * buttons.FROZEN_S)
        for _ in range(2):
            self.click(self.window.hand.buttons["up"])
            self.click(self.window.hand.buttons["down"])
            self.window._refresh_slow()

    def press_space(self):
        popup = QApplication.activePopupWidget()
        target = popup.focusWidget() if popup else self.window.focusWidget()
        QTest.keyClick(target or self.window, Qt.Key.Key_Space)

    def type(self, text):
        """Into whatever has the keyboard at each key."""
        keys = {"\r": Qt.Key.Key_Return, "\t": Qt.Key.Key_Tab, "\x1b": Qt.Key.Key_Escape}
        for key in text:
            QTest.keyClick(self.window.windowHandle(), keys.get(key, key))

    def drag(self, from_ms, to_ms):
        """Across the wave view. The events go to the window, which finds what lies under the mouse."""
        box = self._wave_plot().getViewBox()
        plot, handle = box.getViewWidget(), self.window.windowHandle()
        middle = box.viewRect().center().y()
        path = [
            plot.viewport().mapTo(self.window, plot.mapFromScene(box.mapViewToScene(QPointF(ms, middle))))
            for ms in np.linspace(from_ms, to_ms, 4)
        ]
        pg.setConfigOption("mouseRateLimit", 0)
        QTest.mouseMove(handle, path[0])
        QTest.mousePress(handle, Qt.MouseButton.LeftButton, pos=path[0])
        for at in path[1:]:
            QTest.mouseMove(handle, at)
            self.window.refresh()  # the run goes on meanwhile
        QTest.mouseRelease(handle, Qt.MouseButton.LeftButton, pos=path[-1])

    def waves(self):
        """The y values of the curves in the wave view."""
        return [
            np.asarray(item.getData()[1]).tolist()
            for item in self._wave_plot().items
            if isinstance(item, pg.PlotCurveItem)
        ]

    def _wave_plot(self):
        return self.window.waves.findChildren(Panel)[-1].item

    def _labels(self):
        return (self.window.readings.labels | self.window.figures.labels).items()

    def readings(self):
        return {name: label.text() for name, label in self._labels()}

    def grey(self):
        return [name for name, label in self._labels() if label.property("tone") == "old"]

    def table(self):
        table = self.window.table
        names = [table.horizontalHeaderItem(column).text() for column in range(table.columnCount())]
        return [
            {name: table.item(row, column).text() for column, name in enumerate(names)}
            for row in range(table.rowCount())
        ]

    def plots(self):
        """The y values of the curves and dots in each plot that shows, by its title."""
        return {
            panel.title.text(): [
                np.asarray(item.getData()[1]).tolist()
                for item in panel.item.items
                if isinstance(item, pg.PlotCurveItem | pg.ScatterPlotItem)
            ]
            for panel in self.window.findChildren(Panel)
            if panel.isVisible()
        }

    def clipped(self):
        """The texts of the labels and buttons that do not show in full."""
        return [
            widget.text()
            for kind in (QLabel, QPushButton)
            for widget in self.window.findChildren(kind)
            if widget.isVisible() and not fits(widget)
        ]


def fits(widget):
    shown, needed = widget.visibleRegion().boundingRect(), widget.sizeHint()
    if widget.hasHeightForWidth():
        return shown.height() >= widget.heightForWidth(shown.width())
    return shown.width() >= needed.width() and shown.height() >= needed.height()


if __name__ == "__main__":
    main(User(Path(sys.argv[1])))
