"""Tables, line scans, several band axes, and factors."""

import dask.array as da
import numpy as np
import pytest
from image.scenes import cube, gain_db, grey, noisy, rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_lowrank as lr
from napari_lowrank._options import Options
from napari_lowrank.image.scene import Scene, axes_of
from napari_lowrank.image.spectra.folding import Folding

NOISE = lr.Gaussian(0.05)


def mixtures(count=90, bands=120, seed=0):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, 1, (3, 4, 1))
    shapes = np.exp(-0.5 * ((np.linspace(0, 1, bands) - centres) / 0.03) ** 2).sum(axis=1)
    return rng.dirichlet(np.ones(3), count) @ shapes


CLEAN = mixtures()
TABLE = noisy(CLEAN, NOISE)


def letters(array, **options):
    return Scene(array, Options(**options)).axes.unfolded.letters


@pytest.mark.parametrize(
    ("axes", "wrap"),
    [("nb", np.asarray), ("bn", da.from_array), ("xb", da.from_array), ("bt", np.asarray)],
)
def test_a_table_is_a_cube_of_one_row(axes, wrap):
    turn = np.transpose if axes[0] == "b" else np.asarray
    result = lr.denoise(wrap(turn(TABLE)), NOISE, axes=axes)
    assert result.axes == axes
    assert_allclose(turn(result.image), lr.denoise(TABLE[None], NOISE, axes="yxb").image[0])
    assert_allclose(turn(result.residual), TABLE - turn(result.image))
    for name in ("standardized_residual", "lost_signal", "repaired", "error"):
        assert getattr(result, name).shape == result.image.shape
    assert result.component(0)[0].shape == (len(TABLE),)


@pytest.mark.parametrize("seed", range(20))
def test_folding_keeps_every_spectrum_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    own = "".join(rng.permutation(list(rng.choice(["yxbb", "nbb", "tyxbb", "yxbbb", "nxb"]))))
    array = rng.random(rng.integers(1, 5, len(own)))
    folding = Folding.of(array.shape, own)
    folded = folding.fold(da.from_array(array, 2) if seed % 2 else array)
    assert_allclose(np.ravel(folded.sum(folding.bands[-1])), array.sum(folding.bands).ravel())
    assert_array_equal(folding.unfold(folded), array)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 0, 1, 3)])
def test_several_band_axes_count_as_one(order):
    flat = np.moveaxis(noisy(cube(48, 16, 20), NOISE), 0, -1)
    scan, axes = flat.reshape(16, 20, 6, 8).transpose(order), "".join("yxbb"[a] for a in order)
    valid = np.ones((1, 1, 6, 1), bool)
    valid[:, :, 2] = False  # a beam stop
    result = lr.denoise(scan, NOISE, axes=axes, mask=valid.transpose(order), effort="fast")
    same = lr.denoise(flat, NOISE, axes="yxb", mask=valid.repeat(8).ravel(), effort="fast")
    assert result.axes == axes
    assert_allclose(result.image, same.image.reshape(16, 20, 6, 8).transpose(order))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["n", "band"], "nb"),
        (["energy", "x"], "bx"),
        (["frequency", "time"], "yx"),
        (["y", "x", "qy", "qx"], "yxbb"),
        (["ky", "kx"], "yx"),
    ],
)
def test_labels_name_tables_and_scans(labels, expected):
    raster = lr.Raster(np.zeros((9,) * len(labels)), {"axis_labels": labels})
    assert axes_of(raster).letters == expected


@pytest.mark.parametrize(("count", "bands"), [(40, 300), (500, 60), (150, 150)])
def test_a_bare_table_is_recognised(count, bands):
    counts = np.random.default_rng(1).poisson(20 * mixtures(count, bands) + 1).astype(float)
    counts[3, 7], counts[5] = 1e5, np.nan
    assert (letters(counts), letters(counts.T)) == ("nb", "bn")
    assert letters(counts, unfolding="patches") == letters(counts, axes="yx") == "yx"


@pytest.mark.parametrize("seed", range(8))
def test_no_picture_is_taken_for_a_table(seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(16, 150, 2)
    white, (y, x) = rng.normal(size=(height, width)), np.mgrid[:height, :width]
    pictures = [
        white,
        ndimage.gaussian_filter1d(white, 0.8, 1),  # a scanner's noise
        white + rng.normal(size=(height, 1)) + rng.normal(size=width),  # a dark frame
        grey(height, width) * rng.uniform(0.7, 1.3, (height, 1)) + 0.05 * white,  # flicker
        np.sin(y * np.pi / 2) * np.sin(x) + 0.1 * white,  # a grating
        rng.poisson(1 + 500 * (rng.random(white.shape) < 0.01)),  # stars
        *(grey(height, width) + sigma * white for sigma in (0, 0.05, 1)),
    ]
    assert [letters(picture) for picture in pictures] == ["yx"] * len(pictures)


def test_a_table_keeps_a_rare_peak_or_says_where_it_was_lost():
    table = TABLE.copy()
    table[30, 50:55] += 0.6
    kept = lr.denoise(table, NOISE, axes="nb")
    assert np.mean(kept.image[30, 50:55] - CLEAN[30, 50:55]) == pytest.approx(0.6, abs=0.1)
    with pytest.warns(lr.DenoiseWarning, match=r"index \(30, 5\d\)"):
        lost = lr.denoise(table, NOISE, axes="nb", active_set=2)
    assert lost.lost_signal[30, 52] > 6


def test_cosmic_rays_in_a_table_are_repaired():
    table, hits = TABLE.copy(), ([4, 40, 77], [100, 9, 63])
    table[hits] += 8
    result = lr.denoise(table, axes="nb", repair=True)
    assert result.repaired[hits].all()
    assert gain_db(result.image, TABLE, CLEAN) > 10


def test_a_mask_may_have_one_value_for_each_spectrum():
    image = lr.denoise(TABLE, NOISE, axes="nb", mask=np.arange(len(TABLE)) >= 10).image
    assert_array_equal(image[:10], TABLE[:10])
    assert gain_db(image[10:], TABLE[10:], CLEAN[10:]) > 10


@pytest.mark.parametrize(
    "noise", [NOISE, lr.Poisson(np.linspace(0.002, 0.004, 24), 5), lr.Gamma(50)], ids=repr
)
def test_factors_rebuild_the_result(noise):
    clean, rng = cube(24, 20, 28), np.random.default_rng(0)
    if isinstance(noise, lr.Poisson):
        data = 5 + noise.gain[:, None, None] * rng.poisson(clean / noise.gain[:, None, None])
    else:
        data = noisy(clean, noise)
    data[:, 0, 0] = data[3, 5, 5] = np.nan
    result = lr.denoise(data, noise, axes="byx", effort="fast")
    maps, spectra = result.factors()
    assert len(maps) == len(spectra) <= 5
    assert np.isnan(maps).any(axis=0).sum() == 1
    missed = np.tensordot(spectra.T, maps, 1) - result.image
    assert np.nanmax(abs(missed)) < 0.1 * rms(np.nan_to_num(result.residual))


def test_factors_of_a_lazy_table():
    result = lr.denoise(da.from_array(TABLE.T), NOISE, axes="bn")
    scores, spectra = result.factors()
    assert_allclose(spectra.T @ scores, result.image, atol=1e-6)


def test_what_is_no_product_has_no_factors():
    with pytest.raises(ValueError, match="not unfolded by bands"):
        lr.denoise(noisy(grey(24, 24), NOISE), NOISE, effort="fast").factors()
    amplitude = np.sqrt(noisy(cube(24, 12, 12), lr.Gamma(9)))
    with pytest.raises(ValueError, match="Convert it to intensity"):
        lr.denoise(amplitude, lr.Gamma(9, "amplitude"), unfolding="bands").factors()
