"""Arrays as users hold them: types, scales, gaps, dead bands and odd sizes."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from image.scenes import MODELS, cube, gain_db, grey, noisy, rms
from scipy import ndimage

import napari_lowrank as lr

GAUSSIAN = MODELS["gaussian"]


def fast(*args, **options):
    return np.asanyarray(lr.denoise(*args, effort="fast", **options).image)


def named(values):
    """Name the axes, which spares a test the trial of routes: most of a small cube's time."""
    return {"axes": "byx"[-values.ndim :]}


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i8", "f2", ">f4", "f8"])
def test_every_dtype_gives_the_result_for_floats(clean, dtype):
    counts = noisy(30 * clean, lr.Poisson(1))
    image = fast(counts.astype(dtype), **named(clean))
    assert image.dtype == (np.float64 if dtype == "f8" else np.float32)
    assert rms(image - fast(counts.astype(np.float32), **named(clean))) < 0.05


@pytest.mark.parametrize("kind", ["strided", "fortran", "memmap", "xarray", "zarr", "dask", "list"])
def test_every_container_gives_the_same_result(clean, kind, tmp_path):
    values = noisy(clean, GAUSSIAN)
    np.save(tmp_path / "a.npy", values)
    held = {
        "strided": lambda: values.repeat(2, -1)[..., ::2],
        "fortran": lambda: np.asfortranarray(values),
        "memmap": lambda: np.load(tmp_path / "a.npy", mmap_mode="r"),
        "xarray": lambda: xr.DataArray(values),
        "zarr": lambda: zarr.array(values, chunks=(13,) * values.ndim),
        "dask": lambda: da.from_array(values, 17),
        "list": values.tolist,
    }[kind]()
    route = {} if kind in ("zarr", "dask") else named(clean)
    assert rms(fast(held, **route) - fast(values, **route)) < 1e-3


def test_large_integer_amplitudes_are_not_squared_as_integers():
    clean = 20_000 * grey()
    amplitude = np.sqrt(noisy(clean**2, lr.Gamma(4))).astype(np.uint16)
    assert gain_db(fast(amplitude, lr.Gamma(4, "amplitude")), amplitude * 1.0, clean) > 6


def test_the_result_scales_with_the_data(clean, model):
    observed = noisy(clean, model)
    expected = fast(observed, model.family)
    for factor, dtype in ((1e-9, np.float32), (1e9, np.float32), (1e-9, np.float64)):
        scaled = fast((observed * factor).astype(dtype), model.family)
        assert rms(scaled / factor - expected) < 2e-3


def test_the_result_shifts_with_gaussian_data(clean):
    observed = noisy(clean, GAUSSIAN)
    assert rms(fast(observed + 1e6) - 1e6 - fast(observed)) < 2e-3


def gaps_in(shape, *, per_voxel):
    gaps = np.random.default_rng(1).random(shape if per_voxel else shape[-2:]) < 0.03
    gaps[..., 36:48, 3:13] = True
    return np.broadcast_to(gaps, shape)


def test_every_sign_of_a_gap_gives_the_same_result(clean, model):
    observed, gaps = noisy(clean, model), gaps_in(clean.shape, per_voxel=True)
    expected = fast(np.where(gaps, np.nan, observed), model.family, **named(clean))
    filled = np.where(gaps, -9999.0, observed)
    for given, options in (
        (np.where(gaps, -np.inf, observed), {}),
        (filled, {"nodata": -9999}),
        (filled, {"mask": ~gaps}),
        (np.ma.array(filled, mask=gaps), {}),
    ):
        image = fast(given, model.family, **options, **named(clean))
        np.testing.assert_array_equal(np.ma.getmaskarray(image), np.ma.getmaskarray(given))
        np.testing.assert_array_equal(np.ma.getdata(image)[gaps], np.ma.getdata(given)[gaps])
        assert rms((np.ma.getdata(image) - expected)[~gaps]) < 1e-3


@pytest.mark.parametrize("per_voxel", [False, True])
def test_gaps_come_back_as_they_came_and_leave_no_halo(clean, model, per_voxel):
    observed, gaps = noisy(clean, model), gaps_in(clean.shape, per_voxel=per_voxel)
    # One kind of gap is given as NaN and the other as a mask, and both go through the trial.
    holed = np.where(gaps, np.nan if per_voxel else -9999.0, observed)
    image = fast(holed, model.family, mask=None if per_voxel else ~gaps)
    np.testing.assert_array_equal(image[gaps], holed[gaps])
    whole = fast(observed, model.family)
    rim = np.zeros(clean.shape, bool)
    rim[..., 34:50, 1:15] = True
    for where, slack in ((~gaps, 1.2), (rim & ~gaps, 1.5)):
        assert rms((image - clean)[where]) < slack * rms((whole - clean)[where])


def test_dead_bands_pass_through_and_harm_no_others(model):
    live = noisy(cube(), model)
    dead = [np.full((40, 40), value) for value in (0, 0.5, np.nan)]
    observed = np.concatenate([live[:5], dead, live[5:], live[2:3]])
    image = fast(observed, model.family)
    np.testing.assert_array_equal(image[5:8], dead)
    np.testing.assert_array_equal(image[-1], image[2])
    rest = np.delete(image, [5, 6, 7, -1], axis=0)
    assert rms(rest - cube()) < 1.03 * rms(fast(live, model.family) - cube())


@pytest.mark.parametrize(
    "shape", [(200, 8, 9), (2, 40, 40), (3, 40, 40), (144, 12, 12), (30, 1, 150)]
)
def test_odd_cubes_give_sound_results(shape, model):
    clean = cube(*shape)
    observed = noisy(clean, model)
    assert gain_db(fast(observed, model.family), observed, clean) > 6


@pytest.mark.parametrize("shape", [(8, 8), (9, 100), (17, 16)])
def test_small_images_give_sound_results(shape, model):
    clean = grey(*shape)
    observed = noisy(clean, model)
    assert gain_db(lr.denoise(observed, model).image, observed, clean) > 5


@pytest.mark.parametrize("shape", [(1, 200), (5, 5)])
def test_images_too_small_for_a_patch_are_told_the_least_size(shape):
    with pytest.raises(ValueError, match="at least 8 x 8"):
        lr.denoise(noisy(np.ones(shape), GAUSSIAN))


@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
@pytest.mark.parametrize(
    "clean",
    [
        np.zeros((20, 20)),
        np.full((5, 20, 20), 7.5),
        ndimage.gaussian_filter(grey(), 2),
        np.kron(np.eye(4), np.ones((12, 12))),
        cube(),
    ],
    ids=["zero", "constant", "smooth", "blocks", "cube"],
)
def test_noise_free_data_comes_back(clean):
    assert rms(lr.denoise(clean).image - clean) <= 0.005 * clean.std()


@pytest.mark.parametrize(
    ("image", "noise", "error", "message"),
    [
        (np.zeros((0, 9)), "auto", ValueError, "empty.*Check how"),
        (np.ones((9, 9), bool), "auto", TypeError, "boolean.*mask"),
        (np.full((9, 9), "a"), "auto", TypeError, "must hold numbers"),
        ("scene.hdr", "auto", TypeError, "napari_lowrank.read"),
        (np.arange(99.0), "auto", ValueError, "at least two axes"),
        (np.full((20, 20), np.nan), "auto", ValueError, "(?i)valid|finite|missing"),
        (grey() - 0.5, lr.Poisson(1), ValueError, "negative.*offset"),
        (10 * np.log10(grey()), lr.Gamma(1), ValueError, 'scale="db"'),
        (grey() + 1j, "poisson", ValueError, "complex.*speckle"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_data_names_the_cause_and_the_fix(image, noise, error, message):
    with pytest.raises(error, match=message):
        lr.denoise(image, noise)


@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
@pytest.mark.parametrize("seed", range(80))
def test_any_input_gives_finite_values_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape = [pick(1, 3, 8, 9, 16, 23, 37) for _ in range(2)]
    shape = [*pick([], [], [2]), *pick([], [pick(1, 2, 5, 20)]), *shape]
    clean = pick(0.05, 3, 60) * (rng.random(shape[-2:]) ** pick(0, 1, 8) + np.zeros(shape))
    model = pick(lr.Gaussian(0.5), lr.Gamma(1), lr.Poisson(1))
    dtype = np.dtype(pick("f4", "f8", ">f4", "i4", "u2"))
    values = noisy(clean, model, seed)
    values = (values * pick(1e-15, 1, 1e12) if dtype.kind == "f" else abs(values)).astype(dtype)
    order = rng.permutation(len(shape)) if pick(0, 1) else np.arange(len(shape))
    values = values.transpose(order)
    valid = rng.random(values.shape) >= pick(0, 0, 0.1, 0.9)
    options = {
        "noise": pick("auto", model.family, replace(model)),
        "band_axis": pick("auto", "auto", None, 0),
        "unfolding": pick("auto", "auto", "auto", "bands", "patches"),
        "effort": pick("fast", "balanced"),
    }
    before = values.copy()
    try:
        outcome = lr.denoise(values, mask=valid, **options).image
    except ValueError as error:
        outcome = str(error)
    np.testing.assert_array_equal(values, before)
    if isinstance(outcome, str):
        assert ". " in outcome, "the cause and the fix each get a sentence"
    else:
        assert outcome.shape == values.shape
        assert np.isfinite(outcome).all()
        np.testing.assert_array_equal(outcome[~valid], values[~valid].astype(outcome.dtype))


def test_a_matrix_too_large_to_decompose_is_refused_before_memory_is_taken():
    with pytest.raises(ValueError, match="at most 16,384"):
        lr.denoise(np.broadcast_to(np.float32(1), (50_000, 200, 200)), band_axis=0)
