"""``napari-lowrank demo``: a denoised sample in napari, or in files where there is no display."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from napari_lowrank.io import samples
from napari_lowrank.io.samples import NOISY_BAND

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from napari import Viewer

    from napari_lowrank.plugin.dock.widget import DenoiseWidget

_DEFAULT_OUTPUT = Path("napari-lowrank-demo")
_BINDINGS = ("PyQt6", "PySide6", "PyQt5")
_START_QT = "from qtpy.QtWidgets import QApplication; QApplication([])"


def run_demo(output: Path | None) -> int:
    """Run the demo and return the exit status. With `output`, it only writes files there."""
    if output is None:
        if (obstacle := _obstacle()) is None:
            import napari

            open_demo(napari.Viewer())
            napari.run()
            return 0
        print(f"{obstacle}\nThe demo writes files instead of opening napari.")
    try:
        _write_files(_DEFAULT_OUTPUT if output is None else output)
    except OSError as error:
        print(f"The demo could not write its files. {error}", file=sys.stderr)
        return 1
    return 0


def _obstacle() -> str | None:
    """Return why no window can open, without loading Qt, which would abort the process."""
    has_server = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal") or not (
        has_server or sys.platform in ("darwin", "win32")
    ):
        return "There is no display."
    if not any(map(find_spec, _BINDINGS)):
        return "Qt is not installed. It comes with the extra 'gui'."
    trial = subprocess.run([sys.executable, "-c", _START_QT], capture_output=True, text=True)
    if trial.returncode != 0:  # A display that does not answer, or a missing system library.
        return f"Qt cannot open a window. It says:\n{trial.stderr.strip()}\n"
    return None


def open_demo(viewer: "Viewer") -> "DenoiseWidget":
    """Open the hyperspectral sample and the dock, and press Denoise. The two show side by side."""
    viewer.open_sample("napari-lowrank", "indian_pines")
    viewer.canvas.grid.enabled = True
    viewer.canvas.grid.spacing = 6

    def fit_both(_: object) -> None:
        viewer.layers.events.inserted.disconnect(fit_both)
        viewer.fit_to_view()

    viewer.layers.events.inserted.connect(fit_both)
    _, widget = viewer.window.add_plugin_dock_widget("napari-lowrank", "Denoise")
    widget.settings.repair.value = True  # This sensor left stripes and spikes.
    widget.denoise.native.click()
    return widget


def _write_files(folder: Path) -> None:
    from napari_lowrank.image.api import denoise
    from napari_lowrank.image.words.summary import spectrum_caption, verdict_line
    from napari_lowrank.io.files import write
    from napari_lowrank.plots import save_drawing, save_spectrum_plot

    folder.mkdir(parents=True, exist_ok=True)
    ((image, settings, _),) = samples.indian_pines()
    print("Denoising the Indian Pines sample.", flush=True)
    result = denoise(image, repair=True)
    print(f"{result.noise}.\n{verdict_line(result)}")

    paths = [
        folder / f"indian_pines_{name}" for name in ("denoised.tif", "spectrum.png", "band.png")
    ]
    write(paths[0], result.image, metadata=settings["metadata"], overwrite=True)
    save_spectrum_plot(paths[1], result.spectrum, spectrum_caption(result._denoiser))

    def draw_band(figure: "Figure") -> None:
        bands = {"Noisy": image[NOISY_BAND], "Denoised": result.image[NOISY_BAND]}
        for ax, (title, band) in zip(figure.subplots(1, 2), bands.items(), strict=True):
            ax.imshow(band, cmap="gray", vmin=bands["Noisy"].min(), vmax=bands["Noisy"].max())
            ax.set_title(f"{title}, band {NOISY_BAND}")
            ax.set_axis_off()

    save_drawing(draw_band, paths[2], (8, 4.3))
    print(*(f"Wrote {path}" for path in paths), sep="\n")
