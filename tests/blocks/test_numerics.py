import numpy as np
import pytest
from blocks.movies import movie
from numpy.testing import assert_allclose

import napari_lowrank as lr
from napari_lowrank.blocks.courses import filtered, spikes
from napari_lowrank.blocks.grams import Grams, block_places, mean_picture
from napari_lowrank.noise.correlation import WHITE, Correlation


@pytest.mark.parametrize("shape", [(3, 50), (20, 20), (21, 47)])
def test_blocks_cover_the_picture_and_stay_inside(shape):
    covered = np.zeros(shape, int)
    for place in block_places(*shape, 12, 9):
        assert covered[place].shape == tuple(np.minimum(shape, 12))
        covered[place] += 1
    assert covered.min() >= 1


def test_runs_add_up_to_the_gram_matrices_of_the_whole_movie():
    frames = np.random.default_rng(0).normal(1000, 2, (1, 96, 5, 6))
    runs = [(frames[:, start : start + 32], None) for start in (0, 32, 64)]
    grams = Grams(runs, mean_picture(runs), lr.Gaussian(2), [np.s_[1:4, 2:6]])
    block = ((frames - frames.mean(1))[0, :, 1:4, 2:6] / 2).reshape(96, 12)
    sums = block.reshape(24, 4, 12).sum(1) / 2
    assert_allclose(grams.single[0], block.T @ block, atol=1e-3)
    assert_allclose(grams.binned[0], sums.T @ sums, atol=1e-3)


def test_one_block_with_a_rank_is_the_truncated_svd():
    noisy = np.random.default_rng(0).normal(movie(frames=60, shape=(9, 12)), 0.2)
    options = {"shrinker": "pca", "active_set": 2, "effort": "fast"}
    result = lr.denoise(noisy, lr.Gaussian(0.2, correlation=(0, 0)), unfolding="blocks", **options)
    left, values, right = np.linalg.svd((noisy - noisy.mean(0)).reshape(60, -1))
    expected = (left[:, :2] * values[:2] @ right[:2]).reshape(noisy.shape) + noisy.mean(0)
    assert_allclose(result.image, expected, atol=1e-4)
    assert_allclose(result.spectrum.singular_values[:50], values[:50] / 0.2, rtol=1e-3)


def test_a_course_without_noise_passes_unchanged():
    courses = np.random.default_rng(0).normal(size=(3, 77))
    assert_allclose(filtered(courses, 0 * courses, np.zeros(3), WHITE), courses, atol=1e-12)


@pytest.mark.parametrize("shared", [0, 0.5])
def test_a_quiet_course_loses_its_noise(shared):
    correlation = Correlation(bands=shared)
    noise = correlation.draw((2000, 1, 8), np.random.default_rng(0))[:, 0].T
    assert filtered(noise, np.ones_like(noise), np.zeros(8), correlation).var() < 0.08


def test_spikes_are_found_and_steps_are_not():
    courses = np.random.default_rng(0).normal(size=(4, 1000))
    courses[0, 500:] += 30
    courses[1:3, [100, 700]] += 6
    (_, frames), (_, none) = spikes(courses, np.ones_like(courses), np.empty((4, 0)))
    assert (frames.tolist(), none.tolist()) == ([100, 700], [])
