"""The Denoise dock: it wires the controls to the pipeline, the preview and the plots."""

from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, Container, ProgressBar, PushButton, Widget
from napari.layers import Image, Labels, Layer
from napari.utils.notifications import show_info, show_warning
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QFrame, QScrollArea

from napari_lowrank._progress import Progress, Steps
from napari_lowrank.image.job import Job
from napari_lowrank.image.options import Options
from napari_lowrank.noise.check import FitCheck
from napari_lowrank.plugin.controls import Menu, Note, row, stack
from napari_lowrank.plugin.layers import role, show_outcome, unwrapped
from napari_lowrank.plugin.links import Links
from napari_lowrank.plugin.noise_form import NoiseForm
from napari_lowrank.plugin.opengl import guard_removals
from napari_lowrank.plugin.options_form import OptionsForm
from napari_lowrank.plugin.preview import Preview
from napari_lowrank.plugin.request import Request
from napari_lowrank.plugin.run import Outcome, TooLargeError, run
from napari_lowrank.plugin.script import python_script
from napari_lowrank.plugin.worker import Latest, notify_error

if TYPE_CHECKING:
    import napari.viewer

    from napari_lowrank.plugin.panel import PlotPanel

_SETTLE_MS = 250


@dataclass(frozen=True, eq=False)
class _Finished:
    """The latest run on one source layer."""

    job: Job
    check: FitCheck
    denoised: Image
    residual: Image | None
    region: Layer | None
    store: Path | None


def _loading_plots(steps: Steps[Any]) -> Steps[Any]:
    """Import matplotlib on the worker's thread, where its first start does not stall the window."""
    value = yield from steps
    import_module("matplotlib.figure")
    import_module("matplotlib.backends.backend_agg")
    return value


class DenoiseWidget(Container[Widget]):
    """Denoise an image layer, and show what was kept and what was removed."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = unwrapped(viewer)
        self._source: Image | None = None
        self._fitted: tuple[object, Job] | None = None
        self._previewed: Job | None = None
        self._running_on: Image | None = None
        self._finished: dict[Image, _Finished] = {}
        self._attached = False
        self._measuring: object = None
        self._description = ""
        self._fit, self._run = Latest(), Latest()
        self._viewer_links, self._input_links = Links(), Links()
        self.plots: PlotPanel | None = None

        self._make_controls()
        top = [row(self.layer), row(self.noise.family), self.detected, row(self.settings.effort)]
        buttons = stack([self.preview, self.denoise, self.progress, self.cancel], "horizontal")
        super().__init__(widgets=[*top, buttons, self.status], labels=False)
        self._lay_out()
        self._preview = Preview(self._viewer, self.status.say, self._present)
        self._timer = QTimer(self.native)
        self._timer.setSingleShot(True)
        self._timer.setInterval(_SETTLE_MS)
        self._timer.timeout.connect(self._refresh)

        for control in (*self.noise.inputs, *self.settings.inputs):
            control.changed.connect(self._settings_changed)
        self.settings.region.changed.connect(self._watch_inputs)
        self.layer.changed.connect(self._choose_source)
        self.preview.changed.connect(self._toggle_preview)
        self.denoise.clicked.connect(self._denoise)
        self.cancel.clicked.connect(self._cancel)
        self.copy.clicked.connect(self._copy_script)
        self.native_parent_changed.connect(self._docked_or_closed)
        self.native.destroyed.connect(lambda: self._let_go())
        guard_removals(self._viewer)
        self._attach()

    def _make_controls(self) -> None:
        self.layer = Menu(label="Image", choices=self._images, tooltip="The layer to denoise.")
        self.noise = NoiseForm()
        self.settings = OptionsForm(self._viewer)
        self.detected = Note(tooltip="The noise that was measured in this image.")
        self.preview = CheckBox(
            text="Preview",
            tooltip="Denoise only what is on screen, and follow the view and the settings.",
        )
        self.denoise = PushButton(
            text="Denoise", tooltip="Denoise the whole image into a layer of its own."
        )
        self.progress = ProgressBar(max=100, visible=False, tooltip="How far the run has come.")
        self.cancel = PushButton(
            text="Cancel", visible=False, tooltip="Stop the run. Nothing is kept."
        )
        self.status = Note()
        self.verdict = Note(
            tooltip="Whether what was removed looks like the noise. The Noise tab shows why."
        )
        self.copy = PushButton(
            text="Copy as Python",
            visible=False,
            tooltip="Copy a script that gives the latest result again, exactly.",
        )

    def _lay_out(self) -> None:
        """Put what unfolds in a scroll area, under the controls that are always in view."""
        sections = [self.noise.section, self.settings.section, self.settings.advanced]
        self._lower = stack([*sections, self.verdict, self.copy])
        self._lower.native.layout().addStretch()
        area = QScrollArea()
        area.setWidgetResizable(True)
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        area.setWidget(self._lower.native)
        self.native.layout().addWidget(area, 1)
        self.native.layout().setSpacing(4)
        self.margins = (6, 4, 6, 4)
        self.min_width = 340

    @property
    def busy(self) -> bool:
        """Whether any work is under way or about to start."""
        parts = (self._fit, self._run, self._preview, self.plots)
        return self._timer.isActive() or any(part is not None and part.busy for part in parts)

    # Following the viewer

    def reset_choices(self, *_: Any) -> None:
        """List the viewer's layers again. napari calls this whenever they change."""
        self.layer.reset_choices()
        self.settings.region.reset_choices()

    def _images(self, _: object) -> list[tuple[str, Image]]:
        images = (layer for layer in self._viewer.layers if isinstance(layer, Image))
        return [(i.name, i) for i in images if role(i) not in ("preview", "residual")]

    def _attach(self) -> None:
        self._attached = True
        events = self._viewer.layers.events
        self._viewer_links.add(self._layer_added, events.inserted)
        self._viewer_links.add(self._layer_removed, events.removed)
        self.reset_choices()
        if (active := self._viewer.layers.selection.active) in self.layer.choices:
            self.layer.value = active if role(active) is None else self.layer.value
        self._choose_source()

    def _docked_or_closed(self, *_: Any) -> None:
        if self.native.parent() is None:
            self._cancel()
            self.preview.value = False
            self._timer.stop()
            self._let_go()
        elif not self._attached:
            self._attach()

    def _let_go(self) -> None:
        """Stop all work and leave the viewer. Touches no control: they may be gone."""
        self._attached = False
        self._viewer_links.clear()
        self._input_links.clear()
        self._fit.cancel()
        self._run.cancel()
        self._preview.pause()
        if self.plots is not None:
            self.plots.release()
        self._source = self._fitted = self._measuring = self._previewed = self._running_on = None
        self._finished.clear()

    def _layer_added(self, event: Any) -> None:
        self.reset_choices()
        is_new_image = isinstance(event.value, Image) and role(event.value) is None
        if is_new_image and not self._run.busy:
            self.layer.value = event.value

    def _layer_removed(self, event: Any) -> None:
        gone = event.value
        if gone is self._running_on:
            self._cancel()
        if gone is self._preview.layer:
            self.preview.value = False
        before = self._finished.get(self._source) if self._source else None
        self._finished = {
            source: replace(last, residual=None) if gone is last.residual else last
            for source, last in self._finished.items()
            if gone is not source and gone is not last.denoised
        }
        self.reset_choices()
        if before is not None and self._source not in self._finished:
            self._present()

    def _choose_source(self) -> None:
        if not self._attached:
            return
        source = self._source = self.layer.value if self.layer.choices else None
        self.preview.value = False
        self._fitted = None
        self._fit.cancel()
        hinted = source is not None and source.metadata.get("noise") == "gamma"
        self.noise.reset("gamma" if hinted else "auto")
        self.settings.reset(source)
        self.denoise.enabled = self.preview.enabled = source is not None
        self.detected.say("" if source else "Open an image, or try File > Open Sample.")
        self._watch_inputs()
        self._settings_changed()
        self._present()

    @property
    def _region(self) -> Layer | None:
        return region if isinstance(region := self.settings.region.value, Layer) else None

    def _watch_inputs(self) -> None:
        self._input_links.clear()
        if self._source is not None:
            self._input_links.add(self._data_changed, self._source.events.data)
            if (region := self._region) is not None:
                painting = [region.events.paint] if isinstance(region, Labels) else []
                self._input_links.add(self._data_changed, region.events.data, *painting)

    def _data_changed(self, _: Any = None) -> None:
        self._fitted = None
        self._fit.cancel()
        self.settings.band_axis.reset_choices()
        self._settings_changed()

    # Measuring the noise, and the preview

    def _settings_changed(self) -> None:
        if self._source is not None:
            self._timer.start()

    def _request(self, source: Image) -> Request:
        return Request.from_layer(source, self.noise.value, self.settings.value, self._region)

    def _refresh(self) -> None:
        """Measure the noise if what it depends on has changed, then bring the preview in line."""
        self._timer.stop()
        if (source := self._source) is None:
            return
        try:
            request = self._request(source)
            key = (request.noise, request.options.band_axis, request.options.nodata, self._region)
            if self._fitted is None or self._fitted[0] != key:
                if not (self._fit.busy and self._measuring == key):
                    self._measure(request, key)
                return
            self._fit.cancel()
            fitted = self._fitted[1]
            job = fitted.with_options(request.options)
        except (ValueError, TypeError) as error:
            self._cannot_use_settings(error)
            return
        self._fitted = key, job
        self.detected.say(self._description)
        if self.preview.value:
            self._previewed = job
            self._preview.follow(source, job)

    def _measure(self, request: Request, key: object) -> None:
        doubts: list[str] = []

        def measured(job: Job) -> None:
            self._fitted = key, job
            self._description = " ".join([f"{job.noise}.", *doubts])
            self.noise.show_fitted(job.noise)
            self.settings.offer_methods_for(job.noise)
            self._refresh()

        # The methods on offer depend on the noise, so it is measured without them.
        plain = Options(band_axis=request.options.band_axis, nodata=request.options.nodata)
        self._measuring = key
        self._preview.pause()
        self.detected.say("Measuring the noise…")
        self._fit.start(
            _loading_plots(replace(request, options=plain).prepare()),
            measured,
            failed=self._cannot_use_settings,
            warned=doubts.append,
        )

    def _cannot_use_settings(self, error: BaseException) -> None:
        self._fit.cancel()
        self._preview.stop()
        self._previewed = None
        self.status.say("")
        self.detected.say(str(error))
        self._present()

    def _toggle_preview(self, on: bool) -> None:
        if on:
            self._refresh()
            return
        self._previewed = None
        self._preview.stop()
        self.status.say("")
        self._present()

    # Runs

    def _denoise(self) -> None:
        if (source := self._source) is None:
            return
        try:
            # Always from the pixels, which can have been edited in place with no event.
            request = self._request(source)
        except (ValueError, TypeError) as error:
            notify_error(error)
            return
        update = self.settings.output.value == "update"
        if self.settings.output.value == "store" or source.multiscale:
            self._start_in_store(source, request, self._region, update)
        else:
            self._start(source, request, self._region, update)

    def _start_in_store(
        self, source: Image, work: Request | Job, region: Layer | None, update: bool
    ) -> None:
        stem = "".join(c if c.isalnum() else "-" for c in source.name)
        name, _ = QFileDialog.getSaveFileName(
            self.native,
            "Write the result to a new zarr store",
            f"{stem}-denoised.zarr",
            "zarr store (*.zarr)",
        )
        if name and source in self._viewer.layers:
            store = Path(name if name.endswith(".zarr") else f"{name}.zarr")
            self._start(source, work, region, update, store)

    def _start(
        self,
        source: Image,
        work: Request | Job,
        region: Layer | None,
        update: bool,
        store: Path | None = None,
    ) -> None:
        def done(outcome: Outcome) -> None:
            self.preview.value = False
            last = self._finished.pop(source, None)
            old = (last.denoised, last.residual) if last and update else (None, None)
            added = show_outcome(self._viewer, source, outcome, region, old)
            self._finished[source] = _Finished(
                outcome.job, outcome.result.check, *added, region, store
            )
            self._present()

        def failed(error: BaseException) -> None:
            if isinstance(error, TooLargeError):
                self._cancel()
                show_warning(str(error))
                self._start_in_store(source, work, region, update)
            else:
                notify_error(error)

        residual = self.settings.residual.value
        self._run.start(
            _loading_plots(run(work, dict(source.metadata), residual=residual, store=store)),
            done,
            failed=failed,
            progressed=self._show_progress,
            finished=self._show_running,
            title=f"Denoising {source.name}",
        )
        self._show_running(source)

    def _show_running(self, source: Image | None = None) -> None:
        self._running_on = source
        self.denoise.visible = source is None
        self.progress.visible = self.cancel.visible = source is not None
        self.progress.value = 0
        self.status.say("")

    def _show_progress(self, progress: Progress) -> None:
        self.progress.value = int(100 * min(progress.fraction, 1))
        self.status.say(f"{progress.stage}…")

    def _cancel(self) -> None:
        self._run.cancel()
        self._show_running()

    def _set_rank(self, rank: int | None) -> None:
        """Follow the spectrum's cut, from the decomposition that is already made."""
        self.settings.set_rank(rank)
        if (source := self._source) is None:
            return
        last = self._finished.get(source)
        if self.preview.value:
            self._refresh()
        elif last is None or last.store is not None:  # Too large to redo at every drag.
            self.preview.value = True
        else:
            options = replace(last.job.options, active_set="auto" if rank is None else rank)
            self._start(source, last.job.with_options(options), last.region, update=True)

    # What the lower half shows

    def _present(self) -> None:
        """Show the plots of the preview if there is one, and otherwise of the latest result."""
        source = self._source
        last = self._finished.get(source) if source else None
        previewed = self._previewed if self._preview.layer is not None else None
        self.copy.visible = last is not None and previewed is None
        self.verdict.say(last.check.verdict if last and previewed is None else "")
        if source is None or (last is None and previewed is None):
            if self.plots is not None:
                self.plots.release()
                self.plots.visible = False
            return
        from napari_lowrank.plugin.panel import PlotPanel, Subject

        if self.plots is None:
            self.plots = PlotPanel(self._viewer, self._set_rank)
            self._lower.insert(self._lower.index(self.copy), self.plots)
            self._lower.native.layout().setStretchFactor(self.plots.native, 1)
        self.plots.visible = True
        if previewed is not None:
            self.plots.present(Subject(source, previewed, self._preview.layer, None))
        elif last is not None:
            self.plots.present(Subject(source, last.job, last.denoised, last.check))

    def _copy_script(self) -> None:
        if self._source is None or (last := self._finished.get(self._source)) is None:
            return
        if last.region is not None and last.region not in self._viewer.layers:
            show_warning("The region layer of this result is gone. Press Denoise again first.")
            return
        script = python_script(
            self._source,
            last.job.noise,
            last.job.options,
            region=last.region,
            residual=last.residual is not None,
            store=last.store,
        )
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(script)
        show_info("The script is on the clipboard. Paste it into napari's console.")
