"""Noise that neighbouring pixels share, measured in the spectrum of the flattest blocks.

The spectrum is fitted as correlated noise plus a power law for what is left of the scene. Texture
can have much the same spectrum, but not the same strength in block after block.

The noise may be a function of a blurred field, as the logarithm of speckle is. Its correlation is
then a power series in that of the field. A `series` holds the coefficients, from the first power.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import polygamma

from napari_lowrank._typing import Array
from napari_lowrank.noise.correlation import Correlation, at_lags
from napari_lowrank.noise.measure.curve import Curve, cell_levels, group_mean
from napari_lowrank.noise.measure.flat_blocks import (
    FEWEST_VALUES,
    FLATTEST_SHARE,
    Blocks,
    cosine_orders,
    cosines,
    flat_blocks,
    flattest_in_cells,
)

_POWERS = np.arange(1, 13)
_BLURRED = (_POWERS == 1).astype(float)  # the series of noise that was simply blurred
# That of the logarithm of one-look speckle. Such skewed noise fades more slowly with frequency.
_SKEWED = 6 / (np.pi * _POWERS) ** 2
# `_SKEWED` itself also fits white noise under texture, so it is tried only once a correlation is
# known.
_LIKELY_SERIES = (_BLURRED, (_BLURRED + _SKEWED) / 2)
# This many of the lowest frequencies choose the flat blocks: those with up to this many times the
# power of the flattest. By the chi-squared law, pure noise keeps this share of its power there.
_LOW_FREQUENCIES, _FLAT_FACTOR, _POWER_AFTER_CHOOSING = 5, 2, 0.46

# Chosen on scikit-image's pictures and some public scenes, with white and with correlated noise.
_LEVEL_RANGES = 12  # within each of which the noise is taken to be even
_SCENE_EXPONENTS = np.array([[1.5], [2.0], [3.0], [4.0]])  # of the scene's power law
# The model's relative error at the low frequencies, on the axes (which hold straight edges) and
# elsewhere. Last, its error as a share of the spectrum's top, as no blur is exactly Gaussian.
_LOW_ERROR, _AXIS_ERROR, _USUAL_ERROR, _TAIL_ERROR = 0.15, 0.08, 0.02, 0.015
_CANDIDATES = np.arange(0, 0.93, 0.04)  # correlations to try
_LEAST_CORRELATION, _MOST_CORRELATION = 0.05, 0.9  # less is taken as none, and more as a scene
_STRONG_NOISE = 0.3  # the noise is measured at frequencies where it has this share of its top power
_LEAST_NOISE_SHARE = 0.3  # of the power at the low frequencies
_LEVEL_ERROR = 0.05  # the relative error that the scene leaves in the variance of a cell
_TEXTURE_ERROR = 0.7  # what each unit of spread in the logarithm of its blocks' power adds to that


def log_series(looks: float) -> Array:
    """Return the power series that turns speckle's correlation into that of its logarithm."""
    return np.cumprod(_POWERS / (looks + _POWERS - 1)) / _POWERS**2 / polygamma(1, looks)


def _noise_spectra(shape: tuple[int, int], along_y: Array, along_x: Array, series: Array) -> Array:
    """Return the cosine spectrum of noise of variance 1, for each pair of field correlations."""
    factors = []
    for size, correlation in zip(shape, (along_y, along_x), strict=True):
        overlap = np.array([np.correlate(row, row, "full") for row in cosines(size)])
        powers = correlation[:, None, None] ** _POWERS[:, None]
        factors.append(at_lags(powers, np.arange(1 - size, size)) @ overlap.T)
    spectra = np.tensordot(factors[0] * series[:, None], factors[1], (1, 1)).swapaxes(1, 2)
    return spectra.reshape(len(along_y) * len(along_x), -1) + 1 - series.sum()


def _apply_series(series: Array, field_correlation: Array) -> Array:
    """Return the noise's correlation for each of the field's."""
    return field_correlation[:, None] ** _POWERS @ series


@dataclass(frozen=True)
class SpectrumFit:
    """Correlated noise and a scene, fitted to a spectrum."""

    correlation: tuple[float, float]  # of the field, before the series is applied
    series: Array
    noise: Array  # its power at each frequency but 0, in the spectrum's units
    variance: float
    cost: float  # on the scale of chi-squared

    def rounded(self, *, after_series: bool) -> Correlation:
        """Return the correlation to the digits that are known, and none if it is negligible."""
        found = np.array(self.correlation)
        found = _apply_series(self.series, found) if after_series else found
        return Correlation(tuple(np.where(found < _LEAST_CORRELATION, 0, found).round(2).tolist()))


class Spectrum:
    """The mean power spectrum of the flat blocks, each over the usual power in its cell."""

    def __init__(self, blocks: Blocks, ranges: int = _LEVEL_RANGES) -> None:
        self._blocks = blocks
        self._cell, flat = flat_blocks(blocks, ranges)
        y, x = cosine_orders(blocks.shape)[:, 1:]
        self._low = (y + x).argsort(kind="stable").argsort() < _LOW_FREQUENCIES
        middle = ~self._low & (blocks.frequency[1:] <= 0.5 + 1 / len(y))
        self._units = group_mean(self._cell, blocks.power[:, 1:] @ middle + blocks.fine, flat)
        self._block_power = blocks.power[:, 1:] / self._units[self._cell, None]
        self._detail = self._block_power @ self._low
        self._flat = self._detail <= _FLAT_FACTOR * np.quantile(self._detail, FLATTEST_SHARE)
        self._mean = self._block_power[self._flat].mean(axis=0)
        self._power = np.where(self._low, self._mean / _POWER_AFTER_CHOOSING, self._mean)
        model_error = np.where((y * x == 0) & (min(blocks.shape) > 1), _AXIS_ERROR, _USUAL_ERROR)
        chance = 2 / (self._flat.sum() * blocks.worth)
        relative = np.sqrt(chance + np.where(self._low, _LOW_ERROR, model_error) ** 2)
        self._error = np.hypot(relative * self._power, _TAIL_ERROR * np.quantile(self._power, 0.9))
        self._scenes = np.hypot(y, x) ** -_SCENE_EXPONENTS

    def _best_fit(self, along_y: Array, along_x: Array, series: Array) -> SpectrumFit:
        """Try every pair of these correlations with every scene, and return the best.

        The strengths of noise and scene come from least squares, and neither may be negative.
        """
        spectra = _noise_spectra(self._blocks.shape, along_y, along_x, series)[:, 1:]
        noise, scene, target = (each / self._error for each in (spectra, self._scenes, self._power))
        # The normal equations: `ns` is the dot product of noise and scene, and so on.
        nn, ns, ss = (noise**2).sum(1)[:, None], noise @ scene.T, (scene**2).sum(1)
        nt, st = (noise @ target)[:, None], scene @ target
        detail = (nn * st - ns * nt) / np.maximum(nn * ss - ns**2, 1e-9 * nn * ss)
        detail = np.clip(detail, 0, 0.95 * np.minimum(st / ss, nt / ns))
        variance = (nt - detail * ns) / nn
        cost = target @ target - variance * nt - detail * (2 * st - variance * ns - detail * ss)
        best = np.unravel_index(np.argmin(cost), cost.shape)
        y, x = divmod(int(best[0]), len(along_x))
        power = variance[best] * spectra[best[0]]
        return SpectrumFit((along_y[y], along_x[x]), series, power, variance[best], cost[best])

    def fit_variance(self, correlation: ArrayLike, series: Array = _BLURRED) -> SpectrumFit:
        """Fit noise whose field has a known correlation."""
        y, x = np.reshape(correlation, (2, 1))
        return self._best_fit(y, x, series)

    def fit_correlation(self, choices: tuple[Array, ...] = _LIKELY_SERIES) -> SpectrumFit:
        """Fit the correlation too, on a coarse grid and then a fine one, with the best series."""
        tall, wide = (side > 1 for side in self._blocks.shape)
        fits = (self._best_fit(_CANDIDATES * tall, _CANDIDATES * wide, each) for each in choices)
        fit = min(fits, key=lambda fit: fit.cost)
        y, x = np.maximum(np.add.outer(fit.correlation, np.linspace(-1, 1, 9) * _CANDIDATES[1]), 0)
        return self._best_fit(y * tall, x * wide, fit.series)

    def _relative_power(self, fit: SpectrumFit) -> tuple[Array, int]:
        """Return each block's power over the mean, where the noise is strong.

        The second value is the number of those frequencies.
        """
        strong = ~self._low & (fit.noise > _STRONG_NOISE * fit.noise[~self._low].max())
        return (self._block_power[:, strong] / self._mean[strong]).mean(axis=1), int(strong.sum())

    def is_plausible(self, fit: SpectrumFit) -> bool:
        """Whether the fitted noise is correlated, and makes up much of the low frequencies too."""
        share = fit.noise[self._low].sum() / self._power[self._low].sum()
        correlated = _LEAST_CORRELATION <= max(fit.correlation) <= _MOST_CORRELATION
        return bool(correlated and share > _LEAST_NOISE_SHARE)

    def unevenness(self, fit: SpectrumFit) -> float:
        """Return how much the flat blocks differ in power, over what Gaussian noise gives."""
        power, count = self._relative_power(fit)
        low, high = np.quantile(power[self._flat], [0.1, 0.6])  # 1.535 standard deviations apart
        return float(np.log(high / max(low, 1e-9)) / 1.535 / np.sqrt(2 / count))

    def variance(self, fit: SpectrumFit) -> float:
        """Return the noise's mean variance in the flat blocks."""
        return float(fit.variance * self._units[self._cell[self._flat]].mean())

    def curve(self) -> Curve:
        """Measure variance against level, for blocks whose correlation is known."""
        blocks, cell, grid = self._blocks, self._cell, np.linspace(0, 1, 101)
        # Each series is inverted on the grid, to find the field that gives the known correlation.
        fits = (
            self.fit_variance(np.interp(blocks.correlation, _apply_series(each, grid), grid), each)
            for each in (*_LIKELY_SERIES, _SKEWED)
        )
        fit = min(fits, key=lambda fit: fit.cost)
        power, count = self._relative_power(fit)
        flat = self._flat | flattest_in_cells(cell, self._detail)
        variance = fit.variance * self._units * group_mean(cell, power, flat)
        error = np.sqrt(2 / count / np.maximum(np.bincount(cell, flat) * blocks.worth, 1))
        # A cell whose blocks differ more in power than those of most cells holds texture.
        log, every = np.log(power + 1e-9), np.ones_like(flat)
        spread = group_mean(cell, np.square(log - group_mean(cell, log, every)[cell]), every) ** 0.5
        excess = spread - np.minimum(spread, np.median(spread))
        tolerance = np.hypot(_LEVEL_ERROR, _TEXTURE_ERROR * excess)
        levels = cell_levels(cell, blocks.band, blocks.level, flat)
        return Curve(*levels, variance, error, tolerance)


def has_spectrum(blocks: Blocks) -> bool:
    """Whether the blocks are large and many enough to show a correlation."""
    return blocks.values.shape[1] >= FEWEST_VALUES and len(blocks.band) >= 8
