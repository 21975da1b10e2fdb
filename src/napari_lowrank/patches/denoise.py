"""The patch unfolding of a single image, a volume or a movie."""

import numpy as np

from napari_lowrank._progress import portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.shrink import shrink_stack
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.patches.coarse import Bins
from napari_lowrank.patches.descent import Frame, blurred, descend, first_pilot
from napari_lowrank.patches.fill import fill_pixels
from napari_lowrank.patches.flux import glare
from napari_lowrank.patches.groups import PatchGroups
from napari_lowrank.patches.noisy_pixels import without_noisy_pixels
from napari_lowrank.patches.point_targets import confirmed, without_targets
from napari_lowrank.patches.recipe import Recipe
from napari_lowrank.patches.transforms import Transform, transform_for
from napari_lowrank.patches.tuning import PILOT_PULL


def denoise_image(
    image: Array,
    valid: Mask | None,
    noise: NoiseModel,
    recipe: Recipe,
    method: Method,
    origin: tuple[int, ...],
) -> Array:
    """Denoise a (z, y, x) image in working units. Invalid pixels come back arbitrary."""
    data = image[..., None] if valid is None else fill_pixels(image[..., None], valid)
    frame, noise = Frame(origin, valid, noise._correlation, noise._scale), noise._even
    if frame.scale is not None:
        data, frame = without_noisy_pixels(data, noise._variance(blurred(data, 2)[None])[0], frame)
    if not method.is_standard:
        with portion(0, 0.2):
            pilot = _stable_pilot(transform_for(noise)(data, noise), recipe, frame)
        groups = frame.groups(pilot, recipe.plain)
        with portion(0.2, 1):
            estimate = _shrink_groups(data, groups, noise, method)
        return estimate[..., 0]

    # Only what stands out from the strongest noise in the image is sure to be a point target.
    strongest = noise if frame.scale is None else noise._with_scale(frame.scale.max())
    cleared, targets = without_targets(data, strongest)
    transform = transform_for(noise)(cleared, noise)
    estimate = _estimate(transform, recipe, frame)
    targets = confirmed(targets, data, estimate, strongest)
    apart = targets | strongest._surprising(data[None], estimate[None])[0]
    counted = ~apart if valid is None else ~apart & valid[..., None]
    estimate = transform.quantitative(estimate, counted)
    return np.where(targets, data, estimate)[..., 0]


def _stable_pilot(transform: Transform, recipe: Recipe, frame: Frame) -> Array:
    stable = transform.stable()
    return first_pilot(stable, None, blurred(stable, recipe.blur), recipe.pilot, frame)


def _estimate(transform: Transform, recipe: Recipe, frame: Frame) -> Array:
    """Make a pilot and descend from it. Both lean on the estimate at half the resolution."""
    bins, coarse, start = Bins(transform.data.shape, frame, recipe.binned), None, 0.0
    if recipe.coarse and bins.fit:
        noise, factor = transform.binned_noise(bins.independent)
        binned, start = type(transform)(factor * bins.means(transform.data), noise), 0.2
        with portion(0, start):
            coarse = _estimate(binned, recipe.coarse, bins.frame) / factor
    with portion(start, start + 0.2):
        pilot = transform.to_linear(_stable_pilot(transform, recipe, frame))
    if coarse is not None:
        pulled = bins.pulled(
            transform.to_working(pilot), coarse, PILOT_PULL, transform.multiplicative
        )
        pilot = transform.from_working(pulled)
    gain = glare(pilot) if transform.multiplicative else 1
    with portion(start + 0.2, 1):
        estimate = transform.to_working(
            gain
            * descend(
                transform.linear() / gain,
                pilot / gain,
                transform.variance,
                transform.guide,
                recipe,
                frame,
            )
        )
    return bins.pulled(estimate, coarse, recipe.pull, transform.multiplicative)


def level(values: Array, noise: NoiseModel, axis: tuple[int, ...] | None = None) -> Array | int:
    """Return the offset to take out before shrinking: none, if zero has a meaning."""
    return 0 if noise._nonnegative else values.mean(axis, keepdims=True)


def _shrink_groups(data: Array, groups: PatchGroups, noise: NoiseModel, method: Method) -> Array:
    """Denoise each group of noisy patches as `denoise_matrix` would."""

    def shrink(stack: Array, _: Array | None) -> tuple[Array, Array]:
        stack = stack.astype(np.float64) - level(stack, noise, (1, 2))
        estimates, _, _, active = shrink_stack(stack, noise, method)
        return stack - estimates, 1 / (1 + active.sum(axis=1))

    estimate = data - groups.removed_by(data - level(data, noise), shrink)
    return np.maximum(estimate, 0) if noise._nonnegative else estimate
