"""Denoising a cube's eigen-images together, by patch groups."""

import numpy as np

from napari_lowrank._progress import Steps, portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.image.basis import Basis
from napari_lowrank.image.descent import Frame, blurred, descend, first_pilot
from napari_lowrank.image.domains import domain_for
from napari_lowrank.image.missing import fill_pixels
from napari_lowrank.image.recipes import Recipe

T = dict(together=8, leaders=3, vb=1.0, fl=0.05)


def denoise_eigenimages(
    images: Array,
    levels: Array,
    valid: Mask | None,
    *,
    basis: Basis,
    recipe: Recipe,
    origin: tuple[int, int],
) -> Steps[Array]:
    """Denoise (y, x, component) eigen-images, given each pixel's noisy estimate of its variance.

    They go a few at a time, strongest first. The weaker ones are grouped as the strongest
    suggest, since the same edges run through them all.
    """
    frame = Frame(origin, valid, basis.noise._correlation)
    data = images.astype(np.float32)
    if valid is not None:
        data, levels = fill_pixels(data, valid), fill_pixels(levels, valid)
    variance = None
    if basis.noise._signal_dependent:
        variance = _smoothed(levels, basis)
    parts = np.array_split(np.arange(data.shape[2]), -(-data.shape[2] // T["together"]))
    leaders = None
    result = images.copy()
    for i, part in enumerate(parts):
        steps = _denoise_part(data[..., part], variance, leaders, basis, recipe, frame)
        estimate = yield from portion(steps, i / len(parts), (i + 1) / len(parts))
        result[..., part] += estimate - data[..., part]
        if leaders is None:
            leaders = _guide(estimate[..., : T["leaders"]], variance, basis)
    return result


def _smoothed(levels: Array, basis: Basis) -> Array:
    wide = blurred(levels, 4)
    return np.maximum(blurred(levels, T["vb"]), T["fl"] * wide + 1e-6 * levels.mean() + 1e-20)


def _guide(images: Array, variance: Array | None, basis: Basis) -> Array:
    if variance is None:
        return images
    deviation = np.sqrt(variance)
    guide = images / deviation
    guide[..., :1] = domain_for(basis.noise).stable_brightness(images[..., :1], deviation)
    return guide


def _denoise_part(
    data: Array,
    variance: Array | None,
    leaders: Array | None,
    basis: Basis,
    recipe: Recipe,
    frame: Frame,
) -> Steps[Array]:
    def guide_of(images: Array) -> Array:
        return _guide(images, variance, basis) if leaders is None else leaders

    def variance_at(_: Array) -> Array:
        return np.ones((1, 1, 1), np.float32) if variance is None else variance

    pilot = yield from portion(first_pilot(data, variance, guide_of(data), recipe, frame), 0, 0.3)
    return (yield from portion(descend(data, pilot, variance_at, guide_of, recipe, frame), 0.3, 1))
