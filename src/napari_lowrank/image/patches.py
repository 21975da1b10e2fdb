"""The patch unfolding of a single image."""

import numpy as np

from napari_lowrank._progress import Steps, portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.image.coarse import Bins
from napari_lowrank.image.descent import Frame, blurred, descend, first_pilot
from napari_lowrank.image.domains import Domain, domain_for
from napari_lowrank.image.flux import glare
from napari_lowrank.image.grouping import PatchGroups
from napari_lowrank.image.missing import fill_pixels
from napari_lowrank.image.recipes import SMALLEST_SIDE, Recipe
from napari_lowrank.image.targets import without_targets
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.stack import shrink_stack
from napari_lowrank.noise.models import NoiseModel

_PILOT_PULL, _FINAL_PULL = 0.7, 0.5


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
    if method != Method():
        pilot = yield from portion(
            _stable_pilot(domain_for(noise)(data, noise), recipe, frame), 0, 0.2
        )
        groups = frame.groups(pilot, recipe.plain)
        estimate = yield from portion(_shrink_groups(data, groups, noise, method), 0.2, 1)
        return estimate[..., 0]

    cleared, targets = without_targets(data, noise)
    domain = domain_for(noise)(cleared, noise)
    estimate = yield from _estimate(domain, recipe, frame)
    kept = targets | domain.surprising(data, estimate, noise)
    counted = ~kept if valid is None else ~kept & valid[..., None]
    estimate = domain.quantitative(estimate, counted)
    return np.where(kept, data, estimate)[..., 0]


def _stable_pilot(domain: Domain, recipe: Recipe, frame: Frame) -> Steps[Array]:
    stable = domain.stable()
    return first_pilot(stable, None, blurred(stable, recipe.blur), recipe.pilot, frame)


def _estimate(domain: Domain, recipe: Recipe, frame: Frame) -> Steps[Array]:
    """Make a pilot and descend from it. Both lean on the estimate at half the resolution."""
    bins, coarse, start = Bins(domain.data.shape, frame.origin), None, 0.0
    if recipe.coarse and min(domain.data.shape[:2]) >= 2 * SMALLEST_SIDE:
        start = 0.2
        coarse = yield from portion(_binned_estimate(domain, bins, recipe.coarse, frame), 0, start)
    steps = _stable_pilot(domain, recipe, frame)
    pilot = domain.to_linear((yield from portion(steps, start, start + 0.2)))
    if coarse is not None:
        pulled = bins.pulled(domain.to_working(pilot), coarse, _PILOT_PULL, domain.multiplicative)
        pilot = domain.from_working(pulled)
    gain = glare(pilot) if domain.multiplicative else 1
    steps = descend(
        domain.linear() / gain, pilot / gain, domain.variance, domain.guide, recipe, frame
    )
    estimate = domain.to_working(gain * (yield from portion(steps, start + 0.2, 1)))
    if coarse is not None:
        pull = min(_FINAL_PULL + sum(frame.correlation) / 2, 1)
        estimate = bins.pulled(estimate, coarse, pull, domain.multiplicative)
    return estimate


def _binned_estimate(domain: Domain, bins: Bins, recipe: Recipe, frame: Frame) -> Steps[Array]:
    noise, factor = domain.binned_noise()
    data = factor * bins.means(domain.data)
    valid = None if frame.valid is None else bins.usable(frame.valid)
    half = Frame((frame.origin[0] // 2, frame.origin[1] // 2), valid, noise._correlation)
    return (yield from _estimate(type(domain)(data, noise), recipe, half)) / factor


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
