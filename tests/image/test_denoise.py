"""Quality, options and axes of `denoise`."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from image.scenes import MODELS, cube, gain_db, grey, noisy, rms
from scipy import ndimage
from skimage import data

import napari_lowrank as lr
from napari_lowrank.io import samples

GAUSSIAN = MODELS["gaussian"]


@pytest.mark.parametrize(("effort", "share"), [("fast", 0.96), ("balanced", 0.9), ("best", 0.9)])
def test_it_beats_the_best_blur(clean, model, effort, share):
    observed = noisy(clean, model)
    observed.flags.writeable = False
    result = lr.denoise(observed, model, effort=effort)
    blurs = [ndimage.gaussian_filter(observed, sigma) for sigma in (0.5, 0.7, 1, 1.4, 2)]
    assert rms(result.image - clean) < share * min(rms(blur - clean) for blur in blurs)
    assert result.check.ok
    np.testing.assert_allclose(result.image + result.residual, observed, atol=1e-12)


@pytest.mark.parametrize("sigma", [0.08, 0.2, 0.6])
def test_the_best_effort_gains_on_the_default(sigma):
    clean, noise = data.brick()[200:328, 100:228] / 255, lr.Gaussian(sigma)
    observed = noisy(clean, noise)
    best, usual = (lr.denoise(observed, noise, effort=e).image for e in ("best", "balanced"))
    assert rms(best - clean) < 0.985 * rms(usual - clean)


def test_nothing_needs_to_be_given(model):
    for clean in (grey(128, 128), cube()):
        observed = noisy(clean, model)
        found, given = lr.denoise(observed), lr.denoise(observed, model)
        assert found.noise.family == model.family
        assert rms(found.image - clean) < 1.05 * rms(given.image - clean)


def test_each_unfolding_helps_and_both_help_most(model):
    clean = cube(12)
    observed = noisy(clean, model)
    gains = {
        unfolding: gain_db(lr.denoise(observed, model, unfolding=unfolding).image, observed, clean)
        for unfolding in ("bands", "patches", "bands+patches", "auto")
    }
    assert gains["auto"] >= gains["bands+patches"] > max(gains["bands"], gains["patches"])
    assert min(gains.values()) > 5


@pytest.mark.parametrize("model", [lr.Gamma(1), lr.Poisson(1)], ids=str)
def test_one_look_and_less_than_one_count(clean, model):
    observed = noisy(clean, model)
    image = lr.denoise(observed, model).image
    assert gain_db(image, observed, clean) > 11
    assert image.min() >= 0


def test_a_cube_too_sparse_for_any_component_to_pass_the_edge():
    clean = 0.03 * cube(32, 32, 32) / cube(32, 32, 32).mean()
    counts = noisy(clean, lr.Poisson(1))
    image = lr.denoise(counts, lr.Poisson(1)).image
    assert image.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert rms(image - clean) < 0.4 * rms(clean)


def test_the_spectrum_shows_the_rank():
    result = lr.denoise(noisy(cube(), lr.Gaussian(0.005)), lr.Gaussian(0.005))
    spectrum = result.spectrum
    assert spectrum.active.tolist() == [True] * 3 + [False] * 21
    assert np.array_equal(spectrum.active, spectrum.singular_values > spectrum.edge)
    image, shape = result.component(0)
    centred = cube() - cube().mean(axis=(1, 2), keepdims=True)
    vectors, _, images = np.linalg.svd(centred.reshape(24, -1), full_matrices=False)
    assert abs(shape @ vectors[:, 0]) > 0.999
    assert abs(np.corrcoef(image.ravel(), images[0])[0, 1]) > 0.999


def test_inexact_noise_levels_do_not_raise_the_rank_of_a_large_cube():
    rng = np.random.default_rng(0)
    clean = np.tile(cube(32, 128, 128), (1, 3, 3))
    sigma = 0.01 * (1 + 0.01 * rng.standard_normal(32))
    result = lr.denoise(noisy(clean, lr.Gaussian(0.01)), lr.Gaussian(sigma), unfolding="bands")
    assert result.spectrum.active.sum() == 3


@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
def test_the_method_drives_the_result(clean, model):
    observed = noisy(clean, model)
    default = lr.denoise(observed, model, axes="byx"[-clean.ndim :]).image
    for options in (
        {"shrinker": "soft"},
        {"shrinker": "pca"},
        {"shrinker": "optimal"},
        {"active_set": "hard_threshold", "shrinker": "pca"},
        {"active_set": 1},
    ):
        other = lr.denoise(observed, model, axes="byx"[-clean.ndim :], **options).image
        assert rms(other - default) > 1e-4, options
        assert gain_db(other, observed, clean) > 3, options


@pytest.mark.parametrize(
    ("model", "risk"),
    [(lr.Gamma(5), "sukls"), (lr.Gamma(5), "gsure"), (lr.Poisson(0.05), "pukla")],
    ids=str,
)
@pytest.mark.parametrize("clean", [grey(24, 24), cube(12, 24, 24)], ids=["grey", "cube"])
def test_the_risk_drives_the_result(clean, model, risk):
    observed = noisy(clean, model)
    default, other = (lr.denoise(observed, model, risk=r).image for r in ("auto", risk))
    assert rms(other - default) > 1e-4
    assert gain_db(other, observed, clean) > 3


def test_bands_as_published_equal_the_matrix_method():
    observed = noisy(cube(), GAUSSIAN)
    image = lr.denoise(observed, GAUSSIAN, unfolding="bands", whiten=False).image
    matrix = lr.denoise_matrix(observed.reshape(24, -1), GAUSSIAN, whiten=False).matrix
    np.testing.assert_allclose(image.reshape(24, -1), matrix, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"patch_size": 2},
        {"patch_size": 16},
        {"group_size": 4},
        {"group_size": 256},
        {"steps": 0},
        {"steps": 9},
    ],
    ids=str,
)
def test_the_recipe_can_be_overridden(options):
    for clean in (grey(40, 40), cube(12, 32, 32)):
        observed, axes = noisy(clean, GAUSSIAN), {"axes": "byx"[-clean.ndim :]}
        runs = (lr.denoise(observed, GAUSSIAN, **axes, **given) for given in ({}, options))
        default, other = (run.image for run in runs)
        assert not np.array_equal(default, other)
        assert gain_db(other, observed, clean) > 3


def test_the_thread_count_changes_nothing(clean, model, monkeypatch):
    observed, images = noisy(clean, model), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NAPARI_LOWRANK_THREADS", threads)
        images.append(lr.denoise(observed, model).image)
    np.testing.assert_array_equal(*images)


def test_a_slice_of_a_batch_equals_the_run_on_that_slice(clean, model):
    batch = np.array([[noisy(clean * level, model)] for level in (1, 0.5)])
    options = {"band_axis": -3 if clean.ndim == 3 else None, "effort": "fast"}
    whole = lr.denoise(batch, model, **options).image
    np.testing.assert_array_equal(whole[1, 0], lr.denoise(batch[1, 0], model, **options).image)


@pytest.mark.parametrize("axis", [1, 2, -1])
def test_the_bands_can_be_on_any_axis(axis):
    observed = noisy(cube(), GAUSSIAN)
    moved = lr.denoise(np.moveaxis(observed, 0, axis), GAUSSIAN, band_axis=axis).image
    assert rms(np.moveaxis(moved, axis, 0) - lr.denoise(observed, GAUSSIAN).image) < 1e-3


def test_named_axes_are_followed():
    observed = noisy(cube(), GAUSSIAN)
    named = xr.DataArray(observed.transpose(1, 2, 0), dims=("y", "x", "wavelength"))
    image = lr.denoise(named, GAUSSIAN).image
    assert rms(image.transpose(2, 0, 1) - lr.denoise(observed, GAUSSIAN).image) < 1e-3


@pytest.mark.parametrize("alpha", [False, True])
def test_colour_is_last(alpha):
    clean = np.moveaxis(cube(3, 48, 48), 0, -1)
    observed = noisy(clean, GAUSSIAN)
    given = np.dstack([observed, np.ones((48, 48))]) if alpha else observed
    image = lr.denoise(given).image
    assert gain_db(image[..., :3], observed, clean) > 10
    np.testing.assert_array_equal(image[..., 3:], given[..., 3:])


@pytest.mark.parametrize("sample", [samples.indian_pines, samples.hazelnut])
def test_bands_that_are_plainly_last_give_a_warning_at_the_callers_line(sample):
    observed = np.moveaxis(sample()[0][0], 0, -1)
    with pytest.warns(lr.DenoiseWarning, match="band_axis=2") as caught:
        lr.estimate_noise(observed, "gaussian")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effort": "quick"}, "effort is 'quick'. Choose"),
        ({"unfolding": "rows"}, "unfolding is 'rows'. Choose"),
        ({"unfolding": "bands"}, "needs at least 2 bands"),
        ({"band_axis": 0}, "Use band_axis=None"),
        ({"band_axis": 1.5}, "Give an axis number"),
        ({"patch_size": 0}, "whole number from 2 to 16"),
        ({"steps": np.nan}, "whole number from 0 to 50"),
        ({"noise": "speckle"}, "Choose one of"),
        ({"risk": "pukla"}, "(?i)poisson|sure"),
        ({"mask": np.ones((3, 3), bool)}, r"mask has shape \(3, 3\)"),
    ],
    ids=str,
)
def test_bad_options_name_their_fix(options, message):
    with pytest.raises(ValueError, match=message):
        lr.denoise(noisy(grey(), GAUSSIAN), **({"noise": GAUSSIAN} | options))


def test_the_package_and_the_band_unfolding_import_nothing_heavy():
    script = (
        "import sys, numpy as np, napari_lowrank as lr;"
        "lr.denoise(np.random.default_rng(0).normal(size=(8, 20, 20)), unfolding='bands');"
        "print([m for m in ('qtpy', 'napari', 'numba', 'matplotlib', 'dask') if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize("named", [{"risk": "sure"}, {"active_set": "bulk_edge"}], ids=str)
def test_naming_a_default_changes_nothing(clean, model, named):
    observed = noisy(clean, model)
    plain, other = (lr.denoise(observed, model, effort="fast", **given) for given in ({}, named))
    np.testing.assert_array_equal(other.image, plain.image)


def test_giving_the_rank_that_was_found_changes_nothing():
    observed = noisy(cube(), GAUSSIAN)
    plain = lr.denoise(observed, GAUSSIAN)
    given = lr.denoise(observed, GAUSSIAN, active_set=int(plain.spectrum.active.sum()))
    np.testing.assert_array_equal(given.image, plain.image)


def test_a_files_axis_labels_are_heeded():
    observed = noisy(cube(), GAUSSIAN)
    labelled = lr.Raster(observed.transpose(1, 0, 2), {"axis_labels": ["y", "band", "x"]})
    np.testing.assert_allclose(
        lr.denoise(labelled, GAUSSIAN).image.transpose(1, 0, 2),
        lr.denoise(observed, GAUSSIAN).image,
        atol=1e-5,
    )


def test_a_narrow_cube_from_a_file_is_not_taken_for_colour(tmp_path):
    lr.write(tmp_path / "a.hdr", noisy(cube(24, 40, 4), GAUSSIAN))
    assert len(lr.denoise(lr.read(tmp_path / "a.hdr"), GAUSSIAN).spectrum.weights) == 24
