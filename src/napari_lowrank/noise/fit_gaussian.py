"""Estimating Gaussian noise: one sigma, or one per band."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.curve import Curve, Fit, band_cost, fit_bands, fit_scale
from napari_lowrank.noise.measure.measurements import NEGLIGIBLE_SIGMA, Measurements
from napari_lowrank.noise.models import Gaussian

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_MOST_ERROR = 0.45  # the relative error beyond which bands' variances cannot be told apart
_OUTLIER_ERRORS = 4.5  # standard errors, beyond which a band keeps its own variance
_RISING_NOISE = 1.4  # a typical level's variance over the flattest blocks', if the noise rises
# A band's own variance is preferred if that across bands is this many times as large, plus one
# standard error for a few bands, or this many for many bands.
_LEAST_EXCESS, _MANY_BANDS_ERRORS = 1.05, 5
_LEAST_ROUNDING = 0.25  # of the variance of rounding: a band may be constant in most of its area
_LARGE_ERROR = 0.15  # the relative error from which a variance across bands is in doubt


def law(measurements: Measurements) -> Fit:
    """Fit a variance that ignores the level, shared by the bands or not."""
    curve = measurements.curve
    shared = fit_scale(curve, np.ones((1, len(curve.level))))[1]
    return min(shared, fit_bands(curve)[1].penalised(band_cost(curve)), key=lambda fit: fit.cost)


def _shrunk_to_common(variance: Array, error: Array) -> Array:
    """Pull variances towards their common value, as far as their relative errors explain."""
    if np.median(error) > _MOST_ERROR:
        return np.full(len(variance), variance.mean())
    log = np.log(variance) + np.minimum(error, 0.5) ** 2 / 2  # less the bias of the logarithm
    weight = error**-2.0
    centre = np.average(log, weights=weight)
    z = (log - centre) / error
    freedom = len(log) - 1
    excess = np.sum(z**2) - freedom  # of chi-squared, over what equal variances would give
    if excess <= 3 * np.sqrt(2 * freedom) and np.abs(z).max() < _OUTLIER_ERRORS:
        return np.full(len(log), np.exp(centre))
    spread = max(excess, 0) / weight.sum()
    kept = np.where(np.abs(z) < _OUTLIER_ERRORS, spread / (spread + error**2), 1)
    return np.exp(centre + kept * (log - centre))


def _within_bands(measurements: Measurements, by_level: Curve, *, under_texture: bool) -> Array:
    """Return each band's variance and its relative error, from that band's blocks alone.

    All levels are pooled. `by_level` is the same measurement in several ranges of level.
    """
    pooled = measurements.curve_within_bands(
        measurements.blocks, under_texture=under_texture, ranges=1
    )
    variance, error, typical = np.full((3, measurements.bands), np.nan)
    variance[pooled.band] = pooled.variance
    error[pooled.band] = np.minimum(pooled.sampling_error, np.sqrt(pooled.sampling_error))
    # Where the noise grows with the level, the flattest blocks are just the darkest. Sigma
    # should then be that of a typical level.
    typical[by_level.band] = fit_bands(by_level)[1].predicted
    return np.array([np.where(typical > _RISING_NOISE * variance, typical, variance), error])


def _mean_over_levels(curve: Curve, bands: int) -> tuple[Array, Array]:
    """Return each band's mean variance over its levels, and its relative error."""
    weight = curve.sampling_error**-2.0
    total = np.bincount(curve.band, weight, bands)
    total[total == 0] = np.nan
    return np.bincount(curve.band, weight * curve.variance, bands) / total, total**-0.5


def _band_variances(measurements: Measurements) -> Array:
    """Return each band's variance and its relative error, NaN for a dead band.

    The measurement across bands is used, unless that within a band is clearly lower.
    """
    if joint := measurements.joint_curve:
        across, across_error = _mean_over_levels(joint, measurements.bands)
    elif regression := measurements.across_bands:
        across, across_error = regression.variance, regression.error
    else:
        return _within_bands(measurements, measurements.texture_curve, under_texture=True)
    # A few bands leave some texture unexplained, which a band's own spectrum can show.
    own, own_error = _within_bands(measurements, measurements.flat_curve, under_texture=bool(joint))
    # A feature seen in one band only looks like noise to the others, but not within that band.
    margin = _LEAST_EXCESS + (1 if joint else _MANY_BANDS_ERRORS) * np.hypot(
        own_error, across_error
    )
    margin[across_error > np.maximum(own_error, _LARGE_ERROR)] = 1
    use_own = np.isnan(across) | (across > own * margin)
    if measurements.residual_is_noise and any(measurements.correlation):
        # Interpolation can leave a band without any fine noise, so that its own variance is too
        # low. Use it only where there is another reason to doubt the variance across bands.
        use_own &= measurements.bands_with_scene | ~(across_error < _LARGE_ERROR)
    return np.where(use_own, (own, own_error), (across, across_error))


def estimate(measurements: Measurements, model: Gaussian) -> Gaussian:
    """Return the model with sigma measured."""
    variance = np.full(measurements.bands, (NEGLIGIBLE_SIGMA * measurements.span) ** 2)
    if not measurements.noise_free:
        found, error = _band_variances(measurements)
        if (known := found > 0).any():
            found = _shrunk_to_common(found[known], error[known])
            found = np.maximum(found, _LEAST_ROUNDING * measurements.rounding_variance)
            # Dead bands have no noise to measure, and their neighbours' sigma does them no harm.
            variance = np.interp(np.arange(measurements.bands), np.flatnonzero(known), found)
    sigma = np.sqrt(variance)
    return Gaussian(sigma if measurements.bands > 1 else float(sigma[0]))
