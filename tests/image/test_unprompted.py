"""The default, with nothing given: on raw samples, and on the traits that real files have."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from image.scenes import correlated_field, cube, gain_db, grey, rms
from scipy import ndimage

import napari_lowrank as lr

pytestmark = pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")

HELD_OUT = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "held_out.py"))
# The least gain in dB. The slices of the last really differ, and hold little noise.
RAW = {
    "indian_pines": (np.s_[20:120, :48, :48], "gaussian", 0.6),
    "hazelnut": (np.s_[:64, 60:108, 60:108], "poisson", 0.4),
    "nuclei": (np.s_[:16, :48, :48], "poisson", -0.3),
}


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def fast(*arguments, **options):
    return lr.denoise(*arguments, effort="fast", **options)


def lost_db(observed, truth, told):
    """The dB by which the automatic run trails one that is told the noise."""
    return gain_db(fast(observed, told).image, fast(observed).image, truth)


def photomultiplier(rng, rate, height):
    return rng.gamma(np.maximum(4 * rng.poisson(rate), 1e-9), height / 4)


def speckle(rng, shape, looks):
    field = ndimage.gaussian_filter(rng.standard_normal((2 * looks, *shape)), (0, 0.6, 0.6))
    return np.mean(field**2, axis=0) / field.var()


@pytest.mark.parametrize("name", RAW)
def test_raw_samples_predict_hidden_layers_and_do_not_come_back_raw(name):
    window, family, least = RAW[name]
    layers = HELD_OUT["sample"](name)[window]
    assert HELD_OUT["held_out_gain"](layers, lambda shown: fast(shown).image) > least
    result, flipped = fast(layers), fast(layers[:, :0:-1, :0:-1])
    assert np.mean((result.image == layers) & (layers > 0)) < 0.03
    assert result.image.mean() == pytest.approx(layers.mean(), rel=0.01)
    assert result.noise.family == flipped.noise.family == family
    assert result.axes == flipped.axes


@pytest.mark.parametrize("seed", range(12))
def test_the_automatic_run_is_within_half_a_db_of_the_informed_one(seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(48, 72, 2)
    clean = cube(rng.integers(12, 40), height, width) if seed % 2 else grey(2 * height, 2 * width)
    unit, offset = 10 ** rng.uniform(-3, 3), rng.uniform(0, 200)
    if seed % 3 == 0:
        sigma, blur = rng.uniform(0.04, 0.15), rng.choice([0, rng.uniform(0.4, 0.7)])
        noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape), blur, axes=(-2, -1))
        shared = float(np.mean(noise[..., 1:] * noise[..., :-1]) / noise.var()) if blur else 0.0
        truth, told = unit * (clean - offset), lr.Gaussian(unit * sigma, correlation=(shared,) * 2)
        observed = truth + unit * sigma * noise / noise.std()
    elif seed % 3 == 1:
        photons, read = 10 ** rng.uniform(0.5, 2) * clean, rng.uniform(0.2, 2)
        truth, told = unit * (photons + offset), lr.Poisson(unit, unit * offset, unit * read)
        observed = unit * rng.normal(rng.poisson(photons) + offset, read)
    else:
        truth, told = unit * clean**2, lr.Gamma(rng.uniform(1, 10))
        observed = truth * rng.gamma(told.looks, 1 / told.looks, truth.shape)
    assert lost_db(observed, truth, told) < 0.5


def test_a_movie_whose_frames_were_shifted_keeps_its_gain(rng):
    rate = 20 * grey(32, 32) * (1 + 0.1 * rng.random((60, 1, 1)))
    shifts = rng.uniform(-0.5, 0.5, (60, 2))
    frames = zip(1.0 * rng.poisson(rate), shifts, strict=True)
    noise = lr.estimate_noise([ndimage.shift(f, s, order=1, mode="reflect") for f, s in frames])
    # Linear interpolation leaves 2/3 of the variance for each axis, and a correlation of 1/4.
    assert np.mean(noise.gain) == pytest.approx(4 / 9, rel=0.3)
    assert noise.correlation == pytest.approx((0.25, 0.25), abs=0.08)


def test_things_that_move_are_not_taken_for_blurred_noise(rng):
    frames = np.array([grey(64, 128)[:, 3 * t : 3 * t + 64] for t in range(20)])
    noise = lr.estimate_noise(rng.normal(frames, 0.03), "gaussian", axes="tyx")
    assert noise.sigma == pytest.approx(0.03, rel=0.2)
    assert noise.correlation is None
    assert noise.pixel_scale is None


def test_whole_counts_at_two_levels_have_a_gain_of_one(rng):
    y, x = np.indices((36, 44))
    spot = np.hypot(y - 15, x - 5 * np.arange(9)[:, None, None]) < 6
    assert lr.estimate_noise(rng.poisson(3 + 40 * spot)) == lr.Poisson(1)


@pytest.mark.parametrize(("offset", "rate"), [(8, 2), (-40, 0.5), (2000, 150)])
def test_a_photomultiplier_is_no_radar(offset, rate, rng):
    values = rng.normal(photomultiplier(rng, rate * (0.6 + grey(96, 96)), 9) + offset, 2)
    assert lr.estimate_noise(values.round()).family != "gamma"


def test_blurred_noise_at_the_levels_of_radar_is_gaussian(rng):
    noise = ndimage.gaussian_filter(rng.standard_normal((128, 128)), 0.8)
    assert (
        lr.estimate_noise(10 * grey(128, 128) - 28 + 2 * noise / noise.std()).family == "gaussian"
    )


def test_the_zeros_of_a_dim_image_are_no_border(rng):
    rate = 0.03 + 5 * (grey(96, 96) > 0.6)
    observed = photomultiplier(rng, rate, 5).round()
    dark = ndimage.binary_erosion(rate < 1, iterations=4)
    assert np.mean(fast(observed, lr.Poisson(6, 0, 0.3)).image[dark] == observed[dark]) < 0.05


def test_a_stack_that_is_mostly_one_whole_number(rng):
    z, y, x = np.indices((20, 40, 40))
    rate = 500 * np.exp(-((z - 12) ** 2 + (y - 20) ** 2 + (x - 20) ** 2) / 18) + 0.1 * z
    observed = np.round(1 + 0.2 * rng.poisson(rate)).astype(np.uint8)
    result = fast(observed)
    assert result.check.ok
    assert gain_db(result.image, observed, 1 + 0.2 * rate) > 0


def test_an_empty_channel_passes_through(rng):
    clean = cube(3, 48, 48)
    observed = rng.normal(clean, 0.1)
    observed[0] = np.nan
    image = fast(observed, axes="cyx").image
    assert np.isnan(image[0]).all()
    assert gain_db(image[1:], observed[1:], clean[1:]) > 5


def test_a_clean_picture_is_told_that_it_had_little_noise():
    check = fast(np.round(255 * ndimage.gaussian_filter(grey(128, 128), 1))).check
    assert check.ok
    assert "little noise" in check.verdict


def test_a_floor_is_found_in_db(rng):
    truth = np.where(
        np.arange(160) < 64, 0.001, np.kron(rng.uniform(0.01, 0.04, (4, 4)), np.ones((40, 40)))
    )
    intensity = (truth + 0.004) * speckle(rng, truth.shape, 5) - 0.004
    result = fast(10 * np.log10(np.maximum(intensity, 1e-6)))
    assert (result.noise.scale, result.noise.floor) == ("db", pytest.approx(0.004, rel=0.25))
    assert result.image[:, :48].std() < 1.5


def test_speckle_on_a_grid_four_times_too_fine(rng):
    coarse = np.kron(rng.uniform(0.02, 0.2, (3, 3)), np.ones((18, 18)))
    truth, observed = (
        ndimage.zoom(a, 4, order=1) for a in (coarse, coarse * speckle(rng, coarse.shape, 3))
    )
    result = fast(observed)
    assert min(result.noise.correlation) > 0.88
    blurs = (ndimage.gaussian_filter(observed, width) for width in (4, 7, 11))
    assert rms(np.log(result.image / truth)) < min(rms(np.log(blur / truth)) for blur in blurs)


def test_a_flat_area_at_one_look_becomes_smooth():
    image = lr.denoise(correlated_field((128, 128))).image
    assert image.mean() ** 2 / image.var() > 250


def test_radar_dates_whose_speckle_partly_repeats_are_speckle(rng):
    looks = rng.gamma(1, 1 / 8, (70, 64, 64))
    starts = np.cumsum(rng.integers(1, 5, 16))
    dates = np.array([looks[start : start + 8].sum(axis=0) for start in starts])
    assert lr.estimate_noise(0.1 * grey() * dates).family == "gamma"
