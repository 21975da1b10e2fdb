"""Judging whole columns: their means, their errors, and which of them are scene.

Arrays are (layer, y, x), or (layer, x) for the columns. Rows are the columns of the transpose.
Where `spectral` is true, the residual is from the other layers, and else from the columns beside.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_lowrank._neighbours import running_median
from napari_lowrank._subsets import strips
from napari_lowrank._threads import ordered_map
from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects.fill import WIDEST_GAP
from napari_lowrank.defects.layers import QUARTILE, quantile

SHORTEST_LINE = 16  # pixels: on fewer, a line's mean says little more than its values do
SEGMENTS = 8  # of a line, whose scatter gives the error of its mean
# Standard errors: noise passes the first in no line of a large cube. In a layer that has such a
# stripe, a line that passes the second is likelier one than not.
SURE, LIKELY = 6.0, 3.3
MANY = 3  # a scene is allowed so many straight lines, one pixel wide
ALIKE = 0.5  # the correlation from which neighbouring lines or bands hold the same thing
UNKNOWN = 1e6  # the variance of a line without values
TEXTURED = 1.3  # standard errors: a margin for the steps that a scene has between its lines
SHOWN = 0.45  # the share by which a stripe may differ from what its own layer shows of it
_INLIER = 3.5  # sigmas
_ROUGH = (-0.15, 0.4)  # unrelated lines have steps correlated by -1/2, and are themselves by 0
# Times the usual scatter, in most layers: what noise does not give, and scenery in quiet data does.
STRAYING = 1.5
_NEARBY = 16  # lines, whose median scatter is known to 15%


def segments(values: Array) -> Array:
    """Sum over each of a few runs of rows."""
    rows = values.shape[1]
    member = np.arange(rows) * SEGMENTS // rows == np.arange(SEGMENTS)[:, None]
    member = member.astype(np.float32)
    if values.strides[1] < values.strides[2]:  # The rows of a transpose lie side by side.
        sums = values.swapaxes(1, 2).reshape(-1, rows).astype(np.float32, copy=False) @ member.T
        return sums.reshape(len(values), -1, SEGMENTS).swapaxes(1, 2)
    return np.asarray(member @ values.astype(np.float32, copy=False))


@dataclass(frozen=True)
class Fit:
    """For each (layer, x): a residual's mean and its slope on the level, with their variances."""

    mean: Array
    mean_variance: Array
    slope: Array
    slope_variance: Array
    level: Array
    misfit: Array  # the scatter of the segments about the fit, over what noise would give
    unbroken: Mask  # whether the fit holds nearly all along the line
    scatter: Array  # the size of the residual's changes along the line

    @property
    def patchy(self) -> Mask:
        """Mark the (x,) lines along which most layers change far more than along those nearby.

        A stripe is the same all along, so these are scene: a road's marks, or a ragged edge.
        """
        ratios = self.scatter / (running_median(self.scatter, _NEARBY) + 1e-20)
        return np.asarray(quantile(np.where(ratios > 0, ratios, np.nan).T)[:, 0] > STRAYING)

    @property
    def excess(self) -> Array:
        """The factor on each line's variances: its layer's misfit, its neighbours' or its own."""
        layers, count = self.misfit.shape
        padded = np.pad(self.misfit, [(0, 0), (0, -count % _NEARBY)], "reflect")
        nearby = quantile(padded.reshape(layers, -1, _NEARBY))[..., 0].repeat(_NEARBY, axis=1)
        # Each counts from about two of its standard errors above 1.
        local = np.maximum(nearby[:, :count] / 1.25, self.misfit / 2)
        return np.maximum(np.maximum(quantile(self.misfit), 1), local)

    def among(self, some: Mask) -> "Fit":
        """Return the fit of some layers as one of all, in which nothing is known of the others."""
        which = np.where(some, np.cumsum(some), 0)
        unknown = (0, UNKNOWN, 0, UNKNOWN, 0, 0, False, 0)
        pairs = zip(vars(self).values(), unknown, strict=True)
        return Fit(*(np.insert(own, 0, other, axis=0)[which] for own, other in pairs))


def fitted(residual: Array, expected: Array, level: Array, variance: Array) -> Fit:
    """Regress each column's `residual` plus `expected` on the level.

    `expected` holds the stripes that were taken out of the residual already.
    """

    def some_layers(some: slice) -> Iterable[Array]:
        cut = (a if len(a) == 1 else a[some] for a in (residual, expected, level, variance))
        return vars(_fitted(*cut)).values()

    parts = ordered_map(some_layers, strips(len(residual), 2 * residual[0].size))
    return Fit(*map(np.concatenate, zip(*parts, strict=True)))


def _fitted(residual: Array, expected: Array, level: Array, variance: Array) -> Fit:
    """Fit some layers by weighted least squares, without the values that stray far."""
    known = np.isfinite(residual)
    # A few values say nothing of their line, as in a band that is mostly constant.
    known &= known.sum(axis=1, keepdims=True, dtype=np.int32) >= SHORTEST_LINE // 2
    if not known.all():
        residual, level = np.where(known, residual, 0), np.where(known, level, 0)
    with np.errstate(invalid="ignore"):
        means = segments(residual) / (counts := segments(known))
    sizes = np.abs(residual - quantile(means.swapaxes(1, 2)).swapaxes(1, 2))
    sizes *= known
    sizes /= np.sqrt(variance)
    with np.errstate(invalid="ignore"):  # A line may be noisier than its layer.
        own = quantile((segments(sizes) / counts).swapaxes(1, 2)).swapaxes(1, 2)
    scatter = (own * np.sqrt(variance.mean(axis=1, keepdims=True)))[:, 0]
    own = np.maximum(own, 1)  # Noise alone has a mean size of 0.8.
    inliers = (known & (sizes < _INLIER * own)).astype(np.float32)
    unbroken = (2 * segments(inliers) < counts).sum(axis=1) < 2
    weight = inliers / (variance * np.square(own))
    weights = segments(weight) + 1e-12
    total = weights.sum(axis=1, keepdims=True)
    centre = np.einsum("lyx,lyx->lx", weight, level)[:, None] / total
    level, residual = level - centre, residual + expected
    lever = weight * level
    sums, levers = segments(weight * residual), segments(lever)
    spread = np.einsum("lyx,lyx->lx", lever, level) + 1e-12
    mean = sums.sum(axis=1, keepdims=True) / total
    slope = np.einsum("lyx,lyx->lx", lever, residual) / spread
    misfit = np.square(sums - mean * weights - slope[:, None] * levers) / weights
    misfit = misfit.sum(axis=1) / (SEGMENTS - 1)
    return Fit(
        mean[:, 0], 1 / total[:, 0], slope, 1 / spread, centre[:, 0], misfit, unbroken, scatter
    )


def _likeness(z: Array) -> Array:
    """Return the correlation of neighbours along the last axis."""
    return np.asarray((z[:, 1:] * z[:, :-1]).sum(axis=1) / (np.square(z).sum(axis=1) + 1e-12))


def is_scene(z: Array, *, spectral: bool) -> Mask:
    """Mark the lines that are scene, given the (layer, x) sigmas of those that stand out.

    Unless other layers belie it, a line is scene if it has a twin beside it, or is one of a few.
    An area that is wider than a dead line always is.
    """
    if not spectral:
        product, energy = z[:, 1:] * z[:, :-1], np.square(z[:, 1:]) + np.square(z[:, :-1])
        twins, shared = product > 0.48 * energy, z != 0  # within a quarter of each other
    else:
        # What is far below a line's stronger layers may be their leak.
        strong = z * (np.abs(z) > 0.4 * quantile(np.abs(z.T), 0.9).T)
        shared = (_likeness(strong.T) > ALIKE) | (np.mean(strong != 0, axis=0) > ALIKE)
        shared = (shared & (np.abs(z).max(axis=0) > SURE))[None]
        product, sizes = (z[:, 1:] * z[:, :-1]).sum(axis=0), np.linalg.norm(z, axis=0)
        twins = (product > ALIKE * sizes[1:] * sizes[:-1])[None]
    broad = np.pad(twins, [(0, 0), (1, 0)]) | np.pad(twins, [(0, 0), (0, 1)])
    few = (shared & ~broad).sum(axis=1, keepdims=True) <= MANY
    areas = (ndimage.grey_opening(side, (1, WIDEST_GAP + 1)) for side in (z > 0, z < 0))
    return np.asarray(shared & (broad | few) | next(areas) | next(areas))


def _spread(z: Array, turns: int = 2) -> Array:
    """Return the scatter of each layer's lines, in later turns without those that stand out."""
    sizes, spread = np.abs(z), np.array(np.inf)
    for _ in range(turns):
        usual = (z != 0) & (sizes < LIKELY * spread)
        spread = np.maximum(quantile(np.where(usual, sizes, np.nan)) / QUARTILE, 1)
    return spread


def striped_throughout(z: Array, *, spectral: bool) -> Mask:
    """Mark the layers in which every line has a stripe, given the lines' or their steps' sigmas."""
    spread = _spread(z, 1 + spectral)  # Each stripe makes two steps, which are soon no minority.
    # The median of so many sizes has a relative error of 1.17 over their number's root.
    error = 1.17 / np.sqrt(np.maximum(np.count_nonzero(z, axis=1, keepdims=True), 1))
    rough = _likeness(z.clip(-2 * spread, 2 * spread))[:, None] < _ROUGH[spectral]
    dense = rough & (spread > (TEXTURED, 1)[spectral] + SURE * error)
    # If many layers are, so is the whole detector.
    return np.asarray(rough if spectral and dense.mean() > 0.25 else dense)


def stripe_shares(
    z: Array, dense: Mask, unbroken: Mask, *, spectral: bool, least: float = 0
) -> Array:
    """Return the share of each (layer, x) estimate that is a stripe, given it in sigmas.

    `dense` marks the layers in which every line has one, and `unbroken` the lines whose offset
    holds all along them. A stripe also shows faintly in the residual of other layers. So an
    estimate under the share `least` of its line's strongest is left for a later round.
    """
    sizes, spread = np.abs(z), _spread(z)
    ready = sizes >= least * sizes.max(axis=0)
    likely = ready & (sizes > LIKELY * spread)
    sure = unbroken & likely & (sizes > SURE * spread)
    scene = is_scene(z * (likely if spectral else sure), spectral=spectral)
    many = (sure & ~scene).any(axis=1, keepdims=True)
    share = np.where(many & unbroken & likely, 1, dense * (1 - spread**-2))
    return np.asarray(share * ~scene, np.float32)
