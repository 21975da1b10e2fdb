"""Single pixels that stand out: cosmic rays, impulses of any value, and hot pixels.

The optics spread every point of the scene over its neighbours, and the detector's faults are not.
"""

import numpy as np
from scipy import ndimage, special

from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects.layers import QUARTILE, Units, everywhere, quantile

_SURE, _LEAST = 6.0, 3.0  # sigmas: noise alone gets to the first once in 5e8 values
_FEWEST = 8  # spikes, from which their density is known
_MANY = 16  # in one layer: clean photographs of 256 x 256 pixels have up to 9 such points
# Quantiles of the neighbours' distances from their median, and what noise gives for each in sigmas.
# The first shows any texture close by. The second is for layers with many spikes: a third of the
# neighbours always lie on the same side of an edge.
_SCATTERS = (0.85, 1.44), (1 / 3, 0.43)
CROWDED = 0.005  # the share of a layer from which its spikes are impulses, and meet by chance
_COMPANION = 0.5  # of a spike's height, from which a neighbour is part of the same thing
_SKIRT = 0.05  # of a point's height: a blur of 0.4 pixels gives its four neighbours that much
# Spikes just under a size, for each one above it. An exponential tail has 6, and impulses of any
# value up to 7 sigma have this many.
_TAIL = 1.5
_TAIL_START = 0.75  # of a size, from which a spike is just under it
_FAR_BEYOND = 4  # times the usual bar, where noise no longer hides a point's skirt
_OVERLOOKED = 0.02  # so many spikes may be missed, on average, as chance put others beside them
_WIDEST, _REACH = 5, 6  # layers: a spike's width at half its height, and how far its foot goes
_SHOWN = 0.4  # the share by which its height may differ from the one that the data shows
_EVEN = 0.1  # the share by which a hot pixel's excess may change over the layers

# The 24 neighbours of a pixel, the nearest first.
_OFFSETS = np.array(sorted(np.ndindex(5, 5), key=lambda at: np.hypot(*np.subtract(at, 2))))[1:] - 2
_SIDES, _RING = 4, 8  # so many of them share a side with it, and touch it


def _around(images: Array, layer: Array, y: Array, x: Array, count: int = len(_OFFSETS)) -> Array:
    """Return the nearest neighbours of some places along a new last axis, NaN beyond the edge."""
    padded = np.pad(images, [(0, 0), (2, 2), (2, 2)], constant_values=np.nan)
    middles = np.ravel_multi_index(np.broadcast_arrays(layer, y + 2, x + 2), padded.shape)
    return np.asarray(padded.take(middles[..., None] + _OFFSETS[:count] @ [padded.shape[2], 1]))


def _beyond_the_tail(sizes: Array, values: int) -> float:
    """Return the size from which single values are no mere tail of the noise or of the texture."""
    bar = _SURE
    while True:
        chance = values * special.ndtr(-_TAIL_START * bar)
        below, above = np.sum((sizes > _TAIL_START * bar) & (sizes <= bar)), np.sum(sizes > bar)
        if below <= _TAIL * above + chance + 2 * np.sqrt(chance) + 2:
            return bar
        bar /= _TAIL_START


def isolated(
    images: Array, sigmas: Array, variance: Array, units: Units, lone: float = _SURE
) -> Mask:
    """Mark the values that stand out alone. `sigmas` says roughly how far each one does.

    Unless they are many and all over their layer, they have to reach `lone` sigmas.
    """
    found = np.zeros(images.shape, bool)
    sizes = np.abs(sigmas)
    # Only a layer that has many spikes can have weak ones. In others, those just under the bar
    # are needed to tell spikes from a tail.
    strong = np.count_nonzero(sizes > _SURE - 1, axis=(1, 2), keepdims=True)
    least = np.select([strong >= _MANY, strong > 0], [_LEAST, _LEAST + 1], np.inf)
    places = np.flatnonzero(sizes > least.astype(sizes.dtype))
    layer, y, x = np.unravel_index(places, sizes.shape)
    around, variance = _around(images, layer, y, x), np.broadcast_to(variance, images.shape)
    near, variance = quantile(around[:, :_RING]), variance[layer, y, x][:, None]
    height = images[layer, y, x][:, None] - near
    # How far each neighbour goes the same way as the point.
    lifts = (around - near) * np.sign(height)
    scatters = (quantile(np.abs(lifts), share) / size for share, size in _SCATTERS)
    # The neighbours' scatter is rough, so it counts only where it is well above the noise's.
    size, size_in_crowd = (
        np.abs(units.sigmas(height, np.maximum(variance, scatter**2 / 1.5)))[:, 0]
        for scatter in scatters
    )
    bright = height[:, 0] > 0
    height, deviation = np.abs(height), np.sqrt(variance)
    lifted = lifts > np.maximum(_COMPANION * height, _LEAST * deviation)
    companions = lifted.sum(axis=1) * lifted[:, :_RING].any(axis=1)
    # The skirt is the share of its height that a point gives the four pixels beside it.
    skirt = quantile(lifts[:, :_SIDES], 1 / 3) - quantile(lifts[:, _RING:])
    skirt = ((skirt - 1.5 * deviation) / (height + 1e-9))[:, 0]
    sharp = skirt < _SKIRT

    single, needed = sharp & (companions == 0), np.zeros(len(size))
    for side in (bright, ~bright):
        needed[side] = _beyond_the_tail(size[single & side], images.size)
    hit = single & (size > needed)
    many = np.zeros(len(images), bool)
    # The more spikes a layer has, the likelier is a weak one, and one that touches another.
    if hit.sum() >= _FEWEST:
        alone = np.bincount(layer[hit], minlength=len(images))
        found[layer[hit], y[hit], x[hit]] = True
        if (many := alone >= _MANY).any():
            many[many] = everywhere(found[many], ~np.isnan(images[many]))
        crowd = np.bincount(
            layer[sharp & (size_in_crowd > needed) & (companions < 2)], None, len(images)
        )
        density = np.where(many, crowd, alone.mean()) / images[0].size
        # The size at which a value is as likely a spike as noise, with a margin.
        bar = np.where(many, np.sqrt(-2 * np.log(density)) + 0.8, _SURE).clip(_LEAST, _SURE)
        tails = special.bdtrc(np.arange(_RING)[:, None], len(_OFFSETS), density)
        allowed = (tails * hit.sum() > _OVERLOOKED).sum(axis=0)
        size = np.where(many[layer], size_in_crowd, size)
        sharp |= many[layer] & (skirt < 3 * _SKIRT)  # Some lie on a hill of the scene.
        hit = sharp & (size > needed * bar[layer] / _SURE) & (companions <= allowed[layer])
    hit &= many[layer] | (size > lone)
    if hit.sum() >= _FEWEST:
        # Points of a scene that is sampled coarsely can pass one by one, but together they lift
        # the pixels beside them, as faults never do. Then only the sharpest are faults.
        lift = np.nansum(lifts[:, :_SIDES], axis=1) / _SIDES - quantile(lifts[:, _RING:])[:, 0]
        lift /= height[:, 0] + 1e-9
        usual, error = np.median(lift[hit]), np.std(lift[hit]) / np.sqrt(hit.sum())
        if usual > max(_SKIRT, 3 * error):
            hit &= (lift < _SKIRT / 2) & (size > _FAR_BEYOND * needed)
    found[layer, y, x] = hit
    return found


def visible(found: Mask, values: Array, residual: Array) -> Mask:
    """Keep the residual's spikes that stand out as far from the layers before and after them.

    They may do so in the data itself, or in what their pixel has over those around it. A peak that
    is many layers wide does neither, even if the prediction misses part of it.
    """
    layer, y, x = np.nonzero(found)
    height = residual[layer, y, x]
    layers = np.abs(layer[:, None] + [0, -5, -4, -3, 3, 4, 5])
    layers = np.where(layers < len(values), layers, 2 * len(values) - 2 - layers)
    own = values[layers, y[:, None], x[:, None]]
    excess = own - quantile(_around(values, layers, y[:, None], x[:, None], _RING))[..., 0]
    heights = (a[:, 0] - quantile(a[:, 1:])[:, 0] for a in (own, excess))
    shown = np.any([abs(seen / height - 1) < _SHOWN for seen in heights], axis=0)
    # Where a layer has many, the strong ones decide for all.
    count, energy, seen = (
        np.bincount(layer, w)[layer] for w in (None, height**2, height**2 * shown)
    )
    kept = np.zeros(found.shape, bool)
    kept[layer, y, x] = np.where(count < _MANY, shown, seen > 0.75 * energy)
    return kept


def narrow(found: Mask, sigmas: Array) -> Mask:
    """Keep the spikes that are a few layers wide in a spectrum that fits, and add their feet."""
    layer, y, x = np.nonzero(found)
    pixels, which = np.unique(y * found.shape[2] + x, return_inverse=True)
    spectra = sigmas.reshape(len(sigmas), -1)[:, pixels].T
    misfit = (quantile(np.abs(spectra))[:, 0] / QUARTILE)[which]
    spectra = np.pad(np.nan_to_num(spectra), [(0, 0), (_REACH, _REACH)])
    height = spectra[which, layer + _REACH]
    nearby = spectra[which[:, None], layer[:, None] + np.arange(2 * _REACH + 1)]
    nearby *= np.sign(height)[:, None]
    along = [[0] * 3, [1] * 3, [0] * 3]  # connects the layers of one spectrum
    run = ndimage.label(nearby > np.abs(height)[:, None] / 2, along)[0]
    width = (run == run[:, _REACH, None]).sum(axis=1)
    # A ray only adds light, so a dip over several bands is an absorption.
    kept = (width <= np.where(height > 0, _WIDEST, 1)) & (np.abs(height) > _LEAST * misfit**2)
    crowded = (found.mean(axis=(1, 2)) > CROWDED)[:, None, None]
    seeds = np.zeros(spectra.shape, bool)
    seeds[which[kept], layer[kept] + _REACH] = True
    if kept.any():
        seeds = ndimage.binary_dilation(seeds, along, _REACH // 2, spectra > _LEAST)
    spikes = np.zeros(found.shape, bool)
    spikes.reshape(len(found), -1)[:, pixels] = seeds[:, _REACH:-_REACH].T
    return np.asarray(spikes | found & crowded)


def steady(found: Mask, values: Array, *, only_stuck: bool) -> Mask:
    """Keep the (y, x) pixels that are stuck, or off by the same amount in every layer.

    A target's excess changes with the band or the frame.
    """
    y, x = np.nonzero(found)
    own = values[:, y, x].T
    around = _around(values, np.arange(len(values))[None], y[:, None], x[:, None], _RING)
    excess = own - quantile(around)[..., 0]
    excess = np.where(np.isnan(excess), quantile(excess), excess)
    parts = np.array([part.mean(axis=1) for part in np.array_split(excess, 4, axis=1)])
    error = np.sqrt(2 * np.mean(np.square(np.diff(excess)), axis=1) / len(values))
    even = np.ptp(parts, axis=0) < _EVEN * np.abs(parts.mean(axis=0)) + 4 * error
    stuck = (quantile(own, 0.1) == quantile(own, 0.9))[:, 0]
    hot = np.zeros(found.shape, bool)
    hot[y, x] = stuck | (
        even & (not only_stuck) & (np.abs(parts).min(axis=0) > np.abs(parts).max(axis=0) / 3)
    )
    return hot
