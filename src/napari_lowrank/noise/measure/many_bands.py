"""Noise measured as the part of each band that the other bands cannot explain."""

from dataclasses import dataclass

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank._windows import middle
from napari_lowrank.noise.measure.curve import Curve
from napari_lowrank.noise.measure.factor_analysis import FEWEST_BANDS, factor_bands
from napari_lowrank.noise.measure.flat_blocks import MOST_CLIPPED
from napari_lowrank.noise.measure.subsets import narrowed, pick, spectra

MANY_BANDS = 8  # with fewer, scene and noise are often not told apart
# The scene share (see `neighbour_correlations`) from which a residual is more than noise. Real
# cubes and still movies give up to 0.03, and stacks in which things move 0.1 and more.
SCENE_SHARE = 0.05
_GROUP_SIZE = 128  # bands analysed together, so that the work grows linearly with their number
# Limits on the work for a curve: the values used, the pixels in a cell, and the cells in a band.
_CURVE_VALUES, _PIXELS_PER_CELL, RANGES_ACROSS_BANDS = 400_000, 100, 8

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_LAG_BANDS, _LAG_PIXELS = 64, 1536  # neighbouring bands, and pixels, that show a correlation
_STRIDES = (2, 3, 4, 6, 8, 12)  # between the bands of a set, tried until their noise is independent
# A wider stride is tried while a set has this many bands, and the variance rises by this factor.
_FEWEST_IN_SET, _LEAST_RISE = 5, 1.05
_WORTH_WHITENING, _NEGLIGIBLE_LAG = 0.1, 0.06  # correlations between bands
# With this many pixels that have no gap, only those are used. Otherwise all are that have this
# share of their bands.
_ENOUGH_COMPLETE, _LEAST_PRESENT = 1000, 0.4


@dataclass(frozen=True)
class BandNoise:
    """The fields of a `FactorFit` for all the bands, and the pixels behind them."""

    variance: Array
    error: Array
    residual: Array
    residual_share: Array
    data: Array  # (band, pixel), like `residual`
    used: Mask  # which of the pixels that were given are in those two


def varies(data: Array, axis: int) -> Mask:
    """Mark where the valid values along an axis are not all the same."""
    return np.fmax.reduce(data, axis=axis) > np.fmin.reduce(data, axis=axis)


def measure_bands(data: Array, stride: int = 1) -> BandNoise | None:
    """Measure (bands, pixels) data. None if it has too few bands or pixels for that.

    Only bands a multiple of `stride` apart explain each other, as closer ones share noise.
    """
    valid = np.isfinite(data)
    live = np.flatnonzero(varies(data, 1) & (valid.sum(axis=1) >= 0.5 * valid.sum(axis=1).max()))
    # Copies of a band would explain its noise. A checksum finds them, and only the first is used.
    checksum = (np.where(valid, data, 0) * np.sqrt(np.arange(2.0, data.shape[1] + 2))).sum(axis=1)
    _, first, copy_of = np.unique(checksum[live], return_index=True, return_inverse=True)
    distinct = np.sort(live[first])
    if len(distinct) < FEWEST_BANDS:
        return None
    present = valid[distinct].mean(axis=0)
    enough = (present == 1).sum() >= min(_ENOUGH_COMPLETE, 0.5 * np.count_nonzero(present))
    used = present >= (1 if enough else _LEAST_PRESENT)
    data = data if used.all() else data[:, used]
    if data.shape[1] < 8:
        return None
    variance, error, share = np.full((3, len(data)), np.nan)
    residual = np.full_like(data, np.nan)
    distinct = distinct[varies(data, 1)[distinct]]
    for start in range(stride):
        if len(apart := distinct[distinct % stride == start]) >= FEWEST_BANDS:
            for part in np.array_split(apart, -(-len(apart) // _GROUP_SIZE)):
                variance[part], error[part], residual[part], share[part] = factor_bands(data[part])
    variance[live], error[live] = variance[live[first]][copy_of], error[live[first]][copy_of]
    if np.isnan(variance).all():
        return None
    return BandNoise(variance, error, residual, share, data, used)


def neighbour_correlations(residual: Array) -> Array:
    """Return two spatial correlations of a (band, window, y, x) residual, as (band, 2, axis).

    The first is that between neighbours. The second is the *scene share*: the correlation of pixels
    two apart, less the fourth power of the first, which is all that blurred noise would give them.
    """
    found, residual = np.zeros((len(residual), 2, 2)), residual.transpose(2, 3, 0, 1).copy()
    known = ~np.isnan(residual)
    residual[~known] = 0
    squares, known = np.square(residual), known.astype(float)
    for lag, axis in np.ndindex(2, 2):
        ahead, behind = ((slice(None),) * axis + (part,) for part in np.s_[lag + 1 :, : -lag - 1])
        product, *powers = (
            np.einsum("yxbw,yxbw->b", first[ahead], second[behind])
            for first, second in ((residual, residual), (squares, known), (known, squares))
        )
        found[:, lag, axis] = 2 * product / (sum(powers) + 1e-300)
    found[:, 1] = np.maximum(found[:, 1] - found[:, 0] ** 4, 0)
    return found


def stride_for(lags: Array) -> int:
    """Return how far apart bands with these correlations are independent."""
    return len(lags) + 1 + len(lags) // 2  # a slow fall leaves a tail too faint to measure


def measure_lags(sample: Array, where: Mask) -> Array:
    """Return the noise's correlation between bands 1, 2 and more apart, as far as there is any.

    Interleaved sets of bands are each explained by themselves, and their residuals compared. Only
    the finest spatial detail of the pixels `where` is used, as it holds least of the scene.
    """
    lags, previous_variance = np.zeros(0), 0.0
    if sample.shape[1] < 2 * MANY_BANDS or min(sample.shape[2:]) < 2:
        return lags
    places = pick(where[:, :-1, :-1], _LAG_PIXELS)
    for stride in _STRIDES:
        run = sample[:, middle(slice(0, sample.shape[1]), stride * _LAG_BANDS // 4)]
        if run.shape[1] < stride * _FEWEST_IN_SET or len(places[0]) < _LAG_BANDS:
            break
        corners = ((0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1))
        detail = sum(sign * spectra(run[:, :, y:, x:], places) for y, x, sign in corners)
        if (found := measure_bands(np.asarray(detail), stride)) is None:
            break
        residual = np.nan_to_num(found.residual)
        correlation = residual @ residual.T
        if np.mean((size := np.sqrt(np.diag(correlation))) > 0) < 0.5:
            continue
        correlation /= np.maximum(np.outer(size, size), np.finfo(float).tiny)
        by_lag = np.array([np.median(np.diag(correlation, lag)) for lag in range(1, stride)])
        variance = np.nanmedian(found.variance[middle(slice(0, len(size)), _LAG_BANDS // 2)])
        if by_lag[0] < _WORTH_WHITENING:
            break
        if by_lag[-1] < _NEGLIGIBLE_LAG:
            lags = by_lag[: np.flatnonzero(by_lag >= _NEGLIGIBLE_LAG)[-1] + 1].round(2)
            # While the bands of a set still share noise, they explain some of it away. So the
            # stride is wide enough only once the variance has stopped rising.
            if variance < _LEAST_RISE * previous_variance:
                break
        previous_variance = variance
    return lags


def band_curve(noise: BandNoise, low_clip: float | None) -> Curve:
    """Measure the residual's variance against level, except where many values are at `low_clip`."""
    bands = np.flatnonzero((noise.residual_share > 0.5) & (noise.variance > 0))
    share = noise.residual_share[bands, None]
    pixels = min(noise.data.shape[1], max(_CURVE_VALUES // max(len(bands), 1), 256))
    columns = np.arange(pixels) * noise.data.shape[1] // pixels
    data, residual = (values[np.ix_(bands, columns)] for values in (noise.data, noise.residual))
    ranges = int(np.clip(pixels // _PIXELS_PER_CELL, 1, RANGES_ACROSS_BANDS))
    # Sort by what the other bands predict: a band's own noise would stretch its range of levels.
    # A little jitter breaks the ties where they predict nothing.
    jitter = 0.05 * np.outer(np.sqrt(noise.variance[bands]), np.sin(np.arange(pixels)))
    predicted = np.fmin(data - residual / share + jitter, np.inf)  # NaN would slow the sort.
    order = np.argsort(predicted, axis=1)[:, pixels % ranges :]
    shape = (len(bands), ranges, pixels // ranges)
    data, residual = (np.take_along_axis(v, order, axis=1).reshape(shape) for v in (data, residual))
    valid = np.isfinite(residual)
    count = valid.sum(axis=2)
    energy = np.square(np.where(valid, residual, 0)).sum(axis=2) / share
    keep = (count >= shape[2] / 2) & (energy > 0)
    if low_clip is not None:
        keep = narrowed(keep, (data == low_clip).mean(axis=2) < MOST_CLIPPED, least=0.2)
    count, values = count[keep], np.where(valid, data, 0)[keep]
    level, variance = values.sum(axis=1) / count, energy[keep] / count
    squared_level = np.maximum(np.square(values).sum(axis=1) / count - variance, level**2)
    return Curve(bands[np.nonzero(keep)[0]], level, squared_level, variance, np.sqrt(2 / count))
