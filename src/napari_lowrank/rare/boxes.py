"""Sums over boxes whose sides double and which overlap by half. Arrays are (band, z, y, x)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array, Window

# Of one size at a time: so many give their spread to 2%. If more are significant, the weaker ones
# wait for the next scan.
_MOST_BOXES = 4096
# Under skewed noise, every box around a spike is about as significant as the spike itself. So above
# this many sigmas, a box of twice the volume counts for a little less.
_OVERWHELMING, _DISCOUNT = 20.0, 0.96

Extent = tuple[int, int]  # a box's side along an axis, and the step between boxes


@dataclass(frozen=True)
class Peak:
    """A box in which the residual is more than noise.

    Attributes
    ----------
    box : tuple of slice
    sigmas : float
        Its significance: negative where the data is below the estimate.
    textured : bool
        Whether it has too much energy, but no common sign.
    """

    box: Window
    sigmas: float
    textured: bool = False


def _paired(values: Array, axis: int, step: int) -> Array:
    """Add each value to the next, at every `step`-th place. A last one on its own is kept."""
    if not values.ndim:
        return 2 * values
    values = values.swapaxes(0, axis)
    if step == 1 or len(values) % 2 == 0:
        return (values[:-1:step] + values[1::step]).swapaxes(0, axis)
    sums = values[::2].copy(order="K")
    sums[:-1] += values[1::2]
    return sums.swapaxes(0, axis)


@dataclass(frozen=True)
class Sums:
    """Scores and their variances, summed over boxes of one size."""

    score: Array
    information: Array
    extents: tuple[Extent, ...] = ((1, 1),) * 4
    top: int = 0  # the row at which the first box starts

    def doubled(self, axes: tuple[int, ...], step: int = 2) -> "Sums":
        """Join neighbouring boxes, which then overlap by half if `step` is 1."""
        score, information, extents = self.score, self.information, list(self.extents)
        for axis in axes:
            if score.shape[axis] > 1:
                score, information = _paired(score, axis, step), _paired(information, axis, step)
                extents[axis] = (2 * extents[axis][0], step * extents[axis][1])
        return Sums(score, information, tuple(extents), self.top)

    def growing(self, axes: tuple[int, ...], *, overlap: bool = True) -> Iterator["Sums"]:
        """Yield these sums, and those over ever longer boxes along some axes."""
        yield (sums := self)
        while max(sums.score.shape[axis] for axis in axes) > 1:
            longer = sums.doubled(axes)
            yield sums.doubled(axes, 1) if overlap else longer
            sums = longer

    def along_bands_and_z(self, *, overlap: bool = True) -> Iterator["Sums"]:
        """Yield the sums over every length along the two."""
        return (
            longer
            for deep in self.growing((1,), overlap=overlap)
            for longer in deep.growing((0,), overlap=overlap)
        )

    def at(self, places: Array) -> tuple[Array, Array]:
        """Return the scores and variances at flat indices."""
        index = np.unravel_index(places, self.score.shape)
        return self.score[index], np.broadcast_to(self.information, self.score.shape)[index]

    def sample(self) -> tuple[Array, Array]:
        """Return the scores and variances of enough boxes to measure their spread."""
        return self.at(spread_indices(self.score.size, _MOST_BOXES))

    def around(self, places: Array, rows: int, columns: int) -> Array:
        """Return, for each flat index, those of the boxes in so many rows and columns around it.

        They do not overlap. Near an edge they lie further inside, and a small image has fewer.
        """
        *_, height, width = self.score.shape
        down, right = (side // step for side, step in self.extents[2:])
        rows, columns = min(-(-height // down), rows), min(-(-width // right), columns)
        y, x = np.divmod(places % (height * width), width)
        top = (y - rows // 2 * down).clip(0, height - 1 - (rows - 1) * down)
        left = (x - columns // 2 * right).clip(0, width - 1 - (columns - 1) * right)
        offsets = np.add.outer(np.arange(rows) * down * width, np.arange(columns) * right)
        return np.add.outer(places + (top - y) * width + left - x, offsets.ravel())

    def rows(self, places: Array, sigmas: Array, *, textured: bool = False) -> Array:
        """Tabulate the strongest boxes at some flat indices, for `without_overlaps`."""
        kept = np.argsort(-np.abs(sigmas), kind="stable")[:_MOST_BOXES]
        sides, steps = np.transpose(self.extents)
        starts = np.transpose(np.unravel_index(places[kept], self.score.shape)) * steps
        starts[:, 2] += self.top
        return np.column_stack([starts, starts + sides, sigmas[kept], np.full(len(kept), textured)])


def without_overlaps(
    rows: list[Array], shape: tuple[int, ...], accept: Callable[[Peak], bool] = lambda _: True
) -> list[Peak]:
    """Return the boxes that are accepted and overlap no stronger one.

    `rows` come from `Sums.rows`. The strongest box comes first, and textured ones last.
    """
    table = np.concatenate([np.zeros((0, 10)), *rows])
    sizes, doublings = np.abs(table[:, 8]), np.log2(table[:, 4:8] - table[:, :4]).sum(axis=1)
    ranks = np.maximum(sizes * _DISCOUNT**doublings, np.minimum(sizes, _OVERWHELMING))
    table = table[np.lexsort((-sizes * _DISCOUNT**doublings, -ranks, table[:, 9]))]
    starts, stops = table[:, :4].astype(int), np.minimum(table[:, 4:8], shape).astype(int)
    taken, peaks = np.zeros(shape, bool), []
    for start, stop, (sigmas, textured) in zip(
        starts.tolist(), stops.tolist(), table[:, 8:].tolist(), strict=True
    ):
        box = tuple(map(slice, start, stop))
        if not taken[box].any() and accept(peak := Peak(box, sigmas, bool(textured))):
            taken[box] = True
            peaks.append(peak)
    return peaks
