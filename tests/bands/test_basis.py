"""What a basis says of its bands."""

from dataclasses import replace

import numpy as np
import pytest

import napari_lowrank as lr
from napari_lowrank.bands.basis import Basis
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.patches.descent import Frame


@pytest.mark.parametrize("count", [1, 4, 15])
def test_it_leans_on_bands_as_far_as_their_largest_singular_value_says(count):
    vectors = np.linalg.qr(np.random.default_rng(count).normal(size=(30, 30)))[0]
    kept, ones = np.arange(30) < 8, np.ones(30)
    spectrum = Spectrum(ones, 1.0 * kept, kept, 0.0)
    basis = Basis(lr.Gaussian(1), spectrum, vectors, ones, ones, None, 100, np.float64)
    share = np.linalg.norm(vectors[:count, :8], 2) ** 2
    assert basis.leans_on(np.arange(30) < count, 0.99 * share)
    assert not basis.leans_on(np.arange(30) < count, 1.01 * share)


@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
@pytest.mark.parametrize("correlation", [(0, 0), (0.3, 0.3)])
def test_weak_eigenimages_give_the_same_with_shared_groups(correlation, monkeypatch):
    noise = lr.Gaussian(0.5, correlation=correlation)
    rng = np.random.default_rng(0)
    cube = np.tensordot(rng.normal(size=(90, 45)), rng.normal(size=(45, 32, 32)), 1)
    cube = rng.normal(cube, 0.5)
    shared = lr.denoise(cube, noise, unfolding="bands+patches")
    assert shared.spectrum.active.sum() > 42
    groups = Frame.groups
    monkeypatch.setattr(Frame, "groups", lambda at, *a: groups(replace(at, matched=None), *a))
    own = lr.denoise(cube, noise, unfolding="bands+patches")
    np.testing.assert_array_equal(shared.image, own.image)
