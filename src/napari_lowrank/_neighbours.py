"""Filters over small squares, along axes 1 and 2. On these, shifted views beat SciPy's filters."""

from functools import reduce

import numpy as np

from napari_lowrank._typing import Array


def extremes(choose: np.ufunc, values: Array, reach: int) -> Array:
    """Return the `np.minimum` or the `np.maximum` of the values within reach of each."""
    _, height, width = values.shape[:3]
    margins = [(0, 0), (reach, reach), (reach, reach), (0, 0)][: values.ndim]
    rim, shifts = np.pad(values, margins, "edge"), range(2 * reach + 1)
    rim = reduce(choose, (rim[:, shift : shift + height] for shift in shifts))
    return reduce(choose, (rim[:, :, shift : shift + width] for shift in shifts))
