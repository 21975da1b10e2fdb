"""Rebuilding any run of frames from the footprints of its blocks."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from napari_lowrank._progress import nth_portion, report
from napari_lowrank._typing import Array, Mask
from napari_lowrank.blocks.courses import filtered, spikes
from napari_lowrank.blocks.footprints import Footprints, mixed
from napari_lowrank.blocks.frames import by_frame, centred, inverse
from napari_lowrank.noise.models import NoiseModel

_BATCH = 16  # blocks whose courses are filtered together, within the processor's cache
# A spike is put back in full where the squared taper is above one over this: in all but the rim.
_FLAT_TOP = 3
# Where more than this share of a frame is missing, the gaps are filled from the estimate so many
# times. Each round shrinks their pull towards the mean by the share of a footprint that they hide.
_FEW_GAPS, _FILLS = 0.01, 3
_DARKEST = 1e-3  # of a pixel's mean: an intensity stays above 0, where speckle has no likelihood


@cache
def _taper(height: int, width: int) -> Array:
    """Return weights that fall to nearly 0 at a block's edges, so that no edge shows."""
    rows, columns = (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in (height, width))
    return np.outer(rows, columns).astype(np.float32)[..., None]


class _Projection:
    """The courses of one block in a run of frames, and the way back from them to its pixels."""

    def __init__(
        self, block: Footprints, change: Array, variance: Array, noise: NoiseModel
    ) -> None:
        self.block, scale = block, inverse(block.deviation)
        shape = change[block.place].shape[:2]
        self.taper = _taper(*shape)
        self._analysis = (mixed(block.vectors, noise, shape, -0.5) * scale).T
        self._synthesis = mixed(block.vectors, noise, shape, 0.5) * block.deviation
        self.courses = self._analysis @ change[block.place].reshape(len(scale), -1)
        squares = np.square(block.vectors * scale).T
        self.variance = squares @ variance[block.place].reshape(len(scale), -1)

    def add(self, courses: Array, total: Array) -> None:
        """Add the tapered block that some courses stand for."""
        pixels = (self._synthesis * self.taper.reshape(-1, 1)) @ courses
        total[self.block.place] += pixels.reshape(*self.taper.shape[:2], -1)

    def restore_spikes(self, estimate: Array) -> None:
        """Give each spike the height that was measured.

        Blocks that hold only the rim of a cell cannot tell its spike from noise, and dim the mean
        of the blocks. So the block that does see it adds what is still missing.
        """
        own, window = estimate[self.block.place], np.minimum(_FLAT_TOP * self.taper**2, 1)
        for mixtures, frames in spikes(self.courses, self.variance, self.block.brief):
            pixels = own[..., frames]
            kept = self._analysis @ pixels.reshape(window.size, -1)
            missing = mixtures @ (mixtures.T @ (self.courses[:, frames] - kept))
            own[..., frames] = pixels + window * (self._synthesis @ missing).reshape(pixels.shape)


def _rebuilt(
    change: Array, variance: Array, blocks: Sequence[Footprints], noise: NoiseModel, refine: bool
) -> Array:
    """Return the tapered mean of the blocks' estimates, as (y, x, frame)."""
    total, coverage = np.zeros_like(change), np.zeros((*change.shape[:2], 1), change.dtype)
    # The largest blocks hold most of a cell. A search in the others too would only add noise.
    projections, largest = list[_Projection](), max((len(b.vectors) for b in blocks), default=0)
    for start in range(0, len(blocks), _BATCH):
        report(start / len(blocks), "Denoising blocks")
        batch = [_Projection(b, change, variance, noise) for b in blocks[start : start + _BATCH]]
        columns = zip(*((p.courses, p.variance, p.block.weights) for p in batch), strict=True)
        courses, variances, weights = map(np.concatenate, columns)
        if refine:
            courses = filtered(courses, variances, weights, noise._correlation)
        else:
            courses *= weights[:, None]
        for projection in batch:
            own, courses = np.split(courses, [len(projection.courses)])
            projection.add(own, total)
            coverage[projection.block.place] += projection.taper
        projections += [p for p in batch if refine and p.taper.size == largest]
    total *= inverse(coverage)
    for projection in projections:
        projection.restore_spikes(total)
    # The rim of a tile's margin may lie in no whole block. Left as measured, it shows no loss.
    bare = coverage[..., 0] == 0
    total[bare] = change[bare]
    return total


def denoise_frames(
    values: Array,
    valid: Mask | None,
    mean: Array,
    blocks: Sequence[Footprints],
    noise: NoiseModel,
    *,
    refine: bool,
) -> Array:
    """Denoise (band, z, y, x) values in working units, given their mean picture and their blocks.

    Without `refine`, each course is only multiplied by its weight.
    """
    # A pixel that is always missing is in no footprint, and needs no filling.
    gaps = 0 if valid is None else (~valid & valid.any((0, 1))).mean((2, 3)).max()
    estimate, rounds = values, 1 + _FILLS * int(gaps > _FEW_GAPS)
    for i in range(rounds):
        filled = values if valid is None else np.where(valid, values, estimate if i else mean)
        with nth_portion(i, rounds):
            change = _rebuilt(*centred(filled, None, mean, noise), blocks, noise, refine)
        estimate = np.add(by_frame(change, values.shape), mean, order="C")
    if noise._nonnegative:
        np.maximum(estimate, _DARKEST * np.maximum(mean, 0), out=estimate)
    return estimate
