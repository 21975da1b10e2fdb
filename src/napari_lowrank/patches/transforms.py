"""How each family of noise is presented to the patch filters.

A first pilot is made where the noise is *stable*, of variance 1 everywhere. Descent then runs
on *linear* data, whose expectation is the signal (or a power of it) and whose variance follows
the pilot, which wastes less of the information in low counts and strong speckle.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from napari_lowrank._neighbours import extremes
from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.models import Gamma, Gaussian, NoiseModel, Poisson
from napari_lowrank.patches.flux import with_contrast, with_flux

# No estimate has less noise than this, or a pixel estimated at 0 would count as exact. For counts
# it is the mean over a wide window, within these limits; for speckle a share of the level nearby.
_COUNT_FLOORS, _FLOOR_WINDOW, _SPECKLE_FLOOR = (1e-4, 0.25), 33, 0.03
_ZERO_SHARE = 0.01  # of the level nearby stands in for a zero in speckle, which has no logarithm


class Transform(ABC):
    """The transforms for one (z, y, x, 1) image in working units, all of it finite."""

    multiplicative = False
    specks_below = 0.0  # below this level, a lone bright pixel in an estimate is noise

    def __init__(self, data: Array, noise: Any) -> None:
        self.data, self.noise = data, noise

    @staticmethod
    def stable_brightness(brightness: Array, deviation: Array) -> Array:
        """Return channels of a cube on a scale where its noise has variance 1."""
        return brightness / deviation

    @staticmethod
    def summed_noise(noise: Any, bands: int) -> NoiseModel | None:
        """Return the noise of the sum over bands, if point targets are to be sought in it."""
        return None

    def quantitative(self, estimate: Array, counted: Mask) -> Array:
        """Correct a final estimate so that it keeps the data's totals over the counted pixels."""
        return with_flux(np.maximum(estimate, 0), self.data, counted)

    @abstractmethod
    def binned_noise(self, pixels: float) -> tuple[NoiseModel, float]:
        """Return the noise of means over so many independent pixels, and their factor.

        That puts them in the model's working units. Their correlation is the frame's to know.
        """

    @abstractmethod
    def stable(self) -> Array:
        """Return the data with noise of variance 1."""

    @abstractmethod
    def linear(self) -> Array:
        """Return the data that descent runs on."""

    @abstractmethod
    def to_linear(self, stable: Array) -> Array:
        """Convert an estimate made from `stable()`."""

    @abstractmethod
    def variance(self, linear: Array) -> Array:
        """Return the noise variance of `linear()`, given an estimate of it."""

    @abstractmethod
    def guide(self, linear: Array) -> Array:
        """Return an estimate on the scale of `stable()`."""

    @abstractmethod
    def to_working(self, linear: Array) -> Array:
        """Convert an estimate made from `linear()`."""

    @abstractmethod
    def from_working(self, estimate: Array) -> Array:
        """Undo `to_working`."""


def _single(values: Array) -> Array:
    return np.asarray(values, np.float32)


class _Additive(Transform):
    def __init__(self, data: Array, noise: Any) -> None:
        super().__init__(data, noise)
        self._sigma, self._level = float(np.ravel(noise.sigma)[0]), float(data.mean(dtype=float))
        self._scaled = self.from_working(data)

    def quantitative(self, estimate: Array, counted: Mask) -> Array:
        return estimate

    def binned_noise(self, pixels: float) -> tuple[NoiseModel, float]:
        return Gaussian(self._sigma / pixels**0.5), 1

    def stable(self) -> Array:
        return self._scaled

    def linear(self) -> Array:
        return self._scaled

    def to_linear(self, stable: Array) -> Array:
        return stable

    def variance(self, linear: Array) -> Array:
        return np.ones((1, 1, 1, 1), np.float32)

    def guide(self, linear: Array) -> Array:
        return linear

    def to_working(self, linear: Array) -> Array:
        return self.data + (linear - self._scaled) * self._sigma

    def from_working(self, estimate: Array) -> Array:
        return _single((estimate - self._level) / self._sigma)


class _Counts(Transform):
    specks_below = 10.0  # photons: above it the noise has little skew

    @staticmethod
    def stable_brightness(brightness: Array, deviation: Array) -> Array:
        return 2 * brightness / deviation

    def __init__(self, data: Array, noise: Any) -> None:
        super().__init__(data, noise)
        self._shift = 3 / 8 + noise._read_variance
        wide = ndimage.uniform_filter(_single(data), (1, _FLOOR_WINDOW, _FLOOR_WINDOW, 1))
        self._floor = np.clip(wide, *_COUNT_FLOORS)

    def binned_noise(self, pixels: float) -> tuple[NoiseModel, float]:
        return Poisson(1, 0, (pixels * self.noise._read_variance) ** 0.5), pixels

    def stable(self) -> Array:
        return self.guide(self.linear())

    def linear(self) -> Array:
        return _single(self.data)

    def to_linear(self, stable: Array) -> Array:
        """Invert Anscombe's transform without bias, in closed form (Mäkitalo and Foi, 2011)."""
        root = 1.5**0.5
        inverse = 1 / np.maximum(stable, root)
        series = inverse * (root / 4 + inverse * (5 * root / 8 * inverse - 11 / 8))
        return np.maximum(0.25 / inverse**2 + series + 1 / 4 - self._shift, 0)

    def variance(self, linear: Array) -> Array:
        return self.noise._variance(np.maximum(linear, self._floor))

    def guide(self, linear: Array) -> Array:
        return 2 * np.sqrt(np.maximum(linear + self._shift, 0))

    def to_working(self, linear: Array) -> Array:
        return np.maximum(linear, 0).astype(self.data.dtype)

    def from_working(self, estimate: Array) -> Array:
        return _single(np.maximum(estimate, 0))


class _Speckle(Transform):
    # Intensity is the most informative power and the most skewed. Amplitude denoises best.
    _POWER = 0.5
    multiplicative = True

    @staticmethod
    def stable_brightness(brightness: Array, deviation: Array) -> Array:
        brightness = np.maximum(brightness, deviation)
        return np.log(brightness) * np.mean(brightness / deviation, axis=(0, 1, 2))

    @staticmethod
    def summed_noise(noise: Any, bands: int) -> NoiseModel:
        # The sum has the looks of all bands, less what their unevenness costs.
        summed: Gamma = replace(noise, looks=noise.looks * bands / 2)
        return summed

    def __init__(self, data: Array, noise: Any) -> None:
        super().__init__(data, noise)
        looks, power = noise.looks, self._POWER
        self._unit = float(np.abs(data).mean(dtype=float)) or 1.0
        scaled = _single(np.maximum(data / self._unit, 0))
        nearby = ndimage.gaussian_filter(np.sqrt(scaled), (0, 1, 1, 0), truncate=2) ** 2 + 1e-12
        self._intensity = np.maximum(scaled, _ZERO_SHARE * nearby)
        self._moment = float(special.poch(looks, power) / looks**power)
        second = float(special.poch(looks, 2 * power) / looks ** (2 * power))
        self._relative_variance = max(second / self._moment**2 - 1, power**2 / looks / 2)
        self._log_mean = float(special.digamma(looks) - np.log(looks))
        self._log_deviation = float(special.polygamma(1, looks)) ** 0.5
        self._floor = (_SPECKLE_FLOOR * extremes(np.minimum, nearby, 2)) ** power

    def quantitative(self, estimate: Array, counted: Mask) -> Array:
        estimate = super().quantitative(estimate, counted)
        if not any(self.noise._correlation):
            return estimate
        sharper = with_contrast(estimate, self.data, counted, self.noise.looks)
        # Scaling to the data a second time would let more of its speckle in.
        return with_flux(sharper, estimate, counted)

    def binned_noise(self, pixels: float) -> tuple[NoiseModel, float]:
        return Gamma(pixels * self.noise.looks), 1

    def stable(self) -> Array:
        return (np.log(self._intensity) - self._log_mean) / self._log_deviation

    def linear(self) -> Array:
        return self._intensity**self._POWER / self._moment

    def to_linear(self, stable: Array) -> Array:
        return np.exp(stable * (self._log_deviation * self._POWER))

    def variance(self, linear: Array) -> Array:
        return self._relative_variance * np.square(np.maximum(linear, self._floor))

    def guide(self, linear: Array) -> Array:
        return np.log(np.maximum(linear, self._floor)) / (self._log_deviation * self._POWER)

    def to_working(self, linear: Array) -> Array:
        intensity = np.maximum(linear, self._floor) ** (1 / self._POWER)
        return intensity.astype(self.data.dtype) * self._unit

    def from_working(self, estimate: Array) -> Array:
        return _single(estimate / self._unit) ** self._POWER


_TRANSFORMS: dict[str, type[Transform]] = {
    "gaussian": _Additive,
    "poisson": _Counts,
    "gamma": _Speckle,
}


def transform_for(noise: NoiseModel) -> type[Transform]:
    """Return the transforms that suit a model."""
    return _TRANSFORMS[noise.family]
