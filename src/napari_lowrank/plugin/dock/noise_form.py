"""The controls that describe the noise, and its measurement in the background."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
from magicgui.widgets import LineEdit, PushButton

from napari_lowrank._options import Options
from napari_lowrank.image.axes import FEW_CHANNELS
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.scene import axes_of
from napari_lowrank.image.words.findings import axes_line, noise_line
from napari_lowrank.noise.models import MODELS, SCALES, NoiseModel
from napari_lowrank.plugin.dock.controls import Section, ValueOf, menu, row, typed
from napari_lowrank.plugin.dock.labels import label, with_pointers
from napari_lowrank.plugin.layer_input import Request
from napari_lowrank.plugin.worker import Latest, with_plots_loaded

_EACH = "One number, or one for each band or channel with spaces between."
_TOOLTIPS = {
    "sigma": f"The noise's standard deviation, in the image's units. {_EACH}",
    "looks": "The equivalent number of looks: 1 for single-look radar, and more for smoother "
    "products.",
    "gain": f"Image units for each photon: 1 for raw counts. {_EACH}",
    "offset": f"The value that the detector gives in the dark. {_EACH}",
    "read_noise": f"The standard deviation that the detector gives in the dark. {_EACH}",
    "floor": "The intensity of thermal noise that was subtracted from the product.",
    "db_per_unit": "For a logarithm stored as grey levels, as in OCT: the decibels in one level.",
    "correlation": "How alike the noise of neighbouring pixels is, from 0 to below 1: along y, a "
    "space, and along x. Resampling raises it.",
    "band_correlation": "How alike the noise of neighbouring bands is, between -1 and 1. Further "
    "numbers, with spaces between, are for bands 2, 3 and more apart.",
}
_FIELDS = {
    family: [field.name for field in fields(model) if field.name in _TOOLTIPS]
    for family, model in MODELS.items()
}


def _numbers(text: str) -> float | list[float]:
    numbers = [float(part) for part in text.replace(", ", " ").split()]  # not "0,5"
    return numbers if len(numbers) > 1 else numbers[0]


def _shown(estimate: Any) -> str:
    if estimate is None:
        return "none found"
    if isinstance(estimate, np.ndarray) and estimate.size > FEW_CHANNELS:
        return f"{np.median(estimate):.4g} (median)"
    return " ".join(f"{value:.4g}" for value in np.ravel(estimate))


class NoiseForm:
    """The family, and that family's fields. An empty field shows its estimate in grey."""

    def __init__(self) -> None:
        self.family = menu(
            "noise",
            lambda: ("auto", *MODELS),
            "Gaussian noise is the same at every brightness. Speckle grows in step with "
            "it, as in radar. Photon noise grows with its square root.",
        )
        self.fields = {
            name: LineEdit(label=label(name), tooltip=f"{tip} Leave it empty to have it measured.")
            for name, tip in _TOOLTIPS.items()
        }
        self.scale = menu(
            "scale",
            lambda: ("auto", *SCALES),
            "How the radar values are stored. The result comes back on the same scale.",
        )
        self._rows = {name: row(w) for name, w in (self.fields | {"scale": self.scale}).items()}
        self.flat_area = PushButton(
            text="Measure in a flat area",
            tooltip="Draw a box over an area with no detail. The noise is measured there, and "
            "those levels are filled in for the whole image.",
        )
        self.section = Section(
            "Noise level",
            "The measured noise level. Type over it if you know better.",
            [*self._rows.values(), self.flat_area],
        )
        self.inputs = (self.family, self.scale, *self.fields.values())
        self._fitted: NoiseModel | None = None
        self.family.changed.connect(self._show_fields)
        for widget in self.inputs[1:]:
            widget.changed.connect(self._hold_family)
        self._show_fields()

    def read(self, value_of: ValueOf = lambda control: control.value) -> str | NoiseModel:
        """Return the `noise` argument that the controls describe."""
        family = value_of(self.family)
        own = {name: self.fields[name] for name in _FIELDS.get(family, ())}
        given = {n: typed(f, value_of(f), _numbers, "a number such as 0.5") for n, f in own.items()}
        given = {name: value for name, value in given.items() if value is not None}
        if family == "gamma" and value_of(self.scale) != "auto":
            given["scale"] = value_of(self.scale)
        return MODELS[family](**given) if given else family

    def values_for(self, noise: NoiseModel) -> dict[Any, str]:
        """Return the value that each control needs to describe a model."""
        levels = {"correlation": (0, 0)} | noise._parameters()
        values: dict[Any, Any] = {
            self.family: noise.family,
            self.scale: levels.get("scale", "auto"),
        }
        for name, field in self.fields.items():
            values[field] = " ".join(f"{level:.4g}" for level in np.ravel(levels.get(name, ())))
        return values

    def show_fitted(self, noise: NoiseModel | None) -> None:
        """Fill the estimates in, or with None forget them."""
        self._fitted = noise
        self._show_fields()

    def _shown_family(self) -> str:
        family = self.family.value
        return self._fitted.family if family == "auto" and self._fitted else family

    def _hold_family(self, value: str) -> None:
        """Fix what was detected once a level is typed, since the level means nothing without it."""
        if value in ("", "auto"):
            return
        self.family.value = self._shown_family()
        if self.scale.value == "auto":
            self.scale.value = getattr(self._fitted, "scale", "auto")

    def _show_fields(self) -> None:
        family = self._shown_family()
        for name, line in self._rows.items():
            line.visible = name in _FIELDS.get(family, ()) or (name, family) == ("scale", "gamma")
        for name, field in self.fields.items():
            text = "measure it"
            if self._fitted is not None and hasattr(self._fitted, name):
                text = _shown(getattr(self._fitted, name))
            field.native.setPlaceholderText(text)
        scale = getattr(self._fitted, "scale", None)
        detected = scale is not None and self.scale.value == "auto"
        self.scale.native.setItemText(0, f"Detect ({scale})" if detected else "Detect")


class Measurement:
    """Measures the noise when what it depends on has changed.

    `say` is given what was found, and whether there is a doubt about it.
    """

    def __init__(
        self,
        say: Callable[[str, bool], object],
        measured: Callable[[Denoiser], object],
        failed: Callable[[BaseException], object],
    ) -> None:
        self._say, self._measured, self._failed = say, measured, failed
        self._work = Latest()
        self._key: object = None
        self._route: object = None
        self._denoiser: Denoiser | None = None
        self._doubts: list[Warning] = []

    @property
    def busy(self) -> bool:
        """Whether the noise is being measured."""
        return self._work.busy

    def forget(self) -> None:
        """Stop measuring and drop what was measured."""
        self._work.cancel()
        self._key = self._denoiser = None

    def denoiser_for(self, request: Request) -> Denoiser | None:
        """Return the denoiser for a request, or None if the noise has to be measured first."""
        options, known = request.options, self._denoiser
        # The methods on offer depend on the noise, so it is measured without them.
        plain = Options(axes=options.axes, nodata=options.nodata, repair=options.repair)
        key = (request.noise, plain, request.region)
        route = axes_of(request.raster, options) if options.names_its_route else None
        # A rank keeps the decomposition, if that is of the bands that it names.
        ranked = isinstance(options.active_set, int) and known is not None and known.axes == route
        if key != self._key or (route != self._route and not ranked) or not (known or self.busy):
            self._key, self._route, self._denoiser, self._doubts = key, route, None, []
            self._say("Measuring the noise…", False)
            if route is not None:
                by_bands = route.band is not None and options.unfolding != "patches"
                plain = replace(plain, unfolding="bands" if by_bands else "patches")
                plain = replace(plain, unfolding="blocks") if route.blocks else plain
            work = with_plots_loaded(replace(request, options=plain).prepare)
            self._work.start(work, self._keep, failed=self._failed, warned=self._doubts.append)
        if self._denoiser is not None:
            denoiser = self._denoiser = self._denoiser.with_options(options)
            # The correlation along y and x has its own field.
            noise = re.sub(r" \S+ \(y\), \S+ \(x\)", "", noise_line(denoiser))
            lines = [f"{noise}.", *map(with_pointers, self._doubts)]
            axes = f"\n{axes_line(denoiser)}." if len(denoiser.scene.shape) > 2 else ""
            self._say(" ".join(lines) + axes, bool(self._doubts))
        return self._denoiser

    def _keep(self, denoiser: Denoiser) -> None:
        self._denoiser = denoiser
        self._measured(denoiser)
