"""Seeded matrices, and slow reference implementations that share no code with the package."""

import numpy as np

from napari_lowrank import Gamma, Gaussian, Poisson
from napari_lowrank.matrix.method import Method, choices

MODELS = [Gaussian(0.5), Gamma(5), Poisson(1)]


def signal(rows, columns, rank=3, mean=3.0, seed=0):
    rng = np.random.default_rng(seed)
    product = rng.gamma(1.0, size=(rows, rank)) @ rng.gamma(1.0, size=(rank, columns))
    return mean * product / product.mean()


def draw(truth, noise, count=None, seed=1):
    """Sample noisy data in working units: one matrix, or a stack of `count`."""
    rng = np.random.default_rng(seed)
    shape = truth.shape if count is None else (count, *truth.shape)
    if isinstance(noise, Gaussian):
        return truth + np.reshape(noise.sigma, (-1, 1)) * rng.normal(size=shape)
    if isinstance(noise, Gamma):
        return truth * rng.gamma(noise.looks, 1 / noise.looks, shape)
    return rng.poisson(truth, shape) + noise.read_noise / noise.gain * rng.normal(size=shape)


def spectral(matrices, function):
    """Apply a function to the singular values, by a plain SVD."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return (left * function(values)[..., None, :]) @ right


def with_spectrum(values, rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values)))).Q for n in (rows, columns))
    return (left * values) @ right.T


def entry_by_entry(function, matrix, step):
    """Return f(Y + step eᵢ eⱼᵀ)ᵢⱼ for every entry, with `function` working on stacks."""
    nudges = np.eye(matrix.size).reshape(-1, *matrix.shape)
    results = function(matrix + step * nudges).reshape(matrix.size, -1)
    return np.diagonal(results).reshape(matrix.shape)


def decibels(estimate, truth):
    return 10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2))


def every_method(noise):
    for whiten in (True, False):
        for shrinker in choices(noise, whiten=whiten)["shrinker"]:
            offered = choices(noise, shrinker, whiten)
            for risk in offered["risk"]:
                for active_set in (*offered["active_set"], 2):
                    yield Method(shrinker, risk, active_set, whiten)
