"""Offsets and gains of whole columns. Arrays are as in `lines`.

A stripe is alike all along its column, and unlike the columns beside it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects.layers import QUARTILE, quantile
from napari_lowrank.defects.lines import (
    ALIKE,
    LIKELY,
    SHOWN,
    SURE,
    TEXTURED,
    UNKNOWN,
    Fit,
    fitted,
    stripe_shares,
    striped_throughout,
)

_BASELINE, _WIDEST_BASELINE = 9, 41  # lines, whose median is taken for the scene
# In each refit, the least share of its line's strongest stripe that another one needs. A stripe
# seldom leaks a third of itself into another layer.
_REFITS = (0.3, 0.1, 0.02, 0)
# Squared sigmas: gains count from 3 sigma, and a layer's own share of them from 5.
_POOLED_DOUBT, _OWN_DOUBT = 9, 25
# Lines, and the share of the steps that may not repeat. Chance leaves 0.8 of them, or more.
_LONGEST_PERIOD, _UNREPEATED = 32, 0.45
_GAINS = (-0.9, 10)  # beyond these, a line holds nothing to restore


@dataclass(frozen=True)
class Stripes:
    """The (layer, 1, x) `offset` and `gain` that turn a level into level + offset + gain level."""

    offset: Array
    gain: Array

    def at(self, level: Array) -> Array:
        """Return what the stripes add to these true levels."""
        return self.offset + self.gain * level

    def within(self, values: Array) -> Array:
        """Return what the stripes have added to these measured values."""
        return self.at(values) / (1 + self.gain)

    def then(self, inner: "Stripes") -> "Stripes":
        """Return the stripes that are left to be found under these, together with these."""
        return Stripes(
            self.at(inner.offset) + inner.offset, self.gain + (1 + self.gain) * inner.gain
        )

    def any(self) -> bool:
        """Return whether any column has one."""
        return bool(self.offset.any() or self.gain.any())


def _stripes(fit: Fit, mean: Array, slope: Array, zero: float | None, *, spectral: bool) -> Stripes:
    """Turn each line's mean and slope into an offset and a gain.

    A wrong gain gives a line both, so each mean also says what slope to expect.
    """
    gain = np.zeros_like(mean)
    if zero is not None and mean.any():
        error = np.sqrt(fit.slope_variance * fit.excess)
        above = fit.level - zero
        implied = mean * above / (np.square(above) + 1)
        energy = np.square(implied / error).sum(axis=1, keepdims=True)
        agreed = (implied * slope / error**2).sum(axis=1, keepdims=True)
        pooled = np.clip(agreed.sum() / (energy.sum() + _POOLED_DOUBT), 0, 1)
        gain = implied * np.clip((agreed + _OWN_DOUBT * pooled) / (energy + _OWN_DOUBT), 0, 1)
        z = (slope - gain) / error * (mean != 0)
        dense = striped_throughout(z / TEXTURED, spectral=True) & spectral
        gain += (slope - gain) * stripe_shares(z, dense, mean != 0, spectral=spectral)
        gain = gain.clip(*_GAINS)
    return Stripes(*(a[:, None].astype(np.float32) for a in (mean - gain * fit.level, gain)))


def worth_fitting(sigmas: Array) -> Mask:
    """Mark the layers that may have stripes, by the sums of their sigmas."""
    sums = np.einsum("lyx->lx", sigmas) / np.sqrt(sigmas.shape[1])
    sizes = np.abs(sums - quantile(sums))
    spread = np.sqrt(np.mean(np.square(sizes), axis=1))
    some = (sizes.max(axis=1) > SURE - 1.5) | (spread > 1 + 3 / np.sqrt(sigmas.shape[2]))
    return np.asarray(some | (some.mean() > 0.5))


def across_layers(
    some: Mask, arrays: list[Array], predictor: Array, left_out: Array, zero: float | None
) -> Stripes:
    """Find the stripes of `some` layers in what the other layers do not predict.

    Parameters
    ----------
    some : (layer,) mask
    arrays : list of arrays
        The arguments of `fitted`. The second holds the stripes that are known already.
    predictor : (layer, layer) array
        The matrix that predicts each layer from the others.
    left_out : (layer, x) array
        The share of each line that the prediction was made without.
    zero : float or None
        The level about which gains act. None if there are no gains.
    """
    fit = fitted(*(a if some.all() or len(a) == 1 else a[some] for a in arrays)).among(some)
    error = np.sqrt(fit.mean_variance * fit.excess)
    # Start from the residual that the raw values would have given. The known stripes and the
    # outliers were withheld from the prediction, and have not leaked into the other layers.
    known = arrays[1].mean(axis=1)
    seen = (fit.mean - predictor @ (known + left_out * (fit.mean - known))) * some[:, None]
    seen -= quantile(seen)
    mean, judged = np.zeros_like(seen), (fit.mean_variance < UNKNOWN) & ~fit.patchy
    for least in _REFITS:
        whole = seen + predictor @ mean  # without the leaks of the stripes found so far
        z = whole / error * judged
        # Until the strong stripes are out, their leaks make every line of a layer look striped.
        dense = striped_throughout(z, spectral=True) & (least <= _REFITS[-2])
        mean = whole * judged * stripe_shares(z, dense, fit.unbroken, spectral=True, least=least)
    return _stripes(fit, mean, fit.slope - quantile(fit.slope), zero, spectral=True)


def visible(found: Stripes, values: Array, level: Array) -> Stripes:
    """Keep the stripes of the layers that show them when they are looked at alone."""
    some = np.flatnonzero(found.offset.any(axis=(1, 2)) | found.gain.any(axis=(1, 2)))
    seen = np.diff(values[some])
    due = np.diff(found.offset[some] + found.gain[some] * level[some]) * ~np.isnan(seen)
    seen, kept = np.nan_to_num(seen, copy=False), np.zeros((len(values), 1, 1), np.float32)
    # The steps between columns must agree with the stripes' twice. Counted by their signs, a few
    # bright objects cannot decide. Weighted by their sizes, many faint stripes cannot.
    kept[some, 0, 0] = np.all(
        [np.einsum("lyx,lyx->l", seen - (1 - SHOWN) * due, w) > 0 for w in (np.sign(due), due)], 0
    )
    return Stripes(found.offset * kept, found.gain * kept)


def is_shared(found: Stripes, values: Array) -> bool:
    """Return whether nearly every layer has the stripes that were found in their mean."""
    known = ~np.isnan(values)
    means = np.sum(values, axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
    own, common = (np.diff(a, 2) for a in (means, found.at(means[:, None])[:, 0]))
    common *= np.diff(known.any(axis=1) * np.arange(means.shape[1]), 2) == 0
    shares = (own * common).sum(axis=1) / (np.square(common).sum(axis=1) + 1e-20)
    return bool(np.quantile(shares, 0.25) > ALIKE)


def _profile(steps: Array, lines: int) -> Array:
    """Add up the steps between columns, and take out the scene: its slopes, and then its edges."""
    most = LIKELY * quantile(np.abs(steps)) / QUARTILE
    slopes = ndimage.gaussian_filter1d(steps.clip(-most, most), lines, mode="reflect")
    profile = np.pad(np.cumsum(steps - slopes, axis=1), [(0, 0), (1, 0)])
    return np.asarray(profile - ndimage.median_filter(profile, (1, lines), mode="mirror"))


def _periodic(steps: Array) -> Array | None:
    """Return the profile that repeats across the image, if one explains nearly all the steps."""
    for period in range(2, min(len(steps) // 4, _LONGEST_PERIOD) + 1):
        cycles = steps[: len(steps) // period * period].reshape(-1, period)
        usual = quantile(cycles.T)[:, 0]
        if (misfit := np.abs(cycles - usual).mean()) < _UNREPEATED * np.abs(cycles).mean():
            profile = np.roll(np.cumsum(usual - usual.mean()), 1)
            profile -= np.median(profile)
            profile[np.abs(profile) < LIKELY * misfit / np.sqrt(len(cycles))] = 0
            return np.asarray(profile[np.arange(len(steps) + 1) % period])
    return None


def _both_sides(steps: Array) -> Array:
    padded = np.pad(steps, [(0, 0), (1, 1)], "edge")
    return np.asarray(padded[:, 1:] + padded[:, :-1]) / 2


def within_layers(values: Array, variance: Array, zero: float | None) -> Stripes:
    """Find each layer's stripes from the steps between its neighbouring columns."""
    steps, level = np.diff(values), (values[..., 1:] + values[..., :-1]) / 2
    variance = variance if variance.shape[2] == 1 else (variance[..., 1:] + variance[..., :-1]) / 2
    fit = fitted(steps, np.zeros(1, np.float32), level, 2 * variance)
    known = fit.mean_variance < UNKNOWN
    dense = striped_throughout(
        fit.mean * known / np.sqrt(fit.mean_variance * fit.excess), spectral=False
    )
    # A step holds the noise of two columns.
    halves = (np.where(known, v, np.nan) / 2 for v in (fit.mean_variance, fit.slope_variance))
    own, slopes = (_both_sides(np.where(known, v, quantile(v)) + 1e-12) for v in halves)
    level, misfit = _both_sides(np.where(known, fit.level, quantile(fit.level))), fit.misfit
    mean, slope = _profile(fit.mean, _BASELINE), _profile(fit.slope, _BASELINE)
    # A stripe is a peak, but not the crest of a ridge, which goes on falling on both sides.
    steps, outer = fit.mean, np.pad(fit.mean, [(0, 0), (2, 2)])
    crest = np.minimum(outer[:, :-3] * mean, -outer[:, 3:] * mean) > np.square(mean) / 4
    peak = (outer[:, 1:-2] - outer[:, 2:-1]) * mean > np.square(mean) / 2
    # Beside a stronger stripe it need not be one.
    peak |= ndimage.maximum_filter1d(np.abs(mean) * (peak & ~crest), 3) > np.abs(mean)
    unbroken = (_both_sides(1.0 * fit.unbroken) == 1) & peak & ~crest
    fit = Fit(mean, own, slope, slopes, level, _both_sides(misfit), unbroken, own)
    error = np.sqrt(own * fit.excess)
    share = stripe_shares(mean / error, dense, unbroken, spectral=False)
    for layer in np.flatnonzero(dense):
        if (repeating := _periodic(steps[layer])) is not None:
            mean[layer], share[layer] = repeating, 1
            continue
        # Where all lines have stripes, the stronger they are the more it takes to see the scene.
        sigmas = np.median(np.abs(mean[layer] / error[layer]))
        reach = int(np.clip(4 * sigmas, _BASELINE, _WIDEST_BASELINE)) // 2
        rough = _profile(steps[layer, None], 2 * reach + 1)[0]
        # A mean is steadier than the median, which is needed only at an edge.
        scene = np.r_[0, np.cumsum(steps[layer])] - rough
        change = scene - ndimage.gaussian_filter1d(scene + rough, reach / 2, mode="mirror")
        mean[layer] = rough + change * (np.abs(change) < rough.std())
    return _stripes(fit, mean * share, slope, zero, spectral=False)
