"""The controls for everything but the noise."""

import math
from contextlib import suppress
from typing import Any

from magicgui.widgets import CheckBox, LineEdit, SpinBox
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes
from napari.settings import get_settings
from qtpy.QtCore import QSettings

from napari_lowrank._options import EFFORTS, LIMITS, UNFOLDINGS, Options
from napari_lowrank.matrix.method import choices
from napari_lowrank.noise.models import Gaussian, NoiseModel
from napari_lowrank.plugin.dock.axes_form import AxesForm
from napari_lowrank.plugin.dock.controls import Menu, Section, ValueOf, menu, row, typed
from napari_lowrank.plugin.dock.labels import label

_PATCH_TOOLTIPS = {
    "patch_size": "The side of a patch, in pixels. Noisier images need larger patches.",
    "group_size": "How many similar patches are denoised together.",
    "steps": "How many times the patch result is refined. Each step adds time.",
}


class OptionsForm:
    """The effort, the Options section and the Advanced section."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._keep_rare: bool | None = None  # until the user decides
        self._noise: NoiseModel = Gaussian()
        self.effort = menu(
            "effort", lambda: EFFORTS, "More effort gives a cleaner image and takes longer."
        )
        self.effort.value = Options().effort
        if (path := get_settings().config_path) is not None:  # else napari saves no settings
            kept = QSettings(str(path.with_name("napari-lowrank.ini")), QSettings.Format.IniFormat)
            if kept.value("effort") in EFFORTS:
                self.effort.value = kept.value("effort")
            self.effort.changed.connect(lambda effort: kept.setValue("effort", effort))
        self.section = self._options_section()
        self.advanced = self._advanced_section()
        self.per_image = (
            *(self.axes.letters, self.unfolding, self.repair, self.nodata, self.region),
            *(self.rank, self.active_set),
        )
        self.inputs = (
            *(self.effort, *self.per_image, self.keep_rare, self.shrinker, self.risk, self.whiten),
            *self.patches.values(),
        )
        self.whiten.changed.connect(self._list_methods)
        self.shrinker.changed.connect(self._list_methods)
        self.active_set.changed.connect(self._show_rank)
        for control in (self.shrinker, self.risk, self.active_set, self.whiten):
            control.changed.connect(self._show_keep_rare)
        self.keep_rare.changed.connect(self.hold_keep_rare)
        self._list_methods()
        self._show_rank()

    def _options_section(self) -> Section:
        self.axes = AxesForm()
        self.repair = CheckBox(
            text=label("repair"),
            tooltip="Mend stripes, dead lines, hot pixels and cosmic rays, and fill small gaps. "
            "Otherwise they come back as they came.",
        )
        self.unfolding = menu(
            "unfolding",
            lambda: UNFOLDINGS,
            "Where to look for repetition. Bands is quickest and never mixes neighbouring "
            "pixels. Patches uses similar places in the image. Blocks suits long movies of "
            "things that stay in place. Automatic lets the data choose.",
        )
        self.nodata = LineEdit(
            label=label("nodata"),
            tooltip="A value that marks missing data, such as -9999. It enters no estimate and "
            "comes back as it came, as NaN always does. Leave it empty to use the file's own.",
        )
        self.region = Menu(
            label="Region",
            choices=self._regions,
            tooltip="Denoise only what a Labels or Shapes layer covers, on every band and slice. "
            "The rest is copied as it is.",
        )
        self.output = Menu(
            label="Result",
            choices=[
                ("Update the earlier result", "update"),
                ("Add a new layer", "add"),
                ("Write to a zarr store", "store"),
            ],
            tooltip="Where the result goes. One that you renamed is always kept, and the source's "
            "values are never changed. An image that is too large for memory always goes to a "
            "zarr store.",
        )
        self.residual = CheckBox(
            text="Add a residual layer",
            tooltip="Also add what was removed, as a hidden layer: noisy over denoised for "
            "speckle, and otherwise the difference in units of sigma. It should look like even "
            "noise, with no trace of the scene.",
        )
        self.keep_type = CheckBox(
            text="Save in the input's type",
            tooltip="Round and clip saved results to the input's type, such as 16-bit integers. "
            "Leave it off for low counts, whose fractions would be lost.",
        )
        controls = (self.unfolding, self.nodata, self.region, self.output)
        return Section(
            "Options",
            "Defects, axes, missing data, region and where the result goes.",
            [self.repair, *map(row, controls), self.residual, self.keep_type, self.axes],
        )

    def _advanced_section(self) -> Section:
        self._valid = choices(self._noise)
        self.keep_rare = CheckBox(
            text=label("keep_rare"),
            value=True,
            tooltip="Put back what is too small or too brief for a component or a group of "
            "patches, but is plainly not noise. Turn it off only to get an estimator as published.",
        )
        self.shrinker = menu(
            "shrinker",
            lambda: self._valid["shrinker"],
            "How much of each kept component survives. Optimal weights minimise the "
            "estimated error, and truncated PCA keeps each one whole.",
        )
        self.risk = menu(
            "risk",
            lambda: self._valid["risk"],
            "The estimate of the error that the shrinker minimises. SURE and PURE aim at "
            "squared error, GSURE at the natural parameter, SUKLS and PUKLA at the "
            "Kullback-Leibler divergence. Only those that hold for this noise are listed.",
        )
        self.active_set = menu(
            "active_set",
            lambda: (*self._valid["active_set"], "rank"),
            "The rule that tells signal components from noise.",
        )
        self.rank = SpinBox(label="Rank", min=1, max=99999, tooltip="How many components to keep.")
        self.whiten = CheckBox(
            text=label("whiten"),
            value=True,
            tooltip="Rescale the data so that the noise is equally strong everywhere. Turn it off "
            "only to get the method exactly as published, which needs one sigma for all bands.",
        )
        self.patches = {}
        for name, tip in _PATCH_TOOLTIPS.items():
            low, high = LIMITS[name]
            self.patches[name] = LineEdit(label=label(name), tooltip=f"{tip} From {low} to {high}.")
            self.patches[name].native.setPlaceholderText("Automatic")
        self._rank_row = row(self.rank)
        menus = map(row, (self.shrinker, self.risk, self.active_set))
        return Section(
            "Advanced",
            "The choices of the published method, and the size of the patches.",
            [self.keep_rare, *menus, self._rank_row, self.whiten, *map(row, self.patches.values())],
        )

    def read(self, value_of: ValueOf = lambda control: control.value) -> Options:
        """Return the options that the controls describe."""
        sizes = {n: typed(f, f.value, int, "a whole number") for n, f in self.patches.items()}
        nodata = typed(self.nodata, value_of(self.nodata), float, "one number such as -9999")
        return Options(
            axes=value_of(self.axes.letters) or None,
            keep_rare=self._keep_rare,
            repair=value_of(self.repair),
            unfolding=value_of(self.unfolding),
            effort=self.effort.value,
            nodata=None if nodata is None or math.isnan(nodata) else nodata,  # NaN is never data.
            **self._method(value_of),
            **sizes,
        )

    def _method(self, value_of: ValueOf = lambda control: control.value) -> dict[str, Any]:
        rule = value_of(self.active_set)
        chosen = {name: getattr(self, name).value for name in ("shrinker", "risk", "whiten")}
        return chosen | {"active_set": value_of(self.rank) if rule == "rank" else rule}

    def follow_layer(self, layer: Image | None) -> None:
        """Show the image's axes and its own nodata value, as they are now."""
        self.axes.follow(layer)
        own = None if layer is None else layer.metadata.get("nodata")
        self.nodata.native.setPlaceholderText("None" if own is None else str(own))

    def offer_methods_for(self, noise: NoiseModel) -> None:
        """List only the shrinkers, risks and active sets that hold for this noise."""
        self._noise = noise
        self.whiten.enabled = not noise._per_band
        self.whiten.value = self.whiten.value or noise._per_band
        self._list_methods()

    def set_rank(self, rank: int | None) -> None:
        """Fix the rank, or with None let the data choose it."""
        if rank is not None:
            self.rank.value = rank
        self.active_set.value = "auto" if rank is None else "rank"

    def hold_keep_rare(self) -> None:
        """Let the tick box stay as it is, whatever method is chosen from now on."""
        self._keep_rare = self.keep_rare.value

    def _show_keep_rare(self) -> None:
        # The menus pass through combinations that do not hold while they are listed anew.
        with suppress(ValueError), self.keep_rare.changed.blocked():
            self.keep_rare.value = Options(keep_rare=self._keep_rare, **self._method()).keeps_rare

    def _regions(self, _: object) -> list[tuple[str, Any]]:
        layers = (layer for layer in self._viewer.layers if isinstance(layer, Labels | Shapes))
        return [("Whole image", "whole"), *((f"Inside {layer.name}", layer) for layer in layers)]

    def _list_methods(self) -> None:
        default = Options().shrinker
        displaced = default not in self.shrinker.choices
        for control in (self.shrinker, self.risk, self.active_set):
            self._valid = choices(self._noise, self.shrinker.value, self.whiten.value)
            control.reset_choices()
        if displaced and default in self.shrinker.choices:  # The user never chose its stand-in.
            self.shrinker.value = default

    def _show_rank(self) -> None:
        self._rank_row.visible = self.active_set.value == "rank"
