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
from napari_lowrank.noise.measure.curve import Curve
from napari_lowrank.noise.measure.subsets import occupied, windows

FEWEST_VALUES = 16
RANGES = 16  # of level, in a curve
_SHAPES = ((8, 8), (4, 4), (1, 16), (16, 1), (2, 2), (1, 4), (4, 1), (1, 2), (2, 1))
# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
MOST_CLIPPED = 0.04  # the share of a block's values that may be clipped
_FLATTEST = 0.1  # the share of the blocks at a level that always count as flat
_FLAT = 1.25  # so do those whose coarse power is within this factor of their noise
_FINER_CUTS = (0.62, 0.75)  # frequencies with less texture: clean real images need them
_TEXTURE_ERROR = 0.25  # the relative error that a unit of `roughness` adds
_OVERLAP_WORTH = 1.5  # what overlapping blocks tell, over as many as would tile the same area
_SKEW_CUT, _CORRELATED_SKEW_CUT = 0.25, 0.1  # frequencies above which the skewness is measured
_FEWEST_BLOCKS, _FEWEST_IN_ALL, _LEAST_WHOLE = 8, 100, 0.2  # else smaller blocks are tried
_SMOOTH_SHARE, _EDGE_SHARE = 0.2, 0.7  # of the blocks, in data that was drawn without noise
_BLOCKS_A_RANGE = 16
_BY_COUNT, _BRIGHTEST = 0.6, 0.995  # how far ranges go by count and not level, and up to where
_SHARED_GRAIN = 0.8  # of the calmest cells' grain is put down to the noise


@cache
def cosines(size: int) -> Array:
    """Return the orthonormal cosine basis, one frequency a row."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@dataclass(frozen=True)
class Blocks:
    """Equal blocks with no invalid value, each flattened to a row of `values`."""

    values: Array
    band: Array
    shape: tuple[int, int]
    independent: float  # the share of the blocks left once overlap is discounted
    correlation: Correlation = WHITE  # of their noise, where that is known

    @property
    def worth(self) -> float:
        """What a block counts for in a mean of power. Overlapping ones still add a little."""
        return min(_OVERLAP_WORTH * self.independent, 1)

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
        """The squared coefficients, as white noise would give them if it is nearly white."""
        if not 0 < max(self.correlation) < SLIGHT:
            return np.square(self.coefficients)
        return np.square(self.coefficients) / self._spectrum

    @property
    def _spectrum(self) -> Array:
        """The power that noise of variance 1 has at each frequency."""
        within = self.correlation.within(*self.shape)
        return np.asarray(np.sum(self.basis @ within * self.basis, axis=1))

    @property
    def grain(self) -> Array:
        """Each block's coarse over its fine power: 1 for its noise alone, far more for texture."""
        if max(self.correlation) < SLIGHT:
            return self.coarse / self.fine
        coarse, fine = self._spectrum[1:][self.frequency[1:] <= 0.5], self.frequency > 0.5
        return np.asarray(self.coarse / self.fine * self._spectrum[fine].mean() / coarse.mean())

    @cached_property
    def frequency(self) -> Array:
        """Each coefficient's frequency, from 0 for the mean to 1 for the finest."""
        order = np.add.outer(*map(np.arange, self.shape)).ravel()
        return order / order.max()

    def energy(self, frequencies: Mask) -> Array:
        """Return each block's mean power at these frequencies."""
        return self.power @ (frequencies / max(int(frequencies.sum()), 1))

    @cached_property
    def coarse(self) -> Array:
        """Each block's power at the frequencies that show the scene."""
        return self.energy((self.frequency > 0) & (self.frequency <= 0.5))

    @cached_property
    def fine(self) -> Array:
        """Each block's power at the frequencies that show the noise."""
        return self.energy(self.frequency > 0.5)

    def where(self, keep: Mask) -> "Blocks":
        """Return the marked blocks."""
        if keep.all():
            return self
        return replace(self, values=self.values[keep], band=self.band[keep])

    def cumulants(self, *, logarithm: bool = False) -> tuple[Array, Array]:
        """Estimate the second and third cumulant of each block's noise, or of its logarithm."""
        correlated = max(self.correlation) >= SLIGHT  # then little of it is at high frequencies
        rows = self.basis[self.frequency > (_CORRELATED_SKEW_CUT if correlated else _SKEW_CUT)]
        projector = rows.T @ rows
        second, third = len(rows), np.sum(projector**3)
        if correlated:
            # As for the square of a Gaussian field, whose correlation is the root of its square's.
            within = self.correlation.within(*self.shape)
            weighted = projector[:, :, None] * np.sqrt(within)
            second = np.sum(projector * within)
            third = np.sum(weighted @ weighted * weighted.swapaxes(1, 2))
            if logarithm:  # the curvature skews it the other way, and half as much again
                third = 3 * np.sum(projector * np.square(projector @ within)) - 2 * third
        rest = (self.values - self.level[:, None]) @ projector
        square = rest * rest
        return square.sum(1) / second, (square * rest).sum(1) / max(third, 0.1)


def cut_blocks(sample: Array, most: int) -> Blocks | None:
    """Cut about `most` blocks, as large as the image and its gaps allow. None if there are none."""
    where = occupied(sample)
    bands = sample.shape[1]
    best, best_size = None, 0.0
    for shape in _SHAPES:
        if shape[0] > sample.shape[2] or shape[1] > sample.shape[3]:
            continue
        size = shape[0] * shape[1]
        per_band = max(most // bands, _FEWEST_BLOCKS) * 64 // size
        stride = 4 if size == 64 and where.size > 64 * 64 else 2
        values, share = windows(sample, where, shape, per_band, stride=stride)
        whole = np.isfinite(values.sum(axis=2))
        blocks = Blocks(values[whole], np.nonzero(whole)[0], shape, share)
        live = np.count_nonzero(np.isfinite(values[:, :, 0]))
        found = len(blocks.band)
        if (
            found >= max(_LEAST_WHOLE * live, _FEWEST_BLOCKS)
            and found * size * share >= _FEWEST_IN_ALL
        ):
            return blocks
        if found * (size - 1) * share > best_size:
            best, best_size = blocks, found * (size - 1) * share
    return best


def is_noise_free(blocks: Blocks, rounding: float) -> bool:
    """Tell drawn shapes and ramps from noisy data with constant borders, or sparse counts."""
    constant = blocks.coarse + blocks.fine <= rounding**2
    if constant.all():
        return True
    if blocks.values.shape[1] < FEWEST_VALUES:
        return False
    smooth = ~constant & (blocks.fine <= rounding**2)
    repeats = (blocks.values[:, 1:] == blocks.values[:, :-1]).mean(axis=1)
    edge = ~constant & (repeats > 0.5) & (blocks.coarse > 2 * blocks.fine)
    varying = np.count_nonzero(~constant)
    return bool(
        smooth.sum() > _SMOOTH_SHARE * varying
        or (edge.sum() > _EDGE_SHARE * varying and varying >= 4)
    )


def ranks(group: Array, key: Array) -> tuple[Array, Array]:
    """Return each entry's rank by `key` within its group, and that group's size."""
    order = np.lexsort((key, group))
    sizes = np.bincount(group)
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group[order]]
    return rank, sizes[group]


def flat_blocks(blocks: Blocks, ranges: int = RANGES) -> tuple[Array, Mask]:
    """Split each band into up to `ranges` ranges of level, and mark the flat blocks of each."""
    rank, size = ranks(blocks.band, blocks.level)
    count = np.clip(
        (size * min(2 * blocks.independent, 1) // _BLOCKS_A_RANGE).astype(int), 1, ranges
    )
    # Ranges of equal count alone would lump together the few bright blocks, which tell the most.
    height = blocks.level - blocks.level.min()
    top = np.zeros(blocks.band.max() + 1)
    np.maximum.at(top, blocks.band, height * (rank < _BRIGHTEST * size))
    height = np.minimum(height / np.where(top, top, 1)[blocks.band], 1)
    place = _BY_COUNT * rank / size + (1 - _BY_COUNT - 1e-3) * height
    _, cell = np.unique(blocks.band * ranges + (place * count).astype(int), return_inverse=True)
    rank, size = ranks(cell, blocks.coarse)
    flattest = rank < np.maximum(_FLATTEST * size, 4)
    floor = np.bincount(cell, blocks.fine * flattest) / np.bincount(cell, flattest)
    return cell, flattest | (blocks.coarse <= _FLAT * floor[cell])


def roughness(grain: Array) -> Array:
    """Rate each cell's texture, from 0 up, by its flat blocks' coarse over fine power."""
    excess = np.maximum(grain - 1, 0)
    # Correlated noise raises the coarse power everywhere. Only the rest counts against a cell.
    return np.log((1 + excess) / (1 + _SHARED_GRAIN * np.quantile(excess, _FLATTEST)))


def measure_curve(blocks: Blocks, ranges: int = RANGES) -> Curve:
    """Measure the variance of the flat blocks in each band and range of level."""
    cell, flat = flat_blocks(blocks, ranges)
    count = np.bincount(cell, flat)

    def mean(values: Array) -> Array:
        return np.bincount(cell, values * flat) / count

    independent = np.maximum(count * blocks.worth, 1)
    used = blocks.frequency > 0.5
    variance = mean(blocks.fine)
    # Fine texture fades towards the highest frequencies: go there if that lowers the result.
    for cut in _FINER_CUTS:
        finer = blocks.frequency > cut
        lower = np.maximum(mean(blocks.energy(finer)), 1e-6 * variance)
        chance = np.sqrt(2 / independent.sum() * (1 / finer.sum() - 1 / used.sum()))
        if np.average(lower / variance, weights=count) < 0.99 - 2 * chance:
            used, variance = finer, lower
    detail = roughness(mean(blocks.coarse) / variance)
    error = np.sqrt(2 / (independent * used.sum()) + (_TEXTURE_ERROR * detail) ** 2)
    band = np.rint(mean(blocks.band)).astype(int)
    return Curve(band, mean(blocks.level), mean(blocks.level**2), variance, error)
