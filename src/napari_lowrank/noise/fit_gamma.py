"""Estimating speckle, whose law is ``variance = (level + floor)**2 / looks`` in intensity.

The floor is an intensity that was subtracted, as a radar's thermal noise is. It is usually zero.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from napari_lowrank._subsets import spread_indices
from napari_lowrank._warnings import Advice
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
from napari_lowrank.noise.measure.flat_blocks import BLOCK_SHAPE
from napari_lowrank.noise.measure.log_speckle import (
    Logs,
    fit_correlated_speckle,
    measure_speckle,
    skew_ratio,
)
from napari_lowrank.noise.measure.measurements import (
    NEGLIGIBLE_VARIANCE,
    Measurements,
    computed_once,
)
from napari_lowrank.noise.measure.subsets import pick, spectra, windows
from napari_lowrank.noise.models import Gaussian
from napari_lowrank.noise.models.gamma import Gamma, mostly_negative
from napari_lowrank.noise.speckle_scale import (
    AMPLITUDE_SKEW,
    CLEAR_DIFFERENCE,
    bands_share_speckle,
    detect_scale,
    has_dark_tail,
    in_grey_levels,
    is_db,
)

_MOST_SAMPLED = 1024  # pixels or blocks, which limits the work

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
# With more looks than the first, speckle needs a dark tail. With more than the second it is none.
_USUAL_LOOKS, _MOST_LOOKS = 40, 2000
_SIGNS_MISFIT = 1.1  # speckle found by `has_speckle_signs` must still follow its law this closely
_FEW_ZEROS = 0.1  # of the zeros that counts of the same contrast would have
_FLOORS = np.geomspace(0.05, 6, 48)  # to try, in standard deviations of the darkest level
_MOST_LOOKS_ON_FLOOR = 20  # with more, the law is too like a camera's
# A block that was clipped at zero has this many changes between zero and not along its rows, this
# share of zeros, and a value below this share of its mean. This share of all blocks must be such.
_LEAST_CHANGES, _LEAST_ZEROS, _NEAR_ZERO, _LEAST_CLIPPED_BLOCKS = 8, 0.08, 0.2, 0.02
_NOISIER_DARK = 2.0  # the variance in dB of the darkest levels over the usual, if there is a floor
# In a covariance matrix, the log ratio of two powers has this standard deviation, and the channels
# have this coherence. A hundred looks still give about these.
_LEAST_POWER_SPREAD, _LEAST_COHERENCE = 0.1, 0.1


def refuse_covariance(measurements: Measurements) -> None:
    """Raise ValueError if the bands are the real parts of a polarimetric covariance matrix.

    Its diagonal holds powers, and no other entry exceeds the geometric mean of the largest two.
    """
    side = round(measurements.bands**0.5)
    if side not in (2, 3, 4) or side**2 != measurements.bands or measurements.lowest >= 0:
        return
    values = spectra(measurements.sample, pick(measurements.occupied, _MOST_SAMPLED))
    values = values[:, (np.abs(values) > 0).any(axis=0) & np.isfinite(values).all(axis=0)]
    diagonal = (values >= 0).all(axis=1)
    if diagonal.sum() != side or not values.size:
        return
    powers = np.sort(values[diagonal], axis=0)
    with np.errstate(all="ignore"):
        coherence = np.abs(values[~diagonal]).max(axis=0) / np.sqrt(powers[-1] * powers[-2])
        speckled = np.std(np.log(powers[-1] / powers[-2])) > _LEAST_POWER_SPREAD
    if speckled and coherence.max() <= 1 + 1e-3 and np.median(coherence) > _LEAST_COHERENCE:
        text = (
            "The bands look like a polarimetric covariance matrix, which is not supported. "
            f"Denoise its diagonal, the intensities in bands {np.flatnonzero(diagonal).tolist()}."
        )
        raise ValueError(Advice(text))


def _square_law(curve: Curve) -> tuple[float, Fit]:
    """Fit a variance proportional to the squared level, and return the looks it implies."""
    fit = fit_scale(curve, curve.squared_level[None])[1]
    return float(curve.squared_level[0] / fit.predicted[0]), fit


def _is_integer_intensity(measurements: Measurements) -> bool:
    """Whether speckle would be an intensity in whole numbers, which is far rarer than counts."""
    return measurements.whole_numbers and detect_scale(measurements) == "intensity"


@computed_once
def _law_without_floor(measurements: Measurements) -> Fit | None:
    """Fit the square law, with a penalty for unusual speckle. None if the data rule it out."""
    curve = measurements.curve
    if mostly_negative(measurements.values) or curve.level.min() <= 0:
        return None
    looks, fit = _square_law(curve)
    # A camera with an offset can mimic many looks, and a photomultiplier a few. Both are far more
    # common than speckle with so many looks, or than intensity that is stored in whole numbers.
    penalty = 3 * PARAMETER_COST
    if looks > _USUAL_LOOKS:
        possible = looks <= _MOST_LOOKS and has_dark_tail(measurements, "intensity")
        return fit.penalised(penalty) if possible else None
    # The dates of a time series share more or less of their speckle, so each shows its own looks.
    by_date = fit_bands(curve, curve.squared_level[None])[1].penalised(band_cost(curve))
    fit = min(fit, by_date, key=lambda each: each.cost)
    return fit.penalised(penalty * _is_integer_intensity(measurements))


def _floor_from_zeros(measurements: Measurements) -> float | None:
    """Return the floor that explains how many values are zero or missing in the dark areas."""
    sample, curve = measurements.sample, measurements.flat_curve
    if min(sample.shape[2:]) < BLOCK_SHAPE[0] or curve.level.min() <= 0:
        return None
    sample = np.nan_to_num(
        sample[spread_indices(len(sample), 4)][:, spread_indices(measurements.bands, 4)]
    )
    everywhere = np.ones_like(sample[:, 0], bool)
    blocks = windows(sample, everywhere, BLOCK_SHAPE, _MOST_SAMPLED, stride=BLOCK_SHAPE[0])[0]
    blocks = blocks.reshape(-1, *BLOCK_SHAPE)
    zero = blocks == 0
    share, level = zero.mean(axis=(1, 2)), blocks.mean(axis=(1, 2))
    lowest = np.where(zero, np.inf, blocks).min(axis=(1, 2))
    # Unlike a border or a mask, such zeros are scattered, and the values beside them are small.
    scattered = np.diff(zero).sum(axis=(1, 2)) > _LEAST_CHANGES
    dark = scattered & (share > _LEAST_ZEROS) & (lowest > 0) & (lowest < _NEAR_ZERO * level)
    if dark.mean() < _LEAST_CLIPPED_BLOCKS or np.median(level[dark]) > np.median(curve.level) / 2:
        return None
    # The looks depend on the floor, so the two are found in turns.
    floor, share = 0.0, np.median(share[dark])
    for _ in range(6):
        looks = np.median(np.square(curve.level + floor) / curve.variance)
        # For speckle of mean 1: the floor that clips this share, and the mean of what is left.
        quantile = special.gammaincinv(looks, share) / looks
        mean_left = special.gammaincc(looks + 1, looks * quantile) - quantile * (1 - share)
        floor = np.median(level[dark]) * quantile / mean_left
    return float(floor) if np.isfinite(floor) else None


@computed_once
def _law_with_floor(measurements: Measurements) -> tuple[float, Fit] | None:
    """Return a floor and its fit, if values reach zero and a floor explains them better."""
    curve, values = measurements.curve, measurements.values
    if measurements.whole_numbers or curve.level.max() <= 0 or np.all(measurements.sample > 0):
        return None
    from_zeros = None if values[0] < 0 else _floor_from_zeros(measurements)
    zero = measurements.sample[:4, :4] == 0
    scattered = np.count_nonzero(np.diff(zero)) > zero.sum() / 4  # and not a border
    if from_zeros is None and measurements.lowest >= 0 and not scattered:
        return None
    least = max(-values[len(values) // 1000], -curve.level.min(), 0)
    floors = (
        np.array([from_zeros]) if from_zeros else least + np.sqrt(curve.variance.min()) * _FLOORS
    )
    laws = curve.squared_level + floors[:, None] * (2 * curve.level + floors[:, None])
    best, fit = fit_scale(curve, laws)
    # A floor that was fitted to the curve must lower the cost clearly. One that the zeros gave has
    # evidence of its own, and need only not raise it much.
    penalty = 2 * PARAMETER_COST * (-1 if from_zeros else 1)
    if laws[best, 0] / fit.predicted[0] > _MOST_LOOKS_ON_FLOOR or (
        (without := _law_without_floor(measurements)) and without.cost <= fit.cost + penalty
    ):
        return None
    return float(floors[best]), fit.penalised(max(penalty, 0))


def law(measurements: Measurements) -> Fit | None:
    """Fit the speckle's law. None if the data rule speckle out."""
    found = _law_with_floor(measurements)
    return found[1] if found else _law_without_floor(measurements)


def has_speckle_signs(measurements: Measurements) -> bool:
    """Recognise speckle in a scene whose levels span too little for the law to decide.

    Other noise this strong would reach zero, and if correlated would have a more skewed logarithm.
    """
    values, curve = measurements.values, measurements.flat_curve
    if values[0] < 0 or curve.level.min() <= 0:
        return False
    looks, fit = _square_law(curve)
    if looks > 2 * _USUAL_LOOKS or misfit(curve, fit) > _SIGNS_MISFIT:
        return False
    if _is_integer_intensity(measurements):
        return False
    if np.count_nonzero(values == 0) + 2 < _FEW_ZEROS * values.size * np.exp(-looks):
        return True
    if (blocks := measurements.logs.blocks) is None:
        return False
    pair = fit_correlated_speckle(measurements.logs.differences or blocks, Gamma())[1]
    skew = skew_ratio(blocks, "intensity", Correlation(pair))[0]
    return max(pair) >= SLIGHT and skew < AMPLITUDE_SKEW


def detect_storage(measurements: Measurements) -> Gamma:
    """Return a model without looks, that has the scale and floor of data known to be speckle."""
    if measurements.noise_free:
        return Gamma(scale=detect_scale(measurements))
    if not is_db(measurements) and (grey := in_grey_levels(measurements)):
        return grey
    if (scale := detect_scale(measurements)) != "db":
        found = _law_with_floor(measurements)
        return Gamma(floor=found[0]) if found else Gamma(scale=scale)
    # In dB, a floor shows as clipping, or as more noise in the dark areas.
    sample, curve = measurements.sample, measurements.flat_curve
    dark = curve.variance[curve.level <= np.quantile(curve.level, 0.1)]
    if measurements.clips[0] is None and dark.mean() < _NOISIER_DARK * np.median(curve.variance):
        return Gamma(scale="db")
    # What fell below zero has no logarithm, and was set to the lowest value.
    intensity = np.where(sample == measurements.lowest, 0, Gamma(scale="db")._to_working(sample))
    found = _law_with_floor(Measurements(intensity, Gaussian(band_correlation=0)))
    return Gamma(scale="db", floor=found[0] if found else None)


def estimate(measurements: Measurements, model: Gamma) -> Gamma:
    """Return the model with the looks and the correlation measured, unless given."""
    unmeasured = replace(
        model, looks=model.looks or 1 / NEGLIGIBLE_VARIANCE, correlation=model.correlation or (0, 0)
    )
    if model.looks is None and measurements.noise_free:
        return unmeasured
    logs = measurements.decibels if model.scale == "db" else measurements.logs
    if model.floor:  # Put the floor back before taking the logarithm, and drop what it clipped.
        clip = measurements.clips[0] if model.scale == "db" else 0
        unclipped = np.where(measurements.sample == clip, np.nan, measurements.sample)
        restored = replace(model, floor=None)._from_working(model._to_working(unclipped))
        logs = Logs(restored, [], db=model.scale == "db")
    if (blocks := logs.differences or logs.blocks) is None:
        if model.looks is None:
            text = "Too few neighbouring values are positive to measure speckle. Give the looks."
            raise ValueError(Advice(text, "looks", "noise"))
        return unmeasured
    looks, correlation = measure_speckle(blocks, model)
    model = replace(model, correlation=correlation)
    if model.looks is not None:
        return model
    if logs.blocks is not None and bands_share_speckle(measurements, logs):
        # Differences between bands cancel the shared speckle, so measure the bands themselves.
        looks = measure_speckle(logs.blocks, model)[0]
    elif (
        model.scale == "intensity"
        and not model.floor
        and logs.share_texture
        and measurements.unexplained < 1
    ):
        # Where the scene is as fine-grained as the speckle, only all bands together cancel it.
        across = _square_law(measurements.curve)[0]
        looks = across if across > CLEAR_DIFFERENCE * looks else looks
    return replace(model, looks=looks)
