"""Finding the rows and columns that add no information: repeated ones, and oversampled ones."""

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.measure.flat_blocks import FEWEST_VALUES

_LONGEST_REPEAT = 6  # rows or columns, which gives a correlation of 0.83
# The difference between values two steps apart over that between values one step apart, where the
# latter are correlated by 0.83 and by 0.7. From the first, pixels are skipped, down to the second.
_OVERSAMPLED, _WELL_SAMPLED = 1.76, 1.6


def _original_rows(image: Array) -> Mask:
    """Mark the rows of (band, y, x) values that are no copy made by regridding."""
    original = np.ones(image.shape[1], bool)
    before, after = image[:, :-1], image[:, 1:]
    same = ~((before < after) | (before > after)).any(axis=(0, 2))  # NaN equals anything here
    varied = (np.abs(np.diff(after, axis=2)) > 0).mean(axis=2).max(axis=0, initial=0) > 1 / 16
    original[1:] = ~(same & varied)
    runs = np.diff(np.flatnonzero(original))
    regular = np.count_nonzero(runs > 1) > 2 and runs.max() <= _LONGEST_REPEAT
    return original if regular else np.ones_like(original)


def without_repeats(sample: Array) -> tuple[Array, Array]:
    """Drop the rows and columns that regridding repeated, and give their share on each axis."""
    shares = np.zeros(2)
    if min(sample.shape[2:]) < FEWEST_VALUES:
        return sample, shares
    for axis in range(2):
        lines = sample.swapaxes(2, 2 + axis)
        # Most data has no repeats, which a few bands and columns show at little cost.
        thinned = lines[:4, :: -(-lines.shape[1] // 3), :, :: max(lines.shape[3] // 64, 1)]
        if not all(_original_rows(block).all() for block in thinned):
            original = [_original_rows(block) for block in lines[:, :: -(-lines.shape[1] // 8)]]
            count = min(map(np.count_nonzero, original))
            kept = [block[:, rows][:, :count] for block, rows in zip(lines, original, strict=True)]
            sample, shares[axis] = np.stack(kept).swapaxes(2, 2 + axis), 1 - np.mean(original)
    return sample, shares


def resolution_steps(sample: Array) -> tuple[int, ...]:
    """Return every how many rows and columns to take, so that neighbours are no longer alike.

    On a grid much finer than the resolution, values two pixels apart differ twice as much as
    neighbours do.
    """

    def growth(axis: int, step: int) -> float:
        """Return the median difference at two steps over that at one, or 0 if it is unknown."""
        lines = sample[0, 0].swapaxes(1, axis)
        lines = lines[:: max(len(lines) // 128, 1)]
        near, far = (np.abs(lines[:, k:] - lines[:, :-k]) for k in (step, 2 * step))
        too_short = lines.shape[1] < 2 * FEWEST_VALUES * (step + 1)
        if too_short or not ((near > 0)[:, step:] & (far > 0)).any():
            return 0.0
        return float(np.median(far[far > 0]) / np.median(near[near > 0]))

    if max(growth(0, 1), growth(1, 1)) < _OVERSAMPLED:
        return 1, 1
    steps = range(1, _LONGEST_REPEAT + 1)
    return tuple(
        next((step for step in steps if growth(axis, step) < _WELL_SAMPLED), _LONGEST_REPEAT)
        for axis in (0, 1)
    )
