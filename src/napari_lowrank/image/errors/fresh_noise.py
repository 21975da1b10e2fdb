"""Other noise for a window of a finished run. Arrays are (band, z, y, x), in the input's units."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from napari_lowrank._typing import Array, Window
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.plans import Plan
from napari_lowrank.noise.models import Gamma, NoiseModel, Poisson
from napari_lowrank.noise.models.base import SURPRISE

_MOST_LOST = 1.5  # times the scatter, on fine texture: any more is the response's own noise
_CHANCE = 2.5  # over the root of twice the values: one or two standard errors of Stein's estimate
_NEIGHBOURS = 0.85  # the correlation of neighbouring errors where they are smooth; else it is less
_STEP = 0.125  # deviations: so short a step that decibels are nearly linear over it
_QUANTILES = np.linspace(-6, 6, 481)  # of the normal law, between which speckle's are interpolated


def draw(mean: Array, noise: NoiseModel, rng: np.random.Generator, share: float = 1) -> Array:
    """Return what a detector might collect of a working level, in a share of its exposure."""
    normal = noise._draw(mean.shape, rng)
    if isinstance(noise, Gamma) and noise.looks:
        # Matching quantiles gives speckle its own law, and keeps it correlated.
        speckle = special.gammaincinv(share * noise.looks, special.ndtr(_QUANTILES)) / noise.looks
        return mean * np.interp(normal, _QUANTILES, speckle)
    mean, variance = share * mean, share * noise._variance(mean)
    if isinstance(noise, Poisson) and not (any(noise._correlation) or noise._correlation.bands):
        # Whole photons give as much of the variance as they can, and read noise the rest.
        rate = np.fmax(mean, 0)
        shot = np.minimum(rate, variance)
        mean = mean + (rng.poisson(rate) - rate) * np.sqrt(shot / np.where(rate > 0, rate, 1))
        variance = variance - shot
    return mean + np.sqrt(variance, dtype=mean.dtype) * normal


def deviation_at(level: Array, noise: NoiseModel) -> Array:
    """Return the noise's deviation at a working level, in the input's units. It is never 0."""
    higher = level + _STEP * noise._deviation(level)
    return (noise._from_working(higher) - noise._from_working(level)) / _STEP


def lost_detail(scatter: Any, tweedie: Any, stein: Any, trust: Any, values: Any) -> Any:
    """Return the squared error that `Piece.responses` show beyond the scatter of reruns.

    They are means over so many `values`. The first counts as far as it is trusted, and the second
    as far as it is beyond chance.
    """
    sure = stein - _CHANCE / np.sqrt(2 * values + 1)
    lost = (np.clip(error - scatter, 0, _MOST_LOST * scatter) for error in (tweedie, sure))
    return np.maximum(trust * next(lost), next(lost))


class Piece:
    """The input and the estimate at one `index` of a scene, with all the bands.

    Attributes
    ----------
    measured : array
        The input, NaN where it is missing.
    covered : array of bool
        Where the input holds data: neither a gap nor a constant border.
    noisy : array of bool
        The same, without the bands that have no noise and passed through.
    """

    def __init__(
        self, plan: Plan, measured: Array, estimate: Array, axes: Axes, index: Window
    ) -> None:
        self.plan, self.measured, self.estimate = plan, measured, estimate
        self.noise = noise = plan.noise._for_window(index[axes.y], index[axes.x])
        self._place = [part.start or 0 for part in index]
        self.covered = np.isfinite(measured)
        if (border := noise._no_data(noise._to_working(measured))) is not None:
            self.covered &= ~border
        live = np.isin(range(len(measured)), [*plan.live, *plan.twins])
        self.noisy = self.covered & live[:, None, None, None]
        self._level = np.where(self.noisy, noise._estimate_to_working(estimate), 0)

    @cached_property
    def deviation(self) -> Array:
        """The noise's standard deviation at the estimate."""
        return deviation_at(self.noise._estimate_to_working(self.estimate), self.noise)

    def _as_input(self, working: Array) -> Array:
        values = self.noise._from_working(working.astype(self.measured.dtype, copy=False))
        for band, twin in self.plan.twins.items():
            values[band] = values[twin]
        return np.where(self.noisy, values, self.measured)

    def redrawn(self, seed: Sequence[int]) -> Array:
        """Return the estimate under fresh noise."""
        rng = np.random.default_rng([*self._place, *seed, 1])
        return self._as_input(draw(self._level, self.noise, rng))

    def nudged(self, kept: float) -> Array:
        """Return the input with a share of its exposure `kept`, and the rest drawn anew."""
        measured = np.where(self.noisy, self.noise._to_working(self.measured), 0)
        rng = np.random.default_rng(self._place)
        old = kept * self.noise._split(measured, 1 / kept, rng)[0]
        return self._as_input(old + draw(self._level, self.noise, rng, 1 - kept))

    def responses(self, nudged: Array, denoised: Array, kept: float) -> tuple[Array, Array]:
        """Estimate the squared error from a nudge in two ways, as shares of the noise's variance.

        Only their means over many values tell anything. Unlike fresh noise on the estimate, both
        see detail that the estimate has lost, since the input still holds it.

        The first is Tweedie's formula: a good denoiser's squared error is the noise's variance
        times the slope of its output in its input. The second is Stein's unbiased estimate, which
        also sees what was dropped outright. It needs the noise's level to a fraction of a percent,
        as only raw counts give it. Otherwise it is taken for the product of neighbouring errors,
        which does without the level, and is 0 if neighbours share noise.
        """
        noise, deviation = self.noise, self.noise._deviation(self._level)

        def evened(values: Array) -> Array:
            usable = self.noisy & (deviation > 0)
            return np.where(usable, (noise._to_working(values) - self._level) / deviation, 0)

        residual = evened(self.measured)
        push = (evened(nudged) - kept * residual) / (1 - kept**2)
        change = evened(denoised) - evened(self.estimate)
        if noise == Poisson(1):
            variance = np.where(self.noisy, self.measured / deviation**2, 0)
            return push * change, residual**2 - variance + 2 * push * change
        residual = np.clip(residual, -SURPRISE, SURPRISE)
        beside = (
            residual * np.roll(residual, 1, axis) + 2 * change * np.roll(push, 1, axis)
            for axis in (2, 3)
            if residual.shape[axis] > 1 and not any(noise._correlation)
        )
        return push * change, sum(beside, 0 * push) / 2 / _NEIGHBOURS
