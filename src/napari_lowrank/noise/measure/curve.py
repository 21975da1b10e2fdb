"""Noise variance measured against level, and robust fits of a variance law to it.

A *level* is the local mean of the data. A *law* is a family's variance as a function of the level.
A fit's *cost* is a robust chi-squared, so lower is better.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from napari_lowrank._typing import Array, Mask

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
# No real detector follows its law more closely than this, however many pixels there are.
LAW_TOLERANCE = 0.03
PARAMETER_COST = 5.0  # what one more free parameter must save in cost to be worth having
# The squared distance above and below a law, in standard errors, at which an entry's weight halves.
_LOSS_WIDTH_ABOVE, _LOSS_WIDTH_BELOW = 3.0, 12.0
_REWEIGHTINGS = 6  # after which a fit has converged
# For `misfit`: the standard errors that are put down to chance, and the quantile that is reported.
_FORGIVEN_ERRORS, _MISFIT_QUANTILE = 2.5, 0.75


@dataclass(frozen=True)
class Curve:
    """Variance against level, with one entry for each *cell*: a range of levels in one band."""

    band: Array
    level: Array
    squared_level: Array  # the mean of the squared level, which speckle's variance follows
    variance: Array
    sampling_error: Array  # the relative standard error of `variance` as a measurement
    tolerance: Array | float = LAW_TOLERANCE  # how far, beyond that, it may be from a true law

    @cached_property
    def error(self) -> Array:
        """The relative standard error of `variance` about a true law."""
        return np.hypot(self.sampling_error, self.tolerance)

    def where(self, keep: Mask) -> "Curve":
        """Return the marked entries."""
        columns = np.broadcast_arrays(*(getattr(self, field.name) for field in fields(self)))
        return Curve(*(column[keep] for column in columns))


@dataclass(frozen=True)
class Fit:
    """A law's variance at each entry of a curve, and the cost of the fit."""

    predicted: Array
    cost: float

    def penalised(self, penalty: float) -> "Fit":
        """Return the same fit at a higher cost."""
        return Fit(self.predicted, self.cost + penalty)


def group_mean(group: Array, values: Array, weights: Array) -> Array:
    """Return the weighted mean of the values for each group number. A mask serves as weights."""
    return np.bincount(group, values * weights) / np.bincount(group, weights)


def cell_levels(
    cell: Array, band: Array, level: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return a curve's first three fields, given each block's cell, band, level and weight."""
    band, mean, square = (group_mean(cell, values, weights) for values in (band, level, level**2))
    return np.rint(band).astype(int), mean, square


def _cauchy_loss(z: Array) -> tuple[Array, Array]:
    """Return the cost and weight of each log ratio of measured to fitted variance over its error.

    Scene detail only ever adds variance, so entries above the law lose their weight sooner.
    """
    width = np.where(z > 0, _LOSS_WIDTH_ABOVE, _LOSS_WIDTH_BELOW)
    growth = 1 + z * z / width
    return width * np.log(growth), 1 / growth


def fit_scale(curve: Curve, laws: Array) -> tuple[int, Fit]:
    """Fit one factor to each candidate law, and return the best one's index and fit.

    Each row of `laws` gives a variance at every entry of the curve, up to that factor.
    """
    log_ratio = np.log(curve.variance / laws)
    shift = np.median(log_ratio[:, curve.error <= np.median(curve.error)], axis=1, keepdims=True)
    for _ in range(_REWEIGHTINGS):
        weight = _cauchy_loss((log_ratio - shift) / curve.error)[1] / curve.error**2
        shift = np.average(log_ratio, axis=1, weights=weight, keepdims=True)
    cost = _cauchy_loss((log_ratio - shift) / curve.error)[0].sum(axis=1)
    best = int(np.argmin(cost))
    return best, Fit(laws[best] * np.exp(shift[best]), float(cost[best]))


def fit_bands(curve: Curve, laws: Array | None = None) -> tuple[Array, Fit]:
    """Like `fit_scale`, but each band gets its own factor and its own row of `laws`.

    Return the chosen row for each entry of the curve, and the fit. The default law is a constant.
    """
    _, band = np.unique(curve.band, return_inverse=True)
    predicted, costs = [], []
    for law in np.ones((1, len(band))) if laws is None else laws:
        log_ratio, weight = np.log(curve.variance / law), curve.error**-2.0
        for _ in range(_REWEIGHTINGS):
            shift = group_mean(band, log_ratio, weight)[band]
            cost, weight = _cauchy_loss((log_ratio - shift) / curve.error)
            weight /= curve.error**2
        predicted.append(law * np.exp(shift))
        costs.append(np.bincount(band, cost))
    best = np.argmin(costs, axis=0)[band]
    total = float(np.min(costs, axis=0).sum())
    return best, Fit(np.array(predicted)[best, np.arange(len(band))], total)


def band_cost(curve: Curve) -> float:
    """Return the penalty for giving each band its own value of a parameter."""
    return PARAMETER_COST / 2 * (len(np.unique(curve.band)) - 1)


def misfit(curve: Curve, fit: Fit, *, by_area: bool = False, excess_weight: float = 1) -> float:
    """Return the factor by which the worst quarter of the curve misses the law, beyond its errors.

    `by_area` gives less weight to entries from few blocks, such as bright targets. Variance above
    the law counts `excess_weight` times as much as variance below it, as texture also adds some.
    """
    miss = np.log(curve.variance / fit.predicted)
    miss = np.maximum(np.maximum(-miss, excess_weight * miss) - _FORGIVEN_ERRORS * curve.error, 0)
    if not by_area:
        return float(np.exp(np.quantile(miss, _MISFIT_QUANTILE)))
    weights = np.maximum(curve.sampling_error, np.median(curve.sampling_error)) ** -2.0
    order = np.argsort(miss)
    quantiles = np.cumsum(weights[order]) / weights.sum()
    return float(np.exp(np.interp(_MISFIT_QUANTILE, quantiles, miss[order])))
