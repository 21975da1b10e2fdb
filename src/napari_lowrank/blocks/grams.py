"""The Gram matrices of blocks. They add up over time, so a movie of any length streams through."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank.blocks.frames import by_pixel, centred, inverse
from napari_lowrank.noise.models import NoiseModel

# Summing frames lifts slow signal out of the noise. Sums of 8 are 0.1 dB worse.
BINNED = 4

# (band, z, y, x) values in working units, and where they are valid.
Run = tuple[Array, Mask | None]


def block_places(height: int, width: int, side: int, step: int) -> list[Window]:
    """Cover a picture with a block every `step` pixels. The last ones end at its edges."""
    starts = ([*range(0, n - side, step), max(n - side, 0)] for n in (height, width))
    return [
        (slice(y, min(y + side, height)), slice(x, min(x + side, width)))
        for y, x in product(*starts)
    ]


def mean_picture(runs: Iterable[Run]) -> Array:
    """Return the mean of each pixel's valid values, or 0 if it has none."""
    total = count = np.zeros(())
    for values, valid in runs:
        total = total + values.sum((0, 1), float, where=True if valid is None else valid)
        count = count + (values[..., 0, 0].size if valid is None else valid.sum((0, 1)))
    return np.asarray(total * inverse(count), values.dtype)


class Grams:
    """For some blocks, the products of each pair of pixels, summed over the frames.

    Each frame is divided by its noise's deviation first. The bulk edge then holds although a dye
    bleaches, or the bands differ in their noise.

    Attributes
    ----------
    single, binned : list of ndarray
        Each block's sum over single frames, and over sums of `BINNED` frames.
    frames : int
        How many frames held data.
    variance : ndarray
        Each pixel's noise variance on that scale, summed over the frames.
    """

    def __init__(
        self, runs: Iterable[Run], mean: Array, noise: NoiseModel, places: Sequence[Window]
    ) -> None:
        self.single, self.binned = (
            [np.zeros((mean[place].size,) * 2, np.float32) for place in places] for _ in range(2)
        )
        self.frames, self.variance = 0, np.zeros(mean.shape)
        for values, valid in runs:
            single = self._evened(values, valid, mean, noise)
            stop = single.shape[2] // BINNED * BINNED
            binned = sum(single[..., i:stop:BINNED] for i in range(BINNED)) / BINNED**0.5
            for grams, frames in ((self.single, single), (self.binned, np.asarray(binned))):
                for gram, place in zip(grams, places, strict=True):
                    block = frames[place].reshape(len(gram), -1)
                    gram += block @ block.T

    def _evened(self, values: Array, valid: Mask | None, mean: Array, noise: NoiseModel) -> Array:
        """Return a run's changes with equal noise in every frame, and count that noise."""
        change, variance = centred(values, valid, mean, noise)
        pixels = np.full(change.shape[2], mean.size)
        if valid is not None:
            variance = np.where(by_pixel(valid), variance, 0)
            pixels = valid.sum((2, 3)).ravel()
        # The least variance keeps a dark frame from outweighing all the others.
        typical = np.maximum(variance.sum((0, 1)) * inverse(pixels), noise._least_variance / 10)
        weights = inverse(typical).astype(change.dtype)
        self.frames += int(np.count_nonzero(pixels))
        self.variance += variance @ weights
        change *= np.sqrt(weights)
        return change.astype(np.float32, copy=False)
