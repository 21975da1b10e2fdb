"""Cubes with more bands than pixels."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_lowrank as lr
from napari_lowrank.bands import fit

OPTIONS = {"unfolding": "bands", "keep_rare": False}


def cube(bands, side, noise):
    rng = np.random.default_rng(0)
    levels = np.linspace(1, 5, side**2).reshape(side, side)
    clean = (2 + np.sin(np.arange(bands) / 99))[:, None, None] * levels
    return clean, rng.poisson(clean) if isinstance(noise, lr.Poisson) else rng.normal(clean)


@pytest.mark.parametrize("noise", [lr.Gaussian(1), lr.Poisson(1)], ids=repr)
@pytest.mark.parametrize(("bands", "side"), [(600, 4), (600, 23), (600, 30)])
def test_the_columns_give_what_the_gram_matrix_gives(monkeypatch, noise, bands, side):
    _, noisy = cube(bands, side, noise)
    result = lr.denoise(noisy, noise, **OPTIONS)
    monkeypatch.setattr(fit, "_SMALL_GRAM", bands)
    assert_allclose(result.image, lr.denoise(noisy, noise, **OPTIONS).image, atol=1e-3)


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_no_matrix_of_bands_by_bands_is_made(gaps):
    clean, noisy = cube(5000, 4, lr.Gaussian(1))
    noisy[np.random.default_rng(1).random(noisy.shape) < gaps] = np.nan
    lr.denoise(noisy[:50], lr.Gaussian(1), **OPTIONS)  # Imports would count below.
    tracemalloc.start()
    result = lr.denoise(noisy, lr.Gaussian(1), **OPTIONS)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5000**2
    assert np.nanstd(result.image - clean) < 0.45
