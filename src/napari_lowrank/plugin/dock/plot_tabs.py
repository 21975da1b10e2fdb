"""The plots under the controls: spectrum, component, pixel and noise check."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import PushButton, SpinBox
from matplotlib.figure import Figure
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtWidgets import QTabBar

from napari_lowrank import plots
from napari_lowrank._options import AXIS_ROLES, Options
from napari_lowrank._progress import report
from napari_lowrank._typing import Array
from napari_lowrank.image.components import component_of, spectrum_of
from napari_lowrank.image.scene import Scene, axes_of
from napari_lowrank.image.words.findings import band_noun
from napari_lowrank.image.words.summary import spectrum_caption
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.plots import Drawing
from napari_lowrank.plugin.dock.canvas import Canvas, Cut
from napari_lowrank.plugin.dock.controls import Delay, Links, Note, Stack, ask_for_file, row
from napari_lowrank.plugin.layer_input import Request, full_resolution
from napari_lowrank.plugin.layer_output import Outcome
from napari_lowrank.plugin.worker import Latest, notify_error

Index = tuple[int | slice, ...]

TABS = {
    "Spectrum": "The strength of each component. Those under the noise edge cannot be told from "
    "noise.",
    "Component": "What one component looks like in space and along the bands. A component that "
    "was dropped should show no structure.",
    "Pixel": "The noisy and the denoised values under the cursor, along bands, depth or time, "
    "with the band in which the truth lies 95% of the time.",
    "Noise": "What was removed, beside what the noise model predicts.",
}
_QUICK_ERRORS = 2**23  # values: the errors of so many take seconds, so they need no button
_FOLLOW_MS = 100  # between redraws while the cursor or a slider moves


def _pixel_index(layer: Image, position: Any, axis: int) -> Index | None:
    """Return the index of the line along `axis` at a world position, or None off the layer."""
    shape = layer.data.shape
    point = np.round(layer.world_to_data(position)).astype(int).tolist()
    if not all(0 <= i < shape[a] for a, i in enumerate(point) if a != axis):
        return None
    return tuple(
        slice(None) if a == axis else point[a] if a < len(point) else 0 for a in range(len(shape))
    )


def _read_lines(scene: Scene, lines: list[tuple[Any, Index]]) -> list[Array]:
    """Read each array at its index, the source first, with NaN in place of what is not data."""
    mask = None if scene.mask is None else np.broadcast_to(scene.mask, scene.shape)
    good = True if mask is None else scene.axes.folding.unfold(mask)[lines[0][1]]
    values: list[Array] = []
    for array, index in lines:
        report(len(values) / len(lines), "Reading a pixel")
        stored = array[index]
        stored = np.ma.asarray(stored.compute() if hasattr(stored, "compute") else stored)
        valid = good & (stored.data != scene.layout.nodata)
        values.append(np.where(valid, np.ma.filled(stored.astype(float), np.nan), np.nan))
    return values


def _band_positions(request: Request, axis: int) -> dict[str, Any]:
    """Return the plots' keywords for the positions along an axis, where the metadata has them."""
    raster, metadata = request.raster, request.source.metadata
    wavelengths: Any = metadata.get("wavelengths")
    spectral = axes_of(raster, Options(unfolding="bands")).band if raster.data.ndim > 2 else axis
    if axis != spectral or np.shape(wavelengths) != (raster.shape[axis],):
        return {}
    return {"wavelengths": wavelengths, "units": metadata.get("wavelength_units")}


class PlotTabs(Stack):
    """One canvas that draws the open tab, fetching what it needs in the background.

    `set_rank` is given the rank that the cut is dragged to, or None for automatic.
    """

    def __init__(self, viewer: ViewerModel, set_rank: Callable[[int | None], object]) -> None:
        self._viewer, self._set_rank = viewer, set_rank
        self._outcome: Outcome | None = None
        self._drawing: Drawing | None = None
        self._spectrum: Spectrum | None = None
        self._cut: Cut | None = None
        self._asked: object = None
        self._position: tuple[float, ...] | None = None
        self._work, self._error_work, self._links = Latest(), Latest(), Links()

        self.hint = Note()
        self.automatic = PushButton(
            text="Automatic rank", tooltip="Let the data choose how many components to keep."
        )
        self.number = SpinBox(
            label="Component", min=1, tooltip="Which component to show. 1 is the strongest."
        )
        self._number_row = row(self.number)
        self.save = PushButton(
            text="Save plot…",
            tooltip="Save this plot as PNG or SVG, or the spectrum's numbers as CSV.",
        )
        buttons = Stack([self.automatic, self._number_row, self.save], "horizontal")
        super().__init__([self.hint, buttons])
        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        self.tabs.setUsesScrollButtons(False)
        for title, tooltip in TABS.items():
            self.tabs.setTabToolTip(self.tabs.addTab(title), tooltip)
        self.canvas = Canvas()
        self.native.layout().insertWidget(0, self.tabs)
        self.native.layout().insertWidget(1, self.canvas, 1)

        self._following = Delay(_FOLLOW_MS, self._update)
        self.tabs.currentChanged.connect(self._update)
        self.number.changed.connect(self._update)
        self.automatic.clicked.connect(lambda: set_rank(None))
        self.save.clicked.connect(self._save)

    @property
    def busy(self) -> bool:
        """Whether the open tab is yet to be drawn."""
        return self._following.pending or self._work.busy or self._error_work.busy

    @property
    def tab(self) -> str:
        """The title of the open tab."""
        return list(TABS)[self.tabs.currentIndex()]

    def open_tab(self, title: str) -> None:
        """Open the tab with this title."""
        self.tabs.setCurrentIndex(list(TABS).index(title))

    def present(self, outcome: Outcome) -> None:
        """Plot `outcome`, and follow the cursor, the sliders and the theme."""
        if outcome is self._outcome:
            if self.tab == "Pixel":  # The preview has moved, and only this tab reads it.
                self._asked = None
                self._update()
            return
        self.release()
        self._outcome = outcome
        self._links.add(self._following.start, self._viewer.dims.events.point)
        self._links.add(self._follow_cursor, self._viewer.cursor.events.position)
        self._links.add(self._paint, self._viewer.events.theme)
        self._update()

    def release(self) -> None:
        """Stop all work and let go of the outcome."""
        self._links.close()
        self._following.cancel()
        self._work.cancel()
        self._error_work.cancel()
        self._outcome = self._asked = self._drawing = self._spectrum = self._cut = None

    def _follow_cursor(self, _: Any = None) -> None:
        if self._outcome is None or (axis := self._line_axis(self._outcome)) is None:
            return
        position = tuple(self._viewer.cursor.position)
        if _pixel_index(self._outcome.request.source, position, axis) is not None:
            self._position = position
            if self.tab == "Pixel":
                self._following.start()

    def _update(self, _: Any = None) -> None:
        if (outcome := self._outcome) is None:
            return
        by_bands = "bands" in outcome.denoiser.unfolding
        self.automatic.visible = self.tab == "Spectrum" and by_bands
        self.automatic.enabled = outcome.denoiser.options.active_set != "auto"
        self._number_row.visible = self.tab == "Component" and by_bands
        self.number.max = outcome.denoiser.scene.bands
        {
            "Spectrum": self._show_spectrum,
            "Component": self._show_component,
            "Pixel": self._show_pixel,
            "Noise": self._show_noise,
        }[self.tab](outcome)

    def _plane(self, outcome: Outcome) -> tuple[int, ...]:
        point = np.round(outcome.request.source.world_to_data(self._viewer.dims.point))
        shape = outcome.denoiser.scene.shape
        return tuple(
            int(np.clip(point[axis], 0, shape[axis] - 1)) if axis < len(point) else 0
            for axis in outcome.denoiser.axes.batch
        )

    def _show_spectrum(self, outcome: Outcome) -> None:
        denoiser, image = outcome.denoiser, outcome.result.image if outcome.result else None
        caption = spectrum_caption(denoiser)
        if "bands" in denoiser.unfolding:
            caption += " Drag the line to keep more or fewer."

        def arrived(spectrum: Spectrum) -> None:
            self._draw(lambda f: plots.plot_spectrum(spectrum, f.add_subplot()), caption, spectrum)

        plane = self._plane(outcome)
        self._fetch(plane, partial(spectrum_of, denoiser, plane, image), arrived)

    def _show_component(self, outcome: Outcome) -> None:
        denoiser = outcome.denoiser
        if "bands" not in denoiser.unfolding or denoiser.axes.band is None:
            self._explain("Only an image that was denoised by its bands has components to show.")
            return
        positions = _band_positions(outcome.request, denoiser.axes.band)
        plane, k = self._plane(outcome), self.number.value - 1
        self._fetch(
            (plane, k),
            partial(component_of, denoiser, k, plane),
            lambda component: self._draw(partial(plots.plot_component, component, **positions)),
        )

    @staticmethod
    def _line_axis(outcome: Outcome) -> int | None:
        axes = outcome.axes
        stacked = [axis for axis in axes.batch if axes.letters[axis] in "zt"]
        likeliest = (axes.band, axes.depth, *stacked, *reversed(axes.batch))
        return next((axis for axis in likeliest if axis is not None), None)

    def _show_pixel(self, outcome: Outcome) -> None:
        source, axis = outcome.request.source, self._line_axis(outcome)
        if axis is None:
            self._explain("This image has one value for each pixel.")
            return
        if self._position is None or not (index := _pixel_index(source, self._position, axis)):
            self._explain("Move the cursor over the image.")
            return
        lines, layer = [(full_resolution(source), index)], outcome.layers["denoised"]
        place = _pixel_index(layer, self._position, axis)
        if place is not None and layer.data.shape[axis] == source.data.shape[axis]:
            lines.append((full_resolution(layer), place))
            if (errors := self._errors(outcome)) is not None:
                lines.append((errors, index))
        lacking = outcome.result is not None and len(lines) < 3 and not self._error_work.busy
        hint = "Press Details > Error map to see the 95% band." * lacking
        positions, axes = _band_positions(outcome.request, axis), outcome.axes

        def draw(values: list[Array], figure: Figure) -> None:
            denoised, error, *_ = *values[1:], None, None
            ax = figure.add_subplot()
            plots.plot_pixel_spectrum(values[0], denoised, ax, error=error, **positions)
            if not positions and axes.letters[axis] != "b":
                ax.set_xlabel(AXIS_ROLES[axes.letters[axis]].capitalize())
            along = outcome.denoiser.axes.folding.along
            place = f"Row {index[axes.y]}, column {index[axes.x]}"
            ax.set_title(place if along is None else f"Spectrum {index[along]}")

        def read() -> list[Array]:
            return _read_lines(outcome.request.scene(), lines)

        key = (index, len(lines))
        self._fetch(key, read, lambda values: self._draw(partial(draw, values), hint))

    def _errors(self, outcome: Outcome) -> Any:
        """Return the result's errors if they are at hand. Those of a small one are sent for."""
        if (result := outcome.result) is None:
            return None
        if outcome.request.store is not None:
            layer = outcome.layers.get("error")
            return None if layer is None or outcome.request.source.rgb else full_resolution(layer)
        if "error" in vars(result):
            return result.error
        if result.image.size <= _QUICK_ERRORS and not self._error_work.busy:
            self._error_work.start(lambda: result.error, self._update, warned=None)
        return None

    def _show_noise(self, outcome: Outcome) -> None:
        if outcome.result is None:
            self._explain("Press Denoise to check the noise model against the result.")
        elif self._asked != self.tab:
            self._work.cancel()
            self._asked = self.tab
            self._draw(partial(plots.plot_noise_check, outcome.result.check))

    def _fetch(
        self, key: object, work: Callable[[], Any], arrived: Callable[[Any], object]
    ) -> None:
        """Run `work` for the open tab, unless that is what it already shows."""
        if self._asked == (self.tab, key):
            return
        self._asked = (self.tab, key)
        self.save.enabled = False
        # The run itself has given any warning that this work would repeat.
        self._work.start(work, arrived, failed=self._explain, warned=None)

    def _explain(self, text: object) -> None:
        self._work.cancel()
        self._asked = None
        self._draw(None, text)

    def _draw(self, drawing: Drawing | None, hint: object = "", spectrum: Any = None) -> None:
        self._drawing, self._spectrum = drawing, spectrum
        self.hint.say(hint)
        self.save.enabled = drawing is not None
        self.canvas.setVisible(drawing is not None)
        self.native.layout().setStretchFactor(self.hint.native, int(drawing is None))
        self._paint()

    def _paint(self, _: Any = None) -> None:
        def for_dock(figure: Figure) -> None:
            self._cut = None
            if self._drawing is None or self._outcome is None:
                return
            self._drawing(figure)
            noun = band_noun(self._outcome.denoiser)
            for ax in figure.axes:
                if ax.get_xlabel() == "Band":
                    ax.set_xlabel(noun.capitalize())
            if figure.get_suptitle():  # The dock shows the verdict above the plots.
                figure.suptitle("").set_in_layout(False)
            if self._spectrum is not None and "bands" in self._outcome.denoiser.unfolding:
                self._cut = Cut(figure.axes[0], self._spectrum, self._set_rank, self._pick)

        self.canvas.present(for_dock, self._viewer.theme)

    def _pick(self, k: int) -> None:
        self.number.value = k + 1
        self.open_tab("Component")

    def _save(self) -> None:
        drawing, spectrum = self._drawing, self._spectrum
        if drawing is None:
            return
        formats = {"PNG image": ".png", "SVG drawing": ".svg"}
        formats |= {} if spectrum is None else {"CSV table": ".csv"}
        try:
            path = ask_for_file(self, "Save the plot", Path(f"{self.tab.lower()}.png"), formats)
            if path is None:
                return
            if spectrum is not None and path.suffix.lower() == ".csv":
                plots.write_spectrum(path, spectrum)
            else:
                plots.save_drawing(drawing, path, (7, 4.5), dpi=200)
        except OSError as error:
            notify_error(error)
