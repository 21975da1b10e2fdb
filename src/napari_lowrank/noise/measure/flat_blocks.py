"""Noise measured in small blocks of one band.

In a block's cosine transform a scene sits at the low frequencies, while white noise fills all
of them alike. The low frequencies therefore choose the flat blocks and the high ones measure
them, so that choosing does not bias the measurement.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.correlation import SLIGHT, WHITE, Correlation
from napari_lowrank.noise.measure.curve import Curve, cell_levels, group_mean
from napari_lowrank.noise.measure.subsets import occupied, windows

FEWEST_VALUES = 16  # side by side, from which any noise can be estimated
LEVEL_RANGES = 16  # the most cells that one band has in a curve
BLOCK_SHAPE = (8, 8)
# For images that are too small or too full of gaps for that shape, in order of preference.
_SMALLER_SHAPES = ((4, 4), (1, 16), (16, 1), (2, 2), (1, 4), (4, 1), (1, 2), (2, 1))

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
MOST_CLIPPED = 0.04  # the share of the values in a block, or in a cell, that may be clipped
FLATTEST_SHARE = 0.1  # of the blocks, which always count as flat
_FLAT_COARSE_POWER = 1.25  # other blocks are flat up to this coarse power, over the noise's
_FINER_CUTOFFS = (0.62, 0.75)  # frequencies with less texture above them, for clean real images
_TEXTURE_ERROR = 0.25  # the relative error that a unit of `roughness` adds
_OVERLAP_WORTH = 1.5  # the information in overlapping blocks, over that in tiles of the same area
# The frequencies above which the skewness is measured, for white and for correlated noise.
_SKEW_CUTOFF, _CORRELATED_SKEW_CUTOFF = 0.25, 0.1
# Smaller blocks are tried unless there are this many without a gap, with this many independent
# values in all, and they are this share of the blocks that were cut.
_FEWEST_BLOCKS, _FEWEST_VALUES_IN_ALL, _LEAST_COMPLETE_SHARE = 8, 100, 0.2
# Data has no noise if this share of its varying blocks are smooth, or this share are sharp edges.
_SMOOTH_SHARE, _EDGE_SHARE = 0.2, 0.7
_BLOCKS_PER_CELL = 16
# Cells are a blend of equal counts, with this weight, and equal widths up to this quantile.
_EQUAL_COUNT_WEIGHT, _TOP_QUANTILE = 0.6, 0.995
_NOISE_SHARE_OF_COARSENESS = 0.8  # in the flattest cells, which is put down to correlated noise


@cache
def cosines(size: int) -> Array:
    """Return the orthonormal cosine basis, one frequency a row."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def cosine_orders(shape: tuple[int, int]) -> Array:
    """Return the order along y and along x of each coefficient of a block's cosine transform."""
    return np.indices(shape).reshape(2, -1)


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape with no invalid value, each flattened to a row of `values`."""

    values: Array
    band: Array
    shape: tuple[int, int]
    independent_share: float  # of the blocks, once their overlap is discounted
    correlation: Correlation = WHITE  # of their noise, where that is known

    @property
    def worth(self) -> float:
        """How many independent blocks one of these is worth, in a mean of their power."""
        return min(_OVERLAP_WORTH * self.independent_share, 1)

    @cached_property
    def level(self) -> Array:
        """Each block's mean."""
        return self.values.mean(axis=1)

    @cached_property
    def basis(self) -> Array:
        """The two-dimensional cosine basis, one frequency a row."""
        return np.kron(*map(cosines, self.shape))

    @cached_property
    def coefficients(self) -> Array:
        """Each block's cosine transform, without its mean."""
        return (self.values - self.level[:, None]) @ self.basis.T

    @cached_property
    def power(self) -> Array:
        """The squared coefficients. A slight correlation is divided out, to leave white noise."""
        slight = 0 < max(self.correlation) < SLIGHT
        power = np.square(self.coefficients)
        return power / self._noise_spectrum if slight else power

    @property
    def _noise_spectrum(self) -> Array:
        """The power that noise of variance 1 has at each frequency."""
        return np.sum(self.basis @ self.correlation.within(*self.shape) * self.basis, axis=1)

    @cached_property
    def frequency(self) -> Array:
        """Each coefficient's frequency, from 0 for the mean to 1 for the finest."""
        return cosine_orders(self.shape).sum(axis=0) / (sum(self.shape) - 2)

    @property
    def is_coarse(self) -> Mask:
        """Mark the lower half of the frequencies, without the mean. They show the scene."""
        return (self.frequency > 0) & (self.frequency <= 0.5)

    @property
    def is_fine(self) -> Mask:
        """Mark the upper half of the frequencies. They show the noise."""
        return self.frequency > 0.5

    def mean_power(self, frequencies: Mask) -> Array:
        """Return each block's mean power at the marked frequencies."""
        return self.power @ (frequencies / max(int(frequencies.sum()), 1))

    @cached_property
    def coarse(self) -> Array:
        """Each block's mean power at the coarse frequencies."""
        return self.mean_power(self.is_coarse)

    @cached_property
    def fine(self) -> Array:
        """Each block's mean power at the fine frequencies."""
        return self.mean_power(self.is_fine)

    @property
    def coarseness(self) -> Array:
        """Each block's coarse over its fine power, scaled so that its noise alone gives 1."""
        if max(self.correlation) < SLIGHT:
            return self.coarse / self.fine
        noise = self._noise_spectrum
        return self.coarse / self.fine * noise[self.is_fine].mean() / noise[self.is_coarse].mean()

    def where(self, keep: Mask) -> "Blocks":
        """Return the marked blocks."""
        return self if keep.all() else replace(self, values=self.values[keep], band=self.band[keep])

    def cumulants(self, *, logarithm: bool = False) -> tuple[Array, Array]:
        """Estimate the second and third cumulant of each block's noise.

        They are the sums of the squared and cubed values after a high-pass filter, over what that
        filter passes of each cumulant. `logarithm` says that the values are the log of speckle.
        """
        correlated = max(self.correlation) >= SLIGHT  # then little of it is at high frequencies
        cutoff = _CORRELATED_SKEW_CUTOFF if correlated else _SKEW_CUTOFF
        passed = self.basis[self.frequency > cutoff]
        high_pass = passed.T @ passed
        second, third = len(passed), np.sum(high_pass**3)
        if correlated:
            # Take the noise for the square of a Gaussian field, as speckle is. The field's
            # correlation is then the square root of the noise's.
            within = self.correlation.within(*self.shape)
            weighted = high_pass[:, :, None] * np.sqrt(within)
            second = np.sum(high_pass * within)
            third = np.sum(weighted @ weighted * weighted.swapaxes(1, 2))
            if logarithm:  # Its curvature adds a skew of the other sign, 1.5 times as large.
                third = 3 * np.sum(high_pass * np.square(high_pass @ within)) - 2 * third
        filtered = (self.values - self.level[:, None]) @ high_pass
        square = filtered * filtered
        return square.sum(1) / second, (square * filtered).sum(1) / max(third, 0.1)


def cut_blocks(sample: Array, most: int) -> Blocks | None:
    """Cut about `most` blocks, as large as the image and its gaps allow. None if there are none."""
    where = occupied(sample)
    best, best_freedom = None, 0.0
    for shape in (BLOCK_SHAPE, *_SMALLER_SHAPES):
        if shape[0] > sample.shape[2] or shape[1] > sample.shape[3]:
            continue
        size = shape[0] * shape[1]
        per_band = max(most // sample.shape[1], _FEWEST_BLOCKS) * 64 // size
        stride = 4 if shape == BLOCK_SHAPE and where.size > 64 * 64 else 2
        values, share = windows(sample, where, shape, per_band, stride=stride)
        complete = np.isfinite(values.sum(axis=2))
        blocks = Blocks(values[complete], np.nonzero(complete)[0], shape, share)
        count, begun = len(blocks.band), np.count_nonzero(np.isfinite(values[:, :, 0]))
        if (
            count >= max(_LEAST_COMPLETE_SHARE * begun, _FEWEST_BLOCKS)
            and count * size * share >= _FEWEST_VALUES_IN_ALL
        ):
            return blocks
        # If no shape gives enough, the one with the most degrees of freedom has to do.
        if (freedom := count * (size - 1) * share) > best_freedom:
            best, best_freedom = blocks, freedom
    return best


def is_noise_free(blocks: Blocks, rounding: float) -> bool:
    """Tell drawn shapes and ramps from noisy data with constant borders, or sparse counts.

    `rounding` is the standard deviation that floating-point rounding alone can give.
    """
    varying = blocks.coarse + blocks.fine > rounding**2
    count = np.count_nonzero(varying)
    if not count or blocks.values.shape[1] < FEWEST_VALUES:
        return not count
    smooth = varying & (blocks.fine <= rounding**2)
    repeats = (blocks.values[:, 1:] == blocks.values[:, :-1]).mean(axis=1)
    edge = varying & (repeats > 0.5) & (blocks.coarse > 2 * blocks.fine)
    return bool(
        smooth.sum() > _SMOOTH_SHARE * count or (edge.sum() > _EDGE_SHARE * count and count >= 4)
    )


def _ranks(group: Array, key: Array) -> tuple[Array, Array]:
    """Return each entry's rank by `key` within its group, and that group's size."""
    order = np.lexsort((key, group))
    sizes = np.bincount(group)
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group[order]]
    return rank, sizes[group]


def flattest_in_cells(cell: Array, detail: Array) -> Mask:
    """Mark the blocks with the least detail in each cell, and at least four of them."""
    rank, size = _ranks(cell, detail)
    return rank < np.maximum(FLATTEST_SHARE * size, 4)


def flat_blocks(blocks: Blocks, ranges: int = LEVEL_RANGES) -> tuple[Array, Mask]:
    """Split each band into up to `ranges` cells by level. Return each block's cell, and if flat."""
    rank, size = _ranks(blocks.band, blocks.level)
    distinct = size * min(2 * blocks.independent_share, 1)
    cells = np.clip((distinct // _BLOCKS_PER_CELL).astype(int), 1, ranges)
    # Cells of equal count alone would lump together the few bright blocks, which tell the most.
    height = blocks.level - blocks.level.min()
    top = np.zeros(blocks.band.max() + 1)
    np.maximum.at(top, blocks.band, height * (rank < _TOP_QUANTILE * size))
    height = np.minimum(height / np.where(top, top, 1)[blocks.band], 1)
    place = _EQUAL_COUNT_WEIGHT * rank / size + (1 - _EQUAL_COUNT_WEIGHT - 1e-3) * height
    _, cell = np.unique(blocks.band * ranges + (place * cells).astype(int), return_inverse=True)
    flattest = flattest_in_cells(cell, blocks.coarse)
    noise = group_mean(cell, blocks.fine, flattest)
    return cell, flattest | (blocks.coarse <= _FLAT_COARSE_POWER * noise[cell])


def roughness(coarseness: Array) -> Array:
    """Rate each cell's texture, from 0 up, given its flat blocks' coarse over fine power."""
    excess = np.maximum(coarseness - 1, 0)
    # Correlated noise raises the coarse power everywhere. Only the rest counts against a cell.
    from_noise = _NOISE_SHARE_OF_COARSENESS * np.quantile(excess, FLATTEST_SHARE)
    return np.log((1 + excess) / (1 + from_noise))


def curve_in_flat_blocks(blocks: Blocks, ranges: int = LEVEL_RANGES) -> Curve:
    """Measure the variance of the flat blocks in each band and range of level."""
    cell, flat = flat_blocks(blocks, ranges)
    count = np.bincount(cell, flat)
    independent = np.maximum(count * blocks.worth, 1)
    used, variance = blocks.is_fine, group_mean(cell, blocks.fine, flat)
    # Fine texture fades towards the highest frequencies. Use only those, if that lowers the
    # variance by more than chance would.
    for cutoff in _FINER_CUTOFFS:
        finer = blocks.frequency > cutoff
        lower = np.maximum(group_mean(cell, blocks.mean_power(finer), flat), 1e-6 * variance)
        chance = np.sqrt(2 / independent.sum() * (1 / finer.sum() - 1 / used.sum()))
        if np.average(lower / variance, weights=count) < 0.99 - 2 * chance:
            used, variance = finer, lower
    texture = roughness(group_mean(cell, blocks.coarse, flat) / variance)
    error = np.sqrt(2 / (independent * used.sum()) + (_TEXTURE_ERROR * texture) ** 2)
    return Curve(*cell_levels(cell, blocks.band, blocks.level, flat), variance, error)
