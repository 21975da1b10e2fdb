"""The patch unfolding of a single image."""

import numpy as np
from scipy import ndimage

from napari_lowrank._progress import Steps, portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.image.descent import Frame, descend, first_pilot
from napari_lowrank.image.domains import domain_for
from napari_lowrank.image.grouping import PatchGroups
from napari_lowrank.image.missing import fill_pixels
from napari_lowrank.image.recipes import Recipe
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.stack import shrink_stack
from napari_lowrank.noise.models import NoiseModel

_FLUX_WINDOW = 33


def denoise_image(
    image: Array,
    valid: Mask | None,
    noise: NoiseModel,
    recipe: Recipe,
    method: Method,
    origin: tuple[int, int],
) -> Steps[Array]:
    """Denoise a (y, x) image in working units. What comes back at invalid pixels is arbitrary."""
    data = image[..., None] if valid is None else fill_pixels(image[..., None], valid)
    frame = Frame(origin, valid, noise._correlation)
    domain = domain_for(noise)(data, noise)
    stable = domain.stable()
    pilot = yield from portion(first_pilot(stable, None, stable, recipe, frame), 0, 0.2)
    if method != Method():
        groups = frame.groups(pilot, recipe.plain)
        estimate = yield from portion(_shrink_groups(data, groups, noise, method), 0.2, 1)
        return estimate[..., 0]

    pilot = domain.to_linear(pilot)
    steps = descend(domain.linear(), pilot, domain.variance, domain.guide, recipe, frame)
    estimate = domain.to_working((yield from portion(steps, 0.2, 1)))
    kept = domain.surprising(data, estimate, noise)
    if noise._nonnegative:
        counted = ~kept if valid is None else ~kept & valid[..., None]
        estimate *= _flux_ratio(data, estimate, counted)
    return np.where(kept, data, estimate)[..., 0]


def _flux_ratio(data: Array, estimate: Array, counted: Mask) -> Array:
    """Return the smooth factor that gives the estimate the data's flux."""

    def smooth(image: Array) -> Array:
        for _ in range(2):
            image = ndimage.uniform_filter(image, (_FLUX_WINDOW, _FLUX_WINDOW, 1))
        return image

    expected = smooth(np.where(counted, estimate, 0))
    known = expected > 0
    ratio = np.divide(smooth(np.where(counted, data, 0)), expected, where=known, out=1.0 * known)
    return np.clip(ratio, 0.5, 2).astype(estimate.dtype)


def level(values: Array, noise: NoiseModel, axis: tuple[int, ...] | None = None) -> Array | int:
    """Return the offset to take out before shrinking: none, if zero has a meaning."""
    return 0 if noise._nonnegative else values.mean(axis, keepdims=True)


def _shrink_groups(
    data: Array, groups: PatchGroups, noise: NoiseModel, method: Method
) -> Steps[Array]:
    """Denoise each group of noisy patches as `denoise_matrix` would."""

    def shrink(stack: Array, corners: Array) -> tuple[Array, Array]:
        stack = stack.astype(np.float64) - level(stack, noise, (1, 2))
        estimates, _, _, active = shrink_stack(stack, noise, method)
        return stack - estimates, 1 / (1 + active.sum(axis=1))

    estimate = data - (yield from groups.removed_by(data - level(data, noise), shrink))
    return np.maximum(estimate, 0) if noise._nonnegative else estimate
