"""The shape of one feature in a residual whose noise has variance 1.

It is the residual's leading component in a small window: a profile along the bands, times one along
z, times a map. Each is made as simple as its noise calls for, and nothing is shrunk.
"""

from functools import lru_cache, reduce
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank.rare.scan import ENERGY_RATIO
from napari_lowrank.rare.surroundings import spread_in_area

# A feature spreads from where it is this significant to where it is that, in sigmas. Chosen on the
# injected features of benchmarks/detection_limit.py, as is the number of rounds.
_CORE, _SKIRT = 3.5, 1.5
_ROUNDS = 2
_NEAR_SKIRT = 0.5  # sigmas, over which the density of values at the skirt is measured
_FINEST_BLUR = 0.8  # samples: the least at which the neighbours outweigh the middle
_BOX_BLUR = 0.25  # of its box's side: a weak feature's blur. At 0.2, its edge is ragged.
_FADED = 0.05  # the weight at which a feature's fading edge ends
_AXES = ("b", "z", "yx")
_beside = lru_cache(ndimage.generate_binary_structure)  # It takes as long as labelling a window.


@lru_cache(1024)
def _gaussians(size: int, blur: float) -> Array:
    """Return the matrix of a blur of height 1. As a product, a wide one costs no more."""
    bell = np.exp(-0.5 * np.minimum((np.arange(1 - size, size) / blur) ** 2, 50), dtype="f4")
    return sliding_window_view(bell, size)[::-1]


def _blur_sums(values: Array, blur: float) -> Array:
    """Sum a 2-D array under a Gaussian of height 1."""
    down, across = (_gaussians(size, blur).copy() for size in values.shape)
    return down @ values @ across


@lru_cache(256)
def _weights(size: int, blur: float) -> tuple[Array, Array]:
    """Return each value's own weight in a blur whose weights add up to 1, and the noise left."""
    own = 1 / _gaussians(size, blur).sum(axis=0)
    return own, own * np.sqrt(_gaussians(size, blur / np.sqrt(2)).sum(axis=0))


def support(skirt: Mask, core: Mask, box: Window) -> Mask:
    """Mark the connected regions of `skirt` that reach `core` within a box."""
    if not (seeds := core[box]).any():
        return np.zeros_like(skirt)
    labels, count = ndimage.label(skirt, _beside(skirt.ndim, 1))
    reached = np.zeros(count + 1, bool)
    reached[labels[box][seeds]] = True
    return reached[labels]


def _means(values: Array, blur: float) -> tuple[Array, Array, Array]:
    """Return a 2-D array's blur, each value's own weight in it, and the noise that is left."""
    (own_y, left_y), (own_x, left_x) = (_weights(size, blur) for size in values.shape)
    own = own_y[:, None] * own_x
    return own * _blur_sums(values, blur), own, left_y[:, None] * left_x


def _blurred(noisy: Array, box: Window, blur: float) -> tuple[float, Array]:
    """Return the risk of a blur that fades out where it is not significant, and that blur.

    It is judged by how well it predicts each value from the others.
    """
    smooth, own, deviation = _means(noisy, blur)
    sigmas = np.abs(smooth) / deviation
    if sigmas[box].max() <= _CORE:
        return 0.0, np.zeros_like(noisy)
    kept = support(sigmas > _SKIRT, sigmas > _CORE, box)
    fade = _means(kept.astype(np.float32), max(blur / 2, _FINEST_BLUR))[0]
    fade = np.clip(2 * fade - _FADED, 0, 1)
    # A value must have no say in its own prediction, nor in whether it gets one.
    others = smooth - own * noisy
    others *= (fade > 0) * (np.square(others) > _SKIRT**2 * (deviation**2 - own**2)) / (1 - own)
    return -(max(np.vdot(others, noisy), 0) ** 2) / (np.vdot(others, others) or 1), fade * smooth


def _simplest(noisy: Array, box: Window, *, strong: bool) -> Array:
    """Return the shape of least risk for a profile or a map that peaks within a box.

    The candidates are the values themselves, everywhere or where they stand out, and their blurs.
    Each one's risk is counted from that of the shape 0.
    """
    noisy, is_map = noisy.reshape(len(noisy), -1), len(box) == 2
    inside = noisy[box]
    energy = np.vdot(inside, inside) / inside.size
    amplitude = max(abs(inside.mean()), np.sqrt(energy - 1) if energy > ENERGY_RATIO else 0)
    candidates = [(0.0, np.zeros_like(noisy))]
    if not is_map:  # A profile may be rough throughout. As a map, that would be a box of noise.
        candidates.append((2.0 * noisy.size - np.vdot(noisy, noisy), noisy))
    if amplitude > _SKIRT or is_map:
        kept = support(np.abs(noisy) > _SKIRT, np.abs(noisy) > _CORE, box)
        # Stein's estimate: each value costs 2, and more if noise could have kept it out.
        sizes = np.abs(noisy[kept])
        costs = 2 + 2 * _SKIRT / _NEAR_SKIRT * (sizes < _SKIRT + _NEAR_SKIRT)
        candidates.append((np.sum(costs - np.square(sizes)), noisy * kept))
    blurs = _FINEST_BLUR * 2.0 ** np.arange(max(np.log2(max(inside.shape)), 2))
    for blur in [_box_blur(box)] if is_map and not strong else blurs:
        # At too fine a scale, the feature is lost in the noise.
        if amplitude > _SKIRT * prod(_weights(size, blur)[1].min() for size in noisy.shape):
            candidates.append(_blurred(noisy, box, blur))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _box_blur(box: Window) -> float:
    return max(_BOX_BLUR * max(part.stop - part.start for part in box), _FINEST_BLUR)


def _unit(values: Array) -> Array:
    return values / max(float(np.linalg.norm(values)), 1e-20)


def feature(residual: Array, box: Window, *, strong: bool) -> Array:
    """Return the feature of a (band, z, y, x) residual that was found in `box`, at full height.

    Only a `strong` one gets an outline. The scan decides that: a fitted shape would count the
    noise that it has followed.
    """
    shapes = [residual.shape[:1], residual.shape[1:2], residual.shape[2:]]
    factors = [np.zeros(shape, np.float32) for shape in shapes]
    boxes = [box[:1], box[1:2], box[2:]]
    for factor, part in zip(factors, boxes, strict=True):
        factor[part] = 1
    factors = [_unit(factor) for factor in factors]
    # The map for a feature in which no shape stands out: a bell, and never the box itself.
    bell = _blur_sums(factors[2], _box_blur(box[2:]))
    for _ in range(_ROUNDS):
        for i in (i for i, shape in enumerate(shapes) if prod(shape) > 1):
            given = [j for j in range(len(shapes)) if j != i]
            formula = f"bzyx,{','.join(_AXES[j] for j in given)}->{_AXES[i]}"
            noisy = np.einsum(formula, residual, *(factors[j] for j in given))
            if i == 2:  # Along this profile, the noise around may be more than the model's.
                noisy /= spread_in_area(noisy.ravel())
            simple = _simplest(noisy, boxes[i], strong=strong)
            if simple.any() or i == 2:
                factors[i] = _unit(simple.reshape(shapes[i]) if simple.any() else bell)
    shape = reduce(np.multiply.outer, factors)
    shape *= np.vdot(shape, residual)
    return shape
