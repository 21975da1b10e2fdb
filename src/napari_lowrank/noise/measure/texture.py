"""Noise measured in one band, under texture that leaves no block flat.

Texture fades with frequency, and its strength changes from place to place. White noise does
neither. Blocks are sorted into classes by the power at their lowest frequencies. The other
frequencies are fitted as one noise floor plus a decaying spectrum, with a strength for each class.
"""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.curve import LAW_TOLERANCE, Curve, cell_levels, group_mean
from napari_lowrank.noise.measure.flat_blocks import (
    BLOCK_SHAPE,
    LEVEL_RANGES,
    Blocks,
    cosine_orders,
    curve_in_flat_blocks,
    flat_blocks,
    roughness,
)

_ALONG_Y, _ALONG_X = cosine_orders(BLOCK_SHAPE)
_FITTED = _ALONG_Y + _ALONG_X > 4  # the frequencies that are fitted; the others sort the blocks
_RADIUS = np.hypot(_ALONG_Y, _ALONG_X)[_FITTED]
# The candidates for the texture's spectrum: power laws and exponentials.
_DECAYS = np.array(
    [_RADIUS**-power for power in (2, 2.5, 3, 3.5, 4, 5, 6, 8)]
    + [np.exp(-rate * _RADIUS) for rate in (0.3, 0.4, 0.5, 0.6, 0.8, 1.1)]
)
# The relative error of the best candidate at each frequency. It is least at high frequencies, and
# greatest on the transform's axes, which hold straight edges.
_DECAY_ERROR = np.where(_ALONG_Y * _ALONG_X == 0, 30, 10)[_FITTED] / _RADIUS**2

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
# Power is in units of the flat blocks' fine power, which is an upper bound on the noise floor.
_CLASS_EDGES = 1.6 * 3.0 ** np.arange(5)
_LOWEST_FLOOR = 0.2
_CLASS_SPREAD = 0.7  # the relative spread of one class's texture from cell to cell
_SUBTRACTION_ERROR = 0.3  # the relative error of the texture that is subtracted
# The degrees of freedom of Student's t, and the power of its cost that weights each candidate.
_STUDENT_FREEDOM, _WEIGHT_EXPONENT = 8, 8


def _fit_floor(power: Array, count: Array) -> tuple[float, Array]:
    """Split the (class, frequency) mean power of `count` blocks into a floor and texture."""
    decay = _DECAYS[:, None]
    variance = 2 * power.mean(axis=1, keepdims=True) ** 2 / count
    weight = 1 / (variance + np.square(_DECAY_ERROR * np.maximum(power - 1, 0)))
    for _ in range(4):
        # Weighted least squares for the floor and each class's strength, for all decays at once.
        weighted = weight * decay
        with_decay, with_one, with_power = (
            (weighted * other).sum(axis=2, keepdims=True) for other in (decay, 1, power)
        )
        for_floor = weight - weighted * with_one / with_decay
        floor = np.average(
            np.broadcast_to(power, for_floor.shape), (1, 2), for_floor, keepdims=True
        )
        floor = np.maximum(floor, _LOWEST_FLOOR)
        texture = np.maximum(with_power - with_one * floor, 0) / with_decay * decay
        variance = 2 * np.square(floor + texture) / count + np.square(_DECAY_ERROR * texture)
        miss = np.square(power - floor - texture) / _STUDENT_FREEDOM
        weight = 1 / (variance + miss)  # Student's t
    common_variance = np.exp(np.log(variance).mean(axis=0))
    cost = np.log1p(miss / common_variance).sum(axis=(1, 2)) + 1e-12
    # No texture follows one decay exactly, so average over those that fit nearly as well.
    share = (cost.min() / cost) ** _WEIGHT_EXPONENT
    return float(np.average(floor.ravel(), weights=share)), np.average(texture, 0, share)


def _floor_weights(power: Array, count: Array, floor: float, texture: Array) -> Array:
    """Return the (cell, class, frequency) weights that give each cell's floor most exactly.

    `power`, `floor` and `texture` are pooled over the cells, and `count` holds the blocks in each
    cell and class. This is generalised least squares, in which the texture of each class in each
    cell has an unknown strength near the pooled one.
    """
    pooled = count.sum(axis=0)
    # A frequency far above the fitted texture, as a grating's is, gets little weight.
    scene = np.maximum(texture, power - floor - 3 * (floor + texture) * np.sqrt(2 / pooled))
    weight = count / (2 * np.square(floor + scene) + pooled * np.square(_DECAY_ERROR * scene))
    weighted = weight * texture
    precision = _CLASS_SPREAD**-2 + (weighted * texture).sum(axis=2, keepdims=True)
    weight -= weighted * weighted.sum(axis=2, keepdims=True) / precision
    return weight / weight.sum(axis=(1, 2), keepdims=True)


def curve_under_texture(blocks: Blocks, ranges: int = LEVEL_RANGES) -> Curve:
    """Measure the noise floor in each band and range of level."""
    if blocks.shape != BLOCK_SHAPE:  # too few frequencies to follow a spectrum
        return curve_in_flat_blocks(blocks, ranges)
    cell, flat = flat_blocks(blocks, ranges)
    unit = group_mean(cell, blocks.fine, flat)
    strength = blocks.mean_power((blocks.frequency > 0) & ~_FITTED) / unit[cell]
    classes, in_class = np.unique(np.searchsorted(_CLASS_EDGES, strength), return_inverse=True)
    group, shape = cell * len(classes) + in_class, (len(unit), len(classes), -1)

    size = np.bincount(group, minlength=len(unit) * len(classes)).reshape(shape)
    sums = np.transpose([np.bincount(group, each, size.size) for each in blocks.power.T[_FITTED]])
    total: Array = sums.reshape(shape) / unit[:, None, None]
    count = size * blocks.worth
    pooled = total.sum(axis=0) / size.sum(axis=0)
    floor, texture = _fit_floor(pooled, count.sum(axis=0))
    weight = _floor_weights(pooled, count, floor, texture)
    size = np.maximum(size, 1)
    variance = np.maximum((weight * (total / size - texture)).sum(axis=(1, 2)), _LOWEST_FLOOR / 2)
    chance = (2 * np.square(weight * (floor + texture)) / np.maximum(count, 1e-9)).sum(axis=(1, 2))
    subtracted = (weight * texture).sum(axis=(1, 2))
    error = np.sqrt(chance + np.square(_SUBTRACTION_ERROR * subtracted)) / floor

    block_weight = (np.maximum(weight.sum(axis=2, keepdims=True), 1e-12) / size).ravel()[group]
    # The finest cosines are strongest in the middle of a block, so take the level from there.
    level = blocks.values @ np.square(blocks.basis[blocks.frequency > 0.6]).mean(axis=0)
    # Texture at some levels only would look like noise that depends on the level, so rough cells
    # get a wider tolerance. Straight edges add no fine power, so the axes are left out.
    oblique = blocks.mean_power((_ALONG_Y * _ALONG_X > 0) & blocks.is_coarse)
    coarseness = group_mean(cell, oblique, flat) / unit
    tolerance = np.hypot(LAW_TOLERANCE, _SUBTRACTION_ERROR * roughness(coarseness))
    levels = cell_levels(cell, blocks.band, level, block_weight)
    return Curve(*levels, unit * variance, error, tolerance)
