"""Refitting the height of lone features that patch groups kept, but dimmed and blurred.

What such a feature lacks is too little to stand out among all the boxes of a residual. But the
estimate shows where it is and roughly its shape, so a few numbers fitted to the data make it whole.
Arrays are (channel, z, y, x).
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from napari_lowrank._subsets import strips
from napari_lowrank._threads import ordered_map
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank._windows import widened, within
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.rare.boxes import Peak, Sums, without_overlaps

# All chosen on benchmarks/detection_limit.py, such that photographs lose under 0.03 dB.
_WEAKEST, _STRONGEST = 3.5, 25.0  # sigmas in the estimate: a stronger feature is hardly dimmed
_WIDEST = 16  # pixels: and neither is a wider one
_UNEVEN = 0.3  # of its contrast: how far the surroundings may bend, and half how far they may slope
_MARGINS = (0, 1, 1, 1)  # around its box, in the box's sides
_BLUR, _FOOT = 0.08, 0.1  # a blur as a share of the box's side, and the lowest share of the height
_LEAST_SHARE = 0.8  # the least share that it has of the detail within those margins
_LEAST_SIGMAS = 11.5  # that it has in the data
_LEAST_IN_WINDOW = _LEAST_SIGMAS - 0.5  # the same for its window's detail, which holds it and more
_DIMMED = 0.1  # the least share of its height that it lacks
_KEPT_NOISE = 4.0  # how many times more noise a feature keeps than the finest detail around it
_STEADY_SLICES = 15  # slices, over which the background of a brief feature is averaged
_MOST_TRIES = 2  # boxes of other sizes, at a place where no lone feature was found
_LEAST_LACK = 0.7  # sigmas: what its box must lack for a fit to be worth its time
_RESHAPED = 3.0  # the energy, in variances, that another shape must gain; noise gives it 2
_MOST_GIVEN = 0.25  # sigmas, from a value beside a feature
_NOTHING = np.zeros((1, 1, 1, 1))  # what a lone feature lacks if it is whole
_FACES = ndimage.generate_binary_structure(3, 1)
_DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def _lone_boxes(sums: Sums, residual: Sums) -> Array:
    """Find the boxes that differ alike from all eight around them, and seem to lack light."""
    side, step = sums.extents[3]
    channels, depth, height, width = sums.score.shape
    reach = -(-3 * side // (2 * step))

    def slab(some: slice) -> tuple[Array, Array]:
        variance = sums.information[0, some]
        places, sigmas = _lone(sums.score[:, some], residual.score[:, some], variance, reach)
        return places + some.start * height * width, sigmas

    slabs = strips(depth, 4 * channels * height * width)  # `_lone` makes many copies
    places, sigmas = zip(*ordered_map(slab, slabs), strict=True)
    return sums.rows(np.concatenate(places), np.concatenate(sigmas))


def _lone(score: Array, residual: Array, variance: Array, reach: int) -> tuple[Array, Array]:
    """Return the flat places and the sigmas of such boxes, whose neighbours are `reach` away."""
    rim = np.pad(score, [(0, 0), (0, 0), (reach, reach), (reach, reach)], "edge")
    height, width = score.shape[2:]
    sides = rim[..., :width] + rim[..., 2 * reach :]
    across = score - sides[:, :, reach:-reach] / 2
    thirds = sides + rim[..., reach:-reach]
    around = thirds[:, :, :height] + thirds[:, :, 2 * reach :] + sides[:, :, reach:-reach]
    contrast = score - around / 8
    power, square, lost = (
        np.einsum("czyx,czyx->zyx", *pair)
        for pair in ((across, across), (contrast, contrast), (contrast, residual))
    )
    size, deviation = np.sqrt(square), np.sqrt(variance)
    likely = (power > _WEAKEST**2 * (1 - _UNEVEN) * variance) & (size > _WEAKEST * deviation)
    likely &= (size < _STRONGEST * deviation) & (lost > _LEAST_LACK * size * deviation)
    z, y, x = at = np.unravel_index(places := np.flatnonzero(likely), likely.shape)
    down, right = reach * _DIRECTIONS.T[:, :, None]
    ahead, behind = (rim[:, z, y + reach + s * down, x + reach + s * right] for s in (1, -1))
    ring = (ahead + behind) / 2  # (channel, direction, box)
    bend, slope = (
        np.abs(np.einsum("cdb,cb->db", change, contrast[:, z, y, x])).max(axis=0, initial=0)
        for change in (ring - ring.mean(axis=1, keepdims=True), (ahead - behind) / 2)
    )
    lone = np.maximum(bend, slope / 2) < _UNEVEN * square[at]
    sigmas = size[at] / deviation[at]
    return places[lone], sigmas[lone]


@lru_cache(64)
def _rim_and_plane(height: int, width: int) -> tuple[Mask, Array, Array]:
    """Return a window's rim, and the two matrices that fit a plane to it and fill the window."""
    y, x = np.indices((height, width))
    rim = (y == 0) | (x == 0) | (y == height - 1) | (x == width - 1)
    plane = np.stack([np.ones_like(y), y, x]).astype(float)
    return rim, np.linalg.pinv(plane[:, rim]), plane.reshape(3, -1)


@lru_cache(256)
def _blur(size: int, side: int) -> Array:
    """Return the blur for a box of this side as a matrix, which is quickest on small windows."""
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), _BLUR * side, axis=0)


def _lack(
    observed: Array, estimate: Array, variances: Array, box: Window, correlation: Correlation
) -> Array | None:
    """Return what the feature in a (z, y, x) box of a window lacks, or None if it is not alone."""
    rim, to_plane, plane = _rim_and_plane(*estimate.shape[2:])
    colour, detail = np.ones(1, np.float32), estimate[0].copy()
    if len(estimate) > 1:
        colour = estimate[:, *box].mean(axis=(1, 2, 3)) - estimate[:, box[0], rim].mean(axis=(1, 2))
        colour /= np.linalg.norm(colour) or 1
        detail = np.einsum("c,czyx->zyx", colour, estimate)
    detail -= (detail[:, rim] @ to_plane @ plane).reshape(detail.shape)
    if len(estimate) == 1 and detail[box].sum() < 0:
        colour, detail = -colour, -detail
    energy = np.vdot(detail, detail)
    # No shape can hold more than the detail of its own sign.
    if not np.vdot(detail, np.maximum(detail, 0)) > _LEAST_SHARE * energy:
        return None
    # Use the geometric mean of the noise's variance on the feature and around it.
    own = variances[box]
    variance = np.sqrt(variances.sum() / variances.size) * np.sqrt(own.sum() / own.size)
    variance *= correlation.inflation(*detail.shape[1:]) if any(correlation) else 1
    residual = np.einsum("c,czyx->zyx", colour, observed - estimate).ravel()
    # Most boxes of a texture end here, since all their detail is weaker than a feature must be.
    if np.sqrt(energy) + np.vdot(detail, residual) / np.sqrt(energy) < _LEAST_IN_WINDOW * np.sqrt(
        variance
    ):
        return _NOTHING

    deep, down, across = map(_blur, detail.shape, own.shape)
    smooth = down @ (deep @ detail.reshape(len(detail), -1)).reshape(detail.shape) @ across.T
    if (top := smooth[box].max()) <= 0:
        return None
    labels = ndimage.label(smooth > _FOOT * top, _FACES)[0]
    shape = np.ravel(smooth / top * (labels == labels[box].flat[np.argmax(smooth[box])]))
    size = np.linalg.norm(shape)
    kept, lost = np.vdot(shape, detail) / size, shape @ residual / size
    if kept**2 < _LEAST_SHARE * energy:
        return None
    if lost < _DIMMED * kept or (kept + lost) ** 2 < _LEAST_SIGMAS**2 * variance:
        return _NOTHING
    # The shape holds a little of each value's own noise, which the residual then seems to confirm.
    # The finest detail around the feature shows how much.
    grain = np.ravel(detail - ndimage.uniform_filter(detail, 3))
    around = shape < _FOOT
    own_noise = _KEPT_NOISE * max(residual[around] @ grain[around], 0) / kept
    own_noise *= variances.ravel()[~around].sum() / (variances.ravel()[around].sum() + 1e-20)
    if lost - own_noise < _DIMMED * kept:
        return _NOTHING
    terms = np.stack([shape, shape**2, shape > 0.5], 1)  # as it is, narrower, and sharp-edged
    change = terms @ np.linalg.lstsq(terms, residual, rcond=None)[0]
    if change @ change - lost**2 < _RESHAPED * variance:
        change = shape * (lost / size)
    # The light that it lacked was spread around it: less further away, and in speckle less where
    # it is dark. No value gives up enough to show.
    bell = np.outer(*(np.hanning(n + 2)[1:-1] for n in detail.shape[1:]))
    giving = np.ravel(bell * np.sqrt(variances))
    change -= np.clip(change.sum() / (giving.sum() + 1e-20), -_MOST_GIVEN, _MOST_GIVEN) * giving
    return np.outer(colour, change).reshape(estimate.shape)


def _refit(observed: Array, estimate: Array, variance: Array, correlation: Correlation) -> None:
    """Find the lone boxes of every size, and refit them, the strongest first."""
    rows: list[Array] = []
    pair = Sums(estimate, variance), Sums(observed - estimate, np.ones(()))
    for wide, residual in zip(*(sums.growing((2, 3)) for sums in pair), strict=True):
        if 1 < wide.extents[3][0] <= min(_WIDEST, min(estimate.shape[2:]) / 3):
            rows += map(_lone_boxes, wide.growing((1,)), residual.growing((1,)))
    done, tried = np.zeros(estimate.shape[1:], bool), np.zeros(estimate.shape[1:], np.uint8)

    def refitted(peak: Peak) -> bool:
        box, window = peak.box[1:], widened(peak.box, _MARGINS, 1)[1:]
        centre = tuple((part.start + part.stop) // 2 for part in box)
        if done[box].any() or tried[centre] >= _MOST_TRIES:
            return bool(done[box].any())
        tried[box] += 1
        own = estimate[:, *window]
        lack = _lack(
            observed[:, *window], own, variance[0][window], within(box, window), correlation
        )
        if lack is not None and lack is not _NOTHING:
            own += lack
            done[window] |= lack.any(axis=0)
        return lack is not None

    without_overlaps(rows, variance.shape, refitted)


def refit_heights(
    observed: Array, estimate: Array, variance: Array, correlation: Correlation
) -> None:
    """Give each lone feature of an estimate the height that the data has, in place.

    `variance` is the noise's, (1, z, y, x). Where `observed` is not valid it must equal `estimate`.
    """
    _refit(observed, estimate, variance, correlation)
    # A brief feature may be alone only in what changes.
    if estimate.shape[1] >= _STEADY_SLICES // 2:
        steady = ndimage.uniform_filter1d(estimate, _STEADY_SLICES, axis=1)
        changing = estimate - steady
        before = changing.copy()
        _refit(observed - steady, changing, variance, correlation)
        estimate += changing - before
