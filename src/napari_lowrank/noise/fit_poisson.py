"""Estimating photon counts, whose law is the line ``variance = gain * (level - origin)``."""

from dataclasses import replace

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice, warn
from napari_lowrank.noise import fit_gaussian
from napari_lowrank.noise.measure.curve import (
    PARAMETER_COST,
    Curve,
    Fit,
    band_cost,
    fit_bands,
    fit_scale,
    misfit,
)
from napari_lowrank.noise.measure.flat_blocks import FEWEST_VALUES
from napari_lowrank.noise.measure.measurements import (
    NEGLIGIBLE_VARIANCE,
    Measurements,
    computed_once,
)
from napari_lowrank.noise.models import Gaussian, Poisson
from napari_lowrank.noise.whole_counts import step_between, whole_counts

_UNCERTAIN_GAIN = 0.1  # the relative standard error from which a gain comes with a warning
_MOST_PHOTONS = 1e5  # a pixel of a camera rarely holds more
# The offset alone is not enough: unknown read noise frees the line just as much.
DARK_FRAME = "give a dark frame's mean as the offset, and its standard deviation as the read noise"

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_SLIGHT_RISE = 1.5  # the factor in variance, over all levels, that texture can mimic
# The step between values is the gain if a line through zero has at most this `misfit`, and its
# slope is within this share of the step.
_STEP_MISFIT, _STEP_SLOPE_TOLERANCE = 1.05, 0.15
_BAND_LINES_ADVANTAGE = 1.3  # how many times lower the cost of a line for each band must be
# The origins to try for a band: how far below its lowest level, as a share of its range of levels.
_ORIGIN_MARGINS = np.geomspace(0.01, 30, 12)
# The log-likelihood per value that a line for each band must gain: see `is_overfitted`. Airborne
# cubes reach 0.016, and do better with a sigma for each band.
_LEAST_LIKELIHOOD_GAIN = 0.025
_LEAST_READ_SHARE = 0.25  # of the darkest variance; less read noise is taken as none
_LEAST_SKEW = 0.25  # of the skew that photons have; Gaussian noise with a distant clip gives less
_MOST_ENTRIES = 0.9  # the share of a curve's entries for which a line must hold
_DARK_QUANTILE = 0.03  # of the blocks' variances, which is an upper bound on the read noise's
_READ_DEVIATIONS = 4  # standard deviations of read noise, from the origin down to the lowest value


@computed_once
def _line_through_zero(measurements: Measurements) -> Fit | None:
    """Fit a variance proportional to the level. None if too many levels are not positive."""
    curve = measurements.curve
    if np.mean(curve.level > 0) < _MOST_ENTRIES:
        return None
    return fit_scale(curve, np.maximum(curve.level, 1e-3 * curve.level.max())[None])[1]


@computed_once
def _free_line(measurements: Measurements) -> tuple[float, Fit, float]:
    """Return the best origin below the lowest level, its fit, and the gain's relative error."""
    curve = measurements.curve
    lowest = curve.level.min()
    margins = (np.ptp(curve.level) or np.sqrt(curve.variance.mean())) * np.geomspace(1e-4, 30, 16)
    for _ in range(2):  # a coarse grid, then a fine one
        best, fit = fit_scale(curve, curve.level - lowest + margins[:, None])
        origin = float(lowest - margins[best])
        margins = margins[best] * np.geomspace(0.5, 2, 17)
    # The standard error of a slope in weighted least squares.
    above = curve.level - origin
    weight = (curve.error * above) ** -2.0
    spread = weight @ np.square(above - np.average(above, weights=weight))
    return origin, fit, float(np.maximum(spread, 1e-12) ** -0.5)


def _shared_line(measurements: Measurements) -> tuple[float, Fit]:
    """Return the origin and fit of one line for all bands. It is zero unless the data disagree."""
    origin, fit, error = _free_line(measurements)
    # Occam's factor: a parameter that the data fix only loosely costs little.
    fit = fit.penalised(np.clip(2 * np.log(0.5 / error), 1, PARAMETER_COST))
    through_zero = _line_through_zero(measurements)
    return (0.0, through_zero) if through_zero and through_zero.cost <= fit.cost else (origin, fit)


def _refit_gain(curve: Curve, offset: float, read_noise: float, gain: float) -> float:
    """Fit the gain with the offset and the read noise held, starting from `gain`."""
    above = np.maximum(curve.level - offset, 1e-6 * np.abs(curve.level - offset).max())
    for _ in range(12):
        variance = gain * above + read_noise**2
        gain *= float(fit_scale(curve, variance[None])[1].predicted[0] / variance[0])
    return gain


def _fit_band_lines(measurements: Measurements) -> tuple[Array, Fit]:
    """Fit a line to each band. Return the origin at each entry of the curve, and the fit.

    A denoised value never falls below its origin, so the origin stays below the band's dark values.
    """
    curve = measurements.curve
    lowest, highest = np.full((2, measurements.bands), [[np.inf], [-np.inf]])
    np.minimum.at(lowest, curve.band, curve.level)
    np.maximum.at(highest, curve.band, curve.level)
    span = (highest - lowest)[curve.band] + np.sqrt(curve.variance.min())
    origins = lowest[curve.band] - _ORIGIN_MARGINS[:, None] * span
    origins = np.fmin(origins, measurements.band_quantiles[0, curve.band])
    rows, free = fit_bands(curve, curve.level - origins)
    free = free.penalised(2 * band_cost(curve) + PARAMETER_COST)
    if lowest.min() > 0:  # After a calibration, every line passes through zero.
        through_zero = fit_bands(curve, curve.level[None])[1].penalised(band_cost(curve))
        if through_zero.cost <= free.cost:
            return np.zeros(len(rows)), through_zero
    return origins[rows, np.arange(len(rows))], free


@computed_once
def _band_lines(measurements: Measurements) -> tuple[Array, Fit] | None:
    """Return `_fit_band_lines` if one line clearly fails to give each band its variance."""
    curve, shared = measurements.curve, _shared_line(measurements)[1]
    penalty = band_cost(curve)
    if measurements.one_detector or not penalty or shared.cost < _BAND_LINES_ADVANTAGE * penalty:
        return None
    misses = np.log(fit_bands(curve, shared.predicted[None])[1].predicted / shared.predicted)
    if np.quantile(np.abs(misses), _MOST_ENTRIES) < np.log(_SLIGHT_RISE):
        return None
    origins, fit = _fit_band_lines(measurements)
    return (origins, fit) if _BAND_LINES_ADVANTAGE * fit.cost < shared.cost else None


def law(measurements: Measurements) -> Fit:
    """Fit a variance that grows linearly with the level, alike in all bands or not."""
    if lines := _band_lines(measurements):
        return lines[1]
    curve, (origin, fit) = measurements.curve, _shared_line(measurements)
    # Texture that favours bright areas can mimic a slight rise, or one that is mostly read noise.
    slight = fit.predicted.max() < _SLIGHT_RISE * fit.predicted.min()
    slight |= 0 < curve.level.max() < -2 * origin
    return fit.penalised(slight * max(3 * PARAMETER_COST, len(curve.band) / 2))


def is_overfitted(measurements: Measurements) -> bool:
    """Whether the law needs a line for each band, and those gain little over a sigma for each.

    Two numbers for each band can fit almost anything. So the likelihood that they must gain for
    each value grows with how far they still miss the measurements.
    """
    if (lines := _band_lines(measurements)) is None:
        return False
    band, variance = measurements.curve.band, lines[1].predicted
    band_means = np.bincount(band, variance)[band] / np.bincount(band)[band]
    gained = np.mean(np.log(band_means / variance)) / 2
    return bool(gained < _LEAST_LIKELIHOOD_GAIN * lines[1].cost / len(variance))


def has_photon_skew(measurements: Measurements, gaussian: Fit) -> bool:
    """Recognise photons by their skew, where too few levels are clear of a clip to show the law.

    A line through zero must also fit as well as the `gaussian` law does.
    """
    curve, fit = measurements.curve, _line_through_zero(measurements)
    if fit is None or fit.cost > gaussian.cost or measurements.clips[0] is None:
        return False
    blocks = measurements.flat_blocks
    second, third = blocks.cumulants()
    if (clear := blocks.level >= curve.level.min()).sum() < FEWEST_VALUES:
        return False
    skew = (third / second)[clear] / (fit.predicted[0] / curve.level[0])  # 1 for photons
    return bool(skew.mean() - 2 * skew.std() / np.sqrt(clear.sum() * blocks.worth) > _LEAST_SKEW)


def cannot_be_ruled_out(measurements: Measurements, gaussian: Fit) -> bool:
    """Whether the levels span too little to tell the `gaussian` law from a line through zero."""
    curve, fit = measurements.curve, _line_through_zero(measurements)
    photons = np.median(curve.squared_level / curve.variance)
    return bool(fit and photons <= _MOST_PHOTONS and fit.cost < gaussian.cost + 1)


def _least_read_variance(
    gain: Array | float, origin: Array | float, lowest: Array | float
) -> Array:
    """Return the read variance that it takes for the `lowest` value to fall below the origin."""
    return np.asarray(np.minimum(gain * (origin - lowest), gain**2) / _READ_DEVIATIONS**2)


def _model_by_band(measurements: Measurements, entry_origins: Array, fit: Fit) -> Poisson:
    """Return the model for the result of `_band_lines`.

    A band that is missing from the curve gets its measured variance at its median level.
    """
    curve, (dark, median) = measurements.curve, np.nan_to_num(measurements.band_quantiles)
    variance = np.square(np.ravel(fit_gaussian.estimate(measurements, Gaussian()).sigma))
    origins = np.minimum(dark - _READ_DEVIATIONS * np.sqrt(variance), 0)
    gain = variance / (median - origins)
    origins[curve.band] = entry_origins
    gain[curve.band] = fit.predicted / (curve.level - entry_origins)
    lowest = np.nan_to_num(np.fmin.reduce(measurements.sample, axis=(0, 2, 3)), nan=np.inf)
    read_variance = np.maximum(_least_read_variance(gain, origins, lowest), -gain * origins)
    offset, read_noise = np.maximum(origins, 0), np.sqrt(np.maximum(read_variance, 0))
    return Poisson(gain, *(level if level.any() else 0 for level in (offset, read_noise)))


def _with_band_gains(measurements: Measurements, model: Poisson) -> Poisson:
    """Measure each band's gain, for an offset or a read noise that is given band by band."""
    curve = measurements.texture_curve
    model, known = replace(model, gain=1.0), np.unique(curve.band)
    gains = []
    for band in known:
        own = model._for_bands(np.array([band]))._pooled()
        gains.append(_refit_gain(curve.where(curve.band == band), own.offset, own.read_noise, 1))
    return replace(model, gain=np.interp(np.arange(measurements.bands), known, gains))


def _step_as_gain(measurements: Measurements) -> float | None:
    """Return the step between values if one photon a step explains the measured variance."""
    curve, fit = measurements.curve, _line_through_zero(measurements)
    step = step_between(measurements.values)
    if step is None or fit is None or misfit(curve, fit) > _STEP_MISFIT:
        return None
    slope = fit.predicted.max() / curve.level.max()
    return step if abs(slope / step - 1) < _STEP_SLOPE_TOLERANCE else None


def _read_variance(measurements: Measurements, gain: float, origin: float) -> float:
    """Split the variance at dark levels into photon noise, which is skewed, and read noise.

    The variance alone cannot: a higher offset with more read noise gives the same line.
    """
    blocks = measurements.flat_blocks
    second, third = blocks.cumulants()
    variance = np.maximum(gain * (blocks.level - origin), calmest := np.quantile(second, 0.02))
    # The third cumulant over the gain is the photons' part of the variance. Each block is weighted
    # by the inverse of that estimate's own variance.
    scatter = 6 * variance**3 / gain**2 + 18 * variance**2 + gain**2 * variance
    weight = blocks.values.shape[1] * blocks.independent_share / scatter
    found = np.average(variance - third / gain, weights=weight)
    darkest = np.quantile(variance, _DARK_QUANTILE)
    # With more read noise than the darkest level has, the offset would lie above that level. If
    # even the calmest blocks have more variance, texture has spoilt their skew.
    most = gain * (measurements.curve.level.min() - origin)
    if calmest < most and found > 3 / np.sqrt(weight.sum()) + _LEAST_READ_SHARE * darkest:
        return float(min(found, darkest, most))
    # Without that evidence, only an origin below zero is put down to read noise.
    return -gain * origin if origin < 0 < measurements.curve.level.min() else 0.0


def estimate(measurements: Measurements, model: Poisson) -> Poisson:
    """Return the model with the gain measured, and the offset and read noise unless given."""
    offset, read_noise, lowest = model.offset, model.read_noise, measurements.lowest
    exact = whole_counts(measurements)
    if exact and (offset is None or np.all(offset == exact.offset)) and not np.any(read_noise):
        return exact
    if measurements.noise_free:
        offset = min(lowest, 0) if offset is None else offset
        return Poisson(NEGLIGIBLE_VARIANCE * measurements.span, offset, read_noise)
    if model._per_band:
        return _with_band_gains(measurements, model)
    if offset is None and read_noise is None and (lines := _band_lines(measurements)):
        return _model_by_band(measurements, *lines)
    curve, (origin, fit) = measurements.curve, _shared_line(measurements)
    gain = float(fit.predicted[np.argmax(curve.level)] / (curve.level.max() - origin))
    if offset is not None and (read_noise is not None or offset < origin):
        return Poisson(_refit_gain(curve, offset, read_noise or 0.0, gain), offset, read_noise)
    if offset is not None:
        read_variance = gain * (offset - origin)
    elif read_noise is not None:
        read_variance = read_noise**2
    elif lowest >= 0 and (step := _step_as_gain(measurements)):
        return Poisson(step)
    else:
        least = float(_least_read_variance(gain, origin, lowest))
        read_variance = max(_read_variance(measurements, gain, origin), least)
    if measurements.report_all_doubts and (error := _free_line(measurements)[2]) >= _UNCERTAIN_GAIN:
        amount = f"about {error:.0%}" if error < 0.5 else "a factor of 2 or more"
        text = (
            f"The gain may be off by {amount}: the image has too few even areas at different "
            "levels. Denoising needs only the variance at the levels present. To measure the "
            f"gain, {DARK_FRAME}."
        )
        warn(Advice(text, "offset", "read_noise"))
    if offset is None:
        offset = origin + read_variance / gain if read_variance else min(origin, lowest)
        offset = 0.0 if abs(offset) < 1e-9 * measurements.span else offset
    return Poisson(gain, offset, np.sqrt(read_variance) if read_noise is None else read_noise)
