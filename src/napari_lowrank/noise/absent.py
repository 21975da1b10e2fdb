"""The parts of a product that hold no noise: borders, and bands such as an incidence angle."""

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.correlation import Correlation

# An area is constant if it holds a square of this many independent values a side, or a run of as
# many in all. Even noise that is clipped half the time gives that once in 30 million places.
_SIDE = 5
_MOST_SPECKS = 0.25  # of the pixels beside a border: only those at the data's corners are such
_MOST_CONSTANTS = 3  # a border, and perhaps a fill value and saturation
_LINES = 16  # of a band along each axis, which are enough to see its noise
_SMOOTH = 0.003  # a band's roughness over a noisy one's: about 30 times what float32 rounds off
_STEPS, _ALIKE = 0.05, 0.9  # a map of classes changes at few pixels, and neighbours are alike


def _held(marked: Mask, length: int, axis: int) -> Mask:
    """Mark where a run of marks of this length starts. The result is shorter along the axis."""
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
        square = _held(_held(down[..., 1:] & right[..., 1:, :], height - 1, -2), width - 1, -1)
        rows, columns = _held(right, _SIDE * width - 1, -1), _held(down, _SIDE * height - 1, -2)
        for found in (square, rows, columns):
            seeds[..., : found.shape[-2], : found.shape[-1]] |= found
    return seeds


def constant_areas(data: Array, correlation: Correlation) -> Mask | None:
    """Mark the pixels of (band, ..., y, x) values in areas that are constant in every band."""
    if data.ndim < 3 or not (seeds := _seeds(data[len(data) // 2], correlation)).any():
        return None
    from scipy import ndimage

    for band in np.unique(np.linspace(0, len(data) - 1, _LINES).astype(int)):
        if not (seeds := seeds & _seeds(data[band], correlation)).any():
            return None
    found = np.zeros_like(seeds)
    beside = ndimage.generate_binary_structure(2, 1).reshape((1,) * (seeds.ndim - 2) + (3, 3))
    for _ in range(_MOST_CONSTANTS):
        if not seeds.any():
            break
        places = np.nonzero(seeds)
        constant = data[:, *(np.s_[p[len(p) // 2] : p[len(p) // 2] + 1] for p in places)]
        same = (data == constant).all(axis=0)
        starts = _seeds(np.where(same, 0, np.nan), correlation)
        area = ndimage.binary_propagation(starts, beside, same)
        # A border ends at solid data. Darkness with few counts ends at scattered specks.
        rim = ndimage.binary_dilation(area, beside) & ~area
        around = ndimage.uniform_filter(same.astype(np.float32), _SIDE, axes=(-2, -1))
        if np.sum(around[rim] > 0.5) <= _MOST_SPECKS * rim.sum():
            found |= area
        seeds &= ~same
    return found if found.any() else None


def bands_without_noise(values: Array) -> Mask:
    """Mark the bands of a (band, block, y, x) sample that hold no noise, if others do."""
    smooth = np.zeros(len(values), bool)
    if len(values) < 2 or min(values.shape[2:]) < _LINES:
        return smooth
    values = values[:, :: -(-values.shape[1] // 4)]
    totals, seen = np.zeros((4, len(values))), []
    for image in (values, values.swapaxes(2, 3)):
        lines = image[:, :, :: image.shape[2] // _LINES, :256].astype(float)
        seen.append(lines.reshape(len(lines), -1))
        step = np.diff(lines.reshape(len(lines), -1, lines.shape[3]))
        bend = np.abs(np.diff(step))
        bend[(step[..., 1:] == 0) != (step[..., :-1] == 0)] = 0  # the edge of a border
        parts = (np.isfinite(step), np.abs(step) > 0, np.square(step), bend)
        totals += [np.nansum(part, axis=(1, 2)) for part in parts]
    with np.errstate(all="ignore"):
        changes, square, bend = totals[1:] / totals[0]
        variance = np.ma.masked_invalid(np.hstack(seen)).var(axis=1).filled(np.nan)
        roughness = bend / np.sqrt(variance)
    if not (noisy := (changes > 0.5) & (roughness > _SMOOTH)).any():
        return smooth
    in_steps = (changes < _STEPS) & (square < 2 * (1 - _ALIKE) * variance)
    ramp = (changes >= _STEPS) & (roughness < _SMOOTH * np.median(roughness[noisy]))
    return np.asarray(in_steps | ramp)
