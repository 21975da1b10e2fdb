"""The stated error against the true one."""

import dask.array as da
import numpy as np
import pytest
from image.scenes import MODELS, cube, gain_db, grey, noisy, rms
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_lowrank as lr
from napari_lowrank.image.errors.fresh_noise import draw

NOISE = lr.Gaussian(0.1)


def assert_honest(result, data, clean):
    image, error = np.asarray(result.image), np.asarray(result.error)
    assert 0.86 < np.mean(abs(image - clean) < 1.96 * error) < 0.995
    assert 0.75 < rms(error) / rms(image - clean) < 1.45
    assert result.improvement == pytest.approx(gain_db(image, data, clean), abs=2.5)


@pytest.mark.parametrize(
    "noise",
    [
        lr.Gaussian(0.5, correlation=(0.4, 0)),
        lr.Poisson(1, 0, 2),
        lr.Poisson(1, correlation=(0.3, 0)),
        lr.Gamma(3, correlation=(0.3, 0)),
    ],
    ids=repr,
)
def test_fresh_noise_has_the_models_moments(noise):
    level = np.full((1, 1, 200, 200), 4.0)
    values = draw(level, noise, np.random.default_rng(0))[0, 0]
    assert values.mean() == pytest.approx(4, rel=0.02)
    assert values.var() == pytest.approx(noise._variance(level).mean(), rel=0.05)
    along_y = np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]
    assert along_y == pytest.approx((noise.correlation or [0])[0], abs=0.04)


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("clean", [grey(96, 96), cube()], ids=["picture", "cube"])
def test_every_family(clean, family):
    data = noisy(clean, MODELS[family])
    assert_honest(lr.denoise(data, MODELS[family], effort="fast"), data, clean)


def test_correlated_noise():
    clean = grey(96, 96)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), 0.6)
    data = clean + 0.08 * grain / grain.std()
    assert_honest(lr.denoise(data, "gaussian", effort="fast"), data, clean)


@pytest.mark.parametrize(
    "clean", [grey(64, 80), np.tile(cube(12, 20, 140), 10)], ids=["picture", "tiles"]
)
def test_lazy_data(clean):
    data = noisy(clean, NOISE)
    unfolding = "bands" if clean.ndim == 3 else "auto"
    result = lr.denoise(da.from_array(data), NOISE, unfolding=unfolding, effort="fast")
    again = next(result.resample(1))
    assert isinstance(result.error, da.Array)
    assert isinstance(again, da.Array)
    assert_honest(result, data, clean)
    assert 0.5 < rms((again - result.image).compute()) / rms(result.error.compute()) < 1.1


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_noise_that_differs_by_pixel(wrap):
    clean = np.tile(cube(12, 12, 140), 10)
    scale = np.where(np.arange(1400) % 500 < 100, 3.0, 1) * np.ones((12, 1))
    data = clean + scale * np.random.default_rng(0).normal(0, 0.03, clean.shape)
    result = lr.denoise(wrap(data), lr.Gaussian(0.03, pixel_scale=scale), unfolding="bands")
    error, miss = np.asarray(result.error), np.asarray(result.image) - clean
    for part in (scale > 1, scale == 1):
        assert rms(error[:, part]) == pytest.approx(rms(miss[:, part]), rel=0.25)
    assert result.improvement == pytest.approx(gain_db(miss, data - clean, 0), abs=2)


def test_resamples_carry_the_error_of_the_basis():
    """The mean of n spectra is known to sigma over the root of n, however they are denoised."""
    table = noisy(cube(60, 1, 100)[:, 0].T, NOISE)
    result = lr.denoise(table, NOISE, axes="nb")
    means = [image.mean(axis=0) for image in result.resample(8)]
    assert rms(means - result.image.mean(axis=0)) == pytest.approx(0.1 / 100**0.5, rel=0.15)


def test_resamples_follow_their_seed_and_refuse_a_bad_count():
    result = lr.denoise(noisy(cube(), NOISE), NOISE, unfolding="bands")
    first, second = result.resample(2)
    assert_array_equal(first, next(result.resample(1)))
    assert (first != second).all()
    assert (first != next(result.resample(1, seed=1))).all()
    with pytest.raises(ValueError, match="count is -1"):
        result.resample(-1)


def test_what_was_not_denoised_claims_no_small_error():
    data = noisy(cube(), NOISE)
    data[:, :8], data[:, 20, 20], data[4, 30, 30] = 0, -9999, 5
    result = lr.denoise(data, NOISE, unfolding="bands", nodata=-9999)
    untouched = (data == 0) | (data == -9999)
    assert_array_equal(np.isnan(result.error), untouched)
    assert result.error[4, 30, 30] >= 0.099  # A spike comes back with all of its noise.
    assert_array_equal(next(result.resample(1))[untouched], data[untouched])


def test_each_channel_has_its_own_error():
    clean = np.array([grey(48, 48)] * 2)
    data = clean + np.random.default_rng(0).normal(size=clean.shape) * [[[0.02]], [[0.2]]]
    result = lr.denoise(data, axes="cyx", effort="fast")
    for error, miss in zip(result.error, result.image - clean, strict=True):
        assert rms(error) == pytest.approx(rms(miss), rel=0.3)


def test_blocks():
    clean = np.tensordot(1 + np.sin(np.arange(240) / 9)[:, None] * [0.2, -0.1], cube(2, 52, 52), 1)
    data = noisy(clean, NOISE)
    assert_honest(lr.denoise(data, NOISE, unfolding="blocks", effort="fast"), data, clean)
