"""Stand in for missing entries, so that they leave no mark on the others."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.matrix.active_sets import bulk_edge
from napari_lowrank.matrix.decomposition import decompose
from napari_lowrank.matrix.shrinkers import asymptotic_rule
from napari_lowrank.noise.models import NoiseModel

_MOST_ROUNDS = 500
# The stand-ins have settled when a round moves them by less than this share of the bulk edge.
_SETTLED = 0.03


def fill_missing(matrix: Array, noise: NoiseModel) -> Array:
    """Replace the NaNs of a matrix in working units by what the other entries predict.

    The stand-ins are refined by denoising again and again. A poor stand-in would pass for
    signal and keep itself alive, so the assumed noise starts high and falls to its true level.
    """
    missing = np.isnan(matrix)
    if not missing.any():
        return matrix
    filled = np.where(missing, np.nanmean(matrix, axis=1, keepdims=True), matrix)
    level = None
    for _ in range(_MOST_ROUNDS):
        factors = decompose(filled[None], noise, whiten=True)
        values, edge = factors.singular_values, bulk_edge(factors.shape)
        level = level or max(1.0, values[0, 0] / edge / 4)
        weights = asymptotic_rule(values / level, factors.shape, values > 0).weights
        predicted = factors.rebuild(weights)[0]
        deviation = np.outer(factors.row_scale, factors.column_scale)
        change = (predicted - filled) / (deviation.T if factors.transposed else deviation)
        filled[missing] = predicted[missing]
        if np.linalg.norm(change[missing]) < _SETTLED * level * edge:
            if level == 1:
                return filled
            level = max(1.0, level / 2)
    warn(
        f"The {missing.mean():.0%} of entries that are missing could not be predicted from the "
        "rest, and may disturb them. Drop the rows and columns that are mostly missing."
    )
    return filled
