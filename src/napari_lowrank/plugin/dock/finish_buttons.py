"""The buttons for the last step: Save result, and Apply to a folder."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from magicgui.widgets import PushButton
from napari.layers import Image
from qtpy.QtWidgets import QFileDialog, QMessageBox

from napari_lowrank.io.files import SUFFIXES
from napari_lowrank.plugin.dock.controls import Stack, ask_for_file
from napari_lowrank.plugin.dock.denoise_button import DenoiseButton
from napari_lowrank.plugin.dock.labels import with_pointers
from napari_lowrank.plugin.dock.manual import Manual
from napari_lowrank.plugin.finishing import denoise_folder, file_settings, saving, suggested_path
from napari_lowrank.plugin.layer_input import Request
from napari_lowrank.plugin.worker import notify_error

_FORMATS = {
    "OME-TIFF": ".ome.tif .ome.tiff",
    "TIFF or GeoTIFF": ".tif .tiff",
    "ENVI": " ".join(dict.fromkeys((".hdr", *SUFFIXES["envi"]))),
    "OME-Zarr or zarr": ".ome.zarr .zarr",
    "NumPy": ".npy",
    "MATLAB": ".mat",
    "Table of spectra": " ".join(SUFFIXES["csv"]),
}


class FinishButtons(Stack):
    """Acts on the selected layers' `results` or `requests`. `runner` shows progress and Cancel."""

    def __init__(
        self,
        runner: DenoiseButton,
        results: Callable[[], Sequence[Image]],
        requests: Callable[[], Sequence[Request]],
        keep_type: Callable[[], bool],
    ) -> None:
        self._runner, self._results, self._requests = runner, results, requests
        self._keep_type = keep_type
        self.save = PushButton(
            text="Save result…",
            tooltip="Write the denoised image with its pixel size, map position and wavelengths. "
            "Several selected layers become the channels of one file.",
        )
        self.folder = PushButton(
            text="Apply to a folder…",
            tooltip="Denoise every image in a folder with these settings, into another folder.",
        )
        self.manual = PushButton(text="Manual", tooltip="Open the manual.")
        super().__init__([self.save, self.folder, self.manual], "horizontal")
        self.save.clicked.connect(lambda: self._attempt(self._save))
        self.folder.clicked.connect(lambda: self._attempt(self._apply))
        self.manual.clicked.connect(lambda: Manual(self.native))

    @staticmethod
    def _attempt(action: Callable[[], None]) -> None:
        try:
            action()
        except (ValueError, TypeError, OSError) as error:
            notify_error(error, with_pointers)

    def _save(self) -> None:
        results = self._results()
        if path := ask_for_file(self, "Save the result", suggested_path(results), _FORMATS):
            work = saving(path, results, self._keep_type())
            self._runner.run_job(f"Saving {path.name}", work, lambda _: f"Saved as {path}.")

    def _apply(self) -> None:
        requests, ask = self._requests(), partial(QFileDialog.getExistingDirectory, self.native)
        settings = file_settings(requests, self._keep_type())
        start = Path(requests[0].source.source.path or "").parent
        if (folder := ask("Choose the folder of noisy images", str(start))) and (
            output := ask("Choose another folder for the results", str(Path(folder).parent))
        ):
            work = partial(denoise_folder, folder, output, settings)
            self._runner.run_job("Denoising a folder", work, lambda done: self._report(*done))

    def _report(self, summary: str, log: list[tuple[str, str]]) -> str:
        """Show how a folder went, with what was found in each file as the details."""
        box = QMessageBox(
            QMessageBox.Icon.Information, "Apply to a folder", summary, parent=self.native
        )
        box.addButton(QMessageBox.StandardButton.Ok)
        box.setDetailedText("\n".join(f"{name}: {with_pointers(text)}" for name, text in log))
        box.open()
        return summary
