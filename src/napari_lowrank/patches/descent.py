"""Denoising by patch groups: a pilot from singular value shrinkage, then descent.

Descent follows LIChI (Herbreteau and Kervrann, 2024). Each step filters the current image with the
last pilot, and keeps a falling share of the noise so that the next step can correct this one.
Images are (z, y, x, channel) float32.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import ndimage

from napari_lowrank._progress import nth_portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.shrinkers import white_weights
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.patches import tuning
from napari_lowrank.patches.groups import PatchGroups, patch_means
from napari_lowrank.patches.kernels.eigen import gram_spectra
from napari_lowrank.patches.recipe import Descent, Grouping, Recipe


@dataclass(frozen=True)
class Frame:
    """Where an image lies in its scene, which of its pixels count, and how the noise is spread.

    `scale` is a (y, x) factor on the noise's deviation, or None if it is the same everywhere.
    `matched`, if given, keeps the groups for further images that have the same guide.
    """

    origin: tuple[int, ...]
    valid: Mask | None
    correlation: Correlation
    scale: Array | None = None
    matched: dict[tuple[Grouping, int], PatchGroups] | None = None

    def scaled(self, variance: Array, shape: tuple[int, ...]) -> Array:
        """Return a variance with the scale in it, for an image of this shape."""
        if self.scale is None:
            return variance
        return np.broadcast_to(variance * np.square(np.asarray(self.scale))[..., None], shape)

    def groups(self, guide: Array, grouping: Grouping, turn: int = 0) -> PatchGroups:
        """Match on a grid that is fixed to the scene, so that tiles agree where they overlap."""
        matched = {} if self.matched is None else self.matched
        if (grouping, turn) not in matched:
            phase, own = tuple(turn - at for at in self.origin), grouping.fitted(*guide.shape[:3])
            reused = self.matched is not None
            matched[grouping, turn] = PatchGroups(guide, self.valid, own, phase, reused=reused)
        return matched[grouping, turn]


def blurred(image: Array, sigma: float) -> Array:
    """Smooth each slice of each channel."""
    return ndimage.gaussian_filter(image, (0, sigma, sigma, 0), truncate=3) if sigma else image


def centred_spectra(stack: Array) -> tuple[Array, Array, Array, tuple[int, int]]:
    """Centre each group. Return the groups, their singular values and vectors, and their shape."""
    centred = stack - stack.mean(axis=1, keepdims=True)
    values, vectors = gram_spectra(centred @ centred.swapaxes(-1, -2))
    # Centring uses up one patch's worth of freedom.
    return centred, values, vectors, (stack.shape[1] - 1, stack.shape[2])


def first_pilot(
    data: Array,
    variance: Array | None,
    guide: Array,
    grouping: Grouping,
    frame: Frame,
    shrinker: str = "weights",
) -> Array:
    """Shrink each group's singular values: by default, with the bulk edge and SURE weights.

    No variance means 1.
    """
    groups = frame.groups(guide, grouping)
    if frame.scale is not None:
        variance = frame.scaled(
            np.ones((), np.float32) if variance is None else variance, data.shape
        )
    deviations = None if variance is None else np.sqrt(patch_means(variance, groups.patch))

    def shrink(stack: Array, deviations: Array | None) -> tuple[Array, Array]:
        scale: Array | int = 1
        if deviations is not None:
            scale = np.tile(deviations, prod(groups.patch))
            stack = stack - stack.mean(axis=1, keepdims=True)
        white, values, vectors, shape = centred_spectra(
            stack if deviations is None else stack / scale
        )
        weights = white_weights(values, shape, Method(shrinker))[0].astype(np.float32)
        kept = vectors.swapaxes(-1, -2) @ (vectors * weights[..., None]) @ white
        return (white - kept if deviations is None else stack - kept * scale), 1 / (
            1 + np.square(weights).sum(axis=1)
        )

    return data - groups.removed_by(data, shrink, deviations)


def descend(
    data: Array,
    pilot: Array,
    variance_at: Callable[[Array], Array],
    guide_of: Callable[[Array], Array],
    recipe: Recipe,
    frame: Frame,
) -> Array:
    """Refine a pilot.

    Parameters
    ----------
    data, pilot : ndarray
        The noisy image, whose expectation is the signal, and a first estimate.
    variance_at : callable
        The noise variance of each pixel, given an estimate.
    guide_of : callable
        Turns an estimate into an image to match patches on.
    recipe : Recipe
    frame : Frame
    """

    def run(descent: Descent, pilot: Array) -> Array:
        current, estimate, count, target = data, pilot, len(descent.steps), 1.0
        for k, grouping in enumerate(descent.steps):
            lack = tuning.LATER_GUIDE if k else tuning.FIRST_GUIDE
            guide = guide_of(pilot + lack * (current - pilot))
            if descent.blur_weight:
                guide = guide + descent.blur_weight * blurred(guide, tuning.MATCH_BLUR)
            groups, variance = (
                frame.groups(guide, grouping, k),
                frame.scaled(variance_at(pilot), data.shape),
            )
            share = _noise_share(data - current, variance, target, frame.valid) if k else 1
            strength = descent.last_strength if 0 < k == count - 1 else descent.strength
            variance = variance * share**2 * strength
            with nth_portion(k, count):
                estimate = current - groups.removed_by_ridge(
                    pilot, current, variance, frame.correlation, grouping.across_patches
                )
            if recipe.specks_below:
                low = estimate < recipe.specks_below
                estimate = np.where(low, _without_specks(estimate), estimate)
            target = descent.first_share * (1 - (k + 1) / count)
            current = estimate + target / share * (current - estimate)
            pilot = estimate + tuning.MOMENTUM * (estimate - pilot) if k else estimate
        return estimate

    for i, descent in enumerate(recipe.descents):
        with nth_portion(i, len(recipe.descents)):
            estimate = run(descent, pilot)
        pilot = pilot + (estimate - pilot) / (i + 1) if i else estimate
    return pilot


def _without_specks(image: Array) -> Array:
    """Lower each pixel to its brightest neighbour. Skewed noise leaves lone bright pixels."""
    rim = np.pad(image, ((0, 0), (1, 1), (1, 1), (0, 0)), "reflect")
    beside = np.maximum(rim[:, :, :-2], rim[:, :, 2:])
    rows = np.maximum(beside, rim[:, :, 1:-1])
    return np.minimum(image, np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), beside[:, 1:-1]))


def _noise_share(removed: Array, variance: Array, least: float, valid: Mask | None) -> Array:
    """Return the share of the noise's amplitude that is still in each neighbourhood."""
    size = (1, tuning.SHARE_WINDOW, tuning.SHARE_WINDOW, 1)
    power = np.square(removed) / variance
    if valid is None:
        power = ndimage.uniform_filter(power, size)
    else:
        counted = valid[..., None].astype(np.float32)
        cover = np.maximum(ndimage.uniform_filter(counted, size), 1e-3)
        power = ndimage.uniform_filter(power * counted, size) / cover
    return np.maximum(1 - np.sqrt(np.maximum(power, 0)), least)
