"""Putting back what a denoiser removed that was not noise. Arrays are (band, z, y, x)."""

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
)
from napari_lowrank.rare.shapes import feature, support

_MOST_ROUNDS = 6  # a feature that moves or changes shape needs several components
# Sigmas and values: one fit may leave part of a stronger feature, and a larger box may have hidden
# others. A second scan then finds them.
_UNFINISHED, _LARGE = 9.0, 8192
_STRONG = 6.5  # sigmas: a weaker box may have passed by chance, and shows a place but no outline
_SETTLED = 4.0  # sigmas: a box that a neighbour's fit brought below this needs none of its own
# How far a feature may extend beyond its box, in the box's sides. Beyond that of a weak one, noise
# would lead it on.
_REACH, _WEAK_REACH = (2, 2, 1, 1), (2, 2, 0.5, 0.5)
_LEAST_REACH = 4  # values
_MANY_PEAKS = 200  # with more, the scan may have left spikes for later, and one pass is quicker
_SET_UP = 100_000  # a fit or a scan of a small window costs as much as so many values do
# Fits may cover a block so many times, which takes about as long as denoising it. Thousands
# of peaks mean a wrong model, and not rare signal.
_BUDGET, _LEAST_SIZE = 10, 2**20
_FADE = 0.2  # of a window's side, over which what is put back fades out at its edge
_TEXTURE_BLUR = 2.0  # pixels: the energy of 50 values is known to 20%
_NO_TEXTURE = 1.3  # the ratio of energy that noise alone often gives over so many


class _Restorer:
    """Changes an estimate in place, one peak at a time."""

    def __init__(
        self,
        observed: Array,
        estimate: Array,
        valid: Mask | None,
        noise: NoiseModel,
    ):
        self._observed, self._estimate, self._valid, self._noise = observed, estimate, valid, noise
        self.budget = _BUDGET * max(observed.size, _LEAST_SIZE)

    def _cut(self, box: Window) -> tuple[Array, Array, Mask | None, NoiseModel]:
        noise = self._noise._for_bands(np.arange(len(self._observed))[box[0]])._for_window(*box[2:])
        valid = None if self._valid is None else self._valid[box]
        return self._observed[box], self._estimate[box], valid, noise

    def _stands(self, peak: Peak) -> bool:
        """Return whether a box is still significant, by its sum or by its spectrum's energy."""
        score, variance = scores(*self._cut(peak.box))
        variance = (
            variance.sum((1, 2, 3))
            if variance.ndim
            else np.full(len(score), variance * score[0].size)
        )
        score, skew = score.sum((1, 2, 3)), self._noise._score_skew
        if abs(significance(score.sum(), variance.sum(), skew)) > _SETTLED:
            return True
        every_band = len(score) == len(self._observed) > 1
        return every_band and np.mean(significance(score, variance, skew) ** 2) > _NO_TEXTURE

    def put_back(self, peak: Peak) -> None:
        """Add the feature that a peak stands for."""
        if peak.textured:
            self._add_texture(widened(peak.box, (0, 0, 1, 1)), peak.box)
        elif self._stands(peak):
            strong = abs(peak.sigmas) > _STRONG
            window = widened(peak.box, _REACH if strong else _WEAK_REACH, _LEAST_REACH)
            self.budget -= self._estimate[window].size + _SET_UP
            self._add_feature(window, peak.box, strong=strong)

    def _taper(self, window: Window) -> Array:
        """Return (y, x) weights that fall to 0 where a window ends, unless the image does."""
        ramps = []
        for part, size in zip(window[2:], self._observed.shape[2:], strict=True):
            places = np.arange(size)[part]
            before = places - part.start + 1 + size * (part.start == 0)
            after = part.stop - places + size * (part.stop >= size)
            ramps.append(np.minimum(np.minimum(before, after) / max(_FADE * len(places), 2), 1))
        return np.asarray(np.outer(*ramps), np.float32)

    def _add_feature(self, window: Window, box: Window, *, strong: bool) -> None:
        """Fit the feature of a box within a window, and add it."""
        observed, estimate, valid, noise = self._cut(window)
        # The shape's blurs take the noise for white, so it counts as strong as it is under them.
        sides = np.maximum(self._estimate[box].shape, (1, 1, _LEAST_REACH, _LEAST_REACH)).tolist()
        scatter = deviation_of_sums(noise._correlation, *sides)
        with np.errstate(all="ignore"):
            change = np.divide(noise._evened(observed, estimate), scatter, dtype=np.float32)
        free = estimate != observed if valid is None else valid & (estimate != observed)
        change = feature(np.where(free, change, 0), within(box, window), strong=strong)
        change *= scatter * self._taper(window)
        added = np.where(free, noise._shifted(estimate, change) - estimate, 0)
        if noise.family == "gamma":
            # Its cube root is low wherever texture was smoothed, so the flux decides the height.
            weights = np.abs(change) / (estimate.max() or 1)
            lacking = np.sum(weights * np.where(free, observed - estimate, 0), dtype=float)
            added *= np.clip(lacking / (np.sum(weights * added, dtype=float) or np.inf), 0, 1)
        estimate += added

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

    def _add_texture(self, window: Window, box: Window) -> None:
        """Move towards the data in the area around a box where the residual has too much energy."""
        observed, estimate, valid, noise = self._cut(window)
        squares = significance(*scores(observed, estimate, valid, noise), noise._score_skew) ** 2
        ratio = ndimage.gaussian_filter(squares, _TEXTURE_BLUR, axes=(2, 3))
        ratio /= noise._correlation.unevenness
        share = np.clip((ratio - _NO_TEXTURE) / (ENERGY_RATIO - _NO_TEXTURE), 0, 1)
        share *= support(share > 0, share == 1, within(box, window)) * self._taper(window)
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
) -> list[Peak]:
    """Put what is significant in the residual back into `estimate`, and return what is left.

    Spikes come back as they were measured. `peaks` saves the first scan if it has been made.
    """
    restorer = _Restorer(observed, estimate, valid, noise)
    peaks = scan(observed, estimate, valid, noise) if peaks is None else peaks
    for turn in range(_MOST_ROUNDS):
        boxes = [peak.box for peak in peaks]
        for box in boxes if len(boxes) < _MANY_PEAKS else [(slice(None),) * 4]:
            restorer.spikes_as_measured(box)
        with nth_portion(turn, _MOST_ROUNDS):
            for i, peak in enumerate(peaks):
                report(i / len(peaks), "Putting back rare signal")
                if restorer.budget < 0:  # The model is wrong, and the check is to say so.
                    return peaks[i:]
                restorer.put_back(peak)
        # One fit leaves nothing significant of a feature that is weak and small.
        large = (p for p in peaks if abs(p.sigmas) > _UNFINISHED or estimate[p.box].size > _LARGE)
        windows = _around(list(large), observed.shape)
        with portion(done := (turn + 1) / _MOST_ROUNDS, done):
            peaks = [peak for window in windows for peak in restorer.peaks_in(window)]
    return peaks
