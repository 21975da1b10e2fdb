"""The parts of a product that hold no noise: borders, and bands such as an incidence angle."""

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.correlation import Correlation

# An area is constant if it holds a square of this many independent values a side, or a run of as
# many in all. Even noise that is clipped half the time gives that once in 30 million places.
_SIDE = 5
# The share of the pixels beside a border that may be mostly surrounded by the border's value. In
# solid data, only its corners are.
_MOST_ISOLATED = 0.25
_MOST_CONSTANTS = 3  # a border, and perhaps a fill value and saturation
_SAMPLED = 16  # bands, or lines of a band along each axis, that are enough to look at
# A band is smooth below this share of a noisy one's roughness: about 30 times float32's rounding.
_SMOOTH = 0.003
# A map of classes changes at less than this share of its pixels, and its neighbours are correlated
# by more than this.
_MOST_CHANGES, _LEAST_CORRELATION = 0.05, 0.9


def _run_starts(marked: Mask, length: int, axis: int) -> Mask:
    """Mark where a run of `length` true values starts. The result is shorter along the axis."""
    marked, reached = np.moveaxis(marked, axis, 0), 1
    while reached < length:
        step = min(reached, length - reached)
        marked, reached = marked[:-step] & marked[step:], reached + step
    return np.moveaxis(marked, 0, axis)


def _seeds(image: Array, correlation: Correlation) -> Mask:
    """Mark a corner of each square or long run of equal values in a (..., y, x) image."""
    height, width = (round(_SIDE / (1 - c)) for c in correlation)
    down, right = image[..., 1:, :] == image[..., :-1, :], image[..., 1:] == image[..., :-1]
    seeds = np.zeros(image.shape, bool)
    if down.any() or right.any():
        square = _run_starts(
            _run_starts(down[..., 1:] & right[..., 1:, :], height - 1, -2), width - 1, -1
        )
        rows, columns = (
            _run_starts(right, _SIDE * width - 1, -1),
            _run_starts(down, _SIDE * height - 1, -2),
        )
        for found in (square, rows, columns):
            seeds[..., : found.shape[-2], : found.shape[-1]] |= found
    return seeds


def constant_areas(data: Array, correlation: Correlation) -> Mask | None:
    """Mark the pixels of (band, ..., y, x) values in areas that are constant in every band."""
    if data.ndim < 3 or not (seeds := _seeds(data[len(data) // 2], correlation)).any():
        return None
    from scipy import ndimage

    for band in np.unique(np.linspace(0, len(data) - 1, _SAMPLED).astype(int)):
        if not (seeds := seeds & _seeds(data[band], correlation)).any():
            return None
    found = np.zeros_like(seeds)
    beside = ndimage.generate_binary_structure(2, 1).reshape((1,) * (seeds.ndim - 2) + (3, 3))
    for _ in range(_MOST_CONSTANTS):
        if not seeds.any():
            break
        # Take the spectrum at one of the seeds, and find the areas that have it throughout.
        places = np.nonzero(seeds)
        constant = data[:, *(np.s_[p[len(p) // 2] : p[len(p) // 2] + 1] for p in places)]
        same = (data == constant).all(axis=0)
        starts = _seeds(np.where(same, 0, np.nan), correlation)
        area = ndimage.binary_propagation(starts, beside, same)
        # A border ends at solid data, while a dark area with few counts ends at isolated pixels.
        rim = ndimage.binary_dilation(area, beside) & ~area
        around = ndimage.uniform_filter(same.astype(np.float32), _SIDE, axes=(-2, -1))
        if np.sum(around[rim] > 0.5) <= _MOST_ISOLATED * rim.sum():
            found |= area
        seeds &= ~same
    return found if found.any() else None


def bands_without_noise(values: Array) -> Mask:
    """Mark the bands of a (band, block, y, x) sample that hold no noise, if others do."""
    smooth = np.zeros(len(values), bool)
    if len(values) < 2 or min(values.shape[2:]) < _SAMPLED:
        return smooth
    values = values[:, :: -(-values.shape[1] // 4)]
    # Along rows and columns, sum the differences between neighbours: how many are valid, how many
    # are not zero, their squares, and the size of the second differences.
    totals, seen = np.zeros((4, len(values))), []
    for image in (values, values.swapaxes(2, 3)):
        lines = image[:, :, :: image.shape[2] // _SAMPLED, :256].astype(float, order="C")
        seen.append(lines.reshape(len(lines), -1))
        step = np.diff(lines.reshape(len(lines), -1, lines.shape[3]))
        curvature, still = np.abs(np.diff(step)), step == 0
        curvature *= still[..., 1:] == still[..., :-1]  # not at the edge of a border
        valid = np.isfinite(step)
        parts = (valid, valid & ~still, np.fmax(np.square(step), 0), np.fmax(curvature, 0))
        totals += [part.sum(axis=(1, 2)) for part in parts]
    with np.errstate(all="ignore"):
        changes, square, curvature = totals[1:] / totals[0]
        known = np.isfinite(lines := np.hstack(seen))
        known[~known.any(axis=1)] = True  # An empty band's variance is NaN, without a warning.
        variance = lines.var(axis=1, where=True if known.all() else known)
        roughness = curvature / np.sqrt(variance)
    if not (noisy := (changes > 0.5) & (roughness > _SMOOTH)).any():
        return smooth
    class_map = (changes < _MOST_CHANGES) & (square < 2 * (1 - _LEAST_CORRELATION) * variance)
    ramp = (changes >= _MOST_CHANGES) & (roughness < _SMOOTH * np.median(roughness[noisy]))
    return np.asarray(class_map | ramp)
