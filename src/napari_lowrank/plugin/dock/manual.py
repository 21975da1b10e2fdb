"""A window that shows the manual, which is installed with the package."""

from importlib.metadata import files
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QImage
from qtpy.QtWidgets import QTextBrowser, QWidget

_PICTURE_WIDTH = 720  # screen points; a page is a little wider


class Manual(QTextBrowser):
    """Opens at the page about the dock. Links lead on, and Alt+Left leads back."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowFlag(Qt.WindowType.Window)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle("Low-rank denoising: manual (Alt+Left goes back)")
        self.setStyleSheet("QTextBrowser { background: white; color: black; }")  # for blue links
        self.setOpenExternalLinks(True)
        self.resize(_PICTURE_WIDTH + 60, 640)
        installed = (
            own.locate() for own in files("napari-lowrank") or () if own.name == "widget.md"
        )
        page = next(installed, Path(__file__).parents[4] / "docs" / "widget.md")  # or in a clone
        self.setSource(QUrl.fromLocalFile(str(Path(str(page)).resolve())))
        self.show()

    def loadResource(self, kind: int, name: QUrl) -> Any:
        """Narrow each picture to the page."""
        found = super().loadResource(kind, name)
        if not (found and name.path().endswith(".png")):
            return found
        picture: Any = QImage.fromData(found)
        width = min(picture.width(), _PICTURE_WIDTH)
        return picture.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)
