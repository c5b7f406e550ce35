"""The monitor's process with a scripted user in it: `user.py FOLDER`.

Each line that a test appends to FOLDER/actions is evaluated after a frame, and its value is appended to
FOLDER/seen as JSON.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication

from rtemg.view.monitor.__main__ import main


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

    def press_space(self):
        popup = QApplication.activePopupWidget()
        target = popup.focusWidget() if popup else self.window.focusWidget()
        QTest.keyClick(target or self.window, Qt.Key.Key_Space)

    def readings(self):
        return {name: label.text() for name, label in self.window.readings.items()}

    def plot(self, title):
        """The y label of the plot with this title, and the y values of its curves and dots."""
        plots = self.window.findChild(pg.GraphicsLayoutWidget).ci.items
        plot = next(plot for plot in plots if plot.titleLabel.text.startswith(title))
        drawn = [item for item in plot.items if not isinstance(item, pg.BarGraphItem)]
        return plot.getAxis("left").labelText, [np.asarray(item.getData()[1]).tolist() for item in drawn]


if __name__ == "__main__":
    main(User(Path(sys.argv[1])))
