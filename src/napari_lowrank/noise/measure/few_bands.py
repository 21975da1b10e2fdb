"""Noise measured in blocks that span a few bands.

A few bands cannot explain each other across a whole scene, which has more materials than that.
One block holds only two or three materials. Its low frequencies show which mixtures of the bands
carry the scene. The high frequencies of the other mixtures measure the noise, whatever the texture.
"""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.curve import Curve, cell_levels, group_mean
from napari_lowrank.noise.measure.flat_blocks import BLOCK_SHAPE, MOST_CLIPPED, Blocks
from napari_lowrank.noise.measure.many_bands import RANGES_ACROSS_BANDS
from napari_lowrank.noise.measure.subsets import occupied, windows

_MOST_BANDS = 24  # more explain each other well enough, and at less cost

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_FEWEST_BLOCKS = 16
_MOST_ROUNDS = 6
_PRIOR_FREEDOM = 4.0  # degrees of freedom that hold a variance where the blocks say nothing of it
_MOST_BLOCKS, _BLOCKS_PER_CELL = 4096, 20
_LEAST_SCENE_FREE = 0.25  # the share of the mixtures that always counts as free of scene
# The factors by which a variance may change in one round, and the change at which the rounds stop.
_CHANGE_LIMITS, _CONVERGED = (0.3, 3), 0.1


def _cut_through_bands(sample: Array, bands: Array, clips: list[float]) -> Blocks | None:
    """Return blocks that are complete, noisy and unclipped in all these bands, or None if few are.

    The blocks of one place follow each other, band by band.
    """
    if min(sample.shape[2:]) < BLOCK_SHAPE[0]:
        return None
    values, share = windows(
        sample, occupied(sample), BLOCK_SHAPE, _MOST_BLOCKS // len(bands), stride=4
    )
    values = values[bands]
    keep = (np.ptp(values, axis=2) > 0).all(axis=0)
    for clip in clips:
        keep &= ((values == clip).mean(axis=2) < MOST_CLIPPED).all(axis=0)
    if keep.sum() < max(_FEWEST_BLOCKS, len(keep) / 4):
        return None
    values = values[:, keep].swapaxes(0, 1)
    band = np.tile(bands, len(values))
    return Blocks(values.reshape(len(band), -1), band, BLOCK_SHAPE, share)


def _noise_projectors(coarse: Array) -> Array:
    """Return each place's projector on the mixtures of bands that hold no scene.

    `coarse` holds (place, band, frequency) coefficients over the noise's standard deviation. A
    mixture holds no scene if its power is below the Marchenko-Pastur edge.
    """
    _, bands, count = coarse.shape
    power, mixtures = np.linalg.eigh(coarse @ coarse.swapaxes(1, 2) / count)
    edge = (1 + np.sqrt(bands / count)) ** 2
    scene_free = power <= max(edge, np.quantile(power, _LEAST_SCENE_FREE))
    return (mixtures * scene_free[:, None]) @ mixtures.swapaxes(1, 2)


def joint_curve(sample: Array, first_guess: Curve, clips: list[float]) -> Curve | None:
    """Measure variance against level in all bands together. None if the sample does not allow it.

    `first_guess` is the curve from each band on its own. `clips` are the values at which the data
    is clipped.
    """
    bands = np.unique(first_guess.band)
    blocks = _cut_through_bands(sample, bands, clips) if 2 <= len(bands) <= _MOST_BANDS else None
    if blocks is None:
        return None
    count = len(blocks.band) // len(bands)
    level = blocks.level.reshape(count, -1)
    coefficients = blocks.coefficients.reshape(*level.shape, -1)
    coarse, fine = coefficients[..., blocks.is_coarse], coefficients[..., blocks.is_fine]
    if np.linalg.eigvalsh(np.corrcoef(fine.swapaxes(0, 1).reshape(len(bands), -1)))[0] < 1e-6:
        return None  # Copied or interpolated bands share their noise.

    # `cell` is (place, band): each band's blocks are split into ranges of level with equal counts.
    ranges = int(np.clip(count * blocks.worth // _BLOCKS_PER_CELL, 1, RANGES_ACROSS_BANDS))
    cell = level.argsort(axis=0).argsort(axis=0) * ranges // count + ranges * np.arange(len(bands))
    cells = ranges * len(bands)
    pairs = (cell[:, :, None] * cells + cell[:, None, :]).ravel()
    cell_of = cell.ravel()
    cell_level = group_mean(cell_of, blocks.level, np.ones(level.size)).reshape(-1, ranges)
    guesses = (first_guess.where(first_guess.band == band) for band in bands)
    variance = np.ravel(
        [
            np.interp(at, own.level, own.variance)
            for at, own in zip(cell_level, guesses, strict=True)
        ]
    )
    for _ in range(_MOST_ROUNDS):
        sigma = np.sqrt(variance)[cell, None]
        projectors = _noise_projectors(coarse / sigma)
        # The energy left in each cell is linear in the true variances of all of them.
        energy = np.bincount(cell_of, np.square(projectors @ (fine / sigma)).sum(axis=2).ravel())
        mixing = np.bincount(pairs, np.square(projectors).ravel(), cells**2).reshape(cells, cells)
        inverse = np.linalg.inv(mixing * fine.shape[2] + _PRIOR_FREEDOM * np.eye(cells))
        change = np.clip(inverse @ (energy + _PRIOR_FREEDOM), *_CHANGE_LIMITS)
        variance = variance * change
        if np.quantile(np.abs(change - 1), 0.9) < _CONVERGED:
            break

    weight = np.diagonal(projectors, axis1=1, axis2=2).ravel() + 1e-9
    levels = cell_levels(cell_of, blocks.band, blocks.level, weight)
    return Curve(*levels, variance, np.sqrt(2 * np.diag(inverse) / blocks.worth))
