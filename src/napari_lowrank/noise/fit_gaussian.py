"""Estimating Gaussian noise: one sigma, or one per band."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.curve import Curve, Fit, band_cost, fit_bands, fit_scale
from napari_lowrank.noise.measure.measurements import NEGLIGIBLE, Measurements
from napari_lowrank.noise.models import Gaussian

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_LOOSEST = 0.45  # the relative error beyond which bands cannot be told apart
_OUTLYING = 4.5  # standard errors, beyond which a band keeps its own variance
_RISING = 1.4  # a typical level's variance over the flattest blocks', if the noise rises
_MARGIN = 1.05  # how far, beyond its errors, the variance across bands may pass a band's own
_CAUTION = 5  # errors by which flat blocks must read lower to be preferred to many bands
_LEAST_ROUNDING = 0.25  # of the variance of rounding: a band may be constant in most of its area
_USUAL_ERROR, _LOOSE = 0.05, 0.15  # relative errors of a variance across bands


def law(measurements: Measurements) -> Fit:
    """Fit a variance that ignores the level, shared by the bands or not."""
    curve = measurements.curve
    _, shared = fit_scale(curve, np.ones((1, len(curve.level))))
    apart = fit_bands(curve)[1]
    cost = apart.cost + band_cost(curve)
    return shared if shared.cost <= cost else Fit(apart.predicted, cost)


def _pooled(variance: Array, error: Array) -> Array:
    """Pull variances towards their common value, as far as their relative errors explain."""
    if np.median(error) > _LOOSEST:
        return np.full(len(variance), variance.mean())
    log = np.log(variance) + np.minimum(error, 0.5) ** 2 / 2
    weight = error**-2.0
    centre = np.average(log, weights=weight)
    z = (log - centre) / error
    freedom = len(log) - 1
    excess = np.sum(z**2) - freedom
    if excess <= 3 * np.sqrt(2 * freedom) and np.abs(z).max() < _OUTLYING:
        return np.full(len(log), np.exp(centre))
    spread = max(excess, 0) / weight.sum()
    share = np.where(np.abs(z) < _OUTLYING, spread / (spread + error**2), 1)
    return np.exp(centre + share * (log - centre))


def _alone(curve: Curve, by_level: Curve, bands: int) -> tuple[Array, Array]:
    """Return each band's variance and its relative error, from one entry a band."""
    variance, error = np.full((2, bands), np.nan)
    variance[curve.band] = curve.variance
    error[curve.band] = np.minimum(curve.chance, np.sqrt(curve.chance))
    # Where the noise grows with the level, the flattest blocks are just the darkest. Sigma
    # should then be that of a typical level.
    typical = np.zeros(bands)
    typical[by_level.band] = fit_bands(by_level)[1].predicted
    return np.where(typical > _RISING * variance, typical, variance), error


def _from_curve(curve: Curve, bands: int) -> tuple[Array, Array]:
    """Return each band's mean variance over its levels, and its relative error."""
    weight = curve.chance**-2.0
    total = np.bincount(curve.band, weight, bands)
    total[total == 0] = np.nan
    return np.bincount(curve.band, weight * curve.variance, bands) / total, total**-0.5


def _per_band(measurements: Measurements) -> tuple[Array, Array]:
    """Return each band's variance and its relative error, NaN for a dead band."""
    if (curve := measurements.joint_curve) is not None:
        shared, shared_error = _from_curve(curve, measurements.bands)
        # A few bands leave some texture unexplained, which a band's own spectrum can show.
        own, caution = measurements.alone(measurements.blocks, 1), 1
    elif (across := measurements.across_bands) is not None:
        shared, shared_error = across.variance, across.error
        own, caution = measurements.alone(measurements.blocks, 1, textured=False), _CAUTION
    else:
        own = measurements.alone(measurements.blocks, 1)
        return _alone(own, measurements.texture_curve, measurements.bands)
    alone, alone_error = _alone(own, measurements.block_curve, measurements.bands)
    # A feature seen in one band only looks like noise to the others, but not within that band.
    error = np.sqrt(alone_error**2 + np.minimum(shared_error, _USUAL_ERROR) ** 2)
    margin = np.where(shared_error > np.maximum(alone_error, _LOOSE), 1, _MARGIN + caution * error)
    use_alone = np.isnan(shared) | (shared > alone * margin)
    if measurements.layers_leave_noise and any(measurements.correlation):
        # Interpolation can leave a band without any fine noise, so it takes more to doubt the rest.
        use_alone &= measurements.bands_with_scene | ~(shared_error < _LOOSE)
    return np.where(use_alone, alone, shared), np.where(use_alone, alone_error, shared_error)


def estimate(measurements: Measurements, model: Gaussian) -> Gaussian:
    """Return the model with sigma measured."""
    least = (NEGLIGIBLE * measurements.span) ** 2
    variance = np.full(measurements.bands, least)
    if not measurements.noise_free:
        found, error = _per_band(measurements)
        known = found > 0
        if known.any():
            # Dead bands have no noise to measure, and their neighbours' sigma does them no harm.
            found = np.maximum(
                _pooled(found[known], error[known]),
                _LEAST_ROUNDING * measurements.rounding_variance,
            )
            variance = np.interp(np.arange(measurements.bands), np.flatnonzero(known), found)
    sigma = np.sqrt(variance)
    return Gaussian(sigma if measurements.bands > 1 else float(sigma[0]))
