"""Small scenes with a known truth, and noise of each family."""

import numpy as np
from skimage import data

from napari_lowrank import Gamma, Gaussian, Poisson

MODELS = {
    "gaussian": Gaussian(0.1),
    "gamma": Gamma(2, correlation=(0, 0)),
    "poisson": Poisson(0.1),
}


def grey(height=64, width=64):
    """A textured image from 0.1 to 1."""
    return 0.1 + 0.9 * data.camera()[::2, ::2][40 : 40 + height, 60 : 60 + width] / 255


def cube(bands=24, height=40, width=40):
    """Three materials with smooth spectra, up to 1."""
    images = (data.camera(), data.coins(), data.brick())
    maps = np.array([image[100 : 100 + height, 150 : 150 + width] / 255 for image in images])
    spectra = 0.1 + np.exp(-(np.subtract.outer(np.linspace(0, 2, bands), np.arange(3)) ** 2))
    scene = np.tensordot(spectra, 0.1 + maps, 1)
    return scene / scene.max()


def noisy(clean, model, seed=0):
    rng = np.random.default_rng(seed)
    if isinstance(model, Gaussian):
        return clean + model.sigma * rng.standard_normal(clean.shape)
    if isinstance(model, Gamma):
        return clean * rng.gamma(model.looks, 1 / model.looks, clean.shape)
    return model.gain * rng.poisson(clean / model.gain)


def correlated_field(shape, seed=0):
    """A complex field of unit power, its intensity correlated by 0.35 between neighbours."""
    field = np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]
    for axis in (-2, -1):
        field = field + 0.38 * (np.roll(field, 1, axis) + np.roll(field, -1, axis))
    return field / np.sqrt(np.mean(abs(field) ** 2))


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference))))


def gain_db(estimate, observed, clean):
    """How much nearer the truth the estimate is than the observation."""
    return 20 * np.log10(rms(observed - clean) / rms(estimate - clean))
