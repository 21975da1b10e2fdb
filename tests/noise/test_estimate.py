import warnings

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_lowrank import DenoiseWarning, Gamma, Gaussian, Poisson, denoise, estimate_noise
from napari_lowrank.noise.estimate import fit_noise

pytestmark = pytest.mark.filterwarnings("error::napari_lowrank.DenoiseWarning")


def fit(image, noise="auto", dtype=np.float32):
    sample = np.array(image, dtype, ndmin=4)
    sample.flags.writeable = False
    model = fit_noise(sample, noise)
    assert model._complete
    return model


def speckled(scene, looks, rng):
    return scene**2 * rng.gamma(looks, 1 / looks, scene.shape)


def filmed(scene, rng):
    return 2 * rng.poisson(30 * scene) + rng.normal(100, 3, scene.shape)


def filmed_at_low_contrast(rng):
    rate = np.linspace(95, 105, 64) * np.ones((64, 1))
    return rate, 2 * rng.poisson(rate) + rng.normal(100, 3, rate.shape)


# For each family: how to draw it, the field that holds its level, the truth and the tolerance.
NOISES = {
    "gaussian": (lambda scene, rng: rng.normal(scene, 0.05), "sigma", 0.05, 0.1),
    "gamma": (lambda scene, rng: speckled(scene, 4, rng), "looks", 4, 0.15),
    "poisson": (filmed, "gain", 2, 0.1),
}


def assert_level(model, family, factor=1.0):
    _, name, truth, tolerance = NOISES[family]
    assert model.family == family
    np.testing.assert_allclose(getattr(model, name), truth * factor, rtol=tolerance)


@pytest.mark.parametrize("family", NOISES)
class TestEveryFamily:
    def test_is_found_and_naming_it_gives_the_same(self, family, scene, rng):
        noisy = NOISES[family][0](scene, rng)
        model = fit(noisy)
        assert_level(model, family)
        assert fit(noisy, family) == model

    @pytest.mark.parametrize("factor", [1e-9, 1e9])
    def test_units_do_not_matter(self, family, factor, scene, rng):
        noisy = NOISES[family][0](scene, rng)
        name = NOISES[family][1]
        expected = getattr(fit(noisy), name) * (1 if family == "gamma" else factor)
        np.testing.assert_allclose(getattr(fit(noisy * factor), name), expected, rtol=1e-3)

    def test_zero_border(self, family, scene, rng):
        y, x = np.indices(scene.shape[1:])
        assert_level(fit(NOISES[family][0](scene, rng) * (x + y / 2 > len(x) / 2)), family)

    def test_scattered_invalid_values(self, family, scene, rng):
        noisy = NOISES[family][0](scene, rng)
        noisy[rng.random(noisy.shape) < 0.02] = np.nan
        assert_level(fit(noisy), family)

    def test_saturation(self, family, scene, rng):
        noisy = NOISES[family][0](scene, rng)
        assert_level(fit(np.minimum(noisy, np.quantile(noisy, 0.93))), family)

    def test_bright_points(self, family, scene, rng):
        noisy = NOISES[family][0](scene, rng)
        noisy[rng.random(noisy.shape) < 0.002] = 30 * noisy.max()
        assert_level(fit(noisy), family)

    def test_blocks_of_a_larger_scene(self, family, grey, rng):
        blocks = grey.reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 1, 64, 64)
        assert_level(fit(NOISES[family][0](blocks, rng)), family)


class TestGaussian:
    def test_one_image_gives_one_number(self, grey, rng):
        assert isinstance(fit(rng.normal(grey, 0.1)).sigma, float)

    @pytest.mark.parametrize("exponent", [2.5, 3, 4])
    def test_texture_that_leaves_no_block_flat(self, exponent, rng):
        # A periodic random field whose power, at half the highest frequency, is twice the noise's.
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)) / 0.354
        amplitude = np.sqrt(2 * np.maximum(frequency, 0.05) ** -exponent)
        scene = np.fft.ifft2(np.fft.fft2(rng.standard_normal((256, 256))) * amplitude).real
        assert fit(rng.normal(scene, 1)).sigma == pytest.approx(1, rel=0.1)

    @pytest.mark.parametrize("texture", [data.grass, data.gravel])
    @pytest.mark.parametrize("sigma", [0.02, 0.05])
    def test_texture_in_the_bright_parts_only_is_not_photon_noise(self, texture, sigma, rng):
        water = np.linspace(0.1, 0.2, 256) * np.ones((128, 1))
        scene = np.vstack([water, 0.2 + texture()[:128, :256] / 255])
        assert_level(fit(rng.normal(scene, sigma)), "gaussian", sigma / 0.05)

    def test_slightly_smoothed_noise_is_not_taken_for_texture(self, grey, rng):
        noise = ndimage.gaussian_filter(rng.standard_normal(grey.shape), (0, 0.5, 0.5))
        assert fit(grey + 0.06 * noise / noise.std()).sigma == pytest.approx(0.06, rel=0.08)

    def test_a_grating_is_neither_noise_nor_a_reason_to_find_less(self, grey, rng):
        y, x = np.indices(grey.shape[1:])
        assert_level(fit(rng.normal(grey + 0.2 * np.sin(1.3 * x + 0.7 * y), 0.05)), "gaussian")

    def test_a_large_offset_changes_nothing(self, scene, rng):
        noisy = rng.normal(scene, 0.05)
        shifted = fit(noisy + 1e6, dtype=np.float64)
        np.testing.assert_allclose(shifted.sigma, fit(noisy).sigma, rtol=1e-3)

    def test_equal_bands_share_one_sigma(self, cube, rng):
        sigma = fit(rng.normal(cube, 0.002)).sigma
        assert sigma.shape == (len(cube),)
        assert np.ptp(sigma) == 0
        assert sigma[0] == pytest.approx(0.002, rel=0.02)

    def test_each_band_even_the_cleanest(self, cube, rng):
        sigma = rng.permutation(np.geomspace(0.005, 0.1, len(cube)))
        np.testing.assert_allclose(fit(rng.normal(cube, sigma[:, None, None])).sigma, sigma, 0.1)

    def test_sigma_that_follows_each_bands_level_is_not_speckle(self, cube, rng):
        sigma = 0.1 * cube.mean(axis=(1, 2))
        np.testing.assert_allclose(fit(rng.normal(cube, sigma[:, None, None])).sigma, sigma, 0.1)

    @pytest.mark.parametrize("bands", [2, 3])
    def test_few_bands(self, bands, rng):
        scene = np.moveaxis(data.astronaut()[:256, :256, :bands], -1, 0)
        sigma = np.array([10, 25, 15])[:bands]
        np.testing.assert_allclose(fit(rng.normal(scene, sigma[:, None, None])).sigma, sigma, 0.1)

    @pytest.mark.parametrize("bands", [4, 10])
    def test_few_bands_of_a_scene_with_more_materials(self, bands, rng):
        # Each region has its own spectrum, and no block is free of texture.
        spectra = rng.uniform(0.3, 1, (bands, 4, 4)).repeat(32, axis=1).repeat(32, axis=2)
        scene = spectra * data.grass()[:128, :128] / 255
        sigma = rng.permutation(np.geomspace(0.01, 0.02, bands))
        np.testing.assert_allclose(fit(rng.normal(scene, sigma[:, None, None])).sigma, sigma, 0.1)

    @pytest.mark.parametrize("bands", [6, 40])
    def test_a_scene_as_fine_grained_as_noise(self, bands, rng):
        scene = np.tensordot(rng.random((bands, 2)), rng.random((2, 48, 48)), 1)
        assert_level(fit(rng.normal(scene, 0.05)), "gaussian")

    def test_fewer_pixels_than_bands(self, cube, rng):
        assert_level(fit(rng.normal(np.repeat(cube[:, :6, :6], 6, axis=0), 0.05)), "gaussian")

    def test_unrelated_frames_are_not_taken_for_noise(self, rng):
        frames = data.camera()[:384].reshape(3, 128, 4, 128).swapaxes(1, 2).reshape(12, 128, 128)
        np.testing.assert_allclose(fit(rng.normal(frames, 25)).sigma, 25, rtol=0.1)

    def test_a_feature_in_one_band_is_not_taken_for_noise(self, cube, grey, rng):
        scene = cube.copy()
        scene[20] += grey[0, :64, :64]
        assert fit(rng.normal(scene, 0.05)).sigma[20] == pytest.approx(0.05, rel=0.15)

    def test_dead_and_copied_bands_do_not_spoil_the_rest(self, cube, rng):
        noisy = rng.normal(cube, 0.05)
        noisy[3], noisy[4], noisy[5] = 0, 7, np.nan
        noisy[10] = noisy[11]
        noisy[20] = (noisy[19] + noisy[21]) / 2
        sigma = fit(noisy).sigma
        np.testing.assert_allclose(np.delete(sigma, 20), 0.05, rtol=0.1)
        assert 0.03 < sigma[20] < 0.055

    @pytest.mark.parametrize("copies", [3, 12])
    def test_copies_of_one_noisy_image(self, copies, grey, rng):
        assert_level(fit(np.repeat(rng.normal(grey, 0.05), copies, axis=0)), "gaussian")

    def test_clipped_to_eight_bits(self, grey, rng):
        noisy = np.clip(np.rint(rng.normal(255 * grey, 30)), 0, 255)
        assert fit(noisy).sigma == pytest.approx(30, rel=0.1)

    @pytest.mark.parametrize("shape", [(1, 1000), (1000, 1), (24, 24), (3, 300)])
    def test_small_and_thin_images(self, shape, rng):
        scene = np.linspace(-1, 1, np.prod(shape)).reshape(shape)
        assert fit(rng.normal(scene, 0.1)).sigma == pytest.approx(0.1, rel=0.15)


class TestSpeckle:
    @pytest.mark.parametrize("looks", [0.7, 1, 12])
    def test_white(self, looks, scene, rng):
        model = fit(speckled(scene, looks, rng))
        assert model.looks == pytest.approx(looks, rel=0.15)
        assert (model.scale, model.correlation) == ("intensity", (0, 0))

    @pytest.mark.parametrize("looks", [1, 5])
    @pytest.mark.parametrize("correlation", [(0.3, 0.42), (0.0, 0.25)])
    def test_correlated(self, looks, correlation, scene, correlated_speckle):
        noisy = scene**2 * correlated_speckle(scene.shape, looks, correlation)
        for given in ("auto", Gamma(looks), Gamma(correlation=correlation)):
            model = fit(noisy, given)
            assert model.scale == "intensity"
            assert model.looks == pytest.approx(looks, rel=0.15)
            assert model.correlation == pytest.approx(correlation, abs=0.07)

    def test_texture_is_not_taken_for_correlation(self, rng):
        scene = 0.05 + data.gravel()[:256, :256] / 255
        assert fit(speckled(scene, 4, rng), Gamma(4)).correlation == (0, 0)

    @pytest.mark.parametrize("given", ["auto", "gamma"])
    @pytest.mark.parametrize("looks", [1, 4])
    @pytest.mark.parametrize(("scale", "unit"), [("amplitude", 1), ("db", 1), ("db", 1e8)])
    def test_scale_is_detected(self, given, looks, scale, unit, scene, rng):
        model = fit(Gamma(scale=scale)._from_working(unit * speckled(scene, looks, rng)), given)
        assert model.scale == scale
        assert model.looks == pytest.approx(looks, rel=0.15)

    @pytest.mark.parametrize("scale", ["intensity", "amplitude", "db"])
    def test_scale_is_detected_in_small_images(self, scale, grey, rng):
        scenes = grey.reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 64, 64)
        noisy = Gamma(scale=scale)._from_working(speckled(scenes, 1, rng))
        assert sum(fit(image, "gamma").scale == scale for image in noisy) >= 14

    def test_db_under_texture_that_the_bands_share(self, rng):
        scene = rng.normal(0, 3, (64, 64)) + rng.normal(-15, 2, (24, 1, 1))
        model = fit(scene + 10 * np.log10(rng.gamma(4, 1 / 4, scene.shape)))
        assert (model.scale, model.looks) == ("db", pytest.approx(4, rel=0.15))

    def test_correlation_is_found_in_small_images(self, grey, correlated_speckle):
        scenes = grey.reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 64, 64)
        noisy = scenes * correlated_speckle(scenes.shape, 1, (0.3, 0.3))
        assert sum(any(fit(image, Gamma()).correlation) for image in noisy) >= 14

    def test_given_fields_are_kept(self, grey, rng):
        model = fit(np.sqrt(speckled(grey, 4, rng)), Gamma(2.5, "intensity"))
        assert model == Gamma(2.5, correlation=(0, 0))

    def test_scattered_zeros_and_slightly_negative_values_are_ordinary(self, grey, rng):
        noisy = speckled(grey, 4, rng)
        noisy[rng.random(noisy.shape) < 0.03] = 0
        noisy[rng.random(noisy.shape) < 0.01] = -1e-3
        assert_level(fit(noisy), "gamma")

    def test_speckle_that_repeats_between_dates_still_counts(self, grey, rng):
        fresh = rng.gamma(1, 1 / 6, (51, 96, 96))
        dates = np.array([fresh[i : i + 6].sum(axis=0) for i in range(0, 48, 3)])
        assert fit(grey[:, :96, :96] * dates).looks == pytest.approx(6, rel=0.15)

    def test_a_scene_as_fine_grained_as_speckle(self, rng):
        scene = np.tensordot(rng.random((40, 3)), rng.random((3, 48, 48)), 1)
        model = fit(scene * rng.gamma(30, 1 / 30, scene.shape))
        assert (model.looks, model.scale) == (pytest.approx(30, rel=0.15), "intensity")


class TestCounts:
    @pytest.mark.parametrize("mean", [0.03, 1, 100])
    def test_raw_counts_are_exact(self, mean, scene, rng):
        assert fit(rng.poisson(mean * scene / scene.mean())) == Poisson(gain=1)

    @pytest.mark.parametrize(("gain", "offset"), [(3.7, 0), (4, 100), (1 / 255, 0)])
    def test_scaled_counts(self, gain, offset, scene, rng):
        model = fit(gain * rng.poisson(5 * scene) + offset)
        assert (model.gain, model.offset, model.read_noise) == pytest.approx((gain, offset, 0))

    def test_whole_numbers_with_gain_are_not_raw_photons(self, scene, rng):
        noisy = np.rint(3.7 * rng.poisson(200 * scene) + rng.normal(0, 1, scene.shape))
        assert fit(noisy).gain == pytest.approx(3.7, rel=0.1)

    @pytest.mark.parametrize("smear", [0.06, 0.15])
    def test_a_photomultiplier_that_smears_along_its_scan(self, smear, grey, rng):
        rate = 30 * grey.repeat(2, axis=1).repeat(2, axis=2)
        charge = rng.gamma(2 * rng.poisson(rate), 0.5)
        noisy, truth = (v + smear * np.roll(v, 1, axis=2) for v in (charge, rate))
        model = fit(noisy)
        predicted = model.gain**2 * model._variance(model._to_working(truth))
        assert predicted.mean() == pytest.approx(np.var(noisy - truth), rel=0.05)

    @pytest.mark.parametrize("offset", [0, 100])
    def test_gain_in_a_textured_scene_of_low_contrast(self, offset, rng):
        gains = []
        for _ in range(5):
            texture = ndimage.gaussian_filter(rng.standard_normal((256, 256)), 2)
            rate = 100 * np.exp(0.2 * texture / texture.std())
            gains.append(fit(2 * rng.poisson(rate) + rng.normal(offset, 3, rate.shape)).gain)
        np.testing.assert_allclose(gains, 2, rtol=0.1)

    def test_offset_and_read_noise_from_a_dark_background(self, grey, rng):
        model = fit(filmed(np.maximum(grey - 0.3, 0), rng))
        assert model.offset == pytest.approx(100, abs=1)
        assert model.read_noise == pytest.approx(3, rel=0.15)

    @pytest.mark.parametrize(
        "given", [{"offset": 100}, {"read_noise": 3}, {"offset": 100, "read_noise": 3}]
    )
    def test_given_fields_are_kept(self, given, grey, rng):
        model = fit(filmed(grey, rng), Poisson(**given))
        assert {name: getattr(model, name) for name in given} == given
        assert_level(model, "poisson")
        assert model.offset == pytest.approx(100, abs=2)
        assert model.read_noise == pytest.approx(3, rel=0.25)

    def test_an_estimate_is_accepted_when_given_back(self, scene, rng):
        noisy = filmed(5 * scene, rng)
        model = fit(noisy)
        assert fit(noisy, model) is model


Y, X = np.indices((96, 96))
DISC = np.hypot(Y - 40, X - 50) < 25
CLEAN = {
    "constant": np.full((32, 32), 3.0),
    "ramp": X + 0.3 * Y,
    "disc": DISC,
    "disc on a ramp": DISC + X / 100,
    "chequers": (X // 8 + Y // 8) % 2,
    "phantom": data.shepp_logan_phantom(),
    **{
        f"low-rank, {bands} bands": np.tensordot(
            np.random.default_rng(0).random((bands, 3)),
            np.random.default_rng(1).random((3, size, size)),
            1,
        )
        for bands, size in ((6, 32), (40, 32), (200, 6))
    },
}


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("given", ["auto", "gamma", "poisson"])
def test_noise_free_data_gets_negligible_noise(name, given):
    clean = np.array(CLEAN[name], float, ndmin=3) * 1e-6
    model = fit(clean, given)
    level = model._to_working(clean)
    assert 0 < np.sqrt(model._variance(level).max()) < 1e-4 * level.max()


class TestWarnings:
    def test_no_model_fits(self, grey, rng):
        with pytest.warns(DenoiseWarning, match="No noise model fits"):
            fit(rng.normal(grey, 0.01 + 0.3 * abs(grey - 0.5)))

    def test_two_models_fit_equally(self, rng):
        # Halfway between a constant variance and one that follows the level, and little data.
        scene = np.linspace(1, 2, 32 * 32).reshape(32, 32)
        with pytest.warns(DenoiseWarning, match="about equally well"):
            fit(rng.normal(scene, 0.25 * scene**0.6))

    def test_a_gain_that_cannot_be_told_from_the_offset(self, rng):
        rate, noisy = filmed_at_low_contrast(rng)
        for given in ("poisson", Poisson(read_noise=3), Poisson(offset=190)):
            with pytest.warns(DenoiseWarning, match="gain may be off.*offset.*read noise"):
                estimate_noise(noisy, given)
        # The advice works, and neither whole counts nor denoising call for a warning.
        assert estimate_noise(noisy, Poisson(offset=100)).gain == pytest.approx(2, rel=0.1)
        advised = Poisson(offset=100, read_noise=3)
        assert estimate_noise(noisy, advised).gain == pytest.approx(2, rel=0.05)
        assert estimate_noise(rng.poisson(rate), "poisson") == Poisson(1)
        assert np.std(denoise(noisy, "poisson", effort="fast").image - 2 * rate) < 5

    def test_a_camera_that_passes_for_gaussian(self, rng):
        _, noisy = filmed_at_low_contrast(rng)
        with pytest.warns(DenoiseWarning, match=r"Gaussian.*Poisson.*equally well.*dark frame"):
            model = estimate_noise(noisy)
        assert model.sigma == pytest.approx(np.sqrt(4 * 100 + 9), rel=0.05)
        assert denoise(noisy, effort="fast").noise == model
        assert estimate_noise(noisy, "gaussian") == model

    @pytest.mark.parametrize("shift", [0, -0.5, 1e6])
    def test_gaussian_noise_that_no_camera_gives_is_not_doubted(self, shift, scene, rng):
        assert_level(estimate_noise(rng.normal(scene + shift, 0.05)), "gaussian")

    def test_db_that_has_lost_its_dark_tail(self, grey, rng):
        noisy = rng.normal(10 * np.log10(grey / 10), 1.6)
        with pytest.warns(DenoiseWarning, match=r'look like radar in dB.*noise="gamma"'):
            fit(noisy)
        assert fit(noisy, "gamma").scale == "db"

    def test_positive_db_given_as_intensity(self, grey, rng):
        with pytest.warns(DenoiseWarning, match='scale="db"'):
            fit(10 * np.log10(speckled(grey, 4, rng)) + 70, Gamma(4))


class TestErrors:
    def test_unknown_name(self, grey):
        with pytest.raises(ValueError, match=r"'rician'.*'gaussian'"):
            fit(grey, "rician")

    def test_not_a_model(self, grey):
        with pytest.raises(TypeError, match=r"Gaussian\(sigma"):
            fit(grey, 0.1)

    def test_sigmas_that_do_not_match_the_bands(self, cube):
        with pytest.raises(ValueError, match="3 values but the data has 48 bands"):
            fit(cube, Gaussian([1, 2, 3]))

    def test_negative_counts(self, grey, rng):
        noisy = rng.poisson(5 * grey) - 1
        with pytest.raises(ValueError, match=r"negative.*offset and read_noise"):
            fit(noisy, Poisson(gain=1))
        for explained in (Poisson(1, offset=-1), Poisson(1, read_noise=0.5)):
            assert fit(noisy, explained) is explained

    def test_counts_far_below_their_offset(self, grey, rng):
        with pytest.raises(ValueError, match="below the offset of 100"):
            fit(rng.poisson(5 * grey), Poisson(1, offset=100))

    def test_db_given_as_intensity(self, grey, rng):
        with pytest.raises(ValueError, match=r'look like dB.*scale="db"') as caught:
            fit(10 * np.log10(speckled(grey, 4, rng)), Gamma(4, correlation=(0, 0)))
        assert caught.value.args[0].options == {"scale": "db"}

    def test_intensity_given_as_db(self, grey, rng):
        with pytest.raises(ValueError, match='scale="intensity"'):
            fit(1e4 * speckled(grey, 4, rng), Gamma(4, "db"))

    @pytest.mark.parametrize("image", [np.arange(6.0).reshape(2, 3), np.full((32, 32), np.nan)])
    def test_too_little_data(self, image):
        with pytest.raises(ValueError, match="at least 16"):
            fit(image)


@pytest.mark.parametrize("seed", range(60))
def test_any_small_sample_gives_a_usable_model_or_names_the_cause(seed):
    warnings.simplefilter("ignore", DenoiseWarning)
    rng = np.random.default_rng(seed)
    shape = [
        rng.choice(n) for n in ([1, 1, 3], [1, 2, 3, 5, 9, 40], *[[1, 2, 3, 5, 9, 17, 40]] * 2)
    ]
    scene = rng.random(shape[2:]) * np.ones(shape) * rng.choice([0.02, 1, 50])
    draws = (rng.normal(scene, 0.1), speckled(scene, 1, rng), rng.poisson(scene), scene)
    sample = draws[rng.integers(4)] * 10.0 ** rng.choice([-9, 0, 0, 9])
    sample[rng.random(shape) < rng.choice([0, 0, 0.05, 0.6])] = np.nan
    sample[:, 0] *= rng.choice([1, 1, 0, np.nan])
    try:
        model = fit(sample, str(rng.choice(["auto", "auto", "gaussian", "gamma", "poisson"])))
    except ValueError as error:
        message = str(error)
    else:
        level = np.full((shape[1], 1), np.nanmax(np.abs(sample)) or 1.0)
        assert np.isfinite(model._variance(model._to_working(level))).all()
        return
    assert any(cause in message for cause in ("at least 16", "are negative", "are positive"))


def test_hot_pixels_in_most_blocks_do_not_raise_the_level():
    rng, scene = np.random.default_rng(1), data.camera()[:256, :256] / 255
    image = rng.normal(scene, 0.03) + 5 * (rng.random(scene.shape) < 0.02)
    with warnings.catch_warnings(action="ignore", category=DenoiseWarning):
        assert fit(image).sigma == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize("seed", range(8, 12))
def test_texture_in_every_block_does_not_lift_the_offset_above_the_data(seed):
    rng = np.random.default_rng(seed)
    bright = (np.arange(48) > 36) * rng.uniform(0, 3000, (3, 48, 48))
    maps = rng.normal(300, 16, (3, 48, 48)) + bright
    light = np.tensordot(rng.uniform(0.8, 1.2, (64, 3)), maps, 1)
    counts = rng.normal(0.2 * rng.poisson(light / 0.2) + 150, 0.1)
    assert np.max(estimate_noise(counts).offset) < counts.min()
