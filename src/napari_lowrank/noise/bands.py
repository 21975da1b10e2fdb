"""Noise measured as the part of each band that the other bands cannot explain.

Regressing a band on the others overstates its noise, most for the cleanest bands, because the
others are noisy too. The regression is therefore only the start of a factor analysis: whiten,
keep the components above the noise edge, and correct what is left for each band's leverage.
"""

from dataclasses import dataclass

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.curve import LAW_TOLERANCE, Curve

FEWEST_BANDS = 8
_GROUP = 128  # bands analysed together, so that the cost grows linearly with their number
_EXACT = 1e-11  # a share of a band's variance that only rounding can leave unexplained


@dataclass(frozen=True)
class BandNoise:
    """Per-band variances, NaN where the other bands cannot tell, and the residuals behind them."""

    variance: Array
    error: Array  # the relative standard error of `variance`
    data: Array  # (bands, pixels)
    residual: Array  # data minus its low-rank fit, NaN where the data is
    freedom: Array  # the share of each band's noise variance that stays in the residual


def _rank(eigenvalues: Array, pixels: int) -> int:
    """Count the descending eigenvalues above the Marchenko-Pastur edge of those after them."""
    bands = len(eigenvalues)
    rank = np.arange(min(bands, pixels))
    rest = np.cumsum(eigenvalues[::-1])[::-1][rank] / ((bands - rank) * (pixels - rank))
    edge = rest * (np.sqrt(bands - rank) + np.sqrt(pixels - rank)) ** 2
    inside = eigenvalues[rank] <= np.maximum(1.03 * edge, _EXACT * 1e-3 * eigenvalues[0])
    return min(int(np.argmax(inside)), len(rank) // 2)


def factor(covariance: Array, pixels: int) -> tuple[Array, Array, Array]:
    """Return each band's noise variance, its relative error, and the matrix giving residuals."""
    bands = len(covariance)
    total = np.diag(covariance)
    variance, ceiling = np.full(bands, total.mean()), total
    if pixels > 1.5 * bands:
        precision = np.linalg.inv(
            covariance / np.sqrt(np.outer(total, total)) + 1e-14 * np.eye(bands)
        )
        variance = ceiling = total / np.abs(np.diag(precision)) * pixels / (pixels - bands + 1)
    # A band far cleaner than its neighbours cannot be resolved below the regression's own scatter.
    floor = ceiling * (np.sqrt(2 / pixels) if pixels > 1.5 * bands else 1e-14)
    for _ in range(12):
        sigma = np.sqrt(variance)
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
        eigenvalues, vectors = np.maximum(eigenvalues[::-1], 0), vectors[:, ::-1]
        rank = _rank(eigenvalues, pixels)
        noise = np.square(vectors[:, rank:])
        freedom = np.maximum(noise.sum(axis=1), 1e-12)
        change = noise @ eigenvalues[rank:] / freedom * pixels / (pixels - rank)
        previous, variance = variance, np.maximum(variance * change, floor)
        if np.abs(variance / previous - 1).max() < max(0.02, np.sqrt(1 / pixels)):
            break
    remover = (sigma[:, None] * vectors[:, rank:]) @ (vectors[:, rank:].T / sigma)
    return variance, np.sqrt(2 / (pixels - rank)) / freedom, remover


def _independent(covariance: Array, pixels: int) -> Mask:
    """Mark bands that are not exact mixtures of earlier ones, as interpolated bands are."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    if pixels <= 1.5 * len(scale):
        return ~np.tril(correlation > 1 - _EXACT, -1).any(axis=1)
    return np.diag(np.linalg.cholesky(correlation + 1e-13 * np.eye(len(scale)))) ** 2 > _EXACT


def _analyse(data: Array) -> tuple[Array, Array, Array, Array]:
    """Return variance, error, residual and freedom for one group of bands."""
    missing = np.isnan(data)
    gaps = bool(missing.any())
    centred = data - (np.nanmean if gaps else np.mean)(data, axis=1, keepdims=True)
    centred[missing] = 0
    kept = centred
    covariance = centred @ centred.T / (data.shape[1] - 1)
    own = _independent(covariance, data.shape[1] - 1)
    if not own.all():
        # Few independent bands mean an exactly low-rank cube; otherwise leave the copies out.
        blank = np.full(len(data), 0.0 if own.sum() < 0.45 * len(data) else np.nan)
        parts = (blank, blank + 1, np.full_like(data, np.nan), blank + 1)
        if np.isnan(blank[0]):
            for whole, part in zip(parts, _analyse(data[own]), strict=True):
                whole[own] = part
        return parts
    for step in range(12 if gaps else 2):
        pixels = kept.shape[1] - 1
        variance, error, remover = factor(covariance, pixels)
        residual = remover @ centred
        freedom = np.maximum(np.diag(remover), 1e-12)
        if gaps:
            centred -= missing * residual
            kept = centred
        else:
            # Cosmic rays and glints are not noise: fit again without their pixels.
            spike = (np.abs(residual) > 7 * np.sqrt(variance * freedom)[:, None]).any(axis=0)
            if step or not 0 < spike.mean() < 0.5:
                break
            kept = centred[:, ~spike]
        kept = kept - kept.mean(axis=1, keepdims=True)
        covariance = kept @ kept.T / (kept.shape[1] - 1)
        covariance[np.diag_indices(len(data))] += 1e-9 * variance
    if gaps:
        # A filled entry has no residual, so each pixel keeps less of its noise.
        lost = missing.mean() / (1 - missing.mean()) * (1 / freedom.mean() - 1)
        variance = variance / (1 - missing.mean(axis=1)) / max(1 - lost, 0.5)
        freedom = freedom * max(1 - lost, 0.5)
        residual[missing] = np.nan
    return variance, error, residual, freedom * (1 - (len(data) - freedom.sum() + 1) / (pixels + 1))


def measure_bands(data: Array) -> BandNoise | None:
    """Measure (bands, pixels) data. None if it has too few bands or pixels for that."""
    valid = np.isfinite(data)
    low, high = np.fmin.reduce(data, axis=1), np.fmax.reduce(data, axis=1)
    live = np.flatnonzero((high > low) & (valid.sum(axis=1) >= 0.5 * valid.sum(axis=1).max()))
    _, first, copy_of = np.unique(
        np.where(valid, data, 0)[live] @ np.sqrt(np.arange(2.0, data.shape[1] + 2))
        if not valid.all()
        else np.einsum("ij,j->i", data[live], np.sqrt(np.arange(2.0, data.shape[1] + 2))),
        return_index=True,
        return_inverse=True,
    )
    distinct = np.sort(live[first])
    if len(distinct) < FEWEST_BANDS:
        return None
    present = valid[distinct].mean(axis=0)
    enough = (present == 1).sum() >= min(1000, 0.5 * len(present))
    columns = present >= (1 if enough else 0.4)
    if not columns.all():
        data = data[:, columns]
    if data.shape[1] < 8:
        return None
    variance, error, freedom = np.full((3, len(data)), np.nan)
    residual = np.full_like(data, np.nan)
    distinct = distinct[(np.fmax.reduce(data, axis=1) > np.fmin.reduce(data, axis=1))[distinct]]
    if len(distinct) < FEWEST_BANDS:
        return None
    for group in np.array_split(distinct, -(-len(distinct) // _GROUP)):
        variance[group], error[group], residual[group], freedom[group] = _analyse(data[group])
    variance[live], error[live] = variance[live[first]][copy_of], error[live[first]][copy_of]
    return BandNoise(variance, error, data, residual, freedom)


def band_curve(noise: BandNoise, floor: float | None) -> Curve:
    """Measure the residual's variance in ranges of the fitted level, where `floor` clips little."""
    bands = np.flatnonzero((noise.freedom > 0.5) & (noise.variance > 0))
    pixels = min(noise.data.shape[1], max(400_000 // max(len(bands), 1), 256))
    columns = np.arange(pixels) * noise.data.shape[1] // pixels
    data, residual = (values[np.ix_(bands, columns)] for values in (noise.data, noise.residual))
    ranges = int(np.clip(pixels // 100, 1, 8))
    order = np.argsort(data - residual, axis=1)[:, pixels % ranges :]
    shape = (len(bands), ranges, pixels // ranges)
    data, residual = (np.take_along_axis(v, order, axis=1).reshape(shape) for v in (data, residual))
    valid = np.isfinite(residual)
    count = valid.sum(axis=2)
    level = np.where(valid, data - residual, 0)
    variance = np.square(np.where(valid, residual, 0)).sum(axis=2) / noise.freedom[bands, None]
    keep = (count >= shape[2] / 2) & (variance > 0)
    if floor is not None:
        unclipped = keep & ((data == floor).mean(axis=2) < 0.05)
        keep = unclipped if unclipped.sum() > 0.2 * keep.sum() else keep
    count = count[keep]
    return Curve(
        bands[np.nonzero(keep)[0]],
        level.sum(axis=2)[keep] / count,
        np.square(level).sum(axis=2)[keep] / count,
        variance[keep] / count,
        np.sqrt(2 / count + LAW_TOLERANCE**2),
    )
