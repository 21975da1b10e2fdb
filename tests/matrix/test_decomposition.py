import numpy as np
import pytest
from matrix.cases import with_spectrum

from napari_lowrank import Gaussian
from napari_lowrank.matrix.decomposition import decompose, gram_spectrum


def test_gram_spectrum_is_the_svd_of_each_matrix():
    stack = np.random.default_rng(0).normal(size=(3, 5, 9))
    values, vectors = gram_spectrum(stack @ stack.mT)
    left, expected, _ = np.linalg.svd(stack)
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(np.abs(vectors.mT @ left), np.tile(np.eye(5), (3, 1, 1)), atol=1e-9)


@pytest.mark.parametrize(("decades", "tolerance"), [(3.9, 1e-7), (6, 1e-9), (10, 1e-5)])
@pytest.mark.parametrize("shape", [(30, 5000), (400, 30), (30, 30)])
def test_small_values_survive_beside_large_ones(shape, decades, tolerance):
    values = np.logspace(decades, 0, 30)
    # The second matrix needs no second pass, so the stack is mixed.
    stack = np.array([with_spectrum(values, *shape), with_spectrum(values**0.1, *shape)])
    factors = decompose(stack, Gaussian(1), whiten=True)
    np.testing.assert_allclose(factors.singular_values, [values, values**0.1], rtol=tolerance)
    smallest = np.arange(30) >= 25
    tail = factors.rebuild(np.tile(1.0 * smallest, (2, 1)))[0]
    np.testing.assert_allclose(tail, with_spectrum(values * smallest, *shape), atol=10 * tolerance)
