"""Noise that differs from pixel to pixel: given or found, on every route."""

import dask.array as da
import numpy as np
import pytest
from image.scenes import cube, gain_db, grey, rms

import napari_lowrank as lr
from napari_lowrank.image import tiling

RAMP = np.geomspace(0.25, 4, 48) * np.ones((40, 1))


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def fast(*arguments, **options):
    return lr.denoise(*arguments, effort="fast", **options)


@pytest.mark.parametrize(
    ("axes", "unfolding"),
    [("yx", "patches"), ("zyx", "patches"), ("byx", "bands"), ("byx", "bands+patches")],
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_given_scale_serves_every_route(axes, unfolding, family, rng):
    clean = 100 * (grey(40, 48) if axes == "yx" else cube(12, 40, 48))
    deviation = 5 if family == "gaussian" else np.sqrt(clean / 2)
    observed = rng.normal(clean, deviation * RAMP)
    model = {
        "gaussian": lr.Gaussian(5, pixel_scale=RAMP, correlation=(0, 0)),
        "poisson": lr.Poisson(0.5, 0, 0.01, pixel_scale=RAMP, correlation=(0, 0)),
    }[family]
    result = fast(observed, model, axes=axes, unfolding=unfolding)
    assert result.noise == model
    assert result.check.ok
    assert gain_db(result.image, observed, clean) > 5
    for side in (np.s_[..., :12], np.s_[..., -12:]):
        assert gain_db(result.image[side], observed[side], clean[side]) > -0.1
        assert 0.4 < result.standardized_residual[side].std() < 1.15


def test_lazy_tiles_get_their_part_of_the_scale(monkeypatch, rng):
    monkeypatch.setattr(tiling, "tile_side", lambda bands: 24)
    observed = rng.normal(cube(16, 40, 48), 0.03 * RAMP)
    options = {"noise": lr.Gaussian(0.03, pixel_scale=RAMP), "axes": "byx"}
    eager, lazy = fast(observed, **options), fast(da.from_array(observed, 20), **options)
    np.testing.assert_allclose(lazy.image, eager.image, atol=1e-6)
    np.testing.assert_allclose(lazy.standardized_residual, eager.standardized_residual, atol=1e-3)
    assert not np.any(lazy.lost_signal)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_field_is_found_in_spectra(lazy, rng):
    observed = rng.normal(cube(60, 40, 48), 0.03 * RAMP)
    noise = lr.estimate_noise(da.from_array(observed, 30) if lazy else observed, axes="byx")
    found = np.mean(noise.sigma) * noise.pixel_scale
    assert rms(np.log(found / (0.03 * RAMP))) < 0.1


def test_the_noisy_pixels_of_a_camera_are_found_and_mended(rng):
    rate = 8 * grey(64, 64) * np.ones((16, 1, 1))
    noisy_pixels = rng.random((64, 64)) < 0.01
    observed = (
        100 + 2 * rng.poisson(rate) + rng.normal(0, np.where(noisy_pixels, 25, 2), rate.shape)
    )
    result = fast(observed, axes="tyx")
    assert isinstance(result.noise.gain, float)
    assert np.mean((result.noise.pixel_scale > 2) != noisy_pixels) < 0.002
    assert rms((result.image - 100 - 2 * rate)[:, noisy_pixels]) < 3
    with pytest.warns(lr.DenoiseWarning, match="crop it likewise"):
        assert fast(observed[:4, :32, :32], result.noise).noise.pixel_scale is None


@pytest.mark.parametrize("photons", [0.05, 2, 200])
def test_even_noise_gets_no_scale(photons, rng):
    assert lr.estimate_noise(1.3 * rng.poisson(photons * cube(30, 48, 48) ** 3)).pixel_scale is None


def test_models_with_a_scale_compare_by_it_and_stay_short():
    model = lr.Gaussian(1, pixel_scale=RAMP)
    assert (
        model == lr.Gaussian(1, pixel_scale=RAMP.tolist()) != lr.Gaussian(1, pixel_scale=2 * RAMP)
    )
    assert repr(model) == "Gaussian(sigma=1.0, pixel_scale=<40 x 48 array>)"
    assert "0.25 to 4 times that from pixel to pixel" in str(model)


def test_a_wrong_scale_is_refused(rng):
    for wrong, cause in (
        (np.ones(5), "shape"),
        (-RAMP, "not positive"),
        (np.nan * RAMP, "positive"),
    ):
        with pytest.raises(ValueError, match=f"pixel_scale.*{cause}"):
            lr.Poisson(1, pixel_scale=wrong)
    with pytest.raises(ValueError, match=r"pixel_scale has shape \(40, 48\).*\(32, 32\)"):
        lr.denoise(rng.normal(size=(32, 32)), lr.Gaussian(1, pixel_scale=RAMP))
    with pytest.warns(lr.DenoiseWarning, match="ignores pixel_scale"):
        lr.denoise_matrix(rng.normal(size=(9, 30)), lr.Gaussian(1, pixel_scale=RAMP))
