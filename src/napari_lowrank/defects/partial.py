"""Stripes along part of a column. Arrays and `spectral` are as in `lines`."""

import numpy as np

from napari_lowrank._neighbours import running_median
from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects.layers import QUARTILE, quantile
from napari_lowrank.defects.lines import LIKELY, MANY, SEGMENTS, SHOWN, SURE, is_scene, segments

# Pixels, within a layer and across layers, and for one of a few. Chosen so that the rims of cells
# and fields in clean images stay.
_SHORTEST_PART, _LONE_PART = (24, 16), 32


def _best_run(gains: Array) -> Mask:
    """Mark the run of values with the largest sum in each row."""
    sums, places = np.pad(np.cumsum(gains, axis=1), [(0, 0), (1, 0)]), np.arange(gains.shape[1] + 1)
    stop = np.argmax(sums - np.minimum.accumulate(sums, axis=1), axis=1)[:, None]
    start = np.argmin(np.where(places <= stop, sums, np.inf), axis=1)[:, None]
    return np.asarray((places[:-1] >= start) & (places[:-1] < stop))


def _parts(lines: Array, *, spectral: bool) -> tuple[Array, Mask]:
    """Fit one run of one height to each of some lines of sigmas, and say where that holds."""
    shortest = _SHORTEST_PART[spectral]
    smooth = running_median(lines, shortest + 1)
    height = np.take_along_axis(smooth, np.abs(smooth).argmax(axis=1)[:, None], 1)
    for _ in range(2):
        run = _best_run((lines / (height + 1e-9)).clip(-1, 2) - 0.5)
        low, high = (quantile(np.where(run, lines, np.nan), share) for share in (0.25, 0.75))
        height = (low + high) / 2
    even = (high - low) / 2 / QUARTILE < np.maximum(1.5, spectral * np.abs(height) / 3)
    return run * height, even[:, 0] & (run.sum(axis=1) >= shortest)


def partial_stripes(
    values: Array, residual: Array, variance: Array, taken: Array, *, spectral: bool
) -> Array | None:
    """Return what more to take out for thin stripes along part of a column only.

    `taken` is what was taken out of whole columns, which a part may explain better.
    """
    deviation = np.broadcast_to(np.sqrt(variance), residual.shape)
    z = residual / deviation
    z[np.isnan(z)] = 0
    sums = segments(z.clip(-LIKELY, LIKELY)) / np.sqrt(z.shape[1] / SEGMENTS)
    spread = np.maximum(quantile(np.abs(sums).reshape(len(z), -1)) / QUARTILE, 1)
    pairs = np.abs(sums[:, 1:] + sums[:, :-1]).max(axis=1) / np.sqrt(2)
    bar = np.where(taken[:, 0] == 0, SURE - 1, LIKELY) * spread
    layer, x = np.nonzero(np.maximum(pairs, np.abs(sums).max(axis=1)) > bar)
    if not len(layer):
        return None
    left, deviation, taken = z[layer, :, x], deviation[layer, :, x], taken[layer, :, x]
    whole, spread = taken / deviation, spread[layer, 0]
    part, fits = _parts(left + whole, spectral=spectral)
    # It has to show in the layer itself, on both sides: an edge that has moved does not.
    own, run = values[layer, :, x] + taken, np.where(part == 0, np.nan, part * deviation)
    for side in (-1, 1):
        beside = (values[layer, :, (x + side * far) % z.shape[2]] for far in range(1, 2 + spectral))
        shares = [quantile((own - other) / run)[:, 0] for other in beside]
        fits &= np.any(np.abs(np.subtract(shares, 1)) < SHOWN, axis=0)
    sigmas = part.sum(axis=1) / np.sqrt(np.count_nonzero(part, axis=1) + 1) / spread
    found = np.zeros(z.shape[::2])
    found[layer, x] = np.where((np.abs(sigmas) > SURE + 1) & (fits | spectral), sigmas, 0)
    part[~fits | (found[layer, x] == 0)] = 0
    part[is_scene(found, spectral=spectral)[layer, x] & ~whole.any(axis=1)] = 0
    before, after = (np.minimum(a**2, SURE**2).sum(axis=1) for a in (left, left + whole - part))
    rest = np.maximum(after / z.shape[1], 1) ** 2  # What is still left shows a textured line.
    better = before - after > (SURE * spread * rest) ** 2
    if len(np.unique(x[new := better & ~whole.any(axis=1)])) <= MANY:
        long = np.count_nonzero(part, axis=1) >= min(_LONE_PART, z.shape[1] // 2)
        better &= ~new | (long & spectral)
    if not better.any():
        return None
    more = np.zeros_like(z)
    height = (part * deviation).sum(axis=1) / np.maximum(np.count_nonzero(part, axis=1), 1)
    more[layer[better], :, x[better]] = ((part != 0) * height[:, None] - taken)[better]
    return more
