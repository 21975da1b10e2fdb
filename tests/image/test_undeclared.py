"""What an array leaves unsaid: a last axis of one, a fill value, a phase."""

import dask.array as da
import numpy as np
import pytest
from image.scenes import correlated_field, cube, grey, noisy

import napari_lowrank as lr
from napari_lowrank._options import Options
from napari_lowrank.image.scene import WHOLE, Scene, axes_of

CUBE = noisy(cube(), lr.Gaussian(0.05)).astype(np.float32)


def valid(array):
    return Scene(array, Options()).read((), WHOLE).valid


def test_a_last_axis_of_one_is_one_image():
    image = noisy(grey(32, 40), lr.Gaussian(0.1))
    result = lr.denoise(image[..., None], effort="fast")
    assert result.axes == "yxn"
    assert np.allclose(result.image[..., 0], lr.denoise(image, effort="fast").image)


@pytest.mark.parametrize(
    ("shape", "options", "letters"),
    [
        ((30, 40, 50, 1), {}, "byxn"),
        ((40, 50, 1, 1), {}, "yxnn"),
        ((30, 1, 50), {}, "byx"),
        ((30, 50, 1), {"band_axis": 0}, "byx"),
    ],
)
def test_other_axes_of_one(shape, options, letters):
    assert axes_of(np.zeros(shape), Options(**options)).letters == letters


@pytest.mark.parametrize(
    ("fill", "wrap"), [(9.96921e36, np.asarray), (-3.4028235e38, da.from_array), (1e20, np.asarray)]
)
def test_a_fill_is_missing_data(fill, wrap):
    filled, gapped = CUBE.copy(), CUBE.copy()
    filled[:, :25], gapped[:, :25] = fill, np.nan
    image = np.asarray(lr.denoise(wrap(filled), unfolding="bands").image)
    assert np.array_equal(image[:, :25], filled[:, :25])
    assert np.allclose(image[:, 25:], lr.denoise(gapped, unfolding="bands").image[:, 25:])


def test_several_fills_and_nan_in_one_array():
    filled = CUBE.copy()
    filled[0, 0, :4] = 9.97e36, 3.4e38, -3.4e38, np.nan
    assert np.array_equal(np.flatnonzero(~valid(filled)), range(4))


@pytest.mark.parametrize("scale", [1e9, 1e19, 1e30, 1e37])
def test_scaled_data_holds_no_fill(scale):
    assert valid(CUBE * np.float32(scale)) is None


def test_scaled_sparse_counts_hold_no_fill():
    assert valid(np.random.default_rng(0).poisson(0.01, CUBE.shape) * 1e30) is None


@pytest.mark.filterwarnings("error")
def test_complex_input_says_that_the_phase_is_dropped_and_raises_no_alarm():
    field = correlated_field((64, 64))
    check = lr.denoise(field, effort="fast").check
    assert check.ok
    assert "phase is dropped" in check.verdict
    assert "phase" not in lr.denoise(abs(field) ** 2, effort="fast").check.verdict
