"""Noise that differs from pixel to pixel, measured along the bands or frames of each pixel.

An sCMOS sensor has a few pixels with far more read noise. Spectra that were divided by their
brightness, and flat-fielded images, have noise that differs from place to place.
"""

import numpy as np
from scipy import ndimage

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.factor_analysis import signal_rank
from napari_lowrank.noise.measure.many_bands import SCENE_SHARE, neighbour_correlations
from napari_lowrank.noise.models import NoiseModel

# A scale is measured on half of the layers and tested on the other half, which takes the first
# number of layers. More than the second only cost time.
FEWEST_LAYERS, MOST_LAYERS = 10, 64
_MOST_PIXELS = 4096  # from which the scene's components are found
# Squares are clipped at this many times their pixel's median, which is 3 standard deviations, so
# that a spike does not count as noise.
_SPIKE_CLIP = 20
_MEDIAN_SQUARE = 0.455  # of Gaussian noise of variance 1
# A noisy pixel has this many times the variance of its neighbours, and lies this many standard
# deviations above them, which chance gives once in 10,000 pixels.
_LEAST_OUTLIER_RATIO, _OUTLIER_DEVIATIONS = 3.0, 3.7
# The log-likelihood per value that a scale must gain on the other half of the layers. Real cubes
# reach 0.07 by their edges and bright roofs, and a deviation that varies fourfold gives 0.2.
_FIELD_GAIN = 0.15
# The same for noisy pixels, as from one in 1,000 with eight times the variance. Then, how many of
# them there must be.
_OUTLIER_GAIN, _FEWEST_OUTLIERS = 0.002, 8


class PixelNoise:
    """Tests whether the noise differs from pixel to pixel, and maps it if so.

    A filter that removes the scene is learnt from one (layer, y, x) window, in working units and
    NaN where not valid. A *layer* is a band or a frame.

    Attributes
    ----------
    has_field, has_outliers : bool
        Whether the noise differs from area to area, and whether single pixels have far more.
    """

    def __init__(self, layers: Array, noise: NoiseModel) -> None:
        self._noise, self.has_field, self.has_outliers = noise, False, False
        spectra = layers.reshape(len(layers), -1)
        spectra = spectra[:, np.isfinite(spectra).all(axis=0)]
        spectra = spectra[:, spread_indices(spectra.shape[1], _MOST_PIXELS)].astype(float)
        # Where values often repeat, as in rounded or dark data, their scatter is not the noise.
        if spectra.shape[1] < 4 * len(spectra) or np.mean(np.diff(spectra, axis=0) == 0) > 0.5:
            return
        self._centre = spectra.mean(axis=1)[:, None, None]
        deviation = np.sqrt(noise._variance(spectra).mean(axis=1) + noise._least_variance)
        spectra = (spectra - self._centre[..., 0]) / deviation[:, None]
        # Weigh the pixels evenly, or the noisiest would become components.
        spectra /= np.maximum(np.diff(spectra, axis=0).std(axis=0), 1)
        powers, vectors = np.linalg.eigh(spectra @ spectra.T)
        rest = vectors[:, : len(powers) - signal_rank(powers[::-1], spectra.shape[1])]
        # Remove the components, then take differences between layers to remove slow signal too.
        self._filter = np.diff(rest @ rest.T / deviation, axis=0)

        steps, squares = self._filtered(layers)
        # What is left of a moving scene would look like uneven noise.
        if np.median(neighbour_correlations(steps[:, None])[:, 1], axis=0).max() > SCENE_SHARE:
            return
        first, second = (_clipped_mean(half) for half in np.array_split(squares, 2))
        field, outliers = _field_and_outliers(first, len(steps) // 2)
        # A few extreme pixels, such as a fire in an airborne cube, must not decide this.
        bounds = np.quantile(second, [0.02, 0.98])
        self.has_field = _likelihood_gain(field.clip(*bounds), second.clip(*bounds)) > _FIELD_GAIN
        # A noisy pixel has at most one more beside it. A larger cluster is part of the scene.
        lone = outliers & (ndimage.uniform_filter(1.0 * outliers, 3) < 2.5 / 9)
        gain = _likelihood_gain(np.where(lone, first / field, 1), np.where(lone, second / field, 1))
        self.has_outliers = gain > _OUTLIER_GAIN and lone.sum() >= _FEWEST_OUTLIERS

    def _filtered(self, layers: Array) -> tuple[Array, Array]:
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
        return _clipped_mean(self._filtered(layers)[1])

    def scale(self, energy: Array) -> Array:
        """Return the factor on the deviation, given the `energy` of the whole image."""
        field, outliers = _field_and_outliers(energy, len(self._filter))
        variance = field if self.has_field else np.ones_like(field)
        variance[outliers] *= (energy / field)[outliers]
        return np.sqrt(variance, dtype=np.float32)


def _clipped_mean(squares: Array) -> Array:
    """Return each pixel's mean square without spikes. It is 1 where that is unknown."""
    most = _SPIKE_CLIP * np.maximum(np.median(squares, axis=0), _MEDIAN_SQUARE)
    energy = np.minimum(squares, most).mean(axis=0)
    return np.where(energy > 1e-6, energy, 1)


def _field_and_outliers(energy: Array, count: int) -> tuple[Array, Array]:
    """Split mean squares of `count` differences into a denoised field and a mask of outliers."""
    chance = 3 / count  # the variance of their logarithm, as neighbouring steps share a layer
    usual = ndimage.median_filter(energy, 5)
    # The cube root of a mean square is nearly Gaussian.
    least = max(_LEAST_OUTLIER_RATIO, (1 + _OUTLIER_DEVIATIONS * chance**0.5 / 3) ** 3)
    outliers = (energy > least * usual) & (energy > 1)
    logs = np.log(np.where(outliers, usual, energy))
    smooth = ndimage.gaussian_filter(logs, 1.5)
    detail_kept = max(1 - chance / (np.var(logs - smooth) + 1e-12), 0)
    return np.exp(smooth + detail_kept * (logs - smooth) + chance / 2), outliers


def _likelihood_gain(predicted: Array, energy: Array) -> float:
    """Return the log-likelihood that a map of variances gains over an even one, for each value."""
    return float(np.log(energy.mean() / np.mean(energy / predicted)) - np.log(predicted).mean()) / 2
