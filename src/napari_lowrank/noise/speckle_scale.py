"""Telling how speckle is stored: as intensity, amplitude, dB, or grey levels of a logarithm.

The logarithm of speckle has a long tail towards dark values. Its skewness, compared with what its
variance implies, differs from one scale to the next.
"""

from dataclasses import replace

import numpy as np

from napari_lowrank._typing import Scale
from napari_lowrank._warnings import Advice, warn
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.noise.measure.log_speckle import (
    Logs,
    db_per_unit,
    fit_correlated_speckle,
    skew_ratio,
)
from napari_lowrank.noise.measure.many_bands import MANY_BANDS
from napari_lowrank.noise.measure.measurements import Measurements, computed_once
from napari_lowrank.noise.models.gamma import LARGEST_DB, Gamma, mostly_negative

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise. Each skew is a
# `skew_ratio`: the measured skewness over that of pure speckle.
_LEAST_SKEW = 0.2  # of any speckle: texture and geocoding leave real radar 0.3 to 0.5
_DB_SKEW_LIMITS = (0.6, 1.5)
# From this skew, read as an intensity, the data is an amplitude. The second is for correlated
# speckle, where the scene dilutes the skewness of both.
AMPLITUDE_SKEW, _CORRELATED_AMPLITUDE_SKEW = 1.3, 1.15
_AMPLITUDE_SKEW_ERRORS = 1.75  # standard errors by which it must also exceed an intensity's
_SMALL_SKEW_ERROR = 0.2  # under this error, the skewness of a contrast between bands is preferred
CLEAR_DIFFERENCE = 1.2  # the factor by which a second measurement must differ to be preferred
_LEAST_UNEXPLAINED = 0.4  # with less `Measurements.unexplained`, what many bands share is scene
_LEAST_GREY_SIGMA = 0.04  # speckle's standard deviation, as a share of the range of grey levels
_CLEAR_OF_ZERO = 0.3  # of the median: the first percentile of linear speckle lies lower
_DB_VARIANCE_LIMITS = (0.1, 100)  # in dB squared: from 200 looks to well under one
_BACKSCATTER_LEVELS, _BACKSCATTER_SIGMAS = (-50, -2), (0.7, 6)  # in dB


def has_dark_tail(measurements: Measurements, scale: Scale, *, errors: float = 3) -> bool:
    """Whether the logarithm is skewed towards dark values by so many standard `errors`."""
    logs = measurements.decibels if scale == "db" else measurements.logs
    if logs.blocks is None:
        return False
    skew, error = skew_ratio(logs.blocks, scale, measurements.correlation)
    return bool(skew > max(_LEAST_SKEW, errors * error))


def resembles_backscatter(measurements: Measurements) -> bool:
    """Whether the values and their scatter are those of calibrated radar in dB.

    That is no evidence by itself, but a faint dark tail then suffices.
    """
    low, high = np.quantile(measurements.values, [0.01, 0.9])
    sigma = np.sqrt(np.median(measurements.curve.variance))
    return bool(
        _BACKSCATTER_SIGMAS[0] < sigma < _BACKSCATTER_SIGMAS[1]
        and _BACKSCATTER_LEVELS[0] < low <= high < _BACKSCATTER_LEVELS[1]
    )


@computed_once
def is_db(measurements: Measurements) -> bool:
    """Tell dB by a long tail towards dark values, of the size that its variance implies."""
    if np.abs(measurements.values).max() > LARGEST_DB or measurements.span < 2:
        return False
    logs, (least, most) = measurements.decibels, _DB_VARIANCE_LIMITS
    if logs.blocks is None or not least < logs.blocks.fine.mean() < most:
        return False
    if resembles_backscatter(measurements) and has_dark_tail(measurements, "db"):
        return True
    skew, error = skew_ratio(logs.blocks, "db", measurements.correlation)
    # Texture dilutes the skewness, and a contrast between bands cancels texture.
    if skew <= _DB_SKEW_LIMITS[0] and logs.share_texture and logs.contrasts is not None:
        skew, error = np.sqrt(6) * skew_ratio(logs.contrasts, "db", measurements.correlation)
    return bool(max(_DB_SKEW_LIMITS[0], 4 * error) < skew < _DB_SKEW_LIMITS[1] + 2 * error)


def warn_if_db(measurements: Measurements, model: Gamma) -> None:
    """Warn of uncalibrated dB, which can be positive. Linear speckle would come near zero."""
    values = measurements.values
    clear_of_zero = abs(values[len(values) // 100]) > _CLEAR_OF_ZERO * np.median(values)
    if model.scale != "db" and clear_of_zero and is_db(measurements):
        text = f'The values scatter like dB, not like {model.scale}. If so, choose scale="db".'
        warn(Advice(text, scale="db"))


def in_grey_levels(measurements: Measurements) -> Gamma | None:
    """Return a model without looks if the values are speckle's logarithm in grey levels."""
    if (
        measurements.values[0] < 0
        or not measurements.whole_numbers
        or np.sqrt(np.median(measurements.curve.variance)) < _LEAST_GREY_SIGMA * measurements.span
    ):
        return None
    blocks = measurements.decibels.blocks
    unit = blocks and db_per_unit(replace(blocks, correlation=measurements.correlation))
    return Gamma(scale="db", db_per_unit=unit) if unit else None


def bands_share_speckle(measurements: Measurements, logs: Logs) -> bool:
    """Whether bands share speckle. What many bands can explain almost wholly is scene instead."""
    return logs.share_speckle and (
        measurements.bands < MANY_BANDS or measurements.unexplained > _LEAST_UNEXPLAINED
    )


@computed_once
def detect_scale(measurements: Measurements) -> Scale:
    """Return the scale of data known to be speckle: intensity, unless the data say otherwise."""
    if mostly_negative(measurements.values) and np.abs(measurements.values).max() <= LARGEST_DB:
        return "db"
    if measurements.noise_free:
        return "intensity"
    if is_db(measurements):
        return "db"
    logs = measurements.logs
    if (blocks := logs.blocks) is None or measurements.values[0] < 0:
        return "intensity"
    correlation = Correlation(fit_correlated_speckle(logs.differences or blocks, Gamma())[1])
    # At equal contrast, the logarithm of an amplitude is almost twice as skewed.
    skew, error = skew_ratio(blocks, "intensity", correlation)
    # Texture dilutes the skewness, and a contrast between bands cancels texture.
    if logs.contrasts is not None and not bands_share_speckle(measurements, logs):
        from_contrasts = np.sqrt(6) * skew_ratio(logs.contrasts, "intensity", correlation)
        textured = blocks.fine.mean() > CLEAR_DIFFERENCE * logs.contrasts.fine.mean()
        if textured or from_contrasts[1] < _SMALL_SKEW_ERROR:
            skew, error = from_contrasts
    least = _CORRELATED_AMPLITUDE_SKEW if any(correlation) else AMPLITUDE_SKEW
    return "amplitude" if skew > max(least, 1 + _AMPLITUDE_SKEW_ERRORS * error) else "intensity"
