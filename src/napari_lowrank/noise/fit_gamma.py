"""Estimating speckle: looks, correlation between neighbours, and the scale it is stored on."""

from dataclasses import replace

import numpy as np

from napari_lowrank._typing import Scale
from napari_lowrank._warnings import Advice, warn
from napari_lowrank.noise.correlation import SLIGHT, Correlation
from napari_lowrank.noise.measure.curve import (
    PARAMETER_COST,
    Curve,
    Fit,
    band_cost,
    fit_bands,
    fit_scale,
    misfit,
)
from napari_lowrank.noise.measure.log_speckle import (
    Logs,
    fit_correlation,
    grey_scale,
    measure_speckle,
    skew_evidence,
)
from napari_lowrank.noise.measure.many_bands import MANY_BANDS
from napari_lowrank.noise.measure.measurements import NEGLIGIBLE_SHARE, Measurements
from napari_lowrank.noise.measure.subsets import choose, occupied, pick, spectra, windows
from napari_lowrank.noise.models import Gaussian
from napari_lowrank.noise.models.gamma import LARGEST_DB, Gamma, mostly_negative

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_USUAL_LOOKS, _MOST_LOOKS = 40, 2000
_DILUTED_SKEW = 0.2  # of what its looks imply: texture and geocoding leave real radar 0.3 to 0.5
_EVIDENT_MISFIT = 1.1  # speckle told by other marks must still follow its law this closely
_LEAST_DB_SKEW = 0.6  # shares of the skewness that speckle in dB would have
_MOST_DB_SKEW = 1.5
_AMPLITUDE_SKEW = 1.3  # the share of an intensity's skewness beyond which it is an amplitude
_CORRELATED_AMPLITUDE_SKEW = 1.15  # lower, as the scene then dilutes the skewness of both
_FEWEST_IN_AMPLITUDE = 2.4  # looks, read as an intensity: even one look shows 3
_SKEW_ERRORS = 1.75  # standard errors by which it must also exceed an intensity's
_LEAST_UNEXPLAINED = 0.4  # with less, what many bands share is scene
_FLOORS = np.geomspace(0.05, 6, 48)  # to try, in standard deviations of the darkest level
_MOST_LOOKS_ON_FLOOR = 20  # with more, the law is too like a camera's
# A block that was cut at zero has this many changes between zero and not along its rows, this share
# of zeros, and a value below this share of its mean. So must this share of all blocks be.
_LEAST_CHANGES, _LEAST_CUT, _NEAR_ZERO, _LEAST_DARK = 8, 0.08, 0.2, 0.02
_NOISIER_DARK = 2.0  # the variance in dB of the darkest levels over the usual, if there is a floor
_LEAST_GREY = 0.04  # speckle's standard deviation, as a share of the range of grey levels
_POWERS_DIFFER, _LEAST_COHERENCE = 0.1, 0.1  # a hundred looks still give about these
_CLEARLY = 1.2  # the factor by which a second measurement must differ to be preferred
_CLEAR_OF_ZERO = 0.3  # of the median: linear speckle's darkest hundredth lies lower
_FEW_ZEROS = 0.1  # of the zeros that counts of the same contrast would have
_DB_VARIANCES = (0.1, 100)  # in dB squared: from 200 looks to well under one
_BACKSCATTER, _BACKSCATTER_SCATTER = (-50, -2), (0.7, 6)  # in dB: levels, and their deviation
_EXACT_SKEW = 0.2  # the error under which the skewness of a contrast between bands is preferred
_SAMPLED = 1024  # pixels or blocks


def warn_if_db(measurements: Measurements, model: Gamma) -> None:
    """Warn of uncalibrated dB, which can be positive. Linear speckle would come near zero."""
    values = measurements.values
    clear_of_zero = abs(values[len(values) // 100]) > _CLEAR_OF_ZERO * np.median(values)
    if model.scale != "db" and clear_of_zero and is_db(measurements):
        text = f'The values scatter like dB, not like {model.scale}. If so, choose scale="db".'
        warn(Advice(text, scale="db"))


def refuse_covariance(measurements: Measurements) -> None:
    """Refuse the real parts of a polarimetric matrix: powers, and products that they bound."""
    side = round(measurements.bands**0.5)
    if side not in (2, 3, 4) or side**2 != measurements.bands or measurements.lowest >= 0:
        return
    values = spectra(measurements.sample, pick(occupied(measurements.sample), _SAMPLED))
    values = values[:, (np.abs(values) > 0).any(axis=0) & np.isfinite(values).all(axis=0)]
    diagonal = (values >= 0).all(axis=1)
    if diagonal.sum() != side or not values.size:
        return
    powers = np.sort(values[diagonal], axis=0)
    with np.errstate(all="ignore"):
        coherence = np.abs(values[~diagonal]).max(axis=0) / np.sqrt(powers[-1] * powers[-2])
        speckled = np.std(np.log(powers[-1] / powers[-2])) > _POWERS_DIFFER
    if speckled and coherence.max() <= 1 + 1e-3 and np.median(coherence) > _LEAST_COHERENCE:
        text = (
            "The bands look like a polarimetric covariance matrix, which is not supported. "
            f"Denoise its diagonal, the intensities in bands {np.flatnonzero(diagonal).tolist()}."
        )
        raise ValueError(Advice(text))


def _square_law(curve: Curve) -> tuple[float, Fit]:
    """Fit a variance proportional to the squared level, and return the looks it implies."""
    fit = fit_scale(curve, curve.square[None])[1]
    return float(curve.square[0] / fit.predicted[0]), fit


def _floor_that_cuts(measurements: Measurements) -> float | None:
    """Return the floor that explains how many values are zero or missing in the dark areas."""
    sample, curve = measurements.sample, measurements.block_curve
    if min(sample.shape[2:]) < 8 or curve.level.min() <= 0:
        return None
    sample = np.nan_to_num(sample[choose(len(sample), 4)][:, choose(measurements.bands, 4)])
    everywhere = np.ones_like(sample[:, 0], bool)
    blocks = windows(sample, everywhere, (8, 8), _SAMPLED, stride=8)[0].reshape(-1, 8, 8)
    cut = blocks == 0
    share, level = cut.mean(axis=(1, 2)), blocks.mean(axis=(1, 2))
    lowest = np.where(cut, np.inf, blocks).min(axis=(1, 2))
    # Unlike a border or a mask, such zeros are scattered, and the values beside them are small.
    scattered = (cut[:, :, 1:] != cut[:, :, :-1]).sum(axis=(1, 2)) > _LEAST_CHANGES
    dark = scattered & (share > _LEAST_CUT) & (lowest > 0) & (lowest < _NEAR_ZERO * level)
    if dark.mean() < _LEAST_DARK or np.median(level[dark]) > np.median(curve.level) / 2:
        return None
    from scipy import special

    floor, share = 0.0, np.median(share[dark])
    for _ in range(6):
        looks = np.median(np.square(curve.level + floor) / curve.variance)
        cut_at = special.gammaincinv(looks, share) / looks  # as a share of the level with the floor
        above = special.gammaincc(looks + 1, looks * cut_at) - cut_at * (1 - share)
        floor = np.median(level[dark]) * cut_at / above
    return float(floor) if np.isfinite(floor) else None


def _floor(measurements: Measurements) -> tuple[float, Fit] | None:
    """Fit the square law above a floor, if values reach zero and that explains them better."""
    curve, values = measurements.curve, measurements.values
    if measurements.whole_numbers or curve.level.max() <= 0:
        return None
    if np.all(measurements.sample > 0):
        return None
    cutting = None if values[0] < 0 else _floor_that_cuts(measurements)
    zero = measurements.sample[:4, :4] == 0
    scattered = np.count_nonzero(np.diff(zero)) > zero.sum() / 4  # and not a border
    if cutting is None and measurements.lowest >= 0 and not scattered:
        return None
    least = max(-values[len(values) // 1000], -curve.level.min(), 0)
    floors = np.array([cutting]) if cutting else least + np.sqrt(curve.variance.min()) * _FLOORS
    shapes = curve.square + floors[:, None] * (2 * curve.level + floors[:, None])
    best, fit = fit_scale(curve, shapes)
    if shapes[best, 0] / fit.predicted[0] > _MOST_LOOKS_ON_FLOOR:
        return None
    # A floor that was chosen to fit the curve has to earn its place, and another only not to harm.
    cost = fit.cost + 2 * PARAMETER_COST * (-1 if cutting else 1)
    if (plain := _plain_law(measurements)) is not None and plain.cost <= cost:
        return None
    return float(floors[best]), Fit(fit.predicted, max(cost, fit.cost))


def _plain_law(measurements: Measurements) -> Fit | None:
    if mostly_negative(measurements.values) or measurements.curve.level.min() <= 0:
        return None
    looks, fit = _square_law(measurements.curve)
    # A camera with an offset can mimic many looks, and a photomultiplier a few. Both are far more
    # common than speckle with so many looks, or than intensity that is stored in whole numbers.
    if looks > _USUAL_LOOKS and (
        looks > _MOST_LOOKS or not has_dark_tail(measurements, "intensity")
    ):
        return None
    if looks <= _USUAL_LOOKS:
        # Dates repeat different shares of each other's speckle, so each shows its own looks.
        by_date = fit_bands(measurements.curve, measurements.curve.square[None])[1]
        by_date = Fit(by_date.predicted, by_date.cost + band_cost(measurements.curve))
        fit = min(fit, by_date, key=lambda each: each.cost)
    unusual = looks > _USUAL_LOOKS or _is_whole_intensity(measurements)
    return Fit(fit.predicted, fit.cost + 3 * PARAMETER_COST * unusual)


def has_dark_tail(measurements: Measurements, scale: Scale, *, errors: float = 3) -> bool:
    """Whether the logarithm is skewed towards dark values, as speckle's is, by so many errors."""
    logs = measurements.decibels if scale == "db" else measurements.logs
    if logs.blocks is None:
        return False
    ratio, error = skew_evidence(logs.blocks, scale, measurements.correlation)
    return bool(ratio > max(_DILUTED_SKEW, errors * error))


def _is_whole_intensity(measurements: Measurements) -> bool:
    return measurements.whole_numbers and _detect_scale(measurements) == "intensity"


def law(measurements: Measurements) -> Fit | None:
    """Fit the speckle's law. None if the data rule speckle out."""
    return found[1] if (found := _floor(measurements)) else _plain_law(measurements)


def in_grey_levels(measurements: Measurements) -> Gamma | None:
    """Return the model's form if the values are a logarithm of speckle, rounded to grey levels."""
    values = measurements.values
    if values[0] < 0 or not measurements.whole_numbers:
        return None
    if np.sqrt(np.median(measurements.curve.variance)) < _LEAST_GREY * measurements.span:
        return None
    blocks = measurements.decibels.blocks
    unit = blocks and grey_scale(replace(blocks, correlation=measurements.correlation))
    return Gamma(scale="db", db_per_unit=unit) if unit else None


def detect_form(measurements: Measurements) -> Gamma:
    """Return how data known to be speckle is stored, and the floor that was taken from it."""
    if measurements.noise_free:
        return Gamma(scale=_detect_scale(measurements))
    if (grey := None if is_db(measurements) else in_grey_levels(measurements)) is not None:
        return grey
    if (scale := _detect_scale(measurements)) != "db":
        found = _floor(measurements)
        return Gamma(floor=found[0]) if found else Gamma(scale=scale)
    sample, curve = measurements.sample, measurements.block_curve
    dark = curve.variance[curve.level <= np.quantile(curve.level, 0.1)]
    if measurements.clips[0] is None and dark.mean() < _NOISIER_DARK * np.median(curve.variance):
        return Gamma(scale="db")
    # What fell below zero has no logarithm, and was set to the lowest value.
    intensity = np.where(sample == measurements.lowest, 0, Gamma(scale="db")._to_working(sample))
    found = _floor(Measurements(intensity, Gaussian(band_correlation=0)))
    return Gamma(scale="db", floor=found[0] if found else None)


def is_evident(measurements: Measurements) -> bool:
    """Recognise speckle by its other marks, for scenes too even for the law to decide.

    Other noise this strong would reach zero, and if correlated would have a more skewed logarithm.
    """
    values, curve = measurements.values, measurements.block_curve
    if values[0] < 0 or curve.level.min() <= 0 or _is_whole_intensity(measurements):
        return False
    looks, fit = _square_law(curve)
    if looks > 2 * _USUAL_LOOKS or misfit(curve, fit) > _EVIDENT_MISFIT:
        return False
    if np.count_nonzero(values == 0) + 2 < _FEW_ZEROS * values.size * np.exp(-looks):
        return True
    if (blocks := measurements.logs.blocks) is None:
        return False
    correlation = Correlation(fit_correlation(measurements.logs.differences or blocks, Gamma())[1])
    skew = skew_evidence(blocks, "intensity", correlation)[0]
    return max(correlation) >= SLIGHT and skew < _AMPLITUDE_SKEW


def is_db(measurements: Measurements) -> bool:
    """Tell dB by a long tail towards dark values, of the size that its variance implies."""
    if np.abs(measurements.values).max() > LARGEST_DB or measurements.span < 2:
        return False
    logs = measurements.decibels
    if logs.blocks is None or not _DB_VARIANCES[0] < logs.blocks.fine.mean() < _DB_VARIANCES[1]:
        return False
    if resembles_backscatter(measurements) and has_dark_tail(measurements, "db"):
        return True
    ratio, error = skew_evidence(logs.blocks, "db", measurements.correlation)
    if ratio <= _LEAST_DB_SKEW and logs.textured and logs.contrasts is not None:
        ratio, error = np.sqrt(6) * np.array(
            skew_evidence(logs.contrasts, "db", measurements.correlation)
        )
    return bool(max(_LEAST_DB_SKEW, 4 * error) < ratio < _MOST_DB_SKEW + 2 * error)


def resembles_backscatter(measurements: Measurements) -> bool:
    """Whether the values and their scatter are those of calibrated radar in dB.

    That is no evidence by itself, but a faint dark tail then suffices.
    """
    low, high = np.quantile(measurements.values, [0.01, 0.9])
    scatter = np.sqrt(np.median(measurements.curve.variance))
    usual = _BACKSCATTER_SCATTER[0] < scatter < _BACKSCATTER_SCATTER[1]
    return bool(usual and _BACKSCATTER[0] < low <= high < _BACKSCATTER[1])


def _speckle_repeats(measurements: Measurements, logs: Logs) -> bool:
    """Whether bands share speckle. What many bands can explain almost wholly is scene instead."""
    return logs.repeats and (
        measurements.bands < MANY_BANDS or measurements.unexplained > _LEAST_UNEXPLAINED
    )


def _detect_scale(measurements: Measurements) -> Scale:
    """Return the scale of data known to be speckle: intensity, unless the data say otherwise."""
    if mostly_negative(measurements.values) and np.abs(measurements.values).max() <= LARGEST_DB:
        return "db"
    if measurements.noise_free:
        return "intensity"
    if is_db(measurements):
        return "db"
    logs = measurements.logs
    blocks = logs.blocks
    if blocks is None or measurements.values[0] < 0:
        return "intensity"
    looks, pair = fit_correlation(logs.differences or blocks, Gamma())
    if looks is not None and looks < _FEWEST_IN_AMPLITUDE:
        return "intensity"
    correlation = Correlation(pair)
    # At equal contrast, the logarithm of an amplitude is almost twice as skewed.
    ratio, error = skew_evidence(blocks, "intensity", correlation)
    # Texture blurs that, and a contrast between bands cancels texture.
    if logs.contrasts is not None and not _speckle_repeats(measurements, logs):
        cancelled = np.sqrt(6) * np.array(skew_evidence(logs.contrasts, "intensity", correlation))
        if cancelled[1] < _EXACT_SKEW or blocks.fine.mean() > _CLEARLY * logs.contrasts.fine.mean():
            blocks, (ratio, error) = logs.contrasts, cancelled
    least = _CORRELATED_AMPLITUDE_SKEW if any(correlation) else _AMPLITUDE_SKEW
    return "amplitude" if ratio > max(least, 1 + _SKEW_ERRORS * error) else "intensity"


def estimate(measurements: Measurements, model: Gamma) -> Gamma:
    """Return the model with the looks and the correlation measured, unless given."""
    noiseless = replace(
        model, looks=model.looks or 1 / NEGLIGIBLE_SHARE, correlation=model.correlation or (0, 0)
    )
    if model.looks is None and measurements.noise_free:
        return noiseless
    logs = measurements.decibels if model.scale == "db" else measurements.logs
    if model.floor:
        cut_at = measurements.clips[0] if model.scale == "db" else 0
        clipped = np.where(measurements.sample == cut_at, np.nan, measurements.sample)
        intensity = model._to_working(clipped)
        logs = Logs(replace(model, floor=None)._from_working(intensity), [], db=model.scale == "db")
    blocks = logs.differences or logs.blocks
    if blocks is None:
        if model.looks is None:
            text = "Too few neighbouring values are positive to measure speckle. Give the looks."
            raise ValueError(Advice(text, "looks", "noise"))
        return noiseless
    looks, correlation = measure_speckle(blocks, model)
    model = replace(model, correlation=correlation)
    if model.looks is not None:
        return model
    if logs.blocks is not None and _speckle_repeats(measurements, logs):
        looks = measure_speckle(logs.blocks, model)[0]
    elif (
        model.scale == "intensity"
        and not model.floor
        and logs.textured
        and measurements.unexplained < 1
    ):
        # Where the scene is as fine-grained as the speckle, only all bands together cancel it.
        across = _square_law(measurements.curve)[0]
        looks = across if across > _CLEARLY * looks else looks
    return replace(model, looks=looks)
