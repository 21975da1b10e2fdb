"""Putting back what a denoiser removed that was not noise. Arrays are (band, z, y, x)."""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np
from scipy import ndimage

from napari_lowrank._progress import nth_portion, portion, report
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank._windows import shifted, widened, within
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.boxes import Peak
from napari_lowrank.rare.scan import (
    ENERGY_RATIO,
    deviation_of_sums,
    scan,
    scores,
    significance,
    strips,
)
from napari_lowrank.rare.shapes import feature

_MOST_ROUNDS = 6  # a feature that moves or changes shape needs several components
_STRONG = 9.0  # sigmas: of anything weaker, one fit leaves nothing significant
_LARGE = 8192  # values: a box of more may have hidden others, which a second scan then finds
_SETTLED = 4.0  # sigmas: a box that a neighbour's fit brought below this needs none of its own
_REACH = (2, 2, 1, 1)  # how far a feature may extend beyond its box, in the box's sides
_LEAST_REACH = 4  # values
_MANY_PEAKS = 200  # with more, the scan may have left spikes for later, and one pass is quicker
_SET_UP = 100_000  # a fit or a scan of a small window costs as much as so many values do
# Fits may cover a block so many times, which takes about as long as denoising it. Thousands
# of peaks mean a wrong model, and not rare signal.
_BUDGET, _LEAST_SIZE = 10, 2**20
_LEAKED = 6.0  # the energy that a leak must explain: noise does so once in 20 times
_FAINT = 0.1  # of a feature's height: what leaks from its skirts below this is left
_TEXTURE_BLUR = 2.0  # pixels: the energy of 50 values is known to 20%
_NO_TEXTURE = 1.3  # the ratio of energy that noise alone often gives over so many


# Returns what a basis makes of a (band, z, y, x) change: how it spreads over the other bands.
Spread = Callable[[Array], Array]


class _Restorer:
    """Changes an estimate in place, one peak at a time."""

    def __init__(
        self,
        observed: Array,
        estimate: Array,
        valid: Mask | None,
        noise: NoiseModel,
        spread: Spread | None,
    ):
        self._observed, self._estimate, self._valid, self._noise = observed, estimate, valid, noise
        self._spread = spread
        self.budget = _BUDGET * max(observed.size, _LEAST_SIZE)

    def _cut(self, box: Window) -> tuple[Array, Array, Mask | None, NoiseModel]:
        noise = self._noise._for_bands(np.arange(len(self._observed))[box[0]])._for_window(*box[2:])
        valid = None if self._valid is None else self._valid[box]
        return self._observed[box], self._estimate[box], valid, noise

    def _sigmas(self, box: Window, axis: tuple[int, ...] | None = None) -> Array:
        score, information = np.broadcast_arrays(*scores(*self._cut(box)))
        return significance(score.sum(axis), information.sum(axis), self._noise._score_skew)

    def _stands(self, peak: Peak) -> bool:
        """Return whether a box is still significant, by its sum or by its spectrum's energy."""
        spectrum = self._sigmas(peak.box, (1, 2, 3))
        energetic = len(spectrum) == len(self._observed) > 1 and np.mean(spectrum**2) > _NO_TEXTURE
        return bool(energetic or abs(self._sigmas(peak.box)) > _SETTLED)

    def put_back(self, peak: Peak) -> None:
        """Add the feature that a peak stands for, or the data itself once fits cost too much."""
        if peak.textured:
            self._as_measured(widened(peak.box, (0, 0, 0.5, 0.5)))
        elif self.budget < 0:
            observed, estimate, valid, _ = self._cut(peak.box)
            np.copyto(estimate, observed, where=True if valid is None else valid)
        elif self._stands(peak):
            window = widened(peak.box, _REACH, _LEAST_REACH)
            self.budget -= self._estimate[window].size + _SET_UP
            self._take_back_leak(window, self._add_feature(window, peak.box))

    def _add_feature(self, window: Window, box: Window) -> Array:
        """Fit the feature of a box within a window, add it, and return what was added."""
        observed, estimate, valid, noise = self._cut(window)
        scatter = deviation_of_sums(noise._correlation, *self._estimate[box].shape)
        with np.errstate(all="ignore"):
            change = np.divide(noise._evened(observed, estimate), scatter, dtype=np.float32)
        change = feature(
            change if valid is None else np.where(valid, change, 0), within(box, window)
        )
        change *= scatter
        moved = np.where(estimate != observed, noise._shifted(estimate, change), estimate)
        np.subtract(moved, estimate, out=change)
        estimate[...] = moved
        return change

    def _take_back_leak(self, window: Window, added: Array) -> None:
        """Move what the basis spread of a feature back into its bands, if the data shows that."""
        if self._spread is None:
            return
        strength = np.abs(added).max(axis=0)
        if strength.max() > 0:
            (core,) = ndimage.find_objects((strength > _FAINT * strength.max()).view(np.int8))
            place = shifted(core, [part.start for part in window[1:]])
            self._take_back_from(window[0], place, added[:, *core], self._spread)

    def _take_back_from(self, bands: slice, place: Window, added: Array, spread: Spread) -> None:
        observed, estimate, valid, noise = self._cut((slice(None), *place))
        own = np.zeros(estimate.shape, estimate.dtype)
        own[bands] = added
        used = estimate != observed if valid is None else valid & (estimate != observed)
        terms, gram, pulls = (own, spread(own)), np.zeros((2, 2)), np.zeros(2)
        for rows in strips(estimate.shape):
            weight = used[rows] / (
                noise._for_window(rows[2], slice(None))._deviation(estimate[rows]) + 1e-20
            )
            design = np.reshape([term[rows] * weight for term in terms], (2, -1))
            residual = np.where(used[rows], (observed[rows] - estimate[rows]) * weight, 0)
            gram += design @ design.T
            pulls += design @ residual.ravel()
        shares = np.linalg.lstsq(gram, pulls, rcond=1e-7)[0]
        self.budget -= estimate.size
        if shares[1] < 0 and shares @ pulls > _LEAKED * noise._correlation.inflation(4, 4):
            for rows in strips(estimate.shape):
                change = (shares[0] * terms[0][rows] + shares[1] * terms[1][rows]) * used[rows]
                least = -estimate[rows] / 2 if noise._nonnegative else -np.inf
                estimate[rows] += np.maximum(change, least)

    def spikes_as_measured(self, window: Window) -> None:
        """Give back the single values that noise cannot explain."""
        observed, estimate, valid, noise = self._cut(window)
        with np.errstate(all="ignore"):
            found = noise._surprising(observed, estimate)
        np.copyto(estimate, observed, where=found if valid is None else found & valid)

    def peaks_in(self, window: Window) -> list[Peak]:
        """Scan a window."""
        origin = [part.start for part in window]
        return [replace(peak, box=shifted(peak.box, origin)) for peak in scan(*self._cut(window))]

    def _as_measured(self, window: Window) -> None:
        """Give the data back wherever the residual has clearly more energy than the noise."""
        observed, estimate, valid, noise = self._cut(window)
        squares = significance(*scores(observed, estimate, valid, noise), noise._score_skew) ** 2
        ratio = ndimage.gaussian_filter(squares, _TEXTURE_BLUR, axes=(2, 3))
        share = np.clip((ratio - _NO_TEXTURE) / (ENERGY_RATIO - _NO_TEXTURE), 0, 1)
        estimate += share * np.subtract(observed, estimate, where=squares > 0, out=0 * share)


def _around(peaks: list[Peak], shape: tuple[int, ...]) -> list[Window]:
    """Return windows, with all the bands, that hold the features of some peaks."""
    whole = tuple(slice(0, size) for size in shape)
    windows = [(whole[0], *widened(peak.box, _REACH, _LEAST_REACH)[1:]) for peak in peaks]
    volume = sum(prod(part.stop - part.start for part in window) + _SET_UP for window in windows)
    return windows if volume < prod(shape) else [whole]


def keep_rare(
    observed: Array,
    estimate: Array,
    valid: Mask | None,
    noise: NoiseModel,
    peaks: list[Peak] | None = None,
    spread: Spread | None = None,
) -> list[Peak]:
    """Put what is significant in the residual back into `estimate`, and return what is left.

    Spikes come back as they were measured. `peaks` saves the first scan if it has been made.
    """
    restorer = _Restorer(observed, estimate, valid, noise, spread)
    peaks = scan(observed, estimate, valid, noise) if peaks is None else peaks
    for turn in range(_MOST_ROUNDS):
        boxes = [peak.box for peak in peaks]
        for box in boxes if len(boxes) < _MANY_PEAKS else [(slice(None),) * 4]:
            restorer.spikes_as_measured(box)
        with nth_portion(turn, _MOST_ROUNDS):
            for i, peak in enumerate(peaks):
                report(i / len(peaks), "Putting back rare signal")
                restorer.put_back(peak)
        large = (p for p in peaks if abs(p.sigmas) > _STRONG or estimate[p.box].size > _LARGE)
        windows = _around(list(large), observed.shape)
        with portion(done := (turn + 1) / _MOST_ROUNDS, done):
            peaks = [peak for window in windows for peak in restorer.peaks_in(window)]
    return peaks
