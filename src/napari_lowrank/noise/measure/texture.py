"""Noise measured in one band, under texture that leaves no block flat.

Texture fades with frequency, and its strength changes from place to place. White noise does
neither. Blocks are sorted into classes by their lowest frequencies, and the other frequencies are
fitted as one floor plus a fading spectrum, of its own strength in each class.
"""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.curve import LAW_TOLERANCE, Curve
from napari_lowrank.noise.measure.flat_blocks import (
    RANGES,
    Blocks,
    flat_blocks,
    measure_curve,
    roughness,
)

_SHAPE = (8, 8)
_ALONG_Y, _ALONG_X = np.indices(_SHAPE).reshape(2, -1)
_USED = _ALONG_Y + _ALONG_X > 4  # the lower frequencies sort the blocks
_RADIUS = np.hypot(_ALONG_Y, _ALONG_X)[_USED]
_FADINGS = np.array(
    [_RADIUS**-power for power in (2, 2.5, 3, 3.5, 4, 5, 6, 8)]
    + [np.exp(-rate * _RADIUS) for rate in (0.3, 0.4, 0.5, 0.6, 0.8, 1.1)]
)
# How far texture strays from the best fading, as a share of it. The fit is trusted most near the
# floor, and least on the transform's axes, which hold straight edges.
_STRAY = np.where(_ALONG_Y * _ALONG_X == 0, 30, 10)[_USED] / _RADIUS**2

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
# Power is in units of the flattest blocks' fine power, which is an upper bound on the floor.
_CLASS_EDGES = 1.6 * 3.0 ** np.arange(5)
_LEAST_FLOOR = 0.2
_SPREAD = 0.7  # how much the texture of one class differs between levels
_DOUBT = 0.3  # the share of the texture taken off that may be wrong
_FREEDOM, _SHARPNESS = 8, 8  # of Student's t, and the power by which a better fading has more say


def _fit_floor(power: Array, count: Array) -> tuple[float, Array]:
    """Split the (class, frequency) mean power of `count` blocks into a floor and texture."""
    fading = _FADINGS[:, None]
    scatter = 2 * power.mean(axis=1, keepdims=True) ** 2 / count
    weight = 1 / (scatter + np.square(_STRAY * np.maximum(power - 1, 0)))
    for _ in range(4):
        # Least squares for the floor and each class's strength, for every fading at once.
        weighted = weight * fading
        ff, f1, fp = ((weighted * x).sum(axis=2, keepdims=True) for x in (fading, 1, power))
        free = weight - weighted * f1 / ff
        floor = np.average(np.broadcast_to(power, free.shape), (1, 2), free, keepdims=True)
        floor = np.maximum(floor, _LEAST_FLOOR)
        texture = np.maximum(fp - f1 * floor, 0) / ff * fading
        scatter = 2 * np.square(floor + texture) / count + np.square(_STRAY * texture)
        miss = np.square(power - floor - texture) / _FREEDOM
        weight = 1 / (scatter + miss)  # Student's t
    common = np.exp(np.log(scatter).mean(axis=0))
    cost = np.log1p(miss / common).sum(axis=(1, 2)) + 1e-12
    # No texture follows one fading exactly, so those that fit nearly as well have a say.
    say = (cost.min() / cost) ** _SHARPNESS
    return float(np.average(floor.ravel(), weights=say)), np.average(texture, 0, say)


def _weights(power: Array, count: Array, floor: float, texture: Array) -> Array:
    """Return the (cell, class, frequency) weights that give each cell's floor most exactly.

    `power` is pooled over the cells. This is generalised least squares, in which the texture of
    each class in each cell has an unknown strength near the pooled one.
    """
    pooled = count.sum(axis=0)
    # A frequency far above the fading, as a grating's, counts for little.
    most = np.maximum(texture, power - floor - 3 * (floor + texture) * np.sqrt(2 / pooled))
    weight = count / (2 * np.square(floor + most) + pooled * np.square(_STRAY * most))
    shared = weight * texture
    precision = _SPREAD**-2 + (shared * texture).sum(axis=2, keepdims=True)
    weight -= shared * shared.sum(axis=2, keepdims=True) / precision
    return np.asarray(weight / weight.sum(axis=(1, 2), keepdims=True))


def curve_under_texture(blocks: Blocks, ranges: int = RANGES) -> Curve:
    """Measure the noise floor in each band and range of level. See also `measure_curve`."""
    if blocks.shape != _SHAPE:  # too few frequencies to follow a spectrum
        return measure_curve(blocks, ranges)
    cell, flat = flat_blocks(blocks, ranges)
    unit = np.bincount(cell, blocks.fine * flat) / np.bincount(cell, flat)
    strength = blocks.energy((blocks.frequency > 0) & ~_USED) / unit[cell]
    classes, kind = np.unique(np.searchsorted(_CLASS_EDGES, strength), return_inverse=True)
    group, shape = cell * len(classes) + kind, (len(unit), len(classes), -1)

    size = np.bincount(group, minlength=len(unit) * len(classes)).reshape(shape)
    sums = np.transpose([np.bincount(group, each, size.size) for each in blocks.power.T[_USED]])
    total: Array = sums.reshape(shape) / unit[:, None, None]
    count = size * blocks.worth
    pooled = total.sum(axis=0) / size.sum(axis=0)
    floor, texture = _fit_floor(pooled, count.sum(axis=0))
    weight = _weights(pooled, count, floor, texture)
    size = np.maximum(size, 1)
    variance = np.maximum((weight * (total / size - texture)).sum(axis=(1, 2)), _LEAST_FLOOR / 2)
    scatter = (2 * np.square(weight * (floor + texture)) / np.maximum(count, 1e-9)).sum(axis=(1, 2))
    chance = np.sqrt(scatter + np.square(_DOUBT * (weight * texture).sum(axis=(1, 2)))) / floor
    say = (np.maximum(weight.sum(axis=2, keepdims=True), 1e-12) / size).ravel()[group]

    def mean(values: Array) -> Array:
        return np.bincount(cell, say * values) / np.bincount(cell, say)

    # The finest cosines are strongest in the middle of a block, and see the level there.
    level = blocks.values @ np.square(blocks.basis[blocks.frequency > 0.6]).mean(axis=0)
    band = np.rint(mean(blocks.band)).astype(int)
    # Texture at some levels only must not pass for a law. Straight edges do no such harm.
    oblique = blocks.energy((_ALONG_Y * _ALONG_X > 0) & (blocks.frequency <= 0.5))
    grain = np.bincount(cell, oblique * flat) / np.bincount(cell, blocks.fine * flat)
    leeway = np.hypot(LAW_TOLERANCE, _DOUBT * roughness(grain))
    return Curve(band, mean(level), mean(level**2), unit * variance, chance, leeway)
