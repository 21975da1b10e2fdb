"""Noise that differs from pixel to pixel, measured along the bands or frames of each pixel.

An sCMOS sensor has a few pixels with far more read noise. Spectra that were divided by their
brightness, and flat-fielded images, have noise that differs from place to place.
"""

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.many_bands import SCENE_SHARE, neighbour_correlations, rank_of
from napari_lowrank.noise.measure.subsets import choose
from napari_lowrank.noise.models import NoiseModel

# With fewer layers, one of a pixel's halves cannot vouch for the other. More cost only time.
FEWEST_LAYERS, MOST_LAYERS = 10, 64
_PIXELS = 4096  # from which the scene's components are found
_CLIP = 20  # times a pixel's median square, which is 3 deviations: a spike says nothing of noise
_MEDIAN_SQUARE = 0.455  # of Gaussian noise
_LEAST_OUTLIER, _OUTLIER_DEVIATIONS = 3.0, 3.7  # a variance ratio, and chance once in 10,000
# What a scale from half of the layers must gain on the other half, in nats a value. Real cubes
# reach 0.07 by their edges and bright roofs, and a deviation that varies fourfold gives 0.2.
_FIELD_GAIN = 0.15
# The same for noisy pixels: one in 1,000 with eight times the variance. And how many there must be.
_OUTLIER_GAIN, _FEWEST_OUTLIERS = 0.002, 8


class PixelNoise:
    """Learns from one (layer, y, x) window, in working units and NaN where not valid.

    Attributes
    ----------
    has_field, has_outliers : bool
        Whether the noise differs from area to area, and whether single pixels have far more.
    """

    def __init__(self, layers: Array, noise: NoiseModel) -> None:
        self._noise, self.has_field, self.has_outliers = noise, False, False
        spectra = layers.reshape(len(layers), -1)
        spectra = spectra[:, np.isfinite(spectra).all(axis=0)]
        spectra = spectra[:, choose(spectra.shape[1], _PIXELS)].astype(float)
        # Where values often repeat, their scatter shows the rounding or the darkness.
        if spectra.shape[1] < 4 * len(spectra) or np.mean(np.diff(spectra, axis=0) == 0) > 0.5:
            return
        self._centre = spectra.mean(axis=1)[:, None, None]
        deviation = np.sqrt(noise._variance(spectra).mean(axis=1) + noise._least_variance)
        spectra = (spectra - self._centre[..., 0]) / deviation[:, None]
        # Weigh the pixels evenly, or the noisiest would become components.
        spectra /= np.maximum(np.diff(spectra, axis=0).std(axis=0), 1)
        powers, vectors = np.linalg.eigh(spectra @ spectra.T)
        rest = vectors[:, : len(powers) - rank_of(powers[::-1], spectra.shape[1])]
        # What the components leave, as steps from layer to layer, which slow signal does not reach.
        self._filter = np.diff(rest @ rest.T / deviation, axis=0)

        steps, squares = self._steps(layers)
        if np.median(neighbour_correlations(steps[:, None])[:, 1], axis=0).max() > SCENE_SHARE:
            return
        first, second = (_energy(half) for half in np.array_split(squares, 2))
        field, outliers = _split(first, len(steps) // 2)
        # A few extreme pixels, such as a fire in an airborne cube, must not decide this.
        bounds = np.quantile(second, [0.02, 0.98])
        self.has_field = _gain(field.clip(*bounds), second.clip(*bounds)) > _FIELD_GAIN
        lone = outliers & (ndimage.uniform_filter(1.0 * outliers, 3) < 2.5 / 9)
        gain = _gain(np.where(lone, first / field, 1), np.where(lone, second / field, 1))
        self.has_outliers = gain > _OUTLIER_GAIN and lone.sum() >= _FEWEST_OUTLIERS

    def _steps(self, layers: Array) -> tuple[Array, Array]:
        """Return the filtered layers, and their squares over the model's variance.

        Where there is hardly a photon, a square says little, and is drawn towards 1.
        """
        steps = np.tensordot(self._filter, layers - self._centre, 1)
        weights = np.square(self._filter)
        variance = np.tensordot(weights, self._noise._variance(layers), 1)
        least = self._noise._least_variance * weights.sum(axis=1)[:, None, None]
        return steps, 1 + (np.square(steps) - variance) / np.maximum(variance, least)

    def energy(self, layers: Array) -> Array:
        """Return each pixel's variance over the model's, in any window of the same layers."""
        return _energy(self._steps(layers)[1])

    def scale(self, energy: Array) -> Array:
        """Return the factor on the deviation, given the `energy` of the whole image."""
        field, outliers = _split(energy, len(self._filter))
        variance = field if self.has_field else np.ones_like(field)
        variance[outliers] *= (energy / field)[outliers]
        return np.sqrt(variance, dtype=np.float32)


def _energy(squares: Array) -> Array:
    """Return each pixel's mean square without spikes. It is 1 where that is unknown."""
    most = _CLIP * np.maximum(np.median(squares, axis=0), _MEDIAN_SQUARE)
    energy = np.minimum(squares, most).mean(axis=0)
    return np.where(energy > 1e-6, energy, 1)


def _split(energy: Array, count: int) -> tuple[Array, Array]:
    """Split mean squares of `count` steps into a field that is free of chance, and outliers."""
    chance = 3 / count  # the variance of their logarithm, as neighbouring steps share a layer
    usual = ndimage.median_filter(energy, 5)
    least = max(_LEAST_OUTLIER, (1 + _OUTLIER_DEVIATIONS * chance**0.5 / 3) ** 3)
    outliers = (energy > least * usual) & (energy > 1)
    logs = np.log(np.where(outliers, usual, energy))
    smooth = ndimage.gaussian_filter(logs, 1.5)
    detail_kept = max(1 - chance / (np.var(logs - smooth) + 1e-12), 0)
    return np.exp(smooth + detail_kept * (logs - smooth) + chance / 2), outliers


def _gain(predicted: Array, energy: Array) -> float:
    """Return the log-likelihood that a map of variances gains over an even one, for each value."""
    return float(np.log(energy.mean() / np.mean(energy / predicted)) - np.log(predicted).mean()) / 2
