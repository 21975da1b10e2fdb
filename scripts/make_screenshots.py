"""Make the pictures in docs/images by working the dock, and the examples, in a real viewer.

xvfb-run -a -s "-screen 0 1366x768x24" python scripts/make_screenshots.py
"""

import argparse
import io
import os
import runpy
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image
from qtpy.QtCore import QBuffer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QDialog

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "images"


def save_small(source: io.BytesIO | Path, target: Path) -> None:
    """Save a picture again as a PNG with a small palette."""
    picture = Image.open(source).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(target, optimize=True)


class Session:
    """A viewer of 1366 x 768 with the dock open."""

    def __init__(self, folder: Path) -> None:
        import napari

        self.folder = folder
        self.viewer = napari.Viewer()
        _, self.dock = self.viewer.window.add_plugin_dock_widget("napari-lowrank", "Denoise")
        self.window = self.dock.native.window()
        self.window.setGeometry(0, 0, 1366, 768)

    def settle(self) -> None:
        """Wait until the dock is idle and the window is drawn."""
        QTest.qWait(400)
        while self.dock.busy:
            QTest.qWait(50)
        QTest.qWait(400)

    def open(self, sample: str, theme: str) -> None:
        """Start afresh with a sample."""
        self.viewer.layers.clear()
        self.viewer.canvas.grid.enabled = False
        self.viewer.theme = theme
        self.viewer.open_sample("napari-lowrank", sample)
        self.settle()

    def open_channels(self) -> None:
        """Start afresh with both channels of a simulated volume selected: beads in their shells."""
        rng = np.random.default_rng(0)
        voxels = np.moveaxis(np.mgrid[:16, :128, :128], 0, -1) * (2, 1, 1)
        centres = rng.uniform((10, 0, 0), (20, 128, 128), (14, 3))
        radius = np.min([np.linalg.norm(voxels - centre, axis=-1) for centre in centres], axis=0)
        rates = [6 / (1 + np.exp(radius - 8)), 8 * np.exp(-np.square(radius - 13) / 4)]
        self.viewer.layers.clear()
        self.viewer.canvas.grid.enabled = False
        self.viewer.add_image(
            rng.poisson(np.add(rates, 0.3)),
            channel_axis=0,
            name=["cores", "shells"],
            axis_labels=("z", "y", "x"),
            contrast_limits=(0, 9),
        )
        self.viewer.layers.select_all()
        self.settle()

    def denoise(self, tab: str) -> None:
        """Press Denoise, open a tab of the plots, and lay the layers side by side."""
        self.dock.denoise.native.click()
        self.settle()
        self.dock.report.plots.open_tab(tab)
        for layer in self.viewer.layers:
            layer.visible = True
            layer.name_overlay.visible = True
        self.viewer.canvas.grid.enabled = True
        self.viewer.canvas.grid.spacing = 6
        self.settle()
        self.viewer.fit_to_view()

    def shoot(self, name: str, *, dock_only: bool = False) -> None:
        """Save the window or the dock."""
        self.settle()
        for child in self.window.findChildren(QDialog):  # napari's notifications
            child.hide()
        buffer = QBuffer()
        (self.dock.native if dock_only else self.window).grab().save(buffer, "PNG")
        save_small(io.BytesIO(bytes(buffer.data())), self.folder / f"{name}.png")


def take_all(session: Session) -> None:
    """Go through the samples."""
    viewer, dock = session.viewer, session.dock

    session.open("indian_pines", "dark")
    viewer.layers[0].auto_contrast = False  # so that both pictures keep this band's contrast
    dock.settings.repair.value = True
    session.denoise("Spectrum")
    session.shoot("screenshot")
    dock.report.plots.number.value = 3
    dock.report.plots.open_tab("Component")
    session.shoot("component", dock_only=True)
    dock.report.plots.open_tab("Noise")
    session.shoot("noise-check", dock_only=True)
    dock.settings.repair.value = False

    session.open("hazelnut", "dark")
    session.denoise("Pixel")
    viewer.cursor.position = (63, 90, 90)
    session.shoot("photon-counts")

    session.open("speckle", "light")
    dock.settings.residual.value = True
    session.denoise("Noise")
    session.shoot("radar")

    session.open("speckle", "dark")
    viewer.scene.camera.zoom *= 1.6
    viewer.canvas.grid.enabled = True
    dock.preview.native.click()
    session.settle()
    for layer in viewer.layers:
        layer.name_overlay.visible = True
    dock.report.plots.open_tab("Spectrum")
    session.shoot("preview")

    dock.settings.residual.value = False
    session.open_channels()
    dock.denoise.native.click()
    session.shoot("channels")

    session.open("hazelnut", "light")
    for section in (dock.noise.section, dock.settings.section):
        section.heading.click()
    session.shoot("settings", dock_only=True)


def before_and_after(folder: Path) -> None:
    """Draw a slice of each sample over its result, with the same contrast."""
    from matplotlib.figure import Figure

    import napari_lowrank as lr
    from napari_lowrank.io import samples

    shown = {
        "Hyperspectral band\n(Gaussian noise)": (samples.indian_pines, samples.NOISY_BAND),
        "Fluorescence lifetime\n(photon counts)": (samples.hazelnut, 63),
        "Fluorescence z stack\n(photon counts)": (samples.nuclei, 13),
        "Simulated radar\n(speckle)": (samples.speckle, ...),
    }
    figure = Figure(figsize=(9.2, 5), layout="constrained")
    columns = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []}).T
    for column, (title, (sample, index)) in zip(columns, shown.items(), strict=True):
        ((image, look, _),) = sample()
        raster = lr.Raster(image, look.get("metadata", {}) | {"axis_labels": look["axis_labels"]})
        result = lr.denoise(raster, repair=sample is samples.indian_pines).image
        limits = look.get("contrast_limits", np.percentile(image[index], (0.5, 99.5)))
        for ax, picture in zip(column, (image[index], result[index]), strict=True):
            scaled = np.interp(picture, limits, (0, 1)) ** look.get("gamma", 1)
            ax.imshow(scaled, look.get("colormap", "gray"), vmin=0, vmax=1, interpolation="nearest")
        column[0].set_title(title)
    for ax, label in zip(columns[0], ("Before", "After"), strict=True):
        ax.set_ylabel(label, fontsize="large")
    figure.savefig(buffer := io.BytesIO(), dpi=110)
    save_small(buffer, folder / "before-after.png")


def run_examples(folder: Path) -> None:
    """Save each example's first plot for the gallery, or its canvas if it makes no plot."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    for path in sorted(ROOT.glob("examples/*.py")):
        names, target = runpy.run_path(str(path)), folder / f"example-{path.stem}.png"
        while "worker" in names and not pyplot.get_fignums():
            QTest.qWait(100)
        QTest.qWait(500)
        if pyplot.get_fignums():
            pyplot.figure(1).savefig(target)
        else:
            names["viewer"].export_figure(str(target), scale_factor=2, flash=False)
        save_small(target, target)
        pyplot.close("all")
        if "viewer" in names:
            names["viewer"].close()


def main() -> None:
    """Take the screenshots with napari's default settings, leaving the user's own alone."""
    parser = argparse.ArgumentParser(description="Take the screenshots for the docs.")
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER)
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as settings, chdir(settings):
        os.environ["NAPARI_CONFIG"] = str(Path(settings) / "settings.yaml")
        session = Session(folder)
        take_all(session)
        session.viewer.close()
        run_examples(folder)
        before_and_after(folder)


if __name__ == "__main__":
    main()
