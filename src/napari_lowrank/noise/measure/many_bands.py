"""Noise measured as the part of each band that the other bands cannot explain.

Regressing a band on the others overstates its noise, most for the cleanest bands, because the
others are noisy too. The regression is therefore only the start of a factor analysis: whiten,
keep the components above the noise edge, and correct what is left for each band's leverage.
"""

from dataclasses import dataclass

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.measure.curve import Curve
from napari_lowrank.noise.measure.subsets import narrowed, pick, spectra

FEWEST_BANDS = 3
MANY_BANDS = 8  # with fewer, scene and noise are often not told apart
# The scene share from which a residual is more than noise. Real cubes and still movies give up to
# 0.03, and stacks in which things move 0.1 and more.
SCENE_SHARE = 0.05
_GROUP = 128  # bands analysed together, so that the cost grows linearly with their number
_EXACT = 1e-11  # a share of a band's variance that only rounding can leave unexplained
# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_EDGE_MARGIN = 1.03  # an eigenvalue this far above the noise edge is a component
_ENOUGH_PIXELS = 1.5  # for each band, to regress the bands on each other
_SPIKE = 49  # squared deviations, so 7 of them
_SPIKE_IN_PIXEL = 110  # times the median square of its pixel's bands
_NOISY_PIXEL = 1.5  # times a typical pixel's energy
_MOST_NOISY = 0.02  # the share of such pixels beyond which pixels are weighted
_RUN, _PIXELS = 64, 1536  # neighbouring bands, and pixels, that suffice to show a correlation
_STRIDES = (2, 3, 4, 6, 8, 12)  # between the bands of a set, until their noise is independent
_FEWEST_IN_SET, _LEAST_RISE = (
    5,
    1.05,
)  # bands; and the rise in variance that a wider stride may give
_LEAST_LAG, _FADED = 0.1, 0.06  # correlations: worth whitening, and as good as none
_MOST_ROUNDS, _SETTLED = 12, 0.02  # of the factor analysis, and the change at which it stops
_ENOUGH_WHOLE, _LEAST_PRESENT = 1000, 0.4  # pixels without gaps; else the bands that one must have
_MOST_AT_FLOOR = 0.05  # the share of a range's values that may be clipped
_CURVE_VALUES, _PIXELS_A_RANGE, _RANGES = 400_000, 100, 8  # bound the cost


@dataclass(frozen=True)
class BandNoise:
    """Per-band variances, NaN where the other bands cannot tell, and the residuals behind them."""

    variance: Array
    error: Array  # the relative standard error of `variance`
    data: Array  # (bands, pixels)
    residual: Array  # data minus its low-rank fit, NaN where the data is
    freedom: Array  # the share of each band's noise variance that stays in the residual
    used: Mask  # which of the pixels that were given are in `data` and `residual`


def rank_of(eigenvalues: Array, pixels: int) -> int:
    """Count the descending eigenvalues above the Marchenko-Pastur edge of those after them."""
    bands = len(eigenvalues)
    rank = np.arange(min(bands, pixels))
    rest = np.cumsum(eigenvalues[::-1])[::-1][rank] / ((bands - rank) * (pixels - rank))
    edge = rest * (np.sqrt(bands - rank) + np.sqrt(pixels - rank)) ** 2
    inside = eigenvalues[rank] <= np.maximum(_EDGE_MARGIN * edge, _EXACT * 1e-3 * eigenvalues[0])
    return min(int(np.argmax(inside)), len(rank) // 2)


def _factor(covariance: Array, pixels: int) -> tuple[Array, Array, Array]:
    """Return each band's noise variance, its relative error, and the matrix giving residuals."""
    bands = len(covariance)
    total = np.diag(covariance)
    variance, ceiling = np.full(bands, total.mean()), total
    if pixels > _ENOUGH_PIXELS * bands:
        precision = np.linalg.inv(
            covariance / np.sqrt(np.outer(total, total)) + 1e-14 * np.eye(bands)
        )
        variance = ceiling = total / np.abs(np.diag(precision)) * pixels / (pixels - bands + 1)
    # A band far cleaner than its neighbours cannot be resolved below the regression's own scatter.
    floor = ceiling * (np.sqrt(2 / pixels) if pixels > _ENOUGH_PIXELS * bands else 1e-14)
    for _ in range(_MOST_ROUNDS):
        sigma = np.sqrt(variance)
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
        eigenvalues, vectors = np.maximum(eigenvalues[::-1], 0), vectors[:, ::-1]
        rank = rank_of(eigenvalues, pixels)
        noise = np.square(vectors[:, rank:])
        freedom = np.maximum(noise.sum(axis=1), 1e-12)
        change = noise @ eigenvalues[rank:] / freedom * pixels / (pixels - rank)
        previous, variance = variance, np.maximum(variance * change, floor)
        if np.abs(variance / previous - 1).max() < max(_SETTLED, np.sqrt(1 / pixels)):
            break
    remover = (sigma[:, None] * vectors[:, rank:]) @ (vectors[:, rank:].T / sigma)
    return variance, np.sqrt(2 / (pixels - rank)) / freedom, remover


def _dependence(covariance: Array, pixels: int) -> tuple[Mask, bool]:
    """Mark the bands tied by an exact linear relation, and say if the cube is exactly low-rank."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    if pixels <= _ENOUGH_PIXELS * len(scale):
        return (correlation > 1 - _EXACT).sum(axis=1) > 1, False
    correlation += 1e-13 * np.eye(len(scale))
    new = np.diag(np.linalg.cholesky(correlation)) ** 2 > _EXACT
    if new.all():
        return ~new, False
    tied = np.diag(np.linalg.inv(correlation)) > 0.1 / _EXACT
    # Three proportional bands are a tinted grey image, noise and all.
    return tied | ~new, len(new) > 3 and not new[-max(len(new) // 3, 2) :].any()


def _covariance(centred: Array, weight: Array) -> Array:
    """Return the bands' covariance, with each pixel's squares multiplied by its weight."""
    scaled = (centred - (centred @ weight / weight.sum())[:, None]) * np.sqrt(weight)
    covariance = scaled @ scaled.T / (weight.sum() - 1)
    return covariance + 1e-15 * np.diag(np.mean(centred**2, axis=1))


def _factor_robustly(centred: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
    """Factor complete data, so that neither spikes nor very noisy pixels become components."""
    pixels = centred.shape[1]
    weight, calm = np.ones(pixels), np.ones(pixels, bool)
    for step in range(3):
        variance, error, remover = _factor(covariance, int(calm.sum()) - 1)
        residual, freedom = remover @ centred, np.maximum(np.diag(remover), 1e-12)
        square = np.square(residual) / (variance * freedom)[:, None]
        energy = square.mean(axis=0)
        typical = np.median(energy) * (1 + np.sqrt(2 / freedom.sum())) + 1e-12
        # A spike is one band far beyond the noise, and far beyond the rest of its pixel.
        spike = calm & (square.max(axis=0) > _SPIKE)
        spike[spike] = square[:, spike].max(axis=0) > _SPIKE_IN_PIXEL * np.median(
            square[:, spike], axis=0
        )
        uneven = step == 0 and np.mean(energy > _NOISY_PIXEL * typical) > _MOST_NOISY
        if step == 2 or not (uneven or 0 < spike.sum() < 0.5 * calm.sum()):
            break
        calm &= ~spike if spike.sum() < 0.5 * calm.sum() else True
        weight = calm / np.maximum(energy / typical, 1) if uneven else calm * weight
        centred = centred - (centred @ weight / weight.sum())[:, None]
        covariance = _covariance(centred, weight)
    if step:
        variance = variance * (
            (square @ calm / calm.sum() + 1e-12) / (square @ weight / weight.sum() + 1e-12)
        )
        residual[:, ~calm] = np.nan
    return variance, error, residual, freedom


def _factor_with_gaps(
    centred: Array, covariance: Array, missing: Mask
) -> tuple[Array, Array, Array, Array]:
    """Factor data with missing entries, filling them from the fit in turns."""
    pixels = centred.shape[1]
    # Gaps that start at the mean would tie together the bands that share them.
    for rank in (1, 2, 3, 4, 6):
        vectors = np.linalg.eigh(covariance)[1][:, -min(rank, len(centred) // 2) :]
        np.copyto(centred, vectors @ (vectors.T @ centred), where=missing)
        covariance = _covariance(centred, np.ones(pixels))
    for _ in range(3):
        variance, error, remover = _factor(covariance, pixels - 1)
        residual = remover @ centred
        centred -= missing * residual
        covariance = _covariance(centred, np.ones(pixels))
    freedom = np.maximum(np.diag(remover), 1e-12)
    # A filled entry has no residual, and takes a degree of freedom from the rest of its pixel.
    share = missing.mean()
    kept = max(1 - share / (1 - share) * (1 / freedom.mean() - 1), 0.5)
    residual[missing] = np.nan
    return variance / (1 - missing.mean(axis=1)) / kept, error, residual, freedom * kept


def _analyse(data: Array) -> tuple[Array, Array, Array, Array]:
    """Return variance, error, residual and freedom for one group of bands."""
    bands, pixels = data.shape
    missing = np.isnan(data)
    gaps = bool(missing.any())
    centred = data - (np.nanmean if gaps else np.mean)(data, axis=1, keepdims=True)
    centred[missing] = 0
    covariance = centred @ centred.T / (pixels - 1)
    tied, low_rank = _dependence(covariance, pixels - 1)
    if tied.any():
        # An interpolated band shares its noise with its sources, so none can vouch for another.
        blank = np.full(bands, 0.0 if low_rank else np.nan)
        parts = (blank, blank + 1, np.full_like(data, np.nan), blank + 1)
        if not low_rank and np.count_nonzero(~tied) >= FEWEST_BANDS:
            for whole, part in zip(parts, _analyse(data[~tied]), strict=True):
                whole[~tied] = part
        return parts
    variance, error, residual, freedom = (
        _factor_with_gaps(centred, covariance, missing)
        if gaps
        else _factor_robustly(centred, covariance)
    )
    return variance, error, residual, freedom * (1 - (bands - freedom.sum() + 1) / pixels)


def measure_bands(data: Array, stride: int = 1) -> BandNoise | None:
    """Measure (bands, pixels) data. None if it has too few bands or pixels for that.

    Only bands a multiple of `stride` apart explain each other, as closer ones share noise.
    """
    valid = np.isfinite(data)
    low, high = np.fmin.reduce(data, axis=1), np.fmax.reduce(data, axis=1)
    live = np.flatnonzero((high > low) & (valid.sum(axis=1) >= 0.5 * valid.sum(axis=1).max()))
    key = np.sqrt(np.arange(2.0, data.shape[1] + 2))
    fingerprint = (np.where(valid, data, 0) * key).sum(axis=1)
    _, first, copy_of = np.unique(fingerprint[live], return_index=True, return_inverse=True)
    distinct = np.sort(live[first])
    if len(distinct) < FEWEST_BANDS:
        return None
    present = valid[distinct].mean(axis=0)
    enough = (present == 1).sum() >= min(_ENOUGH_WHOLE, 0.5 * np.count_nonzero(present))
    columns = present >= (1 if enough else _LEAST_PRESENT)
    if not columns.all():
        data = data[:, columns]
    if data.shape[1] < 8:
        return None
    variance, error, freedom = np.full((3, len(data)), np.nan)
    residual = np.full_like(data, np.nan)
    distinct = distinct[(np.fmax.reduce(data, axis=1) > np.fmin.reduce(data, axis=1))[distinct]]
    if len(distinct) < FEWEST_BANDS:
        return None
    for start in range(stride):
        if len(apart := distinct[distinct % stride == start]) < FEWEST_BANDS:
            continue
        for group in np.array_split(apart, -(-len(apart) // _GROUP)):
            variance[group], error[group], residual[group], freedom[group] = _analyse(data[group])
    variance[live], error[live] = variance[live[first]][copy_of], error[live[first]][copy_of]
    if np.isnan(variance).all():
        return None
    return BandNoise(variance, error, data, residual, freedom, columns)


def _middle(bands: int, most: int) -> slice:
    start = max(bands - most, 0) // 2
    return slice(start, start + most)


def neighbour_correlations(residual: Array) -> Array:
    """Return how far a (band, window, y, x) residual reaches, as (band, 2, axis) correlations.

    The first is that between neighbours. The second is the *scene share*: what pixels two apart
    have beyond the fourth power of the first, which is all that blurred noise would give them.
    """
    found = np.zeros((len(residual), 2, 2))
    for lag, axis in np.ndindex(2, 2):
        lines = residual.swapaxes(1, 2 + axis)
        pair = lines[:, lag + 1 :], lines[:, : -lag - 1]
        product = (pair[0] * pair[1]).reshape(len(residual), -1)
        power = (np.square(pair[0]) + np.square(pair[1])).reshape(product.shape)
        found[:, lag, axis] = 2 * np.nansum(product, 1) / (np.nansum(power, 1) + 1e-300)
    found[:, 1] = np.maximum(found[:, 1] - found[:, 0] ** 4, 0)
    return found


def stride_for(lags: Array) -> int:
    """Return how far apart bands with these correlations are independent."""
    return len(lags) + 1 + len(lags) // 2  # a slow fall leaves a tail too faint to measure


def measure_lags(sample: Array, where: Mask) -> Array:
    """Return the noise's correlation between bands 1, 2 and more apart, as far as there is any.

    Interleaved sets of bands are each explained by themselves, and their residuals compared. Only
    the finest spatial detail is used, which holds least of the scene.
    """
    lags, before = np.zeros(0), 0.0
    if sample.shape[1] < 2 * MANY_BANDS or min(sample.shape[2:]) < 2:
        return lags
    places = pick(where[:, :-1, :-1], _PIXELS)
    for stride in _STRIDES:
        run = sample[:, _middle(sample.shape[1], stride * _RUN // 4)]
        if run.shape[1] < stride * _FEWEST_IN_SET or len(places[0]) < _RUN:
            break
        corners = ((0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1))
        detail = sum(sign * spectra(run[:, :, y:, x:], places) for y, x, sign in corners)
        if (found := measure_bands(np.asarray(detail), stride)) is None:
            break
        residual = np.nan_to_num(found.residual)
        shared = residual @ residual.T
        if np.mean((size := np.sqrt(np.diag(shared))) > 0) < 0.5:
            continue
        shared /= np.maximum(np.outer(size, size), np.finfo(float).tiny)
        now = np.array([np.median(np.diag(shared, lag)) for lag in range(1, stride)])
        variance = np.nanmedian(found.variance[_middle(len(size), _RUN // 2)])
        if now[0] < _LEAST_LAG:
            break
        # While the bands of a set still share noise, they explain some of it away.
        if now[-1] < _FADED:
            lags = now[: np.flatnonzero(now >= _FADED)[-1] + 1].round(2)
            if variance < _LEAST_RISE * before:
                break
        before = variance
    return lags


def band_curve(noise: BandNoise, floor: float | None) -> Curve:
    """Measure the residual's variance in ranges of the fitted level, where `floor` clips little."""
    bands = np.flatnonzero((noise.freedom > 0.5) & (noise.variance > 0))
    pixels = min(noise.data.shape[1], max(_CURVE_VALUES // max(len(bands), 1), 256))
    columns = np.arange(pixels) * noise.data.shape[1] // pixels
    data, residual = (values[np.ix_(bands, columns)] for values in (noise.data, noise.residual))
    ranges = int(np.clip(pixels // _PIXELS_A_RANGE, 1, _RANGES))
    # Sort by what the other bands predict: a band's own noise would stretch its range of levels.
    # A little jitter decides where they predict nothing.
    jitter = 0.05 * np.outer(np.sqrt(noise.variance[bands]), np.sin(np.arange(pixels)))
    predicted = data - residual / noise.freedom[bands, None]
    order = np.argsort(predicted + jitter, axis=1)[:, pixels % ranges :]
    shape = (len(bands), ranges, pixels // ranges)
    data, residual = (np.take_along_axis(v, order, axis=1).reshape(shape) for v in (data, residual))
    valid = np.isfinite(residual)
    count = valid.sum(axis=2)
    level = np.where(valid, data, 0)
    variance = np.square(np.where(valid, residual, 0)).sum(axis=2) / noise.freedom[bands, None]
    keep = (count >= shape[2] / 2) & (variance > 0)
    if floor is not None:
        keep = narrowed(keep, (data == floor).mean(axis=2) < _MOST_AT_FLOOR, least=0.2)
    count, level = count[keep], level[keep]
    mean, variance = level.sum(axis=1) / count, variance[keep] / count
    square = np.maximum(np.square(level).sum(axis=1) / count - variance, mean**2)
    return Curve(bands[np.nonzero(keep)[0]], mean, square, variance, np.sqrt(2 / count))
