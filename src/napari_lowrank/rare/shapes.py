"""The shape of one feature in a residual whose noise has variance 1.

It is the residual's leading component in a small window: a profile along the bands, times one along
z, times a map. Each is made as simple as its noise calls for, and nothing is shrunk.
"""

from functools import lru_cache, reduce
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize

from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank.rare.scan import ENERGY_RATIO

# A feature spreads from where it is this significant to where it is that, in sigmas. Chosen on the
# injected features of benchmarks/detection_limit.py, as is the number of rounds.
_CORE, _SKIRT = 3.5, 1.5
_ROUNDS = 2
_FINEST_BLUR = 0.8  # samples: the least at which the neighbours outweigh the middle
_FADED = 0.05  # the weight at which a feature's fading edge ends
_AXES = ("b", "z", "yx")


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
def _weight_sums(size: int, blur: float) -> Array:
    return np.asarray(_gaussians(size, blur).sum(axis=0))


def _own_and_deviation(shape: tuple[int, ...], blur: float) -> tuple[Array, Array]:
    """Return each value's own weight in a blur whose weights add up to 1, and the noise left."""
    own = [1 / _weight_sums(size, blur) for size in shape]
    left = [w * np.sqrt(_weight_sums(len(w), blur / np.sqrt(2))) for w in own]
    return np.outer(*own), np.outer(*left)


def support(skirt: Mask, core: Mask, box: Window) -> Mask:
    """Mark the connected regions of `skirt` that reach `core` within a box."""
    labels, count = ndimage.label(skirt)
    reached = np.zeros(count + 1, bool)
    reached[labels[box][core[box]]] = True
    return reached[labels]


def _significant(sigmas: Array, box: Window) -> Mask:
    sizes = np.abs(sigmas)
    return support(sizes > _SKIRT, sizes > _CORE, box)


def _terms(smooth: Array, height: float) -> Array:
    """Return what a shape is made of: the smoothed values, and their sharp-edged version."""
    return np.stack([smooth, np.sign(smooth) * (np.abs(smooth) > height / 2)], 1)


def _simplest(noisy: Array, box: Window) -> Array:
    """Return the estimate of least risk for a profile or a map that peaks within a box.

    The candidates are the values themselves, everywhere or where they stand out, and their blurs.
    A blur is judged by how well it predicts each value from the others.
    """
    noisy = noisy.reshape(len(noisy), -1)
    inside = noisy[box]
    energy = np.mean(np.square(inside))
    amplitude = max(abs(inside.mean()), np.sqrt(energy - 1) if energy > ENERGY_RATIO else 0)
    # Beside the risk, each of these holds the noise's own energy, which is 1 a value.
    candidates = [(np.sum(np.square(noisy)), np.zeros_like(noisy))]
    if len(box) == 1:  # A profile may be rough throughout. As a map, that would be a box of noise.
        candidates.append((2.0 * noisy.size, noisy))
    if amplitude > _SKIRT or len(box) == 2:
        kept = _significant(noisy, box)
        # Values that were picked for their size hold more noise than the 1 of any other.
        risk = np.sum(np.square(noisy[~kept])) + (2 + _SKIRT) * kept.sum()
        candidates.append((risk, noisy * kept))
    for blur in _FINEST_BLUR * 2.0 ** np.arange(max(np.log2(max(inside.shape)), 2)):
        own, deviation = _own_and_deviation(noisy.shape, blur)
        if amplitude < _SKIRT * deviation.min():  # At this scale the feature is lost in the noise.
            continue
        smooth = own * _blur_sums(noisy, blur)
        if not (kept := _significant(smooth / deviation, box)).any():
            continue
        sizes = np.abs(smooth[kept])
        height = float(np.median(sizes[sizes > sizes.max() / 2]))
        others = _terms(((smooth - own * noisy) / (1 - own))[kept], height)
        weights, error = optimize.nnls(others, noisy[kept])
        edge = max(blur / 2, _FINEST_BLUR)
        near = _own_and_deviation(noisy.shape, edge)[0] * _blur_sums(kept.astype(np.float32), edge)
        fade = np.minimum(2 * near + kept, 1)
        fade[fade < _FADED] = 0
        blurred = fade * (_terms(smooth.ravel(), height) @ weights).reshape(noisy.shape)
        candidates.append((error**2 + np.sum(np.square(noisy[~kept])), blurred))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _unit(values: Array) -> Array:
    return values / max(float(np.linalg.norm(values)), 1e-20)


def feature(residual: Array, box: Window) -> Array:
    """Return the feature of a (band, z, y, x) residual that was found in `box`, at full height."""
    shapes = [residual.shape[:1], residual.shape[1:2], residual.shape[2:]]
    factors = [np.zeros(shape, np.float32) for shape in shapes]
    boxes = [box[:1], box[1:2], box[2:]]
    for factor, part in zip(factors, boxes, strict=True):
        factor[part] = 1
    factors = [_unit(factor) for factor in factors]
    for _ in range(_ROUNDS):
        for i in (i for i, shape in enumerate(shapes) if prod(shape) > 1):
            given = [j for j in range(len(shapes)) if j != i]
            formula = f"bzyx,{','.join(_AXES[j] for j in given)}->{_AXES[i]}"
            noisy = np.einsum(formula, residual, *(factors[j] for j in given))
            if (simple := _simplest(noisy, boxes[i])).any():
                factors[i] = _unit(simple.reshape(shapes[i]))
    shape = reduce(np.multiply.outer, factors)
    shape *= np.vdot(shape, residual)
    return shape
