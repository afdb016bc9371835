"""Buttons and boxes, for the panels of the widget."""

from collections.abc import Callable, Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGroupBox, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from fisbe_train.errors import InputError

Action = Callable[[], object]


class Message(QLabel):
    """The line that tells the user what has happened, and what to do next."""

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setMinimumHeight(4 * self.fontMetrics().height())

    def attempt(self, action: Action) -> None:
        """A user's mistake is told here, and not in a traceback."""
        try:
            action()
        except (InputError, OSError) as error:
            self.setText(str(error))

    def button(self, text: str, action: Action, tip: str = "") -> QPushButton:
        button = QPushButton(text)
        button.setToolTip(tip)
        button.clicked.connect(lambda: self.attempt(action))
        return button


def box(title: str, *rows: Sequence[QWidget]) -> QGroupBox:
    group = QGroupBox(title)
    column = QVBoxLayout(group)
    column.setContentsMargins(4, 4, 4, 4)
    for row in rows:
        line = QHBoxLayout()
        for each in row:
            line.addWidget(each)
        column.addLayout(line)
    return group
