"""Stand in for missing entries, so that they leave no mark on the others."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.matrix.active_sets import bulk_edge
from napari_lowrank.matrix.decomposition import decompose
from napari_lowrank.matrix.shrinkers import asymptotic_rule
from napari_lowrank.noise.models import NoiseModel

_COOLING = 0.8
_MOST_ROUNDS = 200
# The root mean square change, in noise deviations, below which the stand-ins have settled.
_SETTLED = 0.01


def fill_missing(matrix: Array, noise: NoiseModel) -> Array:
    """Replace the NaNs of a matrix in working units by what the other entries predict.

    The stand-ins are refined by denoising again and again. A poor stand-in would pass for
    signal and keep itself alive, so the assumed noise starts high and falls to its true level.
    """
    missing = np.isnan(matrix)
    if not missing.any():
        return matrix
    filled = np.where(missing, np.nanmean(matrix, axis=1, keepdims=True), matrix)
    level = np.inf
    for _ in range(_MOST_ROUNDS):
        factors = decompose(filled[None], noise, whiten=True)
        values = factors.singular_values
        level = max(1.0, min(_COOLING * level, values[0, 0] / bulk_edge(factors.shape) / 4))
        weights = asymptotic_rule(values / level, factors.shape, values > 0).weights
        predicted = factors.rebuild(weights)[0]
        deviation = np.outer(factors.row_scale, factors.column_scale)
        change = (predicted - filled) / (deviation.T if factors.transposed else deviation)
        filled[missing] = predicted[missing]
        if level == 1 and np.sqrt(np.mean(np.square(change[missing]))) < _SETTLED:
            break
    return filled
