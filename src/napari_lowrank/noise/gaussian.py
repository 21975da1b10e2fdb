"""Estimating Gaussian noise: one sigma, or one per band."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.blocks import measure_curve
from napari_lowrank.noise.curve import LAW_TOLERANCE, PARAMETER_COST, Fit, fit_bands, fit_scale
from napari_lowrank.noise.evidence import NEGLIGIBLE, Evidence
from napari_lowrank.noise.models import Gaussian


def validate(evidence: Evidence, model: Gaussian) -> None:
    """Refuse per-band sigmas that do not match the bands."""
    if np.ndim(model.sigma) and len(model.sigma) != evidence.bands:
        raise ValueError(
            f"sigma has {len(model.sigma)} values but the data has {evidence.bands} "
            f"band{'s' * (evidence.bands > 1)}. Give one number or one per band, or check "
            "band_axis."
        )


def law(evidence: Evidence) -> Fit:
    """Fit a variance that ignores the level, shared by the bands or not."""
    curve = evidence.curve
    _, shared = fit_scale(curve, np.ones((1, len(curve.level))))
    apart = fit_bands(curve)
    cost = apart.cost + PARAMETER_COST / 2 * (len(np.unique(curve.band)) - 1)
    return shared if shared.cost <= cost else Fit(apart.predicted, cost)


def shrink(variance: Array, error: Array) -> Array:
    """Pull variances towards their common value, as far as their relative errors explain."""
    log = np.log(variance) + np.minimum(error, 0.5) ** 2 / 2
    weight = error**-2.0
    centre = np.average(log, weights=weight)
    z = (log - centre) / error
    freedom = len(log) - 1
    excess = np.sum(z**2) - freedom
    if excess <= 3 * np.sqrt(2 * freedom) and np.abs(z).max() < 4.5:
        return np.full(len(log), np.exp(centre))
    spread = max(excess, 0) / weight.sum()
    share = np.where(np.abs(z) < 4.5, spread / (spread + error**2), 1)
    return np.exp(centre + share * (log - centre))


def _from_blocks(evidence: Evidence) -> tuple[Array, Array]:
    """Return each band's variance and its relative error, from that band alone."""
    variance, error = np.full((2, evidence.bands), np.nan)
    curve = measure_curve(evidence.band_blocks, ranges=1)
    variance[curve.band] = curve.variance
    error[curve.band] = np.sqrt(np.minimum(curve.error**2 - LAW_TOLERANCE**2, curve.error))
    return variance, error


def estimate(evidence: Evidence, model: Gaussian) -> Gaussian:
    """Return the model with sigma measured."""
    least = (NEGLIGIBLE * evidence.span) ** 2
    variance = np.full(evidence.bands, least)
    if not evidence.noise_free:
        across = evidence.across_bands
        found, error = _from_blocks(evidence) if across is None else (across.variance, across.error)
        known = found > 0
        variance[known] = shrink(found[known], error[known])
        # Dead bands have no noise to measure, and their neighbours' sigma does them no harm.
        variance = np.interp(np.arange(evidence.bands), np.flatnonzero(known), variance[known])
    sigma = np.sqrt(variance)
    return Gaussian(sigma if evidence.bands > 1 else float(sigma[0]))
