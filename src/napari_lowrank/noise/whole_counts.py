"""Recognising photon counts without read noise, whose values lie in steps of one photon."""

from typing import Any

import numpy as np

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.measurements import (
    MOST_REPAIRED,
    MOST_VALUES,
    Measurements,
    computed_once,
)
from napari_lowrank.noise.measure.subsets import narrowed, windows
from napari_lowrank.noise.models import Poisson

# Limits on the work: groups of four pixels, and bands that show whether the step differs by band.
_MOST_GROUPS, _FIRST_BANDS = 32_768, 32

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_STEP_TOLERANCE = 0.02  # the share of a step by which evenly spaced values may be off
# How far variance over mean may be from 1, beyond chance: in all, and in one range of levels.
_DISPERSION_TOLERANCE, _RANGE_TOLERANCE = 0.06, 0.08
_COMMONEST = (4, 16, 64)  # values, among which to look for two that are a step apart
# A squared contrast over its variance that marks an edge: noise reaches it once in 400 times. Edges
# are left out if this share of the groups remains.
_EDGE_CONTRAST, _LEAST_WITHOUT_EDGE = 12, 0.9
_GROUPS_PER_RANGE = 200  # of level, in which the dispersion is tested


def _without_repaired(values: Array) -> Array:
    """Drop the few values that lie between the steps of the rest, as a repaired stripe's do."""
    levels, counts = np.unique(values, return_counts=True)
    commonest = levels[np.argsort(-counts, kind="stable")[: np.count_nonzero(counts > 1)]]
    if len(commonest) <= _COMMONEST[0]:
        return values
    for count in _COMMONEST:
        gaps, step = np.diff(levels), np.diff(np.sort(commonest[:count])).min()
        step = np.append(gaps[np.abs(gaps / step - 1) < _STEP_TOLERANCE**2], step).mean()
        steps = (values - commonest[0]) / step
        off = np.abs(steps - np.rint(steps)) > _STEP_TOLERANCE
        # Sparse counts are nearly all one value, which says nothing of a step, so it is left out.
        if off.sum() < MOST_REPAIRED * (len(values) - counts.max()):
            return commonest[0] + step * np.rint(steps[~off]) if off.any() else values
    return values


def step_between(values: Array) -> float | None:
    """Return the step between the values, if they are evenly spaced."""
    values = _without_repaired(values)
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return None
    if (values == np.rint(values)).all() and gaps.min() == 1:
        return 1.0
    if gaps.min() < 1e-6 * np.abs(values).max():  # only the spacing of 32-bit floats
        return None
    steps = gaps / gaps[gaps < 1.5 * gaps.min()].mean()
    if (np.abs(steps - np.rint(steps)) > _STEP_TOLERANCE * np.sqrt(steps)).any():
        return None
    return float(gaps.sum() / np.rint(steps).sum())


def _step_above(values: Array, lowest: float) -> float | None:
    """Like `step_between`, on a subset in which the `lowest` value cannot crowd out the rest."""
    lit = values[values > lowest]
    return step_between(np.append(lit[spread_indices(len(lit), MOST_VALUES)], lowest))


def _has_poisson_dispersion(photons: Array) -> bool:
    """Test rows of four neighbouring counts against the Poisson law, at every level.

    Given their total, a balanced contrast of equal-rate counts has exactly that total as its
    variance, however sparse they are.
    """
    total = photons.sum(axis=1)
    # An edge shows in the other two contrasts, which are independent of the one that is tested.
    others = np.square(photons @ [[1, 1], [1, -1], [-1, 1], [-1, -1]]).sum(axis=1)
    lit = narrowed(total > 0.5, ~(others > _EDGE_CONTRAST * total), least=_LEAST_WITHOUT_EDGE)
    if not (count := int(lit.sum())):
        return False
    dispersion = np.minimum((photons[lit] @ [1, -1, -1, 1]) ** 2 / total[lit], _EDGE_CONTRAST)
    if abs(dispersion.mean() - 1) > _DISPERSION_TOLERANCE + 2 * np.sqrt(2 / count):
        return False
    dispersion = dispersion[np.argsort(total[lit], kind="stable")]
    parts = np.array_split(dispersion, np.clip(count // _GROUPS_PER_RANGE, 1, 5))
    if total.max() > 4:  # The few brightest places show best if the variance grows too fast.
        parts.append(dispersion[-max(count // 50, 50) :])
    return all(
        abs(part.mean() - 1) < _RANGE_TOLERANCE + 3 * np.sqrt(2 / part.size) for part in parts
    )


def _as_counts(groups: Array, step: Any, lowest: Any) -> Poisson | None:
    """Return the model with one photon a `step`, if the (band, group, 4) values follow it.

    `step` and the `lowest` value are each one number, or one a band. An offset of zero is tried
    before one at the lowest value.
    """
    for offset in (np.minimum(lowest, 0.0), lowest)[: 1 + np.any(lowest > 0)]:
        model = Poisson(step, offset if np.ptp(offset) else np.max(offset))
        photons = model._to_working(groups)
        # Also try two pixels in two bands: sharp edges cancel where the spectrum is smooth.
        across_bands = np.concatenate([photons[:-1, :, :2], photons[1:, :, :2]], axis=2)
        if any(_has_poisson_dispersion(each.reshape(-1, 4)) for each in (photons, across_bands)):
            return model
    return None


@computed_once
def whole_counts(measurements: Measurements) -> Poisson | None:
    """Return the model if the values are evenly spaced and scatter as one photon a step."""
    sample = measurements.sample
    shapes = [s for s in ((2, 2), (1, 4), (4, 1)) if (np.array(s) <= sample.shape[2:]).all()]
    if not shapes:
        return None
    most = max(_MOST_GROUPS // measurements.bands, 32)
    groups = windows(sample, measurements.occupied, shapes[0], most, stride=4)[0]
    if not np.ptp(measurements.values) or step_between(measurements.values):
        step = _step_above(groups, measurements.lowest)
        if step and (model := _as_counts(groups, step, measurements.lowest)):
            return model
    # Calibration leaves each band a step of its own. A band with no count shows none.
    lowest, steps = np.fmin.reduce(groups, axis=(1, 2), initial=np.inf), dict[Any, float]()
    lit = np.flatnonzero((groups > lowest[:, None, None]).any(axis=(1, 2)))
    # A few bands go first, to stop early if they all have the same step.
    for bands in (lit[spread_indices(len(lit), _FIRST_BANDS)], lit):
        for band in bands:
            if (step := steps.get(band) or _step_above(groups[band], lowest[band])) is None:
                return None
            steps[band] = step
        if not steps or max(steps.values()) < (1 + _STEP_TOLERANCE) * min(steps.values()):
            return None
    gains = np.interp(np.arange(len(groups)), lit, [steps[band] for band in lit])
    return _as_counts(groups, gains, np.where(np.isfinite(lowest), lowest, 0))
