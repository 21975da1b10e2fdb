import numpy as np
import pytest
from skimage import data


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def grey():
    """A textured (1, 256, 256) scene from 0.05 to 1."""
    scene = 0.05 + 0.95 * data.camera()[None, 100:356, 150:406] / 255
    scene.flags.writeable = False
    return scene


@pytest.fixture(scope="session")
def cube():
    """Four textured materials with smooth spectra, (48, 64, 64), up to 1."""
    maps = [f()[120:184, 200:264] / 255 for f in (data.camera, data.grass, data.gravel, data.coins)]
    spectra = 0.05 + np.exp(-(np.subtract.outer(np.linspace(0, 3, 48), np.arange(4)) ** 2))
    scene = np.tensordot(spectra, np.square(maps), 1)
    scene /= scene.max()
    scene.flags.writeable = False
    return scene


@pytest.fixture(params=["grey", "cube"])
def scene(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def correlated_speckle(rng):
    """Draw speckle whose intensity has a known correlation between neighbours."""

    def draw(shape, looks, correlation):
        field = rng.standard_normal((looks, *shape, 2)) @ [1, 1j] / np.sqrt(2)
        for axis, wanted in zip((-2, -1), correlation, strict=True):
            # Taps (a, 1, a) correlate the field by 2a / (1 + 2a^2), the intensity by its square.
            a = (1 - np.sqrt(1 - 2 * wanted)) / (2 * np.sqrt(wanted)) if wanted else 0
            field = field + a * (np.roll(field, 1, axis) + np.roll(field, -1, axis))
            field /= np.sqrt(1 + 2 * a**2)
        return np.mean(abs(field) ** 2, axis=0)

    return draw
