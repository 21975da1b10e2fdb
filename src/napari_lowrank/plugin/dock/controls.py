"""Small building blocks of the dock."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, LineEdit, Widget
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QComboBox, QFileDialog, QFrame, QScrollArea, QSizePolicy, QToolButton

from napari_lowrank.plugin.dock.labels import entry, label, with_pointers

ValueOf = Callable[[Any], Any]
"""Gives a control's value: the one on screen, or the one that is remembered for some image."""

_LABEL_WIDTH = 84  # screen points
_ALARM = "QLabel { border-left: 3px solid #e08a00; border-radius: 0; padding-left: 2px; }"


class Menu(ComboBox):
    """A combo box that long entries do not widen, and that keeps its choice through a rename."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(12)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def reset_choices(self, *_: Any) -> None:
        """List the choices again. If the present one is gone, take the first."""
        before = self.value if self.choices else None
        with self.changed.blocked():
            super().reset_choices()
            self.native.setCurrentIndex(self.choices.index(before) if before in self.choices else 0)
        if (after := self.value if self.choices else None) != before:
            self.changed.emit(after)


def menu(keyword: str, values: Callable[[], Iterable[str]], tooltip: str) -> Menu:
    """Return the menu that sets a keyword of `denoise` to one of `values()`."""
    return Menu(
        label=label(keyword),
        choices=lambda _: [(entry(keyword, value), value) for value in values()],
        tooltip=tooltip,
    )


def typed(field: LineEdit, text: str, parse: Callable[[str], Any], wanted: str) -> Any:
    """Return what `parse` makes of a text for a field, or None if it is empty."""
    text = text.strip()
    try:
        return parse(text.replace("−", "-")) if text else None
    except ValueError:
        raise ValueError(f"{field.label} is {text!r}. Type {wanted}, or leave it empty.") from None


def ask_for_file(
    parent: Widget, title: str, suggested: Path, formats: dict[str, str]
) -> Path | None:
    """Ask where to save. `formats` has each format's endings, as in ``{"ENVI": ".hdr .img"}``."""
    filters = {f"{name} (*{own.replace(' ', ' *')})": own.split() for name, own in formats.items()}
    first = next(
        text for text, own in filters.items() if suggested.name.lower().endswith(tuple(own))
    )
    name, chosen = QFileDialog.getSaveFileName(
        parent.native, title, str(suggested), ";;".join(filters), first
    )
    if name and not name.lower().endswith(tuple(" ".join(formats.values()).split())):
        name += filters[chosen or first][0]
        if Path(name).exists():  # The dialog asked only about the name as it was typed.
            raise FileExistsError(f"{name} exists. Type its whole name to replace it.")
    return Path(name) if name else None


class Note(Label):
    """Wrapped plain text that takes no room while it is empty."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.visible = False

    def say(self, message: object, alarming: bool = False) -> None:
        """Show a message and the controls that it names, with an amber bar if it is alarming."""
        self.value = with_pointers(message)
        if alarming != bool(self.native.styleSheet()):
            self.native.setStyleSheet(_ALARM if alarming else "")
        self.visible = bool(self.value)


class Stack(Container[Widget]):
    """Widgets in a column or a row, without labels or margins."""

    def __init__(self, widgets: Sequence[Widget], layout: str = "vertical", gap: int = 4) -> None:
        super().__init__(widgets=widgets, layout=layout, labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(gap)


def row(widget: Widget) -> Stack:
    """Return the widget beside its label. All rows line up, whichever section they are in."""
    caption = Label(value=widget.label, tooltip=widget.tooltip)
    caption.native.setTextFormat(Qt.TextFormat.PlainText)
    caption.native.setMinimumWidth(_LABEL_WIDTH)
    caption.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
    return Stack([caption, widget], "horizontal")


def scrolling(column: Stack) -> QScrollArea:
    """Return an area that keeps the column at its top, and scrolls when it is too short."""
    column.native.layout().addStretch()
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(column.native)
    return area


class Section(Stack):
    """Controls that unfold under a heading."""

    def __init__(self, title: str, tooltip: str, widgets: Sequence[Widget]) -> None:
        self._body = Stack(widgets)
        super().__init__([self._body], gap=2)
        self.heading = QToolButton()
        self.heading.setText(title)
        self.heading.setToolTip(tooltip)
        self.heading.setCheckable(True)
        self.heading.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.heading.setStyleSheet("QToolButton { background: none; border: none; padding: 0; }")
        self.heading.toggled.connect(self._unfold)
        self.native.layout().insertWidget(0, self.heading)
        self._unfold(False)

    def _unfold(self, unfolded: bool) -> None:
        self.heading.setArrowType(Qt.ArrowType.DownArrow if unfolded else Qt.ArrowType.RightArrow)
        self._body.visible = unfolded


class Delay:
    """Calls `action` once, some time after it was asked for."""

    def __init__(self, milliseconds: int, action: Callable[[], object]) -> None:
        self.pending = False
        self._action = action
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.setInterval(milliseconds)
        self._timer.timeout.connect(self._fire)

    def restart(self, _: object = None) -> None:
        """Ask for the call, and put off one that is pending."""
        self.pending = True
        self._timer.start()

    def start(self, _: object = None) -> None:
        """Ask for the call, unless it is pending already."""
        if not self.pending:
            self.restart()

    def cancel(self) -> None:
        """Drop the pending call. This is safe at exit, when Qt has deleted the timer."""
        self.pending = False

    def _fire(self) -> None:
        if self.pending:
            self.pending = False
            self._action()


class Links(ExitStack):
    """Connections to napari's events, which `close` undoes together."""

    def add(self, callback: Callable[..., object], *emitters: Any) -> None:
        """Call `callback` whenever one of the emitters fires."""
        for emitter in emitters:
            emitter.connect(callback)
            self.callback(emitter.disconnect, callback)
