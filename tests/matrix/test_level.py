import numpy as np
import pytest
from matrix.cases import draw, signal

from napari_lowrank import DenoiseWarning, Gamma, Gaussian, Poisson, denoise_matrix
from napari_lowrank.matrix.level import marchenko_pastur_quantiles

pytestmark = pytest.mark.filterwarnings("error::napari_lowrank.DenoiseWarning")


@pytest.mark.parametrize("shape", [(300, 300), (500, 100)])
def test_quantiles_match_simulated_noise(shape):
    values = np.linalg.svdvals(np.random.default_rng(0).normal(size=shape))
    shares = [0.25, 0.5, 0.75]
    expected = np.quantile(values, shares)
    np.testing.assert_allclose(marchenko_pastur_quantiles(shape, shares), expected, rtol=0.025)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_each_family_finds_its_level(unit):
    truth = signal(60, 150, rank=6, mean=8)
    found = denoise_matrix(unit * draw(truth, Gaussian(0.3)), "gaussian").noise
    assert found.sigma == pytest.approx(0.3 * unit, rel=0.04)
    for looks in (1, 12):
        found = denoise_matrix(unit * draw(truth, Gamma(looks)), "gamma").noise
        assert found.looks == pytest.approx(looks, rel=0.1)
    found = denoise_matrix(unit * draw(truth, Poisson(1)), "poisson").noise
    assert (found.gain, found.offset) == (pytest.approx(unit, rel=0.06), 0)


def test_given_parameters_are_kept():
    truth = signal(60, 150, mean=30)
    camera = 4 * draw(truth, Poisson(4, read_noise=6)) + 100
    found = denoise_matrix(camera, Poisson(offset=100, read_noise=6)).noise
    assert (found.gain, found.offset, found.read_noise) == (pytest.approx(4, rel=0.06), 100, 6)
    found = denoise_matrix(draw(truth, Gamma(4)) ** 0.5, Gamma(scale="amplitude")).noise
    assert (found.looks, found.scale) == (pytest.approx(4, rel=0.1), "amplitude")


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_noise_free_and_constant_data_come_back_unchanged(family):
    for clean in (signal(20, 30), np.full((20, 30), 7.0), np.zeros((3, 4))):
        np.testing.assert_allclose(denoise_matrix(clean, family).matrix, clean, rtol=1e-8)


def test_a_level_that_cannot_be_found_is_asked_for():
    matrix = draw(signal(12, 200), Gaussian(0.1))
    with pytest.raises(ValueError, match=r"at least 10 rows.*Gaussian\(sigma="):
        denoise_matrix(matrix[:3], "gaussian")
    matrix[3, 3] = np.nan
    with pytest.raises(ValueError, match=r"entries missing.*Give the level"):
        denoise_matrix(matrix, "gaussian")


def test_a_spectrum_without_a_bulk_gives_a_warning():
    matrix = draw(signal(40, 200), Gaussian(np.geomspace(0.01, 1, 40)))
    with pytest.warns(DenoiseWarning, match="may be far off"):
        denoise_matrix(matrix, "gaussian")


def test_options_are_checked_against_the_estimated_looks():
    with pytest.raises(ValueError, match="more than 2 looks"):
        denoise_matrix(draw(signal(40, 80), Gamma(1)), "gamma", risk="sukls")
