"""The Denoise dock: it wires the controls to the measurement, the preview and the runs."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox
from napari.layers import Image, Labels, Shapes

from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.scene import axes_of
from napari_lowrank.plugin.comparing import Flip, role, source_of, uncover
from napari_lowrank.plugin.dock.controls import Delay, Links, Menu, Note, Stack, row, scrolling
from napari_lowrank.plugin.dock.denoise_button import DenoiseButton
from napari_lowrank.plugin.dock.finish_buttons import FinishButtons
from napari_lowrank.plugin.dock.flat_area import FlatArea
from napari_lowrank.plugin.dock.labels import with_pointers
from napari_lowrank.plugin.dock.memory import Memory
from napari_lowrank.plugin.dock.noise_form import Measurement, NoiseForm
from napari_lowrank.plugin.dock.opengl import guard_removals
from napari_lowrank.plugin.dock.options_form import OptionsForm
from napari_lowrank.plugin.dock.previews import Previews
from napari_lowrank.plugin.dock.report import Report
from napari_lowrank.plugin.layer_input import Request
from napari_lowrank.plugin.layer_output import Outcome, unwrapped
from napari_lowrank.plugin.worker import notify_error

if TYPE_CHECKING:
    import napari.viewer

_SETTLE_MS = 250  # longer than the pause between two keys of a typed number


class DenoiseWidget(Stack):
    """Denoise an image layer, and show what was kept and what was removed."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = unwrapped(viewer)
        self._source: Image | None = None
        self._selected: list[Image] = []  # what Denoise acts on, the source among them
        self._attached = False
        self._viewer_links, self._input_links = Links(), Links()
        self._settling = Delay(_SETTLE_MS, self._refresh)

        self.layer = Menu(
            label="Image",
            choices=self._images,
            tooltip="The layer to denoise. Select several in the layer list to denoise them all.",
        )
        self.noise = NoiseForm()
        self.settings = OptionsForm(self._viewer)
        self.preview = CheckBox(
            text="Preview",
            tooltip="Denoise only what is on screen, and follow the view and the settings.",
        )
        self.before = CheckBox(
            text="Before", tooltip="Show the noisy images in place of their results, in their look."
        )
        self._flip = Flip(self._viewer)
        self._memory = Memory(self.noise, self.settings, lambda: self._selected)
        self.status = Note()
        self.detected = Note(tooltip="The noise and the axes that were found in this image.")
        self.report = Report(self._viewer, self._set_rank, self._results)
        self._measurement = Measurement(
            self.detected.say, self._noise_measured, self._cannot_use_settings
        )
        self._previews = Previews(
            self._viewer, self.status.say, self._present, lambda: self.before.value, self._refresh
        )
        self._flat_area = FlatArea(
            self._viewer, self._memory, lambda: self._selected, self.status.say
        )
        self._button = DenoiseButton(self._viewer, self.status.say, self._run_finished)
        self.finish = FinishButtons(
            self._button, self._result_layers, self._requests, lambda: self.settings.keep_type.value
        )
        self.denoise, self.cancel = self._button.button, self._button.cancel_button
        self.progress = self._button.progress

        top = [row(self.layer), row(self.noise.family), self.detected, row(self.settings.effort)]
        buttons = Stack(
            [self.preview, self.before, self.denoise, self.progress, self.cancel], "horizontal"
        )
        super().__init__([*top, buttons, self.status])
        sections = [self.noise.section, self.settings.section, self.settings.advanced]
        self._lower = Stack([*sections, self.report])
        self._lower.native.layout().setStretchFactor(self.report.native, 1)
        self.native.layout().addWidget(scrolling(self._lower), 1)
        self.native.layout().addWidget(self.finish.native)
        self.margins = (6, 4, 6, 4)
        self.min_width = 340

        for control in (*self.noise.inputs, *self.settings.inputs):
            control.changed.connect(self._settings_changed)
        self.before.changed.connect(self._flip.show_before)
        self.noise.flat_area.clicked.connect(self._flat_area.mark)
        self.settings.region.changed.connect(self._watch_inputs)
        self.layer.changed.connect(self._choose_source)
        self.preview.changed.connect(self._toggle_preview)
        self.denoise.clicked.connect(self._denoise)
        self.report.mend.clicked.connect(self._mend)
        self.native_parent_changed.connect(self._docked_or_closed)
        self.native.destroyed.connect(self._let_go)
        guard_removals(self._viewer)
        self._attach()

    @property
    def busy(self) -> bool:
        """Whether any work is under way or about to start."""
        parts = (self._measurement, self._button, self._previews, self._flat_area.work, self.report)
        return self._settling.pending or any(part.busy for part in parts)

    def reset_choices(self, *_: Any) -> None:
        """List the viewer's layers again. napari calls this whenever they change."""
        self.layer.reset_choices()
        self.settings.region.reset_choices()

    # Following the viewer

    def _images(self, _: object) -> list[tuple[str, Image]]:
        images = (layer for layer in self._viewer.layers if isinstance(layer, Image))
        return [(i.name, i) for i in images if role(i) in (None, "denoised")]

    def _attach(self) -> None:
        self._attached = True
        events = self._viewer.layers.events
        self._viewer_links.add(self.reset_choices, events.inserted)
        self._viewer_links.add(self._layer_removed, events.removed)
        self._viewer_links.add(self._follow_selection, self._viewer.layers.selection.events.changed)
        self.reset_choices()
        self._follow_selection()
        self._choose_source()

    def _docked_or_closed(self, *_: Any) -> None:
        if self.native.parent() is None:
            self._button.cancel()
            self.preview.value = self.before.value = False
            self._let_go()
        elif not self._attached:
            self._attach()

    def _let_go(self, *_: Any) -> None:
        """Stop all work and leave the viewer. Touches no control: they may be gone."""
        self._attached = False
        self._source, self._selected = None, []
        self._viewer_links.close()
        self._input_links.close()
        self._settling.cancel()
        self._measurement.forget()
        self._previews.keep_only([], remove_layers=False)
        self._flat_area.work.cancel()
        self._flat_area.links.close()
        self._button.release()
        self.report.release()

    def _layer_removed(self, event: Any) -> None:
        self._button.forget(event.value)
        uncover(self._viewer, event.value)
        self._select([layer for layer in self._selected if layer is not event.value])
        self.reset_choices()
        if any(event.value is preview.layer for preview in self._previews.values()):
            self.preview.value = False
        self._present()

    def _follow_selection(self, _: Any = None) -> None:
        """Take the selected images. A result stands for its source, and other layers for none."""
        if self._button.busy or not self._attached:
            return
        choices = self.layer.choices
        images = dict.fromkeys(
            # A result that was chosen in the menu is to be denoised again.
            layer if layer is self._source or source_of(layer) not in choices else source_of(layer)
            for layer in self._viewer.layers
            if layer in self._viewer.layers.selection and role(layer) != "preview"
        )
        if selected := [layer for layer in images if layer in choices]:
            self._select(selected)
            if self._source not in selected:
                self.layer.value = selected[-1]
            self._present()

    def _select(self, images: list[Image]) -> None:
        if images != self._selected:
            self._selected = images
            self._watch_inputs()
            self._settings_changed()
        self.denoise.text = f"Denoise {len(images)} layers" if len(images) > 1 else "Denoise"

    def _choose_source(self) -> None:
        if not self._attached:
            return
        source = self._source = self.layer.value if self.layer.choices else None
        if source not in self._selected:
            self._select([source] if source else [])
            if source in self._viewer.layers:
                self._viewer.layers.selection.active = source
        self.preview.value = False
        self.status.say("")
        self._memory.recall(source)
        self.denoise.enabled = self.preview.enabled = self.noise.flat_area.enabled = (
            source is not None
        )
        self.detected.say("" if source else "Open an image, or try File > Open Sample.")
        self._watch_inputs()
        self._measurement.forget()
        self._settings_changed()
        self._present()

    def _watch_inputs(self) -> None:
        self._input_links.close()
        for layer in self._selected:
            events = layer.events
            self._input_links.add(self._edited, events.data, events.metadata, events.axis_labels)
        if isinstance(region := self.settings.region.value, Labels | Shapes):
            painting = [region.events.paint] if isinstance(region, Labels) else []
            self._input_links.add(self._edited, region.events.data, *painting)

    def _edited(self, event: Any) -> None:
        """Drop what was measured on an image or a region that has changed."""
        for outcome in self._button.outcomes.values():
            outcome.inputs_changed |= event.source in (
                outcome.request.source,
                outcome.request.region,
            )
        for measurement in (self._measurement, *self._previews.measurements.values()):
            measurement.forget()
        self.settings.follow_layer(self._source)
        self._settings_changed()

    # Measuring the noise, and the preview

    def _settings_changed(self) -> None:
        if self._source is not None:
            self._settling.restart()

    def _requests(self) -> list[Request]:
        """Return what the settings ask for each selected image."""
        return list(map(self._memory.request, self._selected))

    def _results(self) -> list[Outcome]:
        """Return the latest result of each selected image that has one."""
        return [self._button.outcomes[i] for i in self._selected if i in self._button.outcomes]

    def _result_layers(self) -> list[Image]:
        """Return each selected image's result: the one that is selected, or else the latest."""
        layers = self._viewer.layers
        results = [layer for layer in layers if role(layer) == "denoised"]
        results.sort(key=lambda layer: layer in layers.selection)  # The last one counts.
        of_source = {source_of(layer): layer for layer in results}
        return [of_source[source] for source in self._selected if source in of_source]

    def _refresh(self) -> None:
        """Measure the noise if need be, and then bring the previews in line with the settings."""
        self._settling.cancel()
        if (source := self._source) is None:
            return
        self._previews.keep_only(self._selected)
        self._present()
        try:
            denoiser = self._measurement.denoiser_for(self._memory.request(source))
            for request in self._requests() if self.preview.value else ():
                self._previews.follow(
                    request, self._measurement if request.source is source else None
                )
        except (ValueError, TypeError) as error:
            self._cannot_use_settings(error)
            return
        if denoiser is not None:
            self.noise.show_fitted(denoiser.noise)
            self.settings.axes.show_found(denoiser.axes.unfolded.letters)

    def _noise_measured(self, denoiser: Denoiser) -> None:
        self.settings.offer_methods_for(denoiser.noises[0])
        self._refresh()

    def _cannot_use_settings(self, error: BaseException) -> None:
        self.detected.say(error, alarming=True)
        self._toggle_preview(False)

    def _toggle_preview(self, on: bool) -> None:
        if on:
            self._refresh()
        else:
            self._previews.keep_only([])
            self.status.say("")
            self._present()

    # Runs and their reports

    def _denoise(self) -> None:
        try:
            # Always from the pixels, which can have been edited in place with no event.
            requests = self._requests()
        except (ValueError, TypeError) as error:
            notify_error(error, with_pointers)
            return
        self.before.value = False
        self._button.start_all(requests, self.settings.output.value)
        self._present()

    def _mend(self) -> None:
        """Change the setting that the verdict asks for, and denoise again."""
        if self.report.remedy == "noise":
            for field in self.noise.fields.values():
                field.value = ""
            self.noise.scale.value = self.noise.family.value = "auto"
        elif self.report.remedy is not None:
            getattr(self.settings, self.report.remedy).value = True
        self._denoise()

    def _run_finished(self, shown: bool) -> None:
        if shown:
            self.preview.value = self.before.value = False
        self._follow_selection()
        # Of several results, one that failed its check is the one to report on.
        outcomes = self._button.outcomes
        results = {i: outcomes[i].result for i in self._selected if i in outcomes}
        failed = [layer for layer, result in results.items() if result and not result.check.ok]
        if failed and self._source not in failed and not self._button.busy:
            self.layer.value = failed[0]
        self._present()

    def _set_rank(self, rank: int | None) -> None:
        """Follow the spectrum's cut, from the decomposition that is already made."""
        last = self._button.outcomes.get(self._source)
        if (shown := self._shown()) is None:
            return
        self.before.value = False
        self.settings.hold_keep_rare()
        self.settings.set_rank(rank)
        changes: dict[str, Any] = {
            "active_set": rank or "auto",
            "keep_rare": self.settings.keep_rare.value,
        }
        options, axes = replace(shown.request.options, **changes), shown.axes
        if (
            rank
            and not shown.denoiser.axes.folding
            and axes_of(shown.request.raster, options).band != axes.band
        ):
            # A rank leaves the data no say, so the bands that it chose have to be named.
            letters = ("b" if a == axes.band else own for a, own in enumerate(axes.letters))
            changes["axes"] = self.settings.axes.letters.value = "".join(letters)
        if self.preview.value:
            self._refresh()
        elif last is None or last.request.store is not None:  # Too large to redo at every drag.
            self.preview.value = True
        else:
            self._button.redo(last, **changes)

    def _shown(self) -> Outcome | None:
        """Return the image's preview if there is one, and otherwise its last result."""
        preview = self._previews.get(self._source)
        return (preview and preview.outcome) or self._button.outcomes.get(self._source)

    def _mark_if_old(self) -> None:
        shown, old = self._shown(), False
        if shown and shown.result and not self._button.busy:
            try:
                now = self._memory.request(shown.request.source)
                old = shown.inputs_changed or now.settings != shown.request.settings
            except (ValueError, TypeError):  # Settings that cannot be used are not those of a run.
                old = True
        self.report.mark_as_old(old)

    def _present(self) -> None:
        """Bring the report and the buttons in line with what there is to show and to save."""
        idle = not self._button.busy
        self.before.visible = idle and any(map(source_of, self._viewer.layers))
        self.finish.folder.enabled = idle and bool(self._selected)
        self.finish.save.enabled = idle and 0 < len(self._result_layers()) == len(self._selected)
        if outcome := self._shown():
            self.report.present(outcome)
        else:
            self.report.release()
            self.report.visible = False
        self._mark_if_old()
