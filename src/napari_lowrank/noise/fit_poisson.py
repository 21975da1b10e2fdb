"""Estimating photon counts, whose law is the line ``variance = gain * (level - origin)``."""

from dataclasses import replace
from typing import Any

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
from napari_lowrank.noise.measure.flat_blocks import FEWEST_VALUES, flat_blocks
from napari_lowrank.noise.measure.measurements import NEGLIGIBLE_SHARE, Measurements
from napari_lowrank.noise.measure.subsets import choose, narrowed, occupied, windows
from napari_lowrank.noise.models import Gaussian, Poisson

_LOOSE = 0.1  # the relative standard error beyond which a gain comes with a warning
_MOST_PHOTONS = 1e5  # a pixel of a camera rarely holds more
# The offset alone is not enough: unknown read noise frees the line just as much.
DARK_FRAME = "give a dark frame's mean as the offset, and its standard deviation as the read noise"
# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_OFF_STEP = 0.02  # the share of a step by which evenly spaced values may stray
_OFF_DISPERSION = 0.06  # how far counts' dispersion may stray from 1, beyond chance
_OFF_DISPERSION_IN_PART = 0.08  # the same in one range of levels
_SLIGHT_RISE = 1.5  # the factor in variance, over all levels, that texture can mimic
_STEP_MISFIT = 1.05  # a step is the gain if the line fits this well, with nearly its slope
_APART = 1.3  # how many times better a line for each band must fit than one for all
_MARGINS = np.geomspace(0.01, 30, 12)  # of an origin below a band's levels, in their range
# Nats a value, so discounted. Airborne cubes reach 0.016, and do better with a sigma for each band.
_LEAST_GAINED = 0.025
_LEAST_READ_SHARE = 0.25  # of the darkest variance; less read noise is taken as none
_COMMONEST = (4, 16, 64)  # values, among which to look for two that are a step apart
_MENDED = 0.1  # the share of the values that mending a stripe may have moved off their steps
_LEAST_SKEW = 0.25  # of the skew that photons have; a clip at a distance gives less
_EDGE = 12  # a squared contrast over its variance, which noise reaches once in 400 times
_OFF_GAIN = 0.15  # the share by which the line's slope may differ from the step
_MOSTLY = 0.9  # of the levels must be positive for a line through zero, and of counts off edges
_DARK_BLOCKS = 0.03  # the share whose variance bounds the read noise
_READ_REACH = 4  # standard deviations of read noise, from the origin down to the lowest value
_FOURS, _VALUES, _A_PART, _FIRST_BANDS = 32_768, 16_384, 200, 32  # bound the cost


def _without_mended(values: Array) -> Array:
    """Drop the few values that lie between the steps of the rest."""
    levels, counts = np.unique(values, return_counts=True)
    commonest = levels[np.argsort(-counts, kind="stable")[: np.count_nonzero(counts > 1)]]
    for count in _COMMONEST:
        if len(commonest) <= _COMMONEST[0]:
            break
        gaps, step = np.diff(levels), np.diff(np.sort(commonest[:count])).min()
        step = np.append(gaps[np.abs(gaps / step - 1) < _OFF_STEP**2], step).mean()
        steps = (values - commonest[0]) / step
        off = np.abs(steps - np.rint(steps)) > _OFF_STEP
        # Sparse counts are nearly all one value, which says nothing of a step.
        if off.sum() < _MENDED * (len(values) - counts.max()):
            return commonest[0] + step * np.rint(steps[~off]) if off.any() else values
    return values


def _lattice(values: Array) -> float | None:
    """Return the step between the values, if they are evenly spaced."""
    values = _without_mended(values)
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return None
    if (values == np.rint(values)).all() and gaps.min() == 1:
        return 1.0
    if gaps.min() < 1e-6 * np.abs(values).max():  # only the spacing of 32-bit floats
        return None
    single = gaps[gaps < 1.5 * gaps.min()]
    steps = gaps / single.mean()
    if (np.abs(steps - np.rint(steps)) > _OFF_STEP * np.sqrt(steps)).any():
        return None
    return float(gaps.sum() / np.rint(steps).sum())


def _scatters_as_counts(photons: Array) -> bool:
    """Test rows of four neighbouring counts against the Poisson law, at every level.

    Given their total, a balanced contrast of equal-rate counts has exactly that total as its
    variance, however sparse they are.
    """
    total = photons.sum(axis=1)
    # An edge shows in the other two contrasts, which say nothing of this one.
    edge = np.square(photons @ [[1, 1], [1, -1], [-1, 1], [-1, -1]]).sum(axis=1) > _EDGE * total
    lit = np.flatnonzero(narrowed(total > 0.5, ~edge, least=_MOSTLY))
    if not lit.size:
        return False
    dispersion = np.minimum((photons[lit] @ [1, -1, -1, 1]) ** 2 / total[lit], _EDGE)
    if abs(dispersion.mean() - 1) > _OFF_DISPERSION + 2 * np.sqrt(2 / lit.size):
        return False
    dispersion = dispersion[np.argsort(total[lit], kind="stable")]
    parts = np.array_split(dispersion, np.clip(lit.size // _A_PART, 1, 5))
    if total.max() > 4:  # the rare bright places tell most about the law
        parts.append(dispersion[-max(lit.size // 50, 50) :])
    return all(
        abs(part.mean() - 1) < _OFF_DISPERSION_IN_PART + 3 * np.sqrt(2 / part.size)
        for part in parts
    )


def whole_counts(measurements: Measurements) -> Poisson | None:
    """Return the model if the values are evenly spaced and scatter as one photon a step."""
    sample = measurements.sample
    shapes = [s for s in ((2, 2), (1, 4), (4, 1)) if (np.array(s) <= sample.shape[2:]).all()]
    if not shapes:
        return None
    where, most = occupied(sample), max(_FOURS // measurements.bands, 32)
    fours = windows(sample, where, shapes[0], most, stride=4 if 1 in shapes[0] else 2)[0]

    def step_of(values: Array, lowest: float) -> float | None:
        lit = values[values > lowest]
        return _lattice(np.append(lit[choose(len(lit), _VALUES)], lowest))

    def counts(step: Any, lowest: Any) -> Poisson | None:
        for offset in (np.minimum(lowest, 0.0), lowest)[: 1 + np.any(lowest > 0)]:
            model = Poisson(step, offset if np.ptp(offset) else np.max(offset))
            groupings = [photons := model._to_working(fours)]
            if measurements.bands > 1:
                # Two pixels in two bands: sharp edges cancel where the spectrum is smooth.
                groupings.append(np.concatenate([photons[:-1, :, :2], photons[1:, :, :2]], axis=2))
            if any(_scatters_as_counts(grouping.reshape(-1, 4)) for grouping in groupings):
                return model
        return None

    if not np.ptp(measurements.values) or _lattice(measurements.values):
        step = step_of(fours, measurements.lowest)
        if step and (model := counts(step, measurements.lowest)):
            return model
    # Calibration leaves each band a step of its own. A band with no count shows none.
    lowest, steps = np.fmin.reduce(fours, axis=(1, 2), initial=np.inf), dict[Any, float]()
    lit = np.flatnonzero((fours > lowest[:, None, None]).any(axis=(1, 2)))
    for bands in (lit[choose(len(lit), _FIRST_BANDS)], lit):
        for band in bands:
            if (step := steps.get(band) or step_of(fours[band], lowest[band])) is None:
                return None
            steps[band] = step
        if not steps or max(steps.values()) < (1 + _OFF_STEP) * min(steps.values()):
            return None
    every = np.interp(np.arange(len(fours)), lit, [steps[band] for band in lit])
    return counts(every, np.where(np.isfinite(lowest), lowest, 0))


def _through_zero(curve: Curve) -> Fit | None:
    """Fit a variance proportional to the level. None if too many levels are not positive."""
    if np.mean(curve.level > 0) < _MOSTLY:
        return None
    return fit_scale(curve, np.maximum(curve.level, 1e-3 * curve.level.max())[None])[1]


def _free_origin(curve: Curve) -> tuple[float, Fit]:
    """Return the best origin below the lowest level, and its fit."""
    lowest = curve.level.min()
    reach = np.ptp(curve.level) or np.sqrt(curve.variance.mean())
    margins = reach * np.geomspace(1e-4, 30, 16)
    for _ in range(2):
        best, fit = fit_scale(curve, curve.level - lowest + margins[:, None])
        origin = lowest - margins[best]
        margins = margins[best] * np.geomspace(0.5, 2, 17)
    return float(origin), fit


def _gain_error(curve: Curve, origin: float) -> float:
    """Return the relative standard error of the slope, by weighted least squares."""
    above = curve.level - origin
    weight = (curve.error * above) ** -2.0
    spread = weight @ np.square(above - np.average(above, weights=weight))
    return float(np.maximum(spread, 1e-12) ** -0.5)


def _fit_line(curve: Curve) -> tuple[float, float, Fit]:
    """Return the gain, the origin and their fit. The origin is zero unless the data disagree."""
    origin, fit = _free_origin(curve)
    error = _gain_error(curve, origin)
    # Occam's factor: a parameter that the data fix only loosely costs little.
    fit = Fit(fit.predicted, fit.cost + np.clip(2 * np.log(0.5 / error), 1, PARAMETER_COST))
    plain = _through_zero(curve)
    if plain is not None and plain.cost <= fit.cost:
        origin, fit = 0.0, plain
    top = np.argmax(curve.level)
    return float(fit.predicted[top] / (curve.level[top] - origin)), origin, fit


def _gain_given(curve: Curve, offset: float, read_noise: float, gain: float) -> float:
    """Refit the gain with the offset and the read noise held."""
    above = np.maximum(curve.level - offset, 1e-6 * np.abs(curve.level - offset).max())
    for _ in range(12):
        shape = gain * above + read_noise**2
        gain *= float(fit_scale(curve, shape[None])[1].predicted[0] / shape[0])
    return gain


def _band_lines(measurements: Measurements) -> tuple[Array, Fit]:
    """Fit a line to each band. Return the origin at each entry of the curve, and the fit.

    An estimate never falls below its origin, so the origin stays below the band's dark values.
    """
    curve = measurements.curve
    lowest, highest = np.full((2, measurements.bands), [[np.inf], [-np.inf]])
    np.minimum.at(lowest, curve.band, curve.level)
    np.maximum.at(highest, curve.band, curve.level)
    reach = (highest - lowest)[curve.band] + np.sqrt(curve.variance.min())
    origins = lowest[curve.band] - _MARGINS[:, None] * reach
    origins = np.fmin(origins, measurements.band_quantiles[0, curve.band])
    rows, free = fit_bands(curve, curve.level - origins)
    free = Fit(free.predicted, free.cost + 2 * band_cost(curve) + PARAMETER_COST)
    if lowest.min() > 0:  # After a calibration, every line passes through zero.
        plain = fit_bands(curve, curve.level[None])[1]
        if (cost := plain.cost + band_cost(curve)) <= free.cost:
            return np.zeros(len(rows)), Fit(plain.predicted, cost)
    return origins[rows, np.arange(len(rows))], free


def _lines_apart(measurements: Measurements, shared: Fit) -> tuple[Array, Fit] | None:
    """Return `_band_lines` if one line clearly fails to give each band its variance."""
    curve, cost = measurements.curve, band_cost(measurements.curve)
    if measurements.one_detector or not cost or shared.cost < _APART * cost:
        return None
    misses = np.log(fit_bands(curve, shared.predicted[None])[1].predicted / shared.predicted)
    if np.quantile(np.abs(misses), _MOSTLY) < np.log(_SLIGHT_RISE):
        return None
    lines = _band_lines(measurements)
    return lines if _APART * lines[1].cost < shared.cost else None


def law(measurements: Measurements) -> Fit:
    """Fit a variance that grows linearly with the level, alike in all bands or not."""
    curve = measurements.curve
    _, origin, fit = _fit_line(curve)
    if lines := _lines_apart(measurements, fit):
        return lines[1]
    # Texture that favours bright areas can mimic a slight rise, or one that is mostly read noise.
    slight = fit.predicted.max() < _SLIGHT_RISE * fit.predicted.min()
    slight |= 0 < curve.level.max() < -2 * origin
    return Fit(fit.predicted, fit.cost + slight * max(3 * PARAMETER_COST, len(curve.band) / 2))


def is_needless(measurements: Measurements) -> bool:
    """Whether it takes a line for each band, and those gain too little over a sigma for each.

    Two numbers for each band can fit almost anything. So the likelihood that they gain for each
    value is discounted by how far they still miss the measurements.
    """
    curve = measurements.curve
    if (lines := _lines_apart(measurements, _fit_line(curve)[2])) is None:
        return False
    variance, cost = lines[1].predicted, lines[1].cost
    means = np.bincount(curve.band, variance)[curve.band] / np.bincount(curve.band)[curve.band]
    return bool(np.mean(np.log(means / variance)) / 2 < _LEAST_GAINED * cost / len(variance))


def _by_band(measurements: Measurements, entry_origins: Array, fit: Fit) -> Poisson:
    """Return the model with a line for each band.

    A band that is missing from the curve gets its measured variance at its median level.
    """
    curve, (dark, middle) = measurements.curve, np.nan_to_num(measurements.band_quantiles)
    variance = np.square(np.ravel(fit_gaussian.estimate(measurements, Gaussian()).sigma))
    origins = np.minimum(dark - _READ_REACH * np.sqrt(variance), 0)
    gain = variance / (middle - origins)
    origins[curve.band] = entry_origins
    gain[curve.band] = fit.predicted / (curve.level - entry_origins)
    # Values below the origin take read noise to get there.
    lowest = np.nan_to_num(np.fmin.reduce(measurements.sample, axis=(0, 2, 3)), nan=np.inf)
    variance = np.maximum(
        np.minimum(gain * (origins - lowest), gain**2) / _READ_REACH**2, -gain * origins
    )
    offset, read_noise = np.maximum(origins, 0), np.sqrt(np.maximum(variance, 0))
    return Poisson(gain, *(level if level.any() else 0 for level in (offset, read_noise)))


def _gains_given(measurements: Measurements, model: Poisson) -> Poisson:
    """Measure each band's gain, for an offset or a read noise that is given band by band."""
    curve = measurements.texture_curve
    model, known = replace(model, gain=1.0), np.unique(curve.band)
    gains = []
    for band in known:
        own = model._for_bands(np.array([band]))._pooled()
        gains.append(_gain_given(curve.where(curve.band == band), own.offset, own.read_noise, 1))
    return replace(model, gain=np.interp(np.arange(measurements.bands), known, gains))


def is_evident(measurements: Measurements, rival: Fit) -> bool:
    """Recognise photons by their skew, where too few levels are clear of a clip to show the law."""
    curve, fit = measurements.curve, _through_zero(measurements.curve)
    if fit is None or fit.cost > rival.cost or measurements.clips[0] is None:
        return False
    blocks = measurements.blocks.where(flat_blocks(measurements.blocks)[1])
    second, third = blocks.cumulants()
    if (clear := blocks.level >= curve.level.min()).sum() < FEWEST_VALUES:
        return False
    share = (third / second)[clear] / (fit.predicted[0] / curve.level[0])  # 1 for photons
    return bool(share.mean() - 2 * share.std() / np.sqrt(clear.sum() * blocks.worth) > _LEAST_SKEW)


def cannot_be_ruled_out(measurements: Measurements, rival: Fit) -> bool:
    """Whether the levels are too few to tell `rival` from the least rise that photons give."""
    curve, fit = measurements.curve, _through_zero(measurements.curve)
    if fit is None or np.median(curve.square / curve.variance) > _MOST_PHOTONS:
        return False
    return fit.cost < rival.cost + 1


def _step_as_gain(measurements: Measurements) -> float | None:
    """Return the step between values if one photon a step explains the measured variance."""
    curve, step = measurements.curve, _lattice(measurements.values)
    fit = _through_zero(curve) if step else None
    if step is None or fit is None or misfit(curve, fit) > _STEP_MISFIT:
        return None
    return step if abs(fit.predicted.max() / curve.level.max() / step - 1) < _OFF_GAIN else None


def _read_variance(measurements: Measurements, gain: float, origin: float) -> float:
    """Split the variance at dark levels into photon noise, which is skewed, and read noise.

    The variance alone cannot: a higher offset with more read noise gives the same line.
    """
    blocks = measurements.blocks.where(flat_blocks(measurements.blocks)[1])
    second, third = blocks.cumulants()
    expected = np.maximum(gain * (blocks.level - origin), np.quantile(second, 0.02))
    scatter = 6 * expected**3 / gain**2 + 18 * expected**2 + gain**2 * expected
    weight = blocks.values.shape[1] * blocks.independent / scatter
    found = np.average(expected - third / gain, weights=weight)
    darkest = np.quantile(expected, _DARK_BLOCKS)
    if found > 3 / np.sqrt(weight.sum()) + _LEAST_READ_SHARE * darkest:
        return float(min(found, darkest))
    return 0.0


def estimate(measurements: Measurements, model: Poisson) -> Poisson:
    """Return the model with the gain measured, and the offset and read noise unless given."""
    offset, read_noise = model.offset, model.read_noise
    exact = whole_counts(measurements)
    if exact and (offset is None or np.all(offset == exact.offset)) and not np.any(read_noise):
        return exact
    lowest = measurements.lowest
    if measurements.noise_free:
        offset = min(lowest, 0) if offset is None else offset
        return Poisson(NEGLIGIBLE_SHARE * measurements.span, offset, read_noise)
    curve = measurements.curve
    if model._per_band:
        return _gains_given(measurements, model)
    unknown = offset is None and read_noise is None
    if unknown and (lines := _lines_apart(measurements, _fit_line(curve)[2])):
        return _by_band(measurements, *lines)
    gain, origin, _ = _fit_line(curve)
    if offset is not None and (read_noise is not None or offset < origin):
        gain = _gain_given(curve, offset, read_noise or 0.0, gain)
        return Poisson(gain, offset, read_noise)
    if offset is not None:
        read_variance = gain * (offset - origin)
    elif read_noise is not None:
        read_variance = read_noise**2
    else:
        if lowest >= 0 and (step := _step_as_gain(measurements)) is not None:
            return Poisson(step)
        read_variance = _read_variance(measurements, gain, origin)
        if not read_variance and origin < 0 < curve.level.min():
            read_variance = -gain * origin
        # Values below the offset take read noise to get there.
        read_variance = max(read_variance, min(gain * (origin - lowest), gain**2) / _READ_REACH**2)
    if (
        measurements.report_all_doubts
        and (error := _gain_error(curve, _free_origin(curve)[0])) >= _LOOSE
    ):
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
