"""Groups of similar patches, and one pass of a filter over all of them.

Images here are (z, y, x, channel). The work is cut into batches that depend on the image alone,
and their sums are added in order, so the result does not depend on the number of threads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np
from scipy import ndimage

from napari_lowrank._threads import reported_map
from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.patches.kernels import gather, matching, ridge
from napari_lowrank.patches.kernels.simd import buffer, buffer_of, padded
from napari_lowrank.patches.recipe import Grouping
from napari_lowrank.patches.tuning import FLAT, WHITE_SHARE

# Takes a (group, member, value) stack and any numbers for each patch. Returns what to remove
# from each entry, and each group's weight.
StackFilter = Callable[[Array, Array | None], tuple[Array, Array]]

_BATCH, _LEAST = 1024, 96  # groups: a batch takes some 30 ms, and never much less than its set-up
_FEWEST_BATCHES = 8  # so that a small image still keeps several cores busy
_STACK_VALUES = 2**18  # 1 MB, which stays in the processor's cache
_LARGEST_GUIDE = 1e15  # its square, summed over any patch, is still a float32
_FILL_PENALTY = 3  # for each filled value, above the 2 by which noisy values differ in the square


@cache
def _window_ranks(window: tuple[int, int, int]) -> Array:
    """Rank the search window by distance from its centre."""
    distances = sum(np.square(i - n // 2) for i, n in zip(np.indices(window), window, strict=True))
    order = np.argsort(np.ravel(distances), kind="stable")
    return np.argsort(order).reshape(window).astype(np.int32)


def _grid(size: int, patch: int, stride: int, phase: int) -> Array:
    last = size - patch
    return np.unique(np.r_[0, np.arange(phase % stride, last, stride), last])


def _boxes(grids: list[Array], most: int) -> list[list[Array]]:
    """Halve a grid along its longest side until no part has more than `most` points."""
    if prod(map(len, grids)) <= most:
        return [grids]
    axis = int(np.argmax([np.ptp(grid) for grid in grids]))
    halves = np.array_split(grids[axis], 2)
    return [box for h in halves for box in _boxes([*grids[:axis], h, *grids[axis + 1 :]], most)]


def _offsets(counts: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Return the flat offset of each point of a box that lies at the origin of an array."""
    return np.ravel(np.ravel_multi_index(tuple(np.indices(counts)), shape))


def patch_means(image: Array, patch: tuple[int, int, int]) -> Array:
    """Return the mean of each patch of a (z, y, x, ...) image, at its corner."""
    sizes = (*patch, 1)[: image.ndim]
    return ndimage.uniform_filter(image, sizes, origin=[-(n // 2) for n in sizes], mode="nearest")


def _covered(hits: Array, patch: tuple[int, int, int]) -> Array:
    """Add the weight at each corner to the whole of its patch."""
    for axis, side in enumerate(patch):
        spread = np.moveaxis(hits, axis, 0)
        corners = spread.copy(order="K")
        for shift in range(1, side):
            spread[shift:] += corners[:-shift]
    return hits


@dataclass(frozen=True)
class Batch:
    """Some groups, within the box of the image that holds them. A copy of it stays in the cache.

    Attributes
    ----------
    box : (slice, slice, slice)
    corners : (group, member) array
        Flat, in the box's pixels.
    patch : (int, int, int)
    """

    box: tuple[slice, ...]
    corners: Array
    patch: tuple[int, int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the box."""
        return tuple(part.stop - part.start for part in self.box)

    def layout(self, channels: int) -> tuple[Array, Array, int]:
        """Return the groups, runs and length that the kernels take for the box of an image."""
        runs = _offsets((*self.patch[:2], 1), self.shape)
        return self.corners * channels, runs * channels, self.patch[2] * channels

    def stack(self, cut: Array, some: slice = slice(None)) -> Array:
        """Return the patches of a `buffer` of the box as (group, member, value, padded)."""
        groups, runs, length = self.layout(cut.shape[3])
        stack = buffer(*groups[some].shape, padded(len(runs) * length))
        gather.gather_groups(cut, groups[some], runs, length, stack)
        return stack


def _inside(length: int) -> Array:
    return buffer_of(np.arange(padded(length)) < length)


class PatchGroups:
    """For reference patches on a grid, the most similar patches nearby.

    Parameters
    ----------
    guide : (z, y, x, channel) array
        What is compared, in units of its noise.
    valid : (z, y, x) array of bool, optional
        Patches are less welcome the less of them is valid.
    grouping : Grouping
    phase : (int, int, int)
        Where the grid starts.
    reused : bool
        Whether to keep the matches, because several images are to be filtered.
    """

    def __init__(
        self,
        guide: Array,
        valid: Mask | None,
        grouping: Grouping,
        phase: tuple[int, ...],
        *,
        reused: bool = False,
    ) -> None:
        self._reused, self._batches = reused, dict[int, Batch]()
        self.patch, self.members, self._window = grouping.shape, grouping.members, grouping.window
        sizes, channels = np.array(guide.shape[:3]), guide.shape[3]
        margin, fits = np.array(self._window) // 2, sizes - self.patch + 1
        self._guide = buffer(channels, *(sizes + 2 * margin))
        inner = self._guide[:, *map(slice, margin, margin + sizes)]
        # A distance that is not finite would let the kernels choose a patch outside the image.
        np.fmin(np.fmax(np.moveaxis(guide, 3, 0), -_LARGEST_GUIDE), _LARGEST_GUIDE, out=inner)
        self._runs = _offsets((channels, *self.patch[:2], 1), self._guide.shape)
        self._penalty = np.full(self._guide.shape[1:], np.inf, np.float32)
        penalty = self._penalty[*map(slice, margin, margin + fits)]
        penalty[...] = 0
        grids = list(map(_grid, sizes, self.patch, grouping.strides, phase))
        most = min(max(prod(map(len, grids)) // (_FEWEST_BATCHES - 1), 2 * _LEAST), _BATCH)
        boxes = (np.meshgrid(*box, indexing="ij") for box in _boxes(grids, most))
        self._references = [np.reshape(box, (3, -1)) for box in boxes]
        if valid is not None:
            missing = patch_means((~valid).astype(np.float32), self.patch)[*map(slice, fits)]
            # Filled pixels carry no noise, and would otherwise look like the best matches.
            penalty[...] = _FILL_PENALTY * prod(self.patch) * channels * np.maximum(missing, 0)
            usable = missing < 1 - 0.5 / prod(self.patch)
            kept = (references[:, usable[*references]] for references in self._references)
            self._references = [references for references in kept if references.size]

    def __len__(self) -> int:
        return len(self._references)

    def batch(self, i: int) -> Batch:
        """Match one batch."""
        references, ranks = self._references[i], _window_ranks(self._window)
        starts = np.ravel_multi_index(tuple(references), self._penalty.shape)
        places = np.empty((len(starts), self.members), np.int32)
        distances = buffer(ranks.size)
        scratch = distances, distances.view(np.int32), np.empty((2, ranks.size), np.int32)
        patch = self._runs, self.patch[2]
        matching.match(self._guide, self._penalty, starts, *patch, ranks, *scratch, places)

        margin = np.array(self._window) // 2
        low = np.maximum(references.min(axis=1) - margin, 0)
        sizes = self._penalty.shape - 2 * margin
        high = np.minimum(references.max(axis=1) + margin + self.patch, sizes)
        strides = np.cumprod([1, *(high - low)[:0:-1]])[::-1]
        moves = strides @ (np.indices(self._window).reshape(3, -1) - margin[:, None])
        corners = (strides @ (references - low[:, None]))[:, None] + moves[places]
        return Batch(tuple(map(slice, low, high)), corners, self.patch)

    def _average(self, shape: tuple[int, ...], add_up: Callable[[Batch, Array], Array]) -> Array:
        """Average what each group removes over the patches that cover each pixel.

        `add_up` adds it, weighted, to a `buffer` of the batch's box, and returns the weights.
        """

        def run(i: int) -> tuple[Batch, Array, Array]:
            batch = self._batches.get(i) or self.batch(i)
            if self._reused:
                self._batches[i] = batch
            sums = buffer(*batch.shape, shape[3])
            weights = np.repeat(add_up(batch, sums), self.members)
            hits = np.bincount(batch.corners.ravel(), weights, prod(batch.shape))
            return batch, sums, hits.astype(np.float32).reshape(batch.shape)

        total, weight = np.zeros(shape, np.float32), np.zeros(shape[:3], np.float32)
        for batch, sums, hits in reported_map(run, range(len(self)), "Denoising patch groups"):
            total[batch.box] += sums
            weight[batch.box] += hits
        total /= np.maximum(_covered(weight, self.patch), 1e-20)[..., None]
        return total

    def removed_by(
        self, data: Array, stack_filter: StackFilter, per_patch: Array | None = None
    ) -> Array:
        """Return what a filter on stacks of groups removes from the image.

        The filter is also given the (z, y, x, channel) `per_patch` at the patches' corners.
        """
        values = prod(self.patch) * data.shape[3]
        size = max(_STACK_VALUES // (self.members * values), 1)

        def add_up(batch: Batch, sums: Array) -> Array:
            groups, runs, length = batch.layout(data.shape[3])
            cut, inside = buffer_of(data[batch.box]), _inside(length)
            weights = np.empty(len(groups), np.float32)
            own = None if per_patch is None else per_patch[batch.box].reshape(prod(batch.shape), -1)
            for start in range(0, len(groups), size):
                some = slice(start, start + size)
                stack = batch.stack(cut, some)
                given = None if own is None else own[batch.corners[some]]
                stack[..., :values], weights[some] = stack_filter(stack[..., :values], given)
                gather.scatter_groups(
                    stack, groups[some], runs, length, weights[some], inside, sums
                )
            return weights

        return self._average(data.shape, add_up)

    def removed_by_ridge(
        self,
        pilot: Array,
        data: Array,
        variance: Array,
        correlation: Correlation,
        across_patches: bool,
    ) -> Array:
        """Return what the filter of least risk for the pilot removes from the image."""
        channels = data.shape[3]
        values = prod(self.patch) * channels
        height, width = padded(self.members), padded(values)
        variance = np.broadcast_to(variance, data.shape)
        side = height if across_patches else width
        shapes = [(height, width), (height, width), (width, height), (side, side), (side,), (64,)]
        if across_patches:
            sums = values * patch_means(variance.mean(axis=3, dtype=np.float32), self.patch)
            variance = np.broadcast_to(sums[..., None], data.shape)
            kernel, extra = ridge.mix_patches, []
        else:
            shapes += [(width, height), (width,)]
            within = _patch_correlation(correlation, self.patch, channels)
            kernel, extra = ridge.mix_pixels, [within, FLAT * (WHITE_SHARE if len(within) else 1.0)]

        def add_up(batch: Batch, sums: Array) -> Array:
            groups, runs, length = batch.layout(channels)
            cuts = (buffer_of(image[batch.box]).ravel() for image in (pilot, data, variance))
            scratch = tuple(buffer(*shape) for shape in shapes)
            weights = np.empty(len(groups), np.float32)
            kernel(*cuts, groups, runs, length, *extra, scratch, _inside(length), sums, weights)
            return weights

        return self._average(data.shape, add_up)


def _patch_correlation(
    correlation: Correlation, patch: tuple[int, int, int], channels: int
) -> Array:
    """Return the noise's correlation within a patch. Empty if white."""
    if not any(correlation):
        return buffer(0, 0)
    plane = correlation.within(*patch[1:])
    plane += WHITE_SHARE * (np.eye(len(plane)) - plane)
    within = np.kron(np.eye(patch[0]), np.kron(plane, np.eye(channels)))
    matrix = buffer_of(np.eye(padded(len(within))))
    matrix[: len(within), : len(within)] = within
    return matrix
