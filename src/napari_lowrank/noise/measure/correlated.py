"""Noise that neighbouring pixels share, measured in the spectrum of the calmest blocks.

The spectrum is fitted as correlated noise plus a power law for what is left of the scene. Texture
can have much the same spectrum, but not the same strength in block after block.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.correlation import Correlation, at_lags
from napari_lowrank.noise.measure.curve import Curve
from napari_lowrank.noise.measure.flat_blocks import (
    FEWEST_VALUES,
    Blocks,
    cosines,
    flat_blocks,
    ranks,
)

_ORDERS = np.arange(1, 13)
BLUR = (_ORDERS == 1).astype(float)  # the series of noise that was simply blurred
# The lowest frequencies choose the calm blocks: those within a factor of a low quantile. That
# leaves a known share of pure noise's power at those frequencies, by the chi-squared law.
_CHOOSING, _CALM_QUANTILE, _CALM_FACTOR, _CALM_POWER = 5, 0.1, 2, 0.46
_LONGEST_REPEAT = 6  # rows or columns, which gives a correlation of 0.83
# That ratio of differences where neighbours are correlated by 0.83, from which pixels are skipped,
# and by 0.7, down to which they are.
_OVERSAMPLED, _SAMPLED = 1.76, 1.6
# Chosen on scikit-image's pictures and some public scenes, with white and with correlated noise.
_RANGES = 12  # of level, within which the noise is taken to be even
_FADINGS = np.array([[1.5], [2.0], [3.0], [4.0]])  # the powers of frequency that a scene may follow
# How far the spectrum strays from the model: as a share of itself, where it chose the blocks, where
# straight edges show, and elsewhere; and as a share of its top, as no blur is exactly Gaussian.
_CHOSEN_ERROR, _EDGE_ERROR, _ERROR, _TAIL_ERROR = 0.15, 0.08, 0.02, 0.015
_CANDIDATES = np.arange(0, 0.93, 0.04)
_LEAST, _MOST = 0.05, 0.9  # correlations; beyond the most, it is a scene
_STRONG = 0.3  # of the noise's top power: the frequencies that measure it
_LEAST_SHARE = 0.3  # of the power at the lowest frequencies must be noise
_LEVEL_ERROR = 0.05  # what the scene leaves in the variance at one level
_TEXTURE_ERROR = 0.7  # and what each unit of spread in the logarithm of the blocks' power adds


def log_series(looks: float) -> Array:
    """Return the power series that turns speckle's correlation into that of its logarithm."""
    from scipy.special import polygamma

    terms = np.cumprod(_ORDERS / (looks + _ORDERS - 1)) / _ORDERS**2
    return np.asarray(terms / polygamma(1, looks))


# Skewed noise fades more slowly with frequency, as the logarithm of one look does.
_SKEWED = 6 / (np.pi * _ORDERS) ** 2
_ANY_SERIES = (BLUR, (BLUR + _SKEWED) / 2, _SKEWED)
# The last also passes for white noise under texture, so it takes a reason to expect it.
LIKELY_SERIES = _ANY_SERIES[:2]


def _spectra(shape: tuple[int, int], along_y: Array, along_x: Array, series: Array) -> Array:
    """Return the cosine spectrum of noise of variance 1 for each pair of correlations."""
    factors = []
    for size, correlation in zip(shape, (along_y, along_x), strict=True):
        overlap = np.array([np.correlate(row, row, "full") for row in cosines(size)])
        powers = correlation[:, None, None] ** _ORDERS[:, None]
        factors.append(at_lags(powers, np.arange(1 - size, size)) @ overlap.T)
    spectra = np.tensordot(factors[0] * series[:, None], factors[1], (1, 1)).swapaxes(1, 2)
    return spectra.reshape(len(along_y) * len(along_x), -1) + 1 - series.sum()


def _after(series: Array, correlation: Array) -> Array:
    return np.asarray(correlation[:, None] ** _ORDERS @ series)


@dataclass(frozen=True)
class Fit:
    """Correlated noise and a scene, fitted to a spectrum."""

    correlation: tuple[float, float]  # before the series
    series: Array
    noise: Array  # its power at each frequency but 0, in the spectrum's units
    variance: float
    cost: float  # on the scale of chi-squared

    def rounded(self, *, after_series: bool) -> Correlation:
        """Return the correlation to the digits that are known, and none if it is negligible."""
        found = np.array(self.correlation)
        found = _after(self.series, found) if after_series else found
        y, x = np.where(found < _LEAST, 0, found).round(2).tolist()
        return Correlation((y, x))


class Spectrum:
    """The mean spectrum of the calm blocks, each over the usual power at its level."""

    def __init__(self, blocks: Blocks, ranges: int = _RANGES) -> None:
        self._blocks = blocks
        self._cell, flat = flat_blocks(blocks, ranges)
        self._y, self._x = np.indices(blocks.shape).reshape(2, -1)[:, 1:]
        self._low = (self._y + self._x).argsort(kind="stable").argsort() < _CHOOSING
        middle = blocks.power[:, 1:] @ (
            ~self._low & (blocks.frequency[1:] <= 0.5 + 1 / len(self._y))
        )
        self._units = self._by_cell(middle + blocks.fine, flat)
        self._each = blocks.power[:, 1:] / self._units[self._cell, None]
        self._detail = self._each @ self._low
        self._calm = self._detail <= _CALM_FACTOR * np.quantile(self._detail, _CALM_QUANTILE)
        self._mean = self._each[self._calm].mean(axis=0)
        self._power = np.where(self._low, self._mean / _CALM_POWER, self._mean)
        stray = np.where((self._y * self._x == 0) & (min(blocks.shape) > 1), _EDGE_ERROR, _ERROR)
        chance = 2 / (self._calm.sum() * blocks.worth)
        relative = np.sqrt(chance + np.where(self._low, _CHOSEN_ERROR, stray) ** 2)
        self._error = np.hypot(relative * self._power, _TAIL_ERROR * np.quantile(self._power, 0.9))

    def _by_cell(self, values: Array, chosen: Mask) -> Array:
        return np.bincount(self._cell, values * chosen) / np.bincount(self._cell, chosen)

    def _best(self, along_y: Array, along_x: Array, series: Array) -> Fit:
        """Fit the strengths of noise and scene, neither negative, for every candidate at once."""
        spectra = _spectra(self._blocks.shape, along_y, along_x, series)[:, 1:]
        noise, target = spectra / self._error, self._power / self._error
        scene = np.hypot(self._y, self._x) ** -_FADINGS / self._error
        nn, ns, ss = (noise**2).sum(1)[:, None], noise @ scene.T, (scene**2).sum(1)
        nt, st = (noise @ target)[:, None], scene @ target
        detail = (nn * st - ns * nt) / np.maximum(nn * ss - ns**2, 1e-9 * nn * ss)
        detail = np.clip(detail, 0, 0.95 * np.minimum(st / ss, nt / ns))
        variance = (nt - detail * ns) / nn
        cost = target @ target - variance * nt - detail * (2 * st - variance * ns - detail * ss)
        best = np.unravel_index(np.argmin(cost), cost.shape)
        y, x = divmod(int(best[0]), len(along_x))
        power = variance[best] * spectra[best[0]]
        return Fit((along_y[y], along_x[x]), series, power, variance[best], cost[best])

    def given(self, correlation: ArrayLike, series: Array = BLUR) -> Fit:
        """Fit noise of a known correlation."""
        y, x = np.reshape(correlation, (2, 1))
        return self._best(y, x, series)

    def free(self, choices: tuple[Array, ...] = _ANY_SERIES) -> Fit:
        """Fit the correlation too, with whichever series suits best."""
        tall, wide = (side > 1 for side in self._blocks.shape)
        fits = (self._best(_CANDIDATES * tall, _CANDIDATES * wide, series) for series in choices)
        fit = min(fits, key=lambda fit: fit.cost)
        y, x = np.maximum(np.add.outer(fit.correlation, np.linspace(-1, 1, 9) * _CANDIDATES[1]), 0)
        return self._best(y * tall, x * wide, fit.series)

    def _energy(self, fit: Fit) -> tuple[Array, int]:
        """Return each block's power where the noise is strong, near 1, and at how many places."""
        strong = ~self._low & (fit.noise > _STRONG * fit.noise[~self._low].max())
        return (self._each[:, strong] / self._mean[strong]).mean(axis=1), int(strong.sum())

    def is_plausible(self, fit: Fit) -> bool:
        """Whether the fitted noise is correlated, and is much of the lowest frequencies too."""
        share = fit.noise[self._low].sum() / self._power[self._low].sum()
        return bool(_LEAST <= max(fit.correlation) <= _MOST and share > _LEAST_SHARE)

    def unevenness(self, fit: Fit) -> float:
        """Return how much the calm blocks differ in power, over what Gaussian noise gives."""
        energy, count = self._energy(fit)
        low, high = np.quantile(energy[self._calm], [0.1, 0.6])  # 1.535 deviations apart
        return float(np.log(high / max(low, 1e-9)) / 1.535 / np.sqrt(2 / count))

    def variance(self, fit: Fit) -> float:
        """Return the noise's mean variance in the calm blocks."""
        return float(fit.variance * self._units[self._cell[self._calm]].mean())

    def curve(self) -> Curve:
        """Measure variance against level, for blocks whose correlation is known."""
        blocks, known = self._blocks, self._blocks.correlation
        fine = np.linspace(0, 1, 101)
        fits = (self.given(np.interp(known, _after(s, fine), fine), s) for s in _ANY_SERIES)
        fit = min(fits, key=lambda fit: fit.cost)
        energy, count = self._energy(fit)
        rank, size = ranks(self._cell, self._detail)
        calm = self._calm | (rank < np.maximum(_CALM_QUANTILE * size, 4))
        variance = fit.variance * self._units * self._by_cell(energy, calm)
        chance = np.sqrt(2 / count / np.maximum(np.bincount(self._cell, calm) * blocks.worth, 1))
        band, level, square = (
            self._by_cell(values, calm) for values in (blocks.band, blocks.level, blocks.level**2)
        )
        # Blocks differ more at some levels than at the rest only if there is texture at those.
        log, every = np.log(energy + 1e-9), np.ones_like(calm)
        spread = self._by_cell(np.square(log - self._by_cell(log, every)[self._cell]), every) ** 0.5
        leeway = np.hypot(
            _LEVEL_ERROR, _TEXTURE_ERROR * (spread - np.minimum(spread, np.median(spread)))
        )
        return Curve(np.rint(band).astype(int), level, square, variance, chance, leeway)


def has_spectrum(blocks: Blocks | None) -> bool:
    """Whether there are blocks, large enough to show a correlation."""
    return blocks is not None and blocks.values.shape[1] >= FEWEST_VALUES and len(blocks.band) >= 8


def _new_lines(image: Array) -> Mask:
    """Mark the rows of (band, y, x) values that are no copy made by regridding."""
    new = np.ones(image.shape[1], bool)
    before, after = image[:, :-1], image[:, 1:]
    same = ~((before < after) | (before > after)).any(axis=(0, 2))
    varied = (np.abs(np.diff(after, axis=2)) > 0).mean(axis=2).max(axis=0, initial=0) > 1 / 16
    new[1:] = ~(same & varied)
    runs = np.diff(np.flatnonzero(new))
    regular = np.count_nonzero(runs > 1) > 2 and runs.max() <= _LONGEST_REPEAT
    return new if regular else np.ones_like(new)


def without_repeats(sample: Array) -> tuple[Array, Array]:
    """Drop the rows and columns that regridding repeated, and give their share on each axis."""
    shares = np.zeros(2)
    if min(sample.shape[2:]) < FEWEST_VALUES:
        return sample, shares
    for axis in range(2):
        lines = sample.swapaxes(2, 2 + axis)
        thinned = lines[:, :: -(-lines.shape[1] // 3), :, :: max(lines.shape[3] // 64, 1)]
        if not all(_new_lines(block).all() for block in thinned[:4]):
            new = [_new_lines(block) for block in lines[:, :: -(-lines.shape[1] // 8)]]
            count = min(map(np.count_nonzero, new))
            kept = [block[:, rows][:, :count] for block, rows in zip(lines, new, strict=True)]
            sample, shares[axis] = np.stack(kept).swapaxes(2, 2 + axis), 1 - np.mean(new)
    return sample, shares


def resolution_steps(sample: Array) -> tuple[int, ...]:
    """Return every how many rows and columns to take, so that neighbours are no longer alike.

    On a grid much finer than the resolution, values two pixels apart differ twice as much as
    neighbours do.
    """
    image = sample[0, 0]

    def growth(axis: int, step: int) -> float:
        lines = image.swapaxes(1, axis)
        lines = lines[:: max(len(lines) // 128, 1)]
        near, far = (np.abs(lines[:, k:] - lines[:, :-k]) for k in (step, 2 * step))
        if (
            lines.shape[1] < 2 * FEWEST_VALUES * (step + 1)
            or not ((near > 0)[:, step:] & (far > 0)).any()
        ):
            return 0.0
        return float(np.median(far[far > 0]) / np.median(near[near > 0]))

    if max(growth(0, 1), growth(1, 1)) < _OVERSAMPLED:
        return 1, 1
    steps = range(1, _LONGEST_REPEAT + 1)
    return tuple(next((k for k in steps if growth(a, k) < _SAMPLED), steps[-1]) for a in (0, 1))
