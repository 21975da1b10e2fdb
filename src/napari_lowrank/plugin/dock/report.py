"""What the dock shows about a result or a preview: the verdict, the plots and the script."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from napari.utils.notifications import show_info, show_warning
from qtpy.QtWidgets import QApplication

from napari_lowrank.image.scene import family_of
from napari_lowrank.image.words.summary import verdict_line
from napari_lowrank.plugin.denoise_layer import derived_levels
from napari_lowrank.plugin.dock.controls import Note, Section, Stack
from napari_lowrank.plugin.layer_output import Outcome
from napari_lowrank.plugin.marks import show_derived, show_loss
from napari_lowrank.plugin.script import script_for
from napari_lowrank.plugin.worker import Latest

if TYPE_CHECKING:
    from napari_lowrank.plugin.dock.plot_tabs import PlotTabs

_TITLES = {
    "repaired": "Marking the repairs",
    "error": "Estimating the error",
    "maps": "Finding the component maps",
}
_REMEDIES = {"noise": "Detect the noise", "keep_rare": "Keep that signal", "repair": "Repair"}
_OLD = "Old result: press Denoise to use the new settings."


def _remedy(outcome: Outcome) -> str | None:
    """Return the option whose change would mend a result, if there is one. The noise goes first."""
    result, request = outcome.result, outcome.request
    if result is None:
        return None
    if not result._fit.ok and request.noise not in ("auto", family_of(request.raster)):
        return "noise"
    advised = getattr(result.check.verdict, "options", {})
    return next((name for name in ("keep_rare", "repair") if advised.get(name) is True), None)


class Report(Stack):
    """The lower part of the dock.

    `set_rank` is given the rank that the user picks in it, and `results` returns the results of
    all the selected layers.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        set_rank: Callable[[int | None], object],
        results: Callable[[], Sequence[Outcome]],
    ) -> None:
        self._marking = Latest()
        self._viewer, self._set_rank, self._results = viewer, set_rank, results
        self._outcome: Outcome | None = None
        self.plots: PlotTabs | None = None
        self.remedy: str | None = None  # the option that `mend` stands for
        self._visits = 0
        self.old = Note()
        self.verdict = Note(tooltip="What was removed, and about how much cleaner the image is.")
        self.mend = PushButton(tooltip="Change the one setting that mends this, and denoise again.")
        self.show_lost = PushButton(
            tooltip="Ring the places where signal was lost, and go to each, the strongest first."
        )
        self.show_repaired = PushButton(
            text="Show repairs", tooltip="Show or hide a mask that marks every replaced value."
        )
        self._actions = Stack([self.mend, self.show_lost, self.show_repaired], "horizontal")
        self.check = Note(tooltip="How what was removed compares with the noise model.")
        self.show_error = PushButton(
            text="Error map",
            tooltip="Show or hide a layer with each value's error. It takes four more runs.",
        )
        self.show_maps = PushButton(
            text="Component maps",
            tooltip="Show or hide a layer with the few maps of which the result is made.",
        )
        self.details = Section(
            "Details",
            "The check in full, and maps of the error and the components.",
            [self.check, Stack([self.show_error, self.show_maps], "horizontal")],
        )
        self.copy = PushButton(
            text="Copy as Python",
            tooltip="Copy a script that gives the selected layers' results again, exactly.",
        )
        self.copy_methods = PushButton(
            text="Copy methods text",
            tooltip="Copy a paragraph for a paper: the version, noise, method and references.",
        )
        self._copying = Stack([self.copy, self.copy_methods], "horizontal")
        super().__init__([self.old, self.verdict, self._actions, self.details, self._copying])
        self.visible = False
        self.show_lost.clicked.connect(self._visit_loss)
        self.show_repaired.clicked.connect(lambda: self._toggle("repaired"))
        self.show_error.clicked.connect(lambda: self._toggle("error"))
        self.show_maps.clicked.connect(lambda: self._toggle("maps"))
        self.copy.clicked.connect(self._copy_script)
        self.copy_methods.clicked.connect(self._copy_methods)

    @property
    def busy(self) -> bool:
        """Whether a plot or a layer is yet to be drawn."""
        return self._marking.busy or (self.plots is not None and self.plots.busy)

    def present(self, outcome: Outcome) -> None:
        """Show a result, or a preview, which has neither a verdict nor a script."""
        from napari_lowrank.plugin.dock.plot_tabs import PlotTabs  # imports matplotlib

        if self.plots is None:
            self.plots = PlotTabs(self._viewer, self._set_rank)
            self.insert(self.index(self._copying), self.plots)
            self.native.layout().setStretchFactor(self.plots.native, 1)
        if outcome is not self._outcome:
            self._marking.cancel()
            self._visits, self.show_lost.text = 0, "Show lost signal"
        self._outcome, result, self.remedy = outcome, outcome.result, _remedy(outcome)
        self.verdict.say(verdict_line(result) if result else "", not (result and result.check.ok))
        self.check.say(result.check.verdict if result else "")
        self.mend.text = _REMEDIES.get(self.remedy or "", "")
        offered = (
            self.remedy,
            result and result._losses,
            result and outcome.request.options.repair,
        )
        for button, visible in zip(self._actions, offered, strict=True):
            button.visible = bool(visible)
        self._actions.visible = any(offered)
        self.details.visible = self._copying.visible = result is not None
        by_bands = "bands" in outcome.denoiser.unfolding and not outcome.request.source.rgb
        self.show_maps.visible = result is not None and by_bands
        self.visible = True
        self.plots.present(outcome)

    def mark_as_old(self, old: bool) -> None:
        """Grey the verdict out while the settings are no longer those of its run."""
        self.old.say(_OLD * old, alarming=True)
        self.verdict.enabled = self.mend.enabled = not old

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
        regions = (outcome.request.region for outcome in self._results())
        if any(region is not None and region not in self._viewer.layers for region in regions):
            show_warning("The region layer of this result is gone. Press Denoise again first.")
        else:
            _copy(script_for(self._results()), "Paste the script into napari's console.")

    def _copy_methods(self) -> None:
        texts = {
            own.request.source.name: own.result.methods for own in self._results() if own.result
        }
        parts = (f"{name}: " * (len(texts) > 1) + text for name, text in texts.items())
        _copy("\n\n".join(parts), "Paste the paragraph into your paper.")


def _copy(text: str, advice: str) -> None:
    if (clipboard := QApplication.clipboard()) is not None:
        clipboard.setText(text)
        show_info(f"Copied. {advice}")
