"""The units in which defects are sought. Arrays are (layer, y, x): a layer is a band or a slice."""

from dataclasses import dataclass, replace
from math import ceil, floor

import numpy as np

from napari_lowrank._subsets import thinned
from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.models import Gamma, NoiseModel

STAGE = "Looking for defects"
QUARTILE = 0.6745  # half of the standard normal's values are smaller in size
_ENOUGH_VALUES = 2048  # of a layer: they give its scatter to 3%
_FEW_PHOTONS = 3.0  # below this the median of a residual says nothing of its scatter
_LEAST_SCALE = 0.1  # of the model's deviation, which defects may have raised that far


def quantile(values: Array, share: float = 0.5) -> Array:
    """Return a quantile of the finite values along the last axis, kept; 0 if there are none."""
    ordered = np.sort(values, axis=-1)
    if np.isfinite(ordered[..., -1]).all():
        place = share * (ordered.shape[-1] - 1)
        return (ordered[..., floor(place), None] + ordered[..., ceil(place), None]) / 2
    places = share * (np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1)
    low, high = (
        np.take_along_axis(ordered, f(places).astype(int), -1) for f in (np.floor, np.ceil)
    )
    return np.nan_to_num((low + high) / 2)


def layer_medians(values: Array) -> Array:
    """Return the median of each layer's finite values, from a sample of them, as (layer, 1, 1)."""
    return quantile(thinned(values, _ENOUGH_VALUES))[..., None]


def everywhere(found: Mask, known: Mask) -> Mask:
    """Return for each layer whether some places are spread over it, and do not follow its scene."""
    cuts = [np.unique(np.arange(4) * size // 4) for size in found.shape[1:]]
    hits, sizes = (
        np.add.reduceat(np.add.reduceat(a, cuts[1], 2, int), cuts[0], 1).reshape(len(a), -1)
        for a in (found, known)
    )
    due = sizes * hits.sum(axis=1, keepdims=True) / (sizes.sum(axis=1, keepdims=True) + 1)
    # Chance, and 40% more or less in each sixteenth of the image.
    misfit = np.square(hits - due) / (due + np.square(0.4 * due) + 0.01)
    return np.asarray(misfit.mean(axis=1) < 2)


def turned(values: Array, turn: int) -> Array:
    """Return the values with their rows as columns if `turn` is 1, or turn them back."""
    return values.swapaxes(1, 2) if turn else values


def from_sides(images: Array) -> Array:
    """Return what each value has over the mean of the two beside it."""
    padded = np.pad(images, [(0, 0), (0, 0), (1, 1)], "reflect")
    return images - (padded[..., 2:] + padded[..., :-2]) / 2


@dataclass(frozen=True, eq=False)
class Units:
    """Photons for counts, the logarithm for speckle, and about one sigma otherwise.

    Defects may have misled the noise model, so only its shape is trusted.

    Attributes
    ----------
    zero, unit : float
        The working value that becomes 0, and the step that becomes 1.
    dark : (layer, 1, 1) array
        The model's variance at the level 0.
    pixel_scale : (y, x) array or None
        That of the window which is examined. `noise` has none.
    """

    noise: NoiseModel
    zero: float
    unit: float
    dark: Array
    pixel_scale: Array | None = None

    @classmethod
    def of(cls, noise: NoiseModel, layers: int, typical: float) -> "Units":
        """Choose the units for so many layers, with values around a typical one."""
        level = np.full((layers, 1, 1), float(isinstance(noise, Gamma)))
        dark = np.array(noise._variance(level))
        if noise._signal_dependent:
            return cls(noise, 0, 1, dark.astype(np.float32))
        unit = float(np.sqrt(np.median(dark)))
        return cls(noise, typical, unit, (dark / unit**2).astype(np.float32))

    def averaged(self, count: int) -> "Units":
        """Return the units for means of so many values."""
        return self.of(self.noise._stronger_by(1 / count), len(self.dark), self.zero)

    @property
    def speckle(self) -> bool:
        """Whether the values are logarithms of intensity."""
        return isinstance(self.noise, Gamma)

    @property
    def counts(self) -> bool:
        """Whether the values are photons."""
        return self.noise._signal_dependent and not self.speckle

    @property
    def origin(self) -> float | None:
        """The level about which gains act. None for speckle, where they are offsets."""
        return None if self.speckle else -self.zero / self.unit

    def summed(self) -> "Units":
        """Return the units for the sum of the layers."""
        return replace(self, dark=self.dark.sum(axis=0, keepdims=True))

    def to(self, values: Array) -> Array:
        """Convert from the input's units. Speckle of 0 has no logarithm, and becomes NaN."""
        with np.errstate(all="ignore"):
            working = self.noise._to_working(values)
            if self.speckle:
                return np.log(np.where((working > 0) & (working < np.inf), working, np.nan))
            return (working - self.zero) / self.unit

    def unclipped(self, values: Array) -> Array:
        """Return the input on a scale where speckle that a floor cut off is near the rest."""
        return self.to(values) if getattr(self.noise, "floor", None) else values

    def back(self, values: Array) -> Array:
        """Convert to the input's units."""
        working = np.exp(values) if self.speckle else values * self.unit + self.zero
        return self.noise._from_working(working)

    def variance(self, level: Array, residual: Array) -> Array:
        """Return the model's variance at a level, scaled to each layer's typical residual."""
        model, typical = self.dark, self.dark[..., 0]
        if self.counts:  # The dark level is known only roughly, and so is a level near it.
            least = layer_medians(level) / 3 + self.dark
            least = np.maximum(least, self.noise._least_variance)
            typical = thinned(model := np.maximum(level + self.dark, least), _ENOUGH_VALUES)
            raised = (typical == least[..., 0]) & (typical > self.noise._least_variance)
            typical = np.where(raised & (raised.mean(axis=1, keepdims=True) < 0.9), np.nan, typical)
        if self.pixel_scale is not None:
            model, residual = model * np.square(self.pixel_scale), residual / self.pixel_scale
        scale = quantile(np.abs(thinned(residual, _ENOUGH_VALUES)) / np.sqrt(typical)) / QUARTILE
        sparse = self.counts & (quantile(typical) < _FEW_PHOTONS)
        scale = np.maximum(scale, np.where(sparse, 1, _LEAST_SCALE))
        return model * np.square(scale[..., None], dtype=np.float32)

    def sigmas(self, excess: Array, variance: Array) -> Array:
        """Return an excess in sigmas, allowing for the skew of counts by Bernstein's inequality."""
        return excess / np.sqrt(variance + np.maximum(excess, 0) / 3 if self.counts else variance)
