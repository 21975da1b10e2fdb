"""PSNR on fixed scenes, held to what commit 072c6de reached.

A loss is a regression. After a gain, put the new figure in the table, so that it is held too.
Running this file as a script prints the table's figures for the code at hand.
"""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_lowrank as lr

TOLERANCE = 0.1  # dB

# Scene, unfolding, noise, other option: PSNR in dB. In "faint" noise the signal is so weak that the
# pass at half the resolution runs, and in "faintest" the filter across patches too.
PSNR = {
    ("photograph", "patches", "gaussian", ""): 28.29,
    ("photograph", "patches", "faint gaussian", ""): 20.14,
    ("photograph", "patches", "faintest gaussian", ""): 14.99,
    ("photograph", "patches", "gamma", ""): 25.48,
    ("photograph", "patches", "faint gamma", ""): 20.45,
    ("photograph", "patches", "correlated gamma", ""): 20.00,
    ("photograph", "patches", "poisson", ""): 26.97,
    ("photograph", "patches", "faint poisson", ""): 20.26,
    ("photograph", "patches", "faintest poisson", ""): 15.58,
    ("photograph", "patches", "gaussian", "effort=fast"): 28.15,
    ("photograph", "patches", "gaussian", "effort=best"): 28.41,
    ("photograph", "patches", "gaussian", "shrinker=soft"): 27.24,
    ("stripes", "patches", "gaussian", ""): 37.34,
    ("steps", "patches", "gaussian", ""): 47.77,
    ("steps", "patches", "faint gamma", ""): 28.14,
    ("steps", "patches", "correlated gamma", ""): 29.05,
    ("harbour", "patches", "gamma", ""): 41.66,
    ("beads", "patches", "poisson", ""): 45.09,
    ("cube", "bands", "gaussian", ""): 31.73,
    ("cube", "bands", "gamma", ""): 24.42,
    ("cube", "bands", "correlated gamma", ""): 19.14,
    ("cube", "bands", "poisson", ""): 28.30,
    ("cube", "bands", "faint poisson", ""): 17.51,
    ("cube", "bands", "gaussian", "shrinker=optimal"): 31.73,
    ("cube", "bands+patches", "gaussian", ""): 34.93,
    ("cube", "bands+patches", "faint gaussian", ""): 24.55,
    ("cube", "bands+patches", "gamma", ""): 28.23,
    ("cube", "bands+patches", "correlated gamma", ""): 23.82,
    ("cube", "bands+patches", "poisson", ""): 31.79,
    ("cube", "bands+patches", "faint poisson", ""): 23.79,
    ("cube", "bands+patches", "gaussian", "shrinker=soft"): 29.58,
}


def photograph():
    """A face, a camera and some sky, from 0.1 to 1."""
    return 0.1 + 0.9 * data.camera()[60:252, 150:342].reshape(96, 2, 96, 2).mean((1, 3)) / 255


def cube():
    """Three materials with smooth spectra, as (band, y, x)."""
    maps = [
        photograph()[::2, ::2],
        data.brick()[:96:2, :96:2] / 255,
        data.coins()[:96:2, :96:2] / 255,
    ]
    spectra = np.exp(-np.square(np.linspace(0, 2, 20)[:, None] - np.arange(3)))
    return np.tensordot(spectra, maps, 1)


def stripes():
    """A texture that repeats, where groups are nearly of rank two."""
    y, x = np.indices((64, 64))
    return 0.55 + 0.45 * np.sin(0.9 * x + 0.4 * y)


def steps():
    """Two flat levels, where all the error is noise that was left."""
    return np.where(np.indices((64, 64))[1] < 24, 1.0, 0.3)


def harbour():
    """Bright ships on a dark sea."""
    scene = np.full((64, 64), 0.001)
    scene[10:13, 8:20] = scene[40:50, 30:33] = scene[24:28, 44:52] = 1
    return scene


def beads():
    """Single bright pixels on a dim background."""
    scene = steps() / 4
    scene[[30, 54, 8, 20], [12, 50, 40, 30]] = 1.5
    return scene


SCENES = {scene.__name__: scene for scene in (photograph, cube, stripes, steps, harbour, beads)}


def gaussian(clean, rng, sigma):
    return clean + sigma * rng.standard_normal(clean.shape), lr.Gaussian(sigma)


def gamma(clean, rng, looks):
    return clean * rng.gamma(looks, 1 / looks, clean.shape), lr.Gamma(looks, correlation=(0, 0))


def correlated_gamma(clean, rng, looks):
    """Speckle from an oversampled complex field."""
    field = rng.standard_normal((2 * looks, *clean.shape))
    taps = np.array([1, 3, 1]) / np.sqrt(11)
    for axis in (-2, -1):
        field = ndimage.convolve1d(field, taps, axis, mode="wrap")
    between = float(taps[:-1] @ taps[1:]) ** 2
    return clean * np.square(field).mean(0), lr.Gamma(looks, correlation=(between, between))


def poisson(clean, rng, photons):
    return rng.poisson(clean * photons) / photons, lr.Poisson(1 / photons, 0, 0)


NOISES = {
    "gaussian": (gaussian, 0.1),
    "faint gaussian": (gaussian, 0.6),
    "faintest gaussian": (gaussian, 2.0),
    "gamma": (gamma, 8),
    "faint gamma": (gamma, 1),
    "correlated gamma": (correlated_gamma, 2),
    "poisson": (poisson, 30),
    "faint poisson": (poisson, 1.5),
    "faintest poisson": (poisson, 0.15),
}


def psnr(scene, unfolding, noise, option):
    clean = SCENES[scene]()
    add_noise, level = NOISES[noise]
    noisy, model = add_noise(clean, np.random.default_rng(0), level)
    name, _, value = option.partition("=")
    options = {name: int(value) if value.isdecimal() else value} if option else {}
    band_axis = 0 if clean.ndim == 3 else None
    image = lr.denoise(noisy, model, band_axis=band_axis, unfolding=unfolding, **options).image
    if scene == "harbour":  # In logarithms, or only the ships would count.
        image, clean = (np.log(np.maximum(values, 1e-4) / 1e-4) for values in (image, clean))
    return 10 * np.log10(clean.max() ** 2 / np.mean(np.square(image - clean)))


@pytest.mark.parametrize("case", PSNR, ids=lambda case: ", ".join(filter(None, case)))
def test_psnr_is_held(case):
    assert psnr(*case) == pytest.approx(PSNR[case], abs=TOLERANCE)


if __name__ == "__main__":
    for case in PSNR:
        print(f"    {case}: {psnr(*case):.2f},".replace("'", '"'))
