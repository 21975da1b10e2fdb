"""Values that repeat exactly where noise would vary them: dead lines and impulses.

This needs no noise model. Arrays are (layer, y, x) in the input's units, NaN where not valid.
"""

import numpy as np
from scipy import ndimage

from napari_lowrank._subsets import thinned
from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects.fill import WIDEST_GAP, wide
from napari_lowrank.defects.layers import everywhere

_SHORTEST_RUN = 8  # values
# The most that the repeats in the lines beside it may give as a run's chance. It is so low because
# sparse counts repeat more often than those lines suggest.
_CHANCE = 1e-18
# A repeated value occurs so often, and so many times as often as any of so many on each side.
# The nearest are not enough, since rescaled whole numbers leave a comb in a histogram.
_FEWEST_REPEATS, _TALLER, _BARS = 10, 3, 12
# How far a background value's neighbours are from it, over how far all pixels are. Impulses give 1.
_NEARER = 0.6
_TIP = 17  # pixels, within half of which the thin tip of an area counts as part of it
_SMOOTH = 3.5  # sigmas, within which a smooth histogram's bar is the mean of the two beside it
_SORTED_VALUES = 4096  # of a layer: they show impulses in 0.5% of it, and fewer count as spikes
# Clipped noise and zero counts lie within this many of their neighbours' typical differences.
# Of impulses, at least this share lies beyond.
_APART, _SHARE_APART = 3.5, 0.3
# In grey levels: rounding can put a value two from its neighbours, but not three.
_LEAST_SCATTER = 0.75


def _dead_columns(values: Array) -> Mask:
    """Mark constant runs down the columns that have noise close by on both sides."""
    dead, width = np.zeros(values.shape, bool), values.shape[2]
    spaced = values[:, :: _SHORTEST_RUN // 2]  # Every run holds two of these.
    if values.shape[1] <= _SHORTEST_RUN or not (spaced[:, 1:] == spaced[:, :-1]).any():
        return dead
    same = values[:, 1:] == values[:, :-1]
    # Only the columns with three overlapping runs of four equal values are looked at in full.
    three = same[:, :-2:2] & same[:, 1:-1:2] & same[:, 2::2]
    layers, columns = np.nonzero((three[:, :-2] & three[:, 1:-1] & three[:, 2:]).any(axis=1))
    edges = np.diff(same[layers, :, columns].view(np.int8), axis=1, prepend=0, append=0)
    (line, start), stop = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    line, start, stop = (a[stop - start >= _SHORTEST_RUN - 1] for a in (line, start, stop))
    if not len(line):
        return dead
    layer, column, length = layers[line], columns[line], stop - start
    used, which = np.unique(layer, return_inverse=True)
    quiet = same[used] | np.isnan(values[used, 1:])
    sums = np.pad(np.cumsum(quiet, axis=1, dtype=np.int16), [(0, 0), (1, 0), (0, 0)])
    # A line along the image's edge is a border if all the layers have it.
    borders = same[:, :, [0, -1]].any(axis=1).all(axis=0) & (
        np.mean(same[:, :, [0, -1]], axis=1).min(axis=0) > 0.5
    )
    rate = np.zeros(len(line))  # how often a value repeats beside each run, on the quieter side
    for side, border in zip((-1, 1), borders, strict=True):
        flanks = column + side * np.arange(1, WIDEST_GAP + 1)[:, None]
        inside, flanks = (flanks >= 0) & (flanks < width), flanks.clip(0, width - 1)
        repeats = sums[which, stop, flanks] - sums[which, start, flanks]
        alive = inside & (repeats < 0.9 * length)
        own = ((repeats * alive).sum(axis=0) + 0.2) / ((length * alive).sum(axis=0) + 0.2)
        # At the image's edge one side has to do, but a short run there is a ragged border.
        open_edge = ~alive.any(axis=0) & ~inside[-1] & ~border & (4 * length > values.shape[1])
        rate = np.maximum(rate, np.where(open_edge, 0, own))
    for i in np.flatnonzero((rate > 0) & (rate**length < _CHANCE)):
        own = values[layer[i], :, column[i]] == values[layer[i], start[i], column[i]]
        # Other defects may cross a line that is dead from end to end.
        rows = own if own.mean() > 0.5 else slice(start[i], stop[i] + 1)
        dead[layer[i], rows, column[i]] = True
    return dead


def dead_lines(values: Array) -> Mask:
    """Mark dead and saturated rows and columns, whole or in part."""
    return _dead_columns(values) | _dead_columns(values.swapaxes(1, 2)).swapaxes(1, 2)


def repeated_values(values: Array, most: int = _SORTED_VALUES) -> list[tuple[int, float, bool]]:
    """List the values that are far more common in a layer than those beside them.

    Each comes as its layer, the value, and whether it is the layer's lowest or highest. They are
    sought in the histogram of `most` values of each layer, which has a bar for each distinct one.
    """
    ordered = np.sort(thinned(values, most), axis=1)
    (layers,) = np.nonzero((ordered[:, _FEWEST_REPEATS:] == ordered[:, :-_FEWEST_REPEATS]).any(1))
    if not len(layers):
        return []
    # All the histograms lie end to end, with NaN between them.
    ordered = np.pad(ordered[layers], [(0, 0), (0, _BARS)], constant_values=np.nan)
    flat, size = ordered.ravel(), ordered.shape[1]
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
    counts, rows = np.diff(starts, append=len(flat)), starts // size
    others = np.arange(-_BARS, _BARS + 1) != 0
    tallest_nearby = ndimage.maximum_filter(counts, footprint=others, mode="constant")
    tall = (counts > _FEWEST_REPEATS + _TALLER * tallest_nearby) & (2 * counts < size)
    # Few distinct values give a smooth histogram, from which one or two bars need not rise so far.
    before, after = np.roll(counts, 1), np.roll(counts, -1)
    rough = np.abs(2 * counts - before - after) > _SMOOTH * np.sqrt(2 * (counts + before + after))
    raised = counts > 2 * np.maximum(before, after) + size / 100
    smooth = np.bincount(rows, rough)[rows] <= 3 * np.bincount(rows, raised)[rows].clip(max=2)
    raised &= smooth & (4 * counts < size)
    at_end = np.roll(between := np.isnan(flat[starts]), 1) | np.roll(between, -1)
    # Rescaling can double a single bar too. So a raised bar counts only if one of a similar height
    # is at an end of the histogram, as salt and pepper would leave it.
    tall |= raised & (3 * np.bincount(rows, counts * ((tall | raised) & at_end))[rows] > counts)
    found = layers[rows[tall]], flat[starts[tall]], at_end[tall]
    return list(zip(*(a.tolist() for a in found), strict=True))


def _are_impulses(image: Array, value: float, sound: Array, *, at_end: bool, known: bool) -> bool:
    """Return whether the pixels of an image that have a repeated value are stuck at it.

    `sound` is the image without any repeated value, `at_end` says that this is its lowest or
    highest, and `known` that it has other impulses.
    """
    hit, left, right = image == value, sound[:, :-2], sound[:, 2:]
    flanked = np.isfinite(left + right)
    between = hit[:, 1:-1] & flanked
    if between.sum() < max(_FEWEST_REPEATS, hit.sum() / 8):  # They lie together, as an area.
        return False
    differences, gap = np.abs(left - right)[between], np.abs((left + right) / 2 - value)
    if not at_end:
        # A layer's background value can be as common, but lies where its neighbours are near it.
        follows_scene = gap[between].mean() < _NEARER * gap[flanked].mean()
        return not follows_scene and bool(everywhere(hit[None], ~np.isnan(image[None]))[0])
    step = differences[differences > 0].min(initial=np.median(gap[between]))
    apart = gap > _APART / (1 + known) * max(np.median(differences), _LEAST_SCATTER * step)
    # Where noise has a long tail that was clipped, more values get most of the way there.
    tail = apart & (np.abs(sound[:, 1:-1] - value) < gap / 2)
    return bool((between & apart).sum() > _SHARE_APART * between.sum() + tail.sum())


def impulses(values: Array, areas: Mask) -> Mask:
    """Mark the scattered values that are stuck at one level, outside the blank `areas`."""
    found, repeated = np.zeros(values.shape, bool), repeated_values(values)
    # Bright impulses are easier to detect. If there are some, accept dark ones on weaker evidence.
    for layer, value, at_end in repeated[::-1]:
        image = values[layer]
        sound = np.where(np.isin(image, [v for i, v, _ in repeated if i == layer]), np.nan, image)
        if _are_impulses(image, value, sound, at_end=at_end, known=bool(found[layer].any())):
            hit = image == value
            found[layer] |= hit & ~(areas[layer] if hit.mean() < 0.2 else wide(hit))
    return found


def blank(values: Array, *, counts: bool) -> Mask:
    """Mark the areas of one value, such as borders and saturation, which show nothing of stripes.

    Photon `counts` make such areas by chance, but not in all layers of a bright scene.
    """
    down, right = values[:, 1:] == values[:, :-1], values[..., 1:] == values[..., :-1]
    even = down[..., :-1] & right[:, :-1]
    even = even[:, :-1, :-1] & even[:, 1:, 1:] & even[:, :-1, 1:] & even[:, 1:, :-1]
    if counts:
        even = even.all(axis=0, keepdims=True) & (2 * even.sum() < even.size)
    cores = np.pad(even, [(0, 0), *[(1, min(n, 2) - 1) for n in values.shape[1:]]])
    areas = np.broadcast_to(cores, values.shape).copy()
    if (some := areas.any(axis=(1, 2))).any():
        for signed in (values[some], -values[some]):  # The highest area nearby, and the lowest.
            inner = np.where(cores[some] if len(cores) > 1 else cores, signed, -np.inf)
            areas[some] |= signed == ndimage.maximum_filter(inner, _TIP, axes=(1, 2))
    for same, axis in ((down, 1), (right, 2)):  # A border may be a single line.
        if same.shape[axis] >= _SHORTEST_RUN and not counts:
            areas |= same.all(axis=(0, axis), keepdims=True)
    return areas
