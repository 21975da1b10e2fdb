"""Volumes, movies and channels: the roles of axes, and the route that the data chooses."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from image.scenes import cube, gain_db, noisy, rms
from skimage import data

import napari_lowrank as lr
from napari_lowrank._options import Options
from napari_lowrank.image import tiling
from napari_lowrank.image.axes import find_axes
from napari_lowrank.image.preparing import prepare

GAUSSIAN = lr.Gaussian(0.1)
FAST = {"effort": "fast"}


def panning(frames=16, side=48):
    """A photograph that slides by two pixels a frame."""
    image = 0.1 + 0.9 * data.camera()[::2, ::2] / 255
    return np.array(
        [image[30 + i : 30 + i + side, 60 + 2 * i : 60 + 2 * i + side] for i in range(frames)]
    )


@pytest.mark.parametrize(
    ("shape", "given", "letters", "band", "depth"),
    [
        ((5, 40, 40, 2, 64), {"labels": "TYXCH"}, "tyxcb", 4, 0),
        ((5, 2, 9, 40, 40), {"labels": ["time", "channel", "z", "y", "x"]}, "tczyx", None, 2),
        ((3, 40, 40), {"labels": "chw"}, "cyx", None, None),
        ((200, 40, 40), {"labels": "cyx"}, "byx", 0, None),
        ((40, 40, 3), {}, "yxb", 2, None),
        ((40, 40, 3), {"rgb": False}, "byx", 0, None),
        ((6, 30, 40, 40), {}, "nbyx", 1, None),
        ((40, 30, 40), {"labels": ["row", "wavelength", "column"]}, "ybx", 1, None),
        ((9, 40, 40), {"labels": "zyx", "unfolding": "bands"}, "zyx", 0, None),
        ((9, 40, 40), {"labels": "zyx", "band_axis": None}, "nyx", None, None),
        ((40, 40, 9, 2), {"axes": "YXZC"}, "yxzc", None, 2),
    ],
    ids=str,
)
def test_labels_and_options_give_the_roles(shape, given, letters, band, depth):
    given = dict(given)
    known = {key: given.pop(key) for key in ("labels", "rgb") if key in given}
    axes = find_axes(shape, Options(**given), **known)
    assert (axes.letters, axes.band, axes.depth) == (letters, band, depth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "yx"}, "3 axes.*one letter for each"),
        ({"axes": "qyx"}, "z \\(depth\\)"),
        ({"axes": "yyx"}, "only n and b twice"),
        ({"axes": "zyx", "band_axis": 0}, "either that or axes"),
    ],
    ids=str,
)
def test_bad_axes_name_their_fix(options, message):
    with pytest.raises(ValueError, match=message):
        lr.denoise(cube(), **options)


def test_no_letter_is_given_twice():
    axes = find_axes((4, 1, 3, 40, 40), Options(), ["z", "c", "?", "y", "x"])
    assert [axes.given(2, role).letters for role in "zc"] == ["zctyx", "zncyx"]


def test_a_movie_goes_by_patches_along_time_and_beats_the_other_routes(model):
    clean = panning()
    observed = noisy(clean, model)
    result = lr.denoise(observed, model, **FAST)
    assert result.axes == "zyx"
    for band_axis in (0, None):
        other = lr.denoise(observed, model, band_axis=band_axis, **FAST).image
        assert rms(result.image - clean) < rms(other - clean)


def test_the_spectrum_is_that_of_the_bands_whichever_route_was_taken():
    observed = noisy(panning(), GAUSSIAN)
    chosen, by_bands = (lr.denoise(observed, GAUSSIAN, **o) for o in (FAST, {"unfolding": "bands"}))
    np.testing.assert_allclose(chosen.spectrum.singular_values, by_bands.spectrum.singular_values)
    np.testing.assert_allclose(chosen.component(1)[0], by_bands.component(1)[0])


def test_a_still_movie_goes_by_bands_and_keeps_its_label():
    clean = panning(1) * (1 + 0.3 * np.sin(np.arange(80)))[:, None, None]
    observed = noisy(clean, GAUSSIAN)
    result = lr.denoise(xr.DataArray(observed, dims=("time", "y", "x")), GAUSSIAN, **FAST)
    assert result.axes == "tyx"
    np.testing.assert_array_equal(
        result.image, lr.denoise(observed, GAUSSIAN, band_axis=0, **FAST).image
    )


def test_bands_that_come_last_are_found():
    observed = noisy(cube(48, 40, 44), GAUSSIAN)
    result = lr.denoise(observed.transpose(1, 2, 0), **FAST)
    assert result.axes == "yxb"
    assert rms(result.image.transpose(2, 0, 1) - lr.denoise(observed, **FAST).image) < 1e-3


@pytest.mark.parametrize("slices", [2, 3])
def test_a_thin_stack_beats_its_slices_alone(slices):
    clean = panning(slices, 64)
    observed = noisy(clean, GAUSSIAN)
    together, alone = (lr.denoise(observed, GAUSSIAN, axes=axes).image for axes in ("zyx", "nyx"))
    assert rms(together - clean) < rms(alone - clean)


@pytest.mark.parametrize("axes", ["cyx", None])
def test_each_channel_gets_its_own_noise(axes):
    clean = np.array([image[100:164, 100:164] / 255 for image in (data.camera(), data.coins())])
    observed = np.array(
        [
            noisy(c, lr.Gaussian(s), seed=i)
            for i, (c, s) in enumerate(zip(clean, (0.03, 0.15), strict=True))
        ]
    )
    result = lr.denoise(observed, "gaussian", axes=axes, **FAST)
    np.testing.assert_allclose(result.noise.sigma, (0.03, 0.15), rtol=0.15)
    for own, image, truth in zip(observed, result.image, clean, strict=True):
        assert rms(image - truth) < 1.01 * rms(lr.denoise(own, "gaussian", **FAST).image - truth)
    np.testing.assert_allclose(result.standardized_residual.std(axis=(1, 2)), 0.93, atol=0.15)


@pytest.mark.parametrize("lazy", [False, True])
def test_each_channel_gets_its_own_route(lazy):
    moving = panning(24, 40)
    clean = np.stack([moving[:1] * (1 + 0.5 * np.sin(2 * np.arange(24)))[:, None, None], moving], 1)
    observed = noisy(clean, GAUSSIAN)
    image = lr.denoise(
        da.from_array(observed, 9) if lazy else observed, GAUSSIAN, axes="tcyx", **FAST
    ).image
    for channel in range(2):
        alone = lr.denoise(observed[:, channel], GAUSSIAN, axes="tyx", **FAST).image
        np.testing.assert_allclose(np.asarray(image)[:, channel], alone, atol=1e-5)


def test_a_photograph_gains_from_its_colours_together():
    clean = data.astronaut()[60:156, 170:266] / 255
    observed = noisy(clean, GAUSSIAN)
    result = lr.denoise(observed, **FAST)
    assert result.axes == "yxb"
    apart = lr.denoise(observed, axes="yxc", **FAST).image
    assert gain_db(result.image, apart, clean) > 1


def test_bands_and_time_together_beat_bands_alone():
    clean = panning(8, 40)[:, None] * np.linspace(0.5, 1, 6)[:, None, None]
    observed = noisy(clean, lr.Gaussian(0.2))
    both, bands = (
        lr.denoise(observed, lr.Gaussian(0.2), axes=a, **FAST).image for a in ("tbyx", "nbyx")
    )
    assert gain_db(both, bands, clean) > 0.5


def test_a_stack_streams_without_seams(monkeypatch):
    clean, options = panning(24, 64), {"axes": "zyx", "unfolding": "patches", **FAST}
    observed = noisy(clean, GAUSSIAN)
    whole = lr.denoise(observed, GAUSSIAN, **options).image
    monkeypatch.setattr(tiling, "_STACK_TILES", ((1, (8, 32, 64)),))
    lazy = lr.denoise(da.from_array(observed, (5, 64, 30)), GAUSSIAN, **options).image
    assert lazy.numblocks == (3, 2, 1)
    tiled, error = lazy.compute(), rms(whole - clean)
    assert abs(gain_db(tiled, whole, clean)) < 0.05
    assert rms((tiled - whole)[7:9]) < 0.3 * error
    assert rms((tiled - whole)[:, 31:33]) < 0.3 * error


@pytest.mark.parametrize("lazy", [False, True])
def test_the_best_effort_blends_routes_that_complement_each_other(lazy):
    clean = cube(10, 56, 56)
    observed = noisy(clean, lr.Gaussian(0.3))
    observed[0, 0, 0] = np.inf
    given = da.from_array(observed, 11) if lazy else observed
    blend = np.asarray(lr.denoise(given, lr.Gaussian(0.3), effort="best").image)
    assert blend[0, 0, 0] == np.inf
    for route in ({"band_axis": 0}, {"axes": "zyx", "unfolding": "patches"}):
        alone = lr.denoise(observed, lr.Gaussian(0.3), effort="best", **route).image
        assert gain_db(blend[1:], alone[1:], clean[1:]) > 0.1


@pytest.mark.parametrize("corner", [(1, 1), (1, -1), (-1, 1), (-1, -1)], ids=str)
def test_motion_in_one_corner_of_a_calm_movie_decides_the_route(corner):
    t, y, x = np.ogrid[:20, :128, :128]
    bar = (abs(x - 95 - t + 0.1 * y) < 4) & (y > 85)
    truth = (0.3 + 0.5 * bar)[:, :: corner[0], :: corner[1]]
    movie = np.random.default_rng(0).normal(truth, 0.1)
    assert prepare(movie, GAUSSIAN, Options()).axes.depth == 0
