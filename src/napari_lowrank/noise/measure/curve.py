"""Noise variance measured against level, and robust fits of a law to it."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from napari_lowrank._typing import Array, Mask

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
# No real detector follows its law more closely than this, however many pixels there are.
LAW_TOLERANCE = 0.03
# What one more free parameter must save in cost to be worth having.
PARAMETER_COST = 5.0
_WIDTH_ABOVE, _WIDTH_BELOW = 3.0, 12.0  # squared errors from a law, at which a weight halves
_ROUNDS = 6  # of reweighting, after which a fit has settled
_CHANCE_ERRORS, _MOST_ENTRIES = 2.5, 0.75  # in `misfit`: errors forgiven, and the share judged


@dataclass(frozen=True)
class Curve:
    """One entry for each range of levels in each band."""

    band: Array
    level: Array
    square: Array  # the mean squared level
    variance: Array
    chance: Array  # the relative standard error of `variance` as a measurement
    leeway: Array | float = LAW_TOLERANCE  # how far, beyond that, it may stray from a true law

    @cached_property
    def error(self) -> Array:
        """The relative standard error of `variance` about a true law."""
        return np.hypot(self.chance, self.leeway)

    def where(self, keep: Mask) -> "Curve":
        """Return the marked entries."""
        columns = np.broadcast_arrays(*(getattr(self, field.name) for field in fields(self)))
        return Curve(*(column[keep] for column in columns))


@dataclass(frozen=True)
class Fit:
    """A law's variance at each entry of a curve, and its cost, on the scale of chi-squared."""

    predicted: Array
    cost: float


def _loss(z: Array) -> tuple[Array, Array]:
    """Return the cost and weight of standardised log ratios.

    Scene detail only ever adds variance, so entries above the law are forgiven sooner.
    """
    width = np.where(z > 0, _WIDTH_ABOVE, _WIDTH_BELOW)
    growth = 1 + z * z / width
    return width * np.log(growth), 1 / growth


def fit_scale(curve: Curve, shapes: Array) -> tuple[int, Fit]:
    """Scale each row of `shapes` to the curve. Return the best row's index and fit."""
    ratio = np.log(curve.variance / shapes)
    shift = np.median(ratio[:, curve.error <= np.median(curve.error)], axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        weight = _loss((ratio - shift) / curve.error)[1] / curve.error**2
        shift = np.average(ratio, axis=1, weights=weight, keepdims=True)
    cost = _loss((ratio - shift) / curve.error)[0].sum(axis=1)
    best = int(np.argmin(cost))
    return best, Fit(shapes[best] * np.exp(shift[best]), float(cost[best]))


def fit_bands(curve: Curve, shapes: Array | None = None) -> tuple[Array, Fit]:
    """Scale to each band whichever row of `shapes` suits it best. The default is a constant.

    Return that row for each entry of the curve, and the fit.
    """
    _, band = np.unique(curve.band, return_inverse=True)
    predicted, costs = [], []
    for shape in np.ones((1, len(band))) if shapes is None else shapes:
        log, weight = np.log(curve.variance / shape), curve.error**-2.0
        for _ in range(_ROUNDS):
            shift = (np.bincount(band, weight * log) / np.bincount(band, weight))[band]
            cost, weight = _loss((log - shift) / curve.error)
            weight /= curve.error**2
        predicted.append(shape * np.exp(shift))
        costs.append(np.bincount(band, cost))
    best = np.argmin(costs, axis=0)[band]
    total = float(np.min(costs, axis=0).sum())
    return best, Fit(np.array(predicted)[best, np.arange(len(band))], total)


def band_cost(curve: Curve) -> float:
    """Return what a parameter must save to be worth having for each band, and not just once."""
    return PARAMETER_COST / 2 * (len(np.unique(curve.band)) - 1)


def misfit(curve: Curve, fit: Fit, *, by_area: bool = False, above: float = 1) -> float:
    """Return the factor by which a quarter of the curve misses the law, beyond its errors.

    `by_area` gives less say to the few blocks at a rare level, such as bright targets. `above` is
    the share of an excess that counts, as texture adds variance too.
    """
    miss = np.log(curve.variance / fit.predicted)
    miss = np.maximum(np.maximum(-miss, above * miss) - _CHANCE_ERRORS * curve.error, 0)
    if not by_area:
        return float(np.exp(np.quantile(miss, _MOST_ENTRIES)))
    weights = np.maximum(curve.chance, np.median(curve.chance)) ** -2.0
    order = np.argsort(miss)
    return float(
        np.exp(np.interp(_MOST_ENTRIES, np.cumsum(weights[order]) / weights.sum(), miss[order]))
    )
