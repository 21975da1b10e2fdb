import numpy as np
import pytest
from matrix.cases import entry_by_entry, signal, spectral, with_spectrum

from napari_lowrank import Gaussian
from napari_lowrank.matrix.decomposition import decompose
from napari_lowrank.matrix.derivatives import (
    ClosedFormSensitivity,
    DirectionalDerivative,
    Gaps,
    ProbedSensitivity,
)

ALL = slice(None)
STEP = 1e-5
SHAPES = pytest.mark.parametrize("shape", [(9, 5), (5, 9), (6, 6)])
# Each is a function of the singular values, and its slope.
FUNCTIONS = pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda s: np.maximum(s - 1.5, 0), lambda s: 1.0 * (s > 1.5)),
        (lambda s: s**3 / (1 + s**2), lambda s: (s**4 + 3 * s**2) / (1 + s**2) ** 2),
        (lambda s: s * 0.9 ** np.arange(s.shape[-1]), lambda s: 0.9 ** np.arange(s.shape[-1])),
    ],
    ids=["soft", "smooth", "weights"],
)


def setup(matrix, function, slope):
    factors = decompose(matrix[None], Gaussian(1), whiten=True)
    values = factors.singular_values
    weights = function(values) / np.where(values > 0, values, 1)
    return factors, weights, slope(values) + 0 * values


def true_sensitivity(matrix, function):
    up, down = (entry_by_entry(lambda y: spectral(y, function), matrix, h) for h in (STEP, -STEP))
    return (up - down) / (2 * STEP)


@SHAPES
@FUNCTIONS
def test_divergence_matches_finite_differences(shape, function, slope):
    matrix = np.random.default_rng(0).normal(size=shape)
    factors, weights, slopes = setup(matrix, function, slope)
    divergence = Gaps(factors.singular_values).divergence(shape, weights, slopes)
    assert divergence[0] == pytest.approx(true_sensitivity(matrix, function).sum(), rel=1e-6)


@SHAPES
@FUNCTIONS
def test_directional_derivative_matches_finite_differences(shape, function, slope):
    matrix, direction = np.random.default_rng(1).normal(size=(2, *shape))
    up, down = (spectral(matrix + h * direction, function) for h in (STEP, -STEP))
    factors, weights, slopes = setup(matrix, function, slope)
    orient = np.transpose if factors.transposed else np.asarray
    derivative = DirectionalDerivative(factors, Gaps(factors.singular_values), orient(direction))
    found = orient(derivative.at(weights, slopes)(ALL)[0])
    np.testing.assert_allclose(found, (up - down) / (2 * STEP), atol=1e-7)


@pytest.mark.parametrize("values", [[3, 3, 3, 1], [4, 2, 0, 0], [2, 2, 0, 0], [0, 0, 0, 0]])
@pytest.mark.parametrize("columns", [4, 7])
def test_tied_and_zero_values_give_the_true_limit(values, columns):
    matrix = with_spectrum(np.array(values, dtype=float), 4, columns)
    soft = (lambda s: np.maximum(s - 0.5, 0), lambda s: 1.0 * (s > 0.5))
    factors, weights, slopes = setup(matrix, *soft)
    expected = true_sensitivity(matrix, soft[0]).sum()
    gaps = Gaps(factors.singular_values)
    assert gaps.divergence(matrix.shape, weights, slopes)[0] == pytest.approx(expected, abs=1e-6)
    assert ClosedFormSensitivity(factors).at(weights, slopes)(ALL).sum() == pytest.approx(expected)
    direction = np.random.default_rng(0).normal(size=matrix.shape)
    up, down = (spectral(matrix + h * direction, soft[0]) for h in (STEP, -STEP))
    found = DirectionalDerivative(factors, gaps, direction).at(weights, slopes)(ALL)[0]
    np.testing.assert_allclose(found, (up - down) / (2 * STEP), atol=1e-6)


@FUNCTIONS
def test_closed_form_sensitivity_has_exact_margins_and_beats_many_probes(function, slope):
    matrix = signal(15, 25) + np.random.default_rng(2).normal(size=(15, 25)) / 4
    factors, weights, slopes = setup(matrix, function, slope)
    exact = true_sensitivity(matrix, function)
    found = ClosedFormSensitivity(factors).at(weights, slopes)(ALL)[0]
    for axis in (0, 1):
        np.testing.assert_allclose(found.sum(axis), exact.sum(axis), rtol=1e-6)
    probed = ProbedSensitivity(factors, 20, seed=0).at(weights, slopes)(ALL)[0]
    assert np.std(found - exact) < np.std(probed - exact)


def test_probes_converge_to_the_sensitivity_and_follow_their_seed():
    matrix = np.random.default_rng(3).normal(size=(5, 8))
    soft = (lambda s: np.maximum(s - 1.5, 0), lambda s: 1.0 * (s > 1.5))
    factors, weights, slopes = setup(matrix, *soft)

    def probed(probes, seed):
        return ProbedSensitivity(factors, probes, seed).at(weights, slopes)(ALL)[0]

    # One probe is off by about 0.3 an entry, so 1000 are off by about 0.01.
    np.testing.assert_allclose(probed(1000, 0), true_sensitivity(matrix, soft[0]), atol=0.04)
    assert np.array_equal(probed(1, 5), probed(1, 5))
    assert not np.allclose(probed(1, 5), probed(1, 6))
