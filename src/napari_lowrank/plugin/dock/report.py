"""What the dock shows about a result or a preview: the verdict, the plots and the script."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Any

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.notifications import show_info, show_warning
from qtpy.QtWidgets import QApplication

from napari_lowrank._options import Options
from napari_lowrank.image.summary import improvement_line, signal_line
from napari_lowrank.plugin.denoise_layer import derived_levels
from napari_lowrank.plugin.dock.controls import Note, Stack
from napari_lowrank.plugin.layer_input import named_route, store_beside
from napari_lowrank.plugin.layer_output import Outcome
from napari_lowrank.plugin.marks import show_derived, show_loss
from napari_lowrank.plugin.worker import Latest

if TYPE_CHECKING:
    from napari_lowrank.plugin.dock.plot_tabs import PlotTabs

_PLUGIN = "napari-lowrank"
_TITLES = {
    "repaired": "Marking the repairs",
    "error": "Estimating the error",
    "maps": "Finding the component maps",
}


class Report(Stack):
    """The lower part of the dock. `set_rank` is given the rank that the user picks in it."""

    def __init__(self, viewer: ViewerModel, set_rank: Callable[[int | None], object]) -> None:
        self._marking = Latest()
        self._viewer, self._set_rank = viewer, set_rank
        self._outcome: Outcome | None = None
        self.plots: PlotTabs | None = None
        self._visits = 0
        self.signal = Note(tooltip="Whether anything but noise was found in what was removed.")
        self.show_lost = PushButton(
            tooltip="Ring the places where signal was lost, and go to each, the strongest first."
        )
        self.repair = PushButton(text="Repair", tooltip="Denoise again, and mend the defects.")
        self.show_repaired = PushButton(
            text="Show repairs", tooltip="Show or hide a layer that marks every replaced value."
        )
        self._actions = Stack([self.show_lost, self.repair, self.show_repaired], "horizontal")
        self.verdict = Note(
            tooltip="Whether what was removed looks like the noise. The Noise tab shows why."
        )
        self.copy = PushButton(
            text="Copy as Python",
            tooltip="Copy a script that gives the latest result again, exactly.",
        )
        self.improvement = Note(tooltip="Estimated on a sample, without knowing the truth.")
        self.show_error = PushButton(
            text="Error map",
            tooltip="Show or hide a layer with each value's error. It takes four more runs.",
        )
        self.show_maps = PushButton(
            text="Component maps",
            tooltip="Show or hide a layer with the few maps of which the result is made.",
        )
        self._extras = Stack([self.show_error, self.show_maps, self.copy], "horizontal")
        super().__init__([self.improvement, self.signal, self.verdict, self._actions, self._extras])
        self.visible = False
        self.show_lost.clicked.connect(self._visit_loss)
        self.show_repaired.clicked.connect(lambda: self._toggle("repaired"))
        self.show_error.clicked.connect(lambda: self._toggle("error"))
        self.show_maps.clicked.connect(lambda: self._toggle("maps"))
        self.copy.clicked.connect(self._copy_script)

    @property
    def busy(self) -> bool:
        """Whether a plot or a layer is yet to be drawn."""
        return self._marking.busy or (self.plots is not None and self.plots.busy)

    def present(self, outcome: Outcome) -> None:
        """Show a result, or a preview, which has neither a verdict nor a script."""
        from napari_lowrank.plugin.dock.plot_tabs import PlotTabs  # imports matplotlib

        if self.plots is None:
            self.plots = PlotTabs(self._viewer, self._set_rank)
            self.insert(self.index(self._extras), self.plots)
            self.native.layout().setStretchFactor(self.plots.native, 1)
        if outcome is not self._outcome:
            self._marking.cancel()
            self._visits, self.show_lost.text = 0, "Show lost signal"
        self._outcome, result = outcome, outcome.result
        line, verdict = (signal_line(result), result.check.verdict) if result else ("", "")
        lost, failed = bool(result and result._losses), bool(result and not result.check.ok)
        self.signal.say("" if lost else line, failed)  # A loss leads the verdict itself.
        self.verdict.say(verdict if failed else verdict.replace(f" {line}", ""), failed)
        repaired = result is not None and outcome.request.options.repair
        offered = (lost, "repair" in getattr(verdict, "options", ()), repaired)
        for button, visible in zip(self._actions, offered, strict=True):
            button.visible = visible
        self._actions.visible = any(offered)
        self.improvement.say(improvement_line(result) if result else "")
        self._extras.visible = self.copy.visible = result is not None
        by_bands = "bands" in outcome.denoiser.unfolding and not outcome.request.source.rgb
        self.show_maps.visible = result is not None and by_bands
        self.visible = True
        self.plots.present(outcome)

    def release(self) -> None:
        """Stop all work and let go of the layers. Touches no control: they may be gone."""
        self._outcome = None
        self._marking.cancel()
        if self.plots is not None:
            self.plots.release()

    def _visit_loss(self) -> None:
        if self._outcome is not None and self._outcome.result is not None:
            count = len(self._outcome.result._losses)
            show_loss(self._viewer, self._outcome, number := self._visits % count)
            self._visits += 1
            if count > 1:
                self.show_lost.text = f"Next place (at {number + 1:,} of {count:,})"

    def _toggle(self, role: str) -> None:
        if (outcome := self._outcome) is None or self._marking.busy:
            return
        if (layer := outcome.layers.get(role)) is not None:
            layer.visible = not layer.visible
        else:
            show = partial(show_derived, self._viewer, outcome, role)
            self._marking.start(partial(derived_levels, outcome, role), show, title=_TITLES[role])

    def _copy_script(self) -> None:
        if self._outcome is None or (clipboard := QApplication.clipboard()) is None:
            return
        region = self._outcome.request.region
        if region is not None and region not in self._viewer.layers:
            show_warning("The region layer of this result is gone. Press Denoise again first.")
            return
        clipboard.setText(_script(self._outcome))
        show_info("The script is on the clipboard. Paste it into napari's console.")


def _literal(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def _reopen(layer: Image) -> str | None:
    """Return the call that opens the layer again, if this plugin opened it."""
    if layer.source.sample and layer.source.sample[0] == _PLUGIN:
        return f"viewer.open_sample{tuple(layer.source.sample)!r}"
    if layer.source.path and layer.source.reader_plugin == _PLUGIN:
        return f"viewer.open({layer.source.path!r}, plugin={_PLUGIN!r})"
    return None


def _script(outcome: Outcome) -> str:
    """Return a script that repeats a run.

    The noise is written out to the last digit, and the route is named. Where that cannot be done,
    the script asks what the run asked, and the seeded estimates come out the same.
    """
    request, defaults = outcome.request, asdict(Options())
    layer, region, store = request.source, request.region, request.store
    options, noise = request.options, request.noise
    if not outcome.denoiser.axes.folding and (named := named_route(outcome.denoiser)):
        options, noise = named, outcome.denoiser.noise
    written = repr(noise) if isinstance(noise, str) else f"lr.{noise!r}"
    arguments = ["viewer", "layer", "noise"]
    arguments += [f"{k}={_literal(v)}" for k, v in asdict(options).items() if v != defaults[k]]
    if region is not None:
        arguments.append(f"region=viewer.layers[{region.name!r}]")
    if "residual" in outcome.layers:
        arguments.append("residual=True")
    if store is not None:
        arguments.append(f"store={str(store_beside(store, 'again'))!r}")

    lines = ["import napari", "import napari_lowrank as lr", ""]
    if region is None and (reopen := _reopen(layer)):
        lines += [
            "viewer = napari.current_viewer() or napari.Viewer()",
            f"name = {layer.name!r}",
            f"layer = viewer.layers[name] if name in viewer.layers else {reopen}[0]",
            f"assert layer.data.shape == {layer.data.shape}  # open a stack of files by hand",
        ]
    else:
        lines += ["viewer = napari.current_viewer()", f"layer = viewer.layers[{layer.name!r}]"]
    lines += [
        fill(f"noise = {written}", 88, subsequent_indent="    ", break_on_hyphens=False),
        "denoised = lr.denoise_layer(",
        *(f"    {argument}," for argument in arguments),
        ")",
    ]
    return "\n".join(lines) + "\n"
