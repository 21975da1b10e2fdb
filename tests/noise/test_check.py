import numpy as np
import pytest
from scipy import ndimage

import napari_lowrank as lr
from napari_lowrank.noise.check import check_fit, standardized_residual

pytestmark = pytest.mark.filterwarnings("error::napari_lowrank.DenoiseWarning")


def check(noisy, denoised, noise):
    noisy, denoised = (np.array(a, np.float32, ndmin=4) for a in (noisy, denoised))
    noisy.flags.writeable = denoised.flags.writeable = False
    return check_fit(noisy, denoised, noise)


def draw(family, scene, rng):
    """Return noisy data, the truth, and the model whose variance is `factor` times the real one."""
    if family == "gaussian":
        return rng.normal(scene, 0.1), scene, lambda factor=1: lr.Gaussian(0.1 * factor**0.5)
    if family == "gamma":
        noisy = scene * rng.gamma(4, 1 / 4, scene.shape)
        return noisy, scene, lambda factor=1: lr.Gamma(4 / factor, correlation=(0, 0))
    noisy = 2.0 * rng.poisson(30 * scene) + 100
    return noisy, 60 * scene + 100, lambda factor=1: lr.Poisson(2 * factor, 100)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
class TestEveryFamily:
    def test_the_truth_fits_its_model(self, family, scene, rng):
        noisy, truth, model = draw(family, scene, rng)
        found = check(noisy, truth, model())
        assert found.ok
        assert found.variance_ratio == pytest.approx(1, abs=0.03)
        assert found.correlation == pytest.approx((0, 0), abs=0.02)
        np.testing.assert_allclose(found.measured_variance, found.model_variance, rtol=0.2)
        np.testing.assert_allclose(found.band_sigma, found.model_band_sigma, rtol=0.25)
        assert found.band_sigma.shape == (len(scene),)
        assert (np.diff(found.levels) > 0).all()
        assert found.histogram @ np.diff(found.histogram_edges) == pytest.approx(1, abs=0.01)

    @pytest.mark.parametrize(
        ("factor", "advice"), [(0.25, "larger|fewer"), (1, None), (4, "smaller|more looks")]
    )
    def test_a_real_run_warns_only_if_the_level_is_wrong(self, family, factor, advice, scene, rng):
        noisy, _, model = draw(family, scene[:, :96, :96], rng)
        options = {"band_axis": 0, "unfolding": "bands" if len(scene) > 1 else "patches"}
        if advice is None:
            assert lr.denoise(noisy, model(), **options).check.ok
        else:
            with pytest.warns(lr.DenoiseWarning, match=advice):
                assert not lr.denoise(noisy, model(factor), **options).check.ok

    def test_invalid_values_and_dead_bands_are_left_out(self, family, cube, rng):
        noisy, truth, model = draw(family, cube, rng)
        noisy[3] = noisy[:, :20] = np.nan
        found = check(noisy, truth, model())
        assert found.ok
        assert found.variance_ratio == pytest.approx(1, abs=0.03)
        assert np.flatnonzero(np.isnan(found.band_sigma)).tolist() == [3]

    def test_standardized_residual_is_even_noise(self, family, cube, rng):
        noisy, truth, model = draw(family, cube, rng)
        residual = standardized_residual(noisy, truth, model())
        expected = (1, 0.5) if family == "gamma" else (0, 1)
        for part in (cube < np.median(cube), cube >= np.median(cube)):
            assert (residual[part].mean(), residual[part].std()) == pytest.approx(
                expected, abs=0.02
            )


@pytest.mark.parametrize(("family", "claimed"), [("gamma", "gaussian"), ("gaussian", "poisson")])
def test_the_wrong_family_is_named(family, claimed, grey, rng):
    noisy, truth, _ = draw(family, grey, rng)
    model = {"gaussian": lr.Gaussian(0.2), "poisson": lr.Poisson(0.02, 0, 0.01)}[claimed]
    found = check(noisy, truth, model)
    assert not found.ok
    assert "another noise model" in found.verdict


def test_speckle_correlation_is_a_misfit_only_if_unexpected(grey, correlated_speckle):
    noisy = grey * correlated_speckle(grey.shape, 1, (0.3, 0.4))
    expected = check(noisy, grey, lr.Gamma(1, correlation=(0.3, 0.4)))
    assert expected.ok
    assert expected.correlation == pytest.approx((0.3, 0.4), abs=0.03)
    assert "correlated" in check(noisy, grey, lr.Gamma(1, correlation=(0, 0))).verdict


def test_correlated_speckle_denoised_as_white_warns(correlated_speckle):
    noisy = correlated_speckle((128, 128), 1, (0.35, 0.35))
    with pytest.warns(lr.DenoiseWarning, match="correlation out of the model"):
        lr.denoise(noisy, lr.Gamma(1, correlation=(0, 0)))


@pytest.mark.parametrize("sigma", [0.02, 0.3])
def test_a_result_that_keeps_most_of_the_noise_fails(sigma, grey, rng):
    noisy = rng.normal(grey, sigma)
    found = check(noisy, (noisy + grey) / 2, lr.Gaussian(sigma))
    assert not found.ok
    assert "only 25% of" in found.verdict.lower()


def test_noise_left_in_detail_alone_is_no_fault(grey, rng):
    noisy = rng.normal(grey, 0.02)
    detail = ndimage.uniform_filter(ndimage.gaussian_gradient_magnitude(grey, 1), 8)
    found = check(
        noisy, np.where(detail > np.quantile(detail, 0.35), noisy - 1e-4, grey), lr.Gaussian(0.02)
    )
    assert found.ok
    assert "only 3" in found.verdict


def test_a_far_too_large_sigma_is_named_though_the_removed_scene_is_correlated(cube, rng):
    with pytest.warns(lr.DenoiseWarning, match="smaller sigma"):
        lr.denoise(rng.normal(cube, 0.02), lr.Gaussian(0.6), unfolding="bands")


def test_removed_detail_is_noticed(grey, rng):
    blank = np.full_like(grey, grey.mean())
    found = check(rng.normal(grey, 0.1), blank, lr.Gaussian(0.1))
    assert not found.ok
    assert "more than noise" in found.verdict


def test_sparse_counts_raise_no_alarm(scene, rng):
    rate = 0.03 * scene**3 / np.mean(scene**3)
    found = check(rng.poisson(rate), rate, lr.Poisson(1))
    assert found.ok
    assert found.variance_ratio == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("change", [0, 1e-7])
def test_noise_free_data_raises_no_alarm(change, cube):
    assert check(cube, cube + change, lr.Gaussian(1e-6)).ok


@pytest.mark.parametrize("value", [1.0, np.nan])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 300), (300, 1, 1), (3, 20, 20)])
def test_degenerate_samples_give_finite_statistics(shape, value, rng):
    found = check(rng.normal(value, 1, shape), np.ones(shape), lr.Gaussian(1))
    assert found.ok
    assert np.isfinite([found.variance_ratio, *found.correlation, *found.histogram]).all()


@pytest.mark.parametrize(
    ("noise", "noisy", "denoised", "expected"),
    [
        (lr.Gaussian([1, 2]), [[3, np.nan], [3, np.inf]], [[1, 1], [1, 1]], [[2, 0], [1, 0]]),
        (lr.Gamma(1, "amplitude"), [[4, 0, np.nan]], [[2, 0, 1]], [[4, 1, 1]]),
        (lr.Gamma(1, "db"), [[0.0]], [[-10.0]], [[10]]),
        (lr.Poisson(2, 100), [[112, 100, 102]], [[108, 100, 100]], [[1, 0, 0]]),
    ],
)
def test_standardized_residual_by_hand(noise, noisy, denoised, expected):
    found = standardized_residual(np.array(noisy), np.array(denoised), noise)
    np.testing.assert_allclose(found, expected)


def test_a_poor_fit_names_the_option_to_change(grey, rng):
    found = check(rng.normal(grey, 0.1), grey, lr.Gaussian(0.02))
    assert found.verdict.options == {"sigma": ..., "noise": "auto"}


@pytest.mark.parametrize("even", [True, False])
def test_many_bands_tell_textured_land_beside_calm_water_from_another_law(even, rng):
    land = np.arange(96) > 48
    maps = 1 + land * rng.uniform(3, 4, (3, 96, 96))
    truth = np.tensordot(rng.uniform(0.2, 1, (64, 3)), maps, 1)
    noise = 0.05 * rng.standard_normal(truth.shape) * (1 if even else np.sqrt(truth / truth.mean()))
    found = check(truth + noise, truth, lr.Gaussian(0.05))
    assert found.ok if even else "another noise model" in found.verdict


def test_speckle_beside_bright_targets_is_not_called_little_noise(rng):
    truth = np.where(np.arange(128) > 110, 1000.0, np.ones((3, 128, 128)))
    noisy = truth * rng.gamma(3, 1 / 3, truth.shape)
    found = check(noisy, truth + 0.2 * (noisy - truth), lr.Gamma(3, correlation=(0, 0)))
    assert found.ok
    assert "little noise" not in found.verdict


def test_the_fine_texture_of_a_town_is_no_other_law_than_speckle(rng):
    town = 20 * rng.gamma(5.5, 1 / 5.5, (192, 192))
    truth = np.where(np.arange(192) > 96, town, 1)
    noisy = truth * rng.gamma(3, 1 / 3, truth.shape)
    assert check(noisy, truth, lr.Gamma(3, correlation=(0, 0))).ok


@pytest.mark.parametrize(("sigma", "passes"), [(0, True), (2, False)])
def test_too_small_a_sigma_is_no_fault_if_only_rounding_remains(sigma, passes, rng):
    smooth = 50 * np.add.outer(np.sin(0.3 * np.arange(160)), np.sin(0.37 * np.arange(160)))
    whole = np.rint(rng.normal(smooth, sigma))
    found = check(whole, whole - rng.normal(0, 0.07, whole.shape), lr.Gaussian(0.12))
    assert (found.ok, "little noise" in found.verdict) == (passes, passes)
