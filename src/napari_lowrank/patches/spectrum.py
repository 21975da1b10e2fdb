"""What a sample tells about a single image: its signal-to-noise ratio and its spectrum."""

from dataclasses import replace
from math import isqrt, prod

import numpy as np
from scipy import ndimage

from napari_lowrank._options import Options
from napari_lowrank._typing import Array
from napari_lowrank.matrix.active_sets import bulk_edge
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.shrink import shrink_stack
from napari_lowrank.matrix.shrinkers import white_weights
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.patches.denoise import level
from napari_lowrank.patches.descent import Frame, blurred, centred_spectra
from napari_lowrank.patches.fill import fill_pixels
from napari_lowrank.patches.kernels.simd import buffer_of
from napari_lowrank.patches.recipe import Recipe
from napari_lowrank.patches.transforms import transform_for
from napari_lowrank.patches.tuning import MOST_ALIKE, stack_recipe

_SUMMARY_SIDE, _SUMMARY_GROUPS = 96, 128  # pixels, and groups in them: enough for a smooth plot
# The correlation between slices from which deeper patches win, and below which flat ones do.
_ALIKE, _UNRELATED = 0.5, 0.12


def _detail(stacks: Array, noise: NoiseModel) -> tuple[Array, float]:
    """Return 4 x 4 means less the mean of 16 x 16 pixels around, in units of one pixel's noise.

    `stacks` is (..., y, x). The result is NaN where a value is missing or there is no noise. Also
    returns the mean square that noise alone gives it.
    """
    height, width = (n // 4 for n in stacks.shape[-2:])
    blocks = stacks[..., : 4 * height, : 4 * width].reshape(*stacks.shape[:-2], height, 4, width, 4)
    with np.errstate(all="ignore"):
        means = blocks.sum(axis=-3, dtype=np.float64).sum(axis=-1) / 16
        whole = np.isfinite(means)
        sums, cover = (
            ndimage.uniform_filter(np.where(whole, a, 0.0), 4, axes=(-2, -1)) for a in (means, 1)
        )
        local = sums / cover
        # Dark areas of speckle count as much as bright ones, but empty areas of counts do not.
        variance = noise._even._variance(local[None])[0]
        detail = (means - local) / np.sqrt(variance * 15 / 16)
    return np.where(whole & (variance > 0), detail, np.nan), noise._correlation.inflation(4, 4) / 16


def _mean(values: Array) -> float:
    return float(np.nansum(values) / max(np.count_nonzero(~np.isnan(values)), 1))


def contrast(stacks: Array, noise: NoiseModel) -> float:
    """Return the signal-to-noise ratio of (..., y, x) working values, NaN where not valid.

    It is the standard deviation of the signal within 16 x 16 windows, at the scale of 4 x 4
    pixels, over that of one pixel's noise.
    """
    detail, floor = _detail(stacks, noise)
    if np.count_nonzero(~np.isnan(detail)) < 4:
        return 1.0
    return max(_mean(np.square(detail)) - floor, 0) ** 0.5


def slices_alike(stacks: Array, noise: NoiseModel) -> int | None:
    """Return for how many slices of (..., z, y, x) the signal's detail stays much the same.

    None means that slices have nothing in common. Detail too faint to tell counts as alike.
    """
    detail, floor = _detail(stacks, noise)
    count = max(int(np.count_nonzero(~np.isnan(detail))), 1)
    power = _mean(np.square(detail)) - floor - 2 * floor * (2 / count) ** 0.5
    lags = range(1, min(stacks.shape[-3], MOST_ALIKE + 1))
    shared = [_mean(detail[..., lag:, :, :] * detail[..., :-lag, :, :]) for lag in lags]
    if not shared or (power > 0 and shared[0] < _UNRELATED * power):
        return None
    return int(np.cumprod(np.greater(shared, _ALIKE * power)).sum())


def recipe_for(stacks: Array, slices: int, noise: NoiseModel, options: Options) -> Recipe:
    """Return the recipe for a scene of so many slices, given a (block, z, y, x) sample of it."""
    snr = contrast(stacks, noise)
    if slices > stacks.shape[1] == 1:
        return stack_recipe(snr, noise, options)
    return stack_recipe(snr, noise, options, slices_alike(stacks, noise))


def summary(blocks: Array, noise: NoiseModel, recipe: Recipe, method: Method) -> Spectrum:
    """Return the root mean square spectrum of some groups from the middle of a sample."""
    usable, noise = np.isfinite(blocks), noise._even
    best = int(np.argmax(usable.mean(axis=(1, 2))))
    if not usable[best].any():
        return Spectrum(np.zeros(1), np.zeros(1), np.zeros(1, bool), 0.0)
    found = np.argwhere(usable[best])
    middle = found[np.argmin(np.abs(found - found.mean(axis=0)).sum(axis=1))]
    starts = np.maximum(np.minimum(middle + _SUMMARY_SIDE // 2, blocks.shape[1:]), _SUMMARY_SIDE)
    rows, columns = (slice(stop - _SUMMARY_SIDE, stop) for stop in starts)
    window = (slice(best, best + 1), rows, columns)
    data = fill_pixels(blocks[window][..., None], usable[window])
    stable = transform_for(noise)(data, noise).stable()
    sparse = replace(recipe.plain, stride=_SUMMARY_SIDE // isqrt(_SUMMARY_GROUPS))
    groups = Frame((0, 0, 0), usable[window], Correlation()).groups(blurred(stable, 1), sparse)
    batches, pixels = [groups.batch(i) for i in range(len(groups))], prod(groups.patch)

    def stack_of(image: Array) -> Array:
        stack = np.concatenate([batch.stack(buffer_of(image[batch.box])) for batch in batches])
        return stack[:: -(-len(stack) // _SUMMARY_GROUPS), :, :pixels].astype(np.float64)

    if method.is_standard:
        _, values, _, shape = centred_spectra(stack_of(stable))
        values = values[:, : min(shape)]
        weights, active = white_weights(values, shape, method)
        edge = bulk_edge(shape)
    else:
        stack = stack_of(data - level(data, noise))
        stack = stack - level(stack, noise, (1, 2))
        _, values, weights, active = shrink_stack(stack, noise, method)
        edge = bulk_edge((groups.members, pixels))
        if not method.whiten:
            edge *= float(np.sqrt(np.maximum(noise._variance_estimate(stack), 0).mean()))
    power = np.maximum(np.square(values).mean(axis=0), np.finfo(float).tiny)
    kept = (np.square(values) * active).mean(axis=0) > power / 2
    weight = np.sqrt(np.square(values * weights).mean(axis=0) / power)
    return Spectrum(np.sqrt(power), weight * kept, kept, edge)
