"""Judging a weak feature by what lies around it, as the noise model misses some noise in places.

Values are in sigmas, with those around one feature along the last axis.
"""

import numpy as np

from napari_lowrank._typing import Array

_LARGEST = 5.0  # sigmas, at which other features nearby are cut off
_MEDIAN_SIZE = 0.6745  # of the standard normal's values
# A spread's relative error is about 1.2 over the root of the count. This many are allowed for.
# Chosen so that benchmarks/detection_limit.py, whose noise is even, loses no more than 0.01.
_ERROR, _ERRORS_IN_AREA, _ERRORS_ON_LINE = 1.2, 1.25, 2


def _beyond_chance(spread: Array, count: int, errors: float) -> Array:
    return np.maximum(spread / (1 + errors * _ERROR / count**0.5), 1)


def spread_in_area(sigmas: Array) -> Array:
    """Return how widely noise scatters in an area, as a camera's fixed pattern does in the dark.

    Noise goes both ways alike, and a feature one way. So the side with less energy counts.
    """
    sides = sigmas.clip(-_LARGEST, 0), sigmas.clip(0, _LARGEST)
    energy = 2 * np.minimum(*(np.square(side).mean(axis=-1) for side in sides))
    return _beyond_chance(np.sqrt(energy), sigmas.shape[-1], _ERRORS_IN_AREA)


def spread_on_line(sigmas: Array) -> Array:
    """Return how far most of a row or a column is from 0, either way, as a stripe is."""
    spread = np.median(np.abs(sigmas), axis=-1) / _MEDIAN_SIZE
    return _beyond_chance(spread, sigmas.shape[-1], _ERRORS_ON_LINE)
