"""Factor analysis of a group of bands: a low-rank scene, plus a noise variance for each band.

Regressing a band on the others overstates its noise, most for the cleanest bands, because the
others are noisy too. The regression is therefore only the start: whiten, keep the components above
the noise edge, and correct what is left for each band's leverage.
"""

from typing import NamedTuple

import numpy as np

from napari_lowrank._typing import Array, Mask

FEWEST_BANDS = 3
_ROUNDING_SHARE = 1e-11  # a share of a band's variance that only rounding can leave unexplained

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_EDGE_MARGIN = 1.03  # an eigenvalue this many times the noise edge is a component
_PIXELS_PER_BAND = 1.5  # that it takes to regress the bands on each other
# A spike's square is this many times the noise variance (7 standard deviations), and this many
# times the median square of its pixel's bands.
_SPIKE_OVER_NOISE, _SPIKE_OVER_PIXEL = 49, 110
# Pixels are weighted if more than this share of them has this many times the typical energy.
_MOST_NOISY_PIXELS, _NOISY_PIXEL_ENERGY = 0.02, 1.5
_MOST_ROUNDS, _CONVERGED = 12, 0.02  # the rounds stop once no variance changes by this share


class FactorFit(NamedTuple):
    """Each band's noise, NaN where the other bands cannot tell."""

    variance: Array
    error: Array  # the relative standard error of `variance`
    residual: Array  # the (band, pixel) data minus its low-rank fit, NaN where that is not used
    residual_share: Array  # of each band's noise variance, which stays in the residual


def signal_rank(eigenvalues: Array, pixels: int) -> int:
    """Count the descending eigenvalues above the Marchenko-Pastur edge of those after them."""
    bands = len(eigenvalues)
    rank = np.arange(min(bands, pixels))
    rest = np.cumsum(eigenvalues[::-1])[::-1][rank] / ((bands - rank) * (pixels - rank))
    edge = rest * (np.sqrt(bands - rank) + np.sqrt(pixels - rank)) ** 2
    threshold = np.maximum(_EDGE_MARGIN * edge, _ROUNDING_SHARE * 1e-3 * eigenvalues[0])
    return min(int(np.argmax(eigenvalues[rank] <= threshold)), len(rank) // 2)


def _factor(centred: Array, covariance: Array, pixels: int) -> FactorFit:
    """Fit the factors to a covariance with `pixels` degrees of freedom, and apply them to data."""
    bands, total = len(covariance), np.diag(covariance)
    variance, floor = np.full(bands, total.mean()), total * 1e-14
    if pixels > _PIXELS_PER_BAND * bands:
        correlation = covariance / np.sqrt(np.outer(total, total))
        precision = np.linalg.inv(correlation + 1e-14 * np.eye(bands))
        variance = total / np.abs(np.diag(precision)) * pixels / (pixels - bands + 1)
        # A band far cleaner than the others cannot be resolved below the regression's own error.
        floor = variance * np.sqrt(2 / pixels)
    for _ in range(_MOST_ROUNDS):
        sigma = np.sqrt(variance)
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
        eigenvalues, vectors = np.maximum(eigenvalues[::-1], 0), vectors[:, ::-1]
        rank = signal_rank(eigenvalues, pixels)
        loadings = np.square(vectors[:, rank:])
        share = np.maximum(loadings.sum(axis=1), 1e-12)
        change = loadings @ eigenvalues[rank:] / share * pixels / (pixels - rank)
        previous, variance = variance, np.maximum(variance * change, floor)
        if np.abs(variance / previous - 1).max() < max(_CONVERGED, np.sqrt(1 / pixels)):
            break
    to_residual = (sigma[:, None] * vectors[:, rank:]) @ (vectors[:, rank:].T / sigma)
    error = np.sqrt(2 / (pixels - rank)) / share
    return FactorFit(variance, error, to_residual @ centred, np.diag(to_residual).clip(1e-12))


def _dependent_bands(covariance: Array, pixels: int) -> tuple[Mask, bool]:
    """Mark the bands tied by an exact linear relation, and say if the cube is exactly low-rank."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    if pixels <= _PIXELS_PER_BAND * len(scale):
        return (correlation > 1 - _ROUNDING_SHARE).sum(axis=1) > 1, False
    correlation += 1e-13 * np.eye(len(scale))
    # Whether each band holds anything that the bands before it do not.
    new = np.diag(np.linalg.cholesky(correlation)) ** 2 > _ROUNDING_SHARE
    if new.all():
        return ~new, False
    tied = np.diag(np.linalg.inv(correlation)) > 0.1 / _ROUNDING_SHARE
    # Three proportional bands are a tinted grey image with its noise, and not a noise-free cube.
    return tied | ~new, len(new) > 3 and not new[-max(len(new) // 3, 2) :].any()


def _covariance(centred: Array, weight: Array) -> Array:
    """Return the bands' covariance, with each pixel's squares multiplied by its weight."""
    scaled = (centred - (centred @ weight / weight.sum())[:, None]) * np.sqrt(weight)
    covariance = scaled @ scaled.T / (weight.sum() - 1)
    return covariance + 1e-15 * np.diag(np.mean(centred**2, axis=1))


def _factor_robustly(centred: Array, covariance: Array) -> FactorFit:
    """Factor complete data, so that neither spikes nor very noisy pixels become components."""
    weight, kept = np.ones(centred.shape[1]), np.ones(centred.shape[1], bool)
    for refits in range(3):
        fit = _factor(centred, covariance, int(kept.sum()) - 1)
        square = np.square(fit.residual) / (fit.variance * fit.residual_share)[:, None]
        energy, peak = square.mean(axis=0), square.max(axis=0)
        typical = np.median(energy) * (1 + np.sqrt(2 / fit.residual_share.sum())) + 1e-12
        spike = kept & (peak > _SPIKE_OVER_NOISE)
        spike[spike] = peak[spike] > _SPIKE_OVER_PIXEL * np.median(square[:, spike], axis=0)
        spike &= spike.sum() < 0.5 * kept.sum()  # What most pixels have is no spike.
        uneven = not refits and np.mean(energy > _NOISY_PIXEL_ENERGY * typical) > _MOST_NOISY_PIXELS
        if refits == 2 or not (uneven or spike.any()):
            break
        kept &= ~spike
        weight = kept / np.maximum(energy / typical, 1) if uneven else kept * weight
        centred = centred - (centred @ weight / weight.sum())[:, None]
        covariance = _covariance(centred, weight)
    if not refits:
        return fit
    # The weights were only for finding the components. Noisy pixels count fully in the variance.
    unweighted, weighted = (square @ each / each.sum() + 1e-12 for each in (kept, weight))
    fit.residual[:, ~kept] = np.nan
    return fit._replace(variance=fit.variance * (unweighted / weighted))


def _factor_with_gaps(centred: Array, covariance: Array, missing: Mask) -> FactorFit:
    """Factor data with missing entries, by fitting and filling them from the fit in turns."""
    pixels = centred.shape[1]
    # Gaps left at the mean would tie together the bands that share them, so first fill them from
    # principal components of rising rank.
    for rank in (1, 2, 3, 4, 6):
        vectors = np.linalg.eigh(covariance)[1][:, -min(rank, len(centred) // 2) :]
        np.copyto(centred, vectors @ (vectors.T @ centred), where=missing)
        covariance = _covariance(centred, np.ones(pixels))
    for _ in range(3):
        variance, error, residual, share = _factor(centred, covariance, pixels - 1)
        centred -= missing * residual
        covariance = _covariance(centred, np.ones(pixels))
    # A filled entry has no residual, and takes a degree of freedom from the rest of its pixel.
    gaps = missing.mean()
    kept = max(1 - gaps / (1 - gaps) * (1 / share.mean() - 1), 0.5)
    residual[missing] = np.nan
    return FactorFit(variance / (1 - missing.mean(axis=1)) / kept, error, residual, share * kept)


def factor_bands(data: Array) -> FactorFit:
    """Measure the noise of (band, pixel) data, which is NaN where invalid. Every band must vary."""
    bands, pixels = data.shape
    missing = np.isnan(data)
    gaps = bool(missing.any())
    centred = data - (np.nanmean if gaps else np.mean)(data, axis=1, keepdims=True)
    centred[missing] = 0
    covariance = centred @ centred.T / (pixels - 1)
    tied, low_rank = _dependent_bands(covariance, pixels - 1)
    if tied.any():
        # An interpolated band shares its noise with its sources, so they would explain each
        # other's noise. Only the other bands are measured.
        blank = np.full(bands, 0.0 if low_rank else np.nan)
        fit = FactorFit(blank, blank + 1, np.full_like(data, np.nan), blank + 1)
        if not low_rank and np.count_nonzero(~tied) >= FEWEST_BANDS:
            for whole, part in zip(fit, factor_bands(data[~tied]), strict=True):
                whole[~tied] = part
        return fit
    fit = (
        _factor_with_gaps(centred, covariance, missing)
        if gaps
        else _factor_robustly(centred, covariance)
    )
    # The components and the mean also took degrees of freedom from each band's pixels.
    fitted = bands - fit.residual_share.sum() + 1
    return fit._replace(residual_share=fit.residual_share * (1 - fitted / pixels))
