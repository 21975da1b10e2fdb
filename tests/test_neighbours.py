"""Filters over small squares, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from napari_lowrank._neighbours import extremes


@pytest.mark.parametrize("shape", [(1, 9, 12), (3, 2, 7, 1)])
@pytest.mark.parametrize("reach", [1, 3])
def test_extremes_are_those_of_the_square(shape, reach):
    values = np.random.default_rng(0).normal(size=shape)
    for choose, other in (np.minimum, ndimage.minimum_filter), (np.maximum, ndimage.maximum_filter):
        expected = other(values, 2 * reach + 1, axes=(1, 2))
        np.testing.assert_array_equal(extremes(choose, values, reach), expected)
