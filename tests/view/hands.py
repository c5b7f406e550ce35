"""A mouse and a keyboard for Qt's widgets. Events go in at the window, as those of a real user do."""

import pyqtgraph as pg
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtGui import QKeySequence
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication

APPLICATION = QApplication.instance() or QApplication([])
LEFT = Qt.MouseButton.LeftButton
# Or pyqtgraph would drop moves that come faster than a hand's.
pg.setConfigOption("mouseRateLimit", 0)


def shown(widget):
    widget.show()
    widget.activateWindow()
    assert QTest.qWaitForWindowActive(widget)
    APPLICATION.processEvents()
    return widget


def press(widget, *keys):
    for key in keys:
        both = QKeySequence(key)[0]
        QTest.keyClick(widget.windowHandle(), both.key(), both.keyboardModifiers())
        APPLICATION.processEvents()


def write(text):
    QTest.keyClicks(QApplication.focusWidget(), text)


def point(panel, x, y=None):
    """Where a point of a plot lies in its window; by default, at a quarter of its height."""
    APPLICATION.processEvents()
    box, view = panel.item.getViewBox(), panel.findChild(pg.PlotWidget)
    bottom, top = box.viewRange()[1]
    at = box.mapViewToScene(QPointF(x, bottom + (top - bottom) / 4 if y is None else y))
    return view.viewport().mapTo(panel.window(), view.mapFromScene(at))


def click(widget, at=None):
    window = widget.window()
    at = widget.mapTo(window, widget.rect().center()) if at is None else at
    QTest.mouseMove(window.windowHandle(), at)
    QTest.mouseClick(window.windowHandle(), LEFT, pos=at)
    APPLICATION.processEvents()


def turn_wheel(widget, at, notches):
    window = widget.window().windowHandle()
    QTest.mouseMove(window, at)
    QTest.wheelEvent(window, QPointF(at), QPoint(0, 120 * notches))
    APPLICATION.processEvents()


def drag(panel, from_x, to_x, meanwhile=lambda: None):
    window, start, end = panel.window().windowHandle(), point(panel, from_x), point(panel, to_x)
    QTest.mouseMove(window, start + QPoint(0, 1))
    QTest.mouseMove(window, start)
    QTest.mousePress(window, LEFT, pos=start)
    for share in (0.5, 0.8, 1):
        QTest.mouseMove(window, start + (end - start) * share)
        meanwhile()
    QTest.mouseRelease(window, LEFT, pos=end)
    APPLICATION.processEvents()
