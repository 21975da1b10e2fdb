from itertools import product

import numpy as np
import pytest
from matrix.cases import draw, signal, with_spectrum
from scipy import stats

from napari_lowrank import Gamma, Gaussian, Poisson, denoise_matrix
from napari_lowrank.matrix import active_sets, blocks
from napari_lowrank.matrix.active_sets import bulk_edge, greedy_aic, hard_threshold
from napari_lowrank.matrix.decomposition import decompose


def aic(matrix, noise, keep):
    """The paper's criterion, from a plain SVD and SciPy's densities."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    mean = (left * values * keep) @ right
    floored = np.maximum(mean, 1e-6 * np.sqrt(np.mean(matrix**2)))
    if isinstance(noise, Gaussian):
        density = stats.norm.logpdf(matrix, mean, noise.sigma)
    elif isinstance(noise, Gamma):
        density = stats.gamma.logpdf(matrix, noise.looks, scale=floored / noise.looks)
    else:
        density = stats.poisson.logpmf(matrix, floored)
    return -2 * density.sum() + sum(keep) * np.sqrt(matrix.shape).sum() ** 2


def greedy(matrix, noise):
    return greedy_aic(decompose(matrix[None], noise, whiten=False), noise)[0]


def test_bulk_edge_is_where_pure_noise_ends():
    noise = np.random.default_rng(0).normal(size=(200, 500))
    assert np.linalg.norm(noise, 2) == pytest.approx(bulk_edge(noise.shape), rel=0.015)


def test_hard_threshold_has_its_published_limits():
    assert hard_threshold((100, 100)) == pytest.approx(4 / np.sqrt(3) * 10)
    assert hard_threshold((10**8, 1)) == pytest.approx(np.sqrt(2) * 10**4)


@pytest.mark.parametrize("shape", [(20, 35), (35, 20), (25, 25)])
def test_greedy_aic_is_the_bulk_edge_for_gaussian_noise(shape):
    noise = Gaussian(0.5)
    matrix = draw(with_spectrum(np.linspace(7, 1, 12), *shape), noise)
    expected = np.linalg.svdvals(matrix) > 0.5 * np.sqrt(shape).sum()
    assert 0 < expected.sum() < 12
    assert np.array_equal(greedy(matrix, noise), expected)


@pytest.mark.parametrize("noise", [Gaussian(2), Gamma(400), Poisson(1)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_greedy_aic_matches_exhaustive_search(noise, seed):
    matrix = draw(signal(6, 14, rank=2, mean=60, seed=seed) + 30, noise, seed=seed)
    best = min(product([False, True], repeat=6), key=lambda keep: aic(matrix, noise, keep))
    assert 1 <= sum(best) < 6
    assert tuple(greedy(matrix, noise)) == best


@pytest.mark.parametrize("noise", [Gamma(10), Poisson(1)], ids=str)
def test_greedy_aic_is_the_published_rule_when_entries_hit_the_floor(noise, monkeypatch):
    # Narrow blocks, so that components are settled over several rounds.
    monkeypatch.setattr(blocks, "_ENTRIES", 1)
    monkeypatch.setattr(active_sets, "_BLOCKS_A_ROUND", 1)
    matrix = draw(signal(20, 50), noise)
    full = aic(matrix, noise, np.ones(20))
    expected = [aic(matrix, noise, 1 - dropped) > full for dropped in np.eye(20)]
    assert 3 < sum(expected) < 20
    assert greedy(matrix, noise).tolist() == expected


@pytest.mark.parametrize(
    ("rule", "rank"),
    [
        ("auto", 2),
        ("bulk_edge", 2),
        ("aic", 2),
        ("hard_threshold", 1),
        ("all", 25),
        (4, 4),
        (99, 25),
    ],
)
def test_each_rule_keeps_the_rank_it_should(rule, rank):
    # The edge is at 10 and the hard threshold at 11.55.
    matrix = with_spectrum(np.r_[11.6, 11.5, np.linspace(9.9, 1, 23)], 25, 25)
    result = denoise_matrix(matrix, Gaussian(1), shrinker="pca", active_set=rule)
    assert result.spectrum.active.tolist() == [k < rank for k in range(25)]
    assert np.linalg.matrix_rank(result.matrix) == rank
