"""The settings that belong to an image, such as its noise and its axes, kept for each layer."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, ref

from napari.layers import Image, Layer

from napari_lowrank.image.scene import family_of
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.plugin.dock.noise_form import NoiseForm
from napari_lowrank.plugin.dock.options_form import OptionsForm
from napari_lowrank.plugin.layer_input import Request, as_raster

# For each image, the values of the controls by their number. They outlast the dock.
_remembered: WeakKeyDictionary[Image, dict[int, Any]] = WeakKeyDictionary()


class Memory:
    """Keeps each change of a control for all the images that `selected` returns."""

    def __init__(
        self, noise: NoiseForm, options: OptionsForm, selected: Callable[[], Iterable[Image]]
    ) -> None:
        self._noise, self._options, self._selected = noise, options, selected
        self._controls: list[Any] = [*noise.inputs, *options.per_image]
        self._defaults = [control.value for control in self._controls]
        self._shown: ref[Image] | None = None
        self._recalling = False
        for number, control in enumerate(self._controls):
            control.changed.connect(partial(self._remember, number))

    def _remember(self, number: int, value: Any) -> None:
        is_axes = self._controls[number] is self._options.axes.letters
        for layer in () if self._recalling else self._selected():
            if not (is_axes and value) or len(value) == len(layer.data.shape):
                kept = ref(value) if isinstance(value, Layer) else value
                _remembered.setdefault(layer, {})[number] = kept

    def _kept(self, layer: Image | None, control: Any) -> Any:
        """Return the value that a control was left with for an image, or else its default."""
        number = self._controls.index(control)
        default = self._defaults[number]
        if control is self._noise.family and layer is not None:
            default = family_of(as_raster(layer)) or default
        elif control is self._options.active_set and control.value != "rank":
            default = control.value  # A rule suits any image, and a rank only its own.
        value = _remembered.get(layer, {}).get(number, default) if layer else default
        value = value() if isinstance(value, ref) else value
        return value if value in getattr(control, "choices", [value]) else default

    def recall(self, layer: Image | None) -> None:
        """Set the controls as they were left for an image."""
        self._recalling, self._shown = True, None if layer is None else ref(layer)
        self._noise.show_fitted(None)
        self._options.follow_layer(layer)
        for control in self._controls:
            control.value = self._kept(layer, control)
        self._recalling = False

    def set_noise(self, layer: Image, noise: NoiseModel) -> None:
        """Fill a model's levels in for one image, as if they had been typed."""
        for control, value in self._noise.values_for(noise).items():
            _remembered.setdefault(layer, {})[self._controls.index(control)] = value
        self.recall(self._shown() if self._shown else None)

    def request(self, layer: Image, region: Layer | None = None) -> Request:
        """Return what the settings ask for an image. A `region` takes the place of its own."""

        def value_of(control: Any) -> Any:
            return control.value if self._shown == ref(layer) else self._kept(layer, control)

        own = value_of(self._options.region)
        region = own if region is None and isinstance(own, Layer) else region
        noise, options = self._noise.read(value_of), self._options.read(value_of)
        return Request(layer, noise, options, region, residual=self._options.residual.value)
