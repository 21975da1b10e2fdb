"""Giving back the spectra of single pixels that patch groups made like their neighbours.

A small target may differ a little in each of many weak eigen-images. No one of them shows it, so
all are smoothed, but together they have lost more at that pixel than noise can explain.
"""

import numpy as np
from scipy import ndimage, special

from napari_lowrank._typing import Array

_FEWEST_IMAGES = 8  # with fewer, a target shows in each, and the patch groups keep it
_NEARBY = 5  # pixels a side, whose median is the noise there: bright ground is often noisier
_MOST_FALSE = 0.5  # of the pixels that lost as much: where more may be noise, none is given back


def restore_lone_spectra(observed: Array, estimate: Array, variance: Array) -> None:
    """Move the (component, z, y, x) estimate towards the data at such pixels, in place.

    `variance` is the noise's, (1, z, y, x). Where `observed` is not valid it must equal `estimate`.
    """
    removed = observed - estimate
    squares = np.square(removed) / np.maximum(variance, 1e-20)
    energy = squares.sum(axis=0)
    if len(removed) < _FEWEST_IMAGES or not (known := energy > 0).any():
        return
    usual = ndimage.median_filter(energy, _NEARBY, axes=(1, 2))[known]
    ratios = energy[known] / np.maximum(usual, np.median(energy[known]))
    # Noise gives a chi-squared law, with Satterthwaite's degrees of freedom k and median k - 2/3.
    powers = squares.sum(axis=(1, 2, 3), dtype=float)
    freedom = powers.sum() ** 2 / np.square(powers).sum()
    order = np.argsort(-ratios)
    by_chance = len(ratios) * special.chdtrc(freedom, ratios[order] * (freedom - 2 / 3))
    # The false discovery rate. If there are no more such pixels than chance gives, it is 1.
    false = np.empty_like(ratios)
    false[order] = np.maximum.accumulate(by_chance / np.arange(1, len(ratios) + 1))
    signal_share = 1 - 1 / np.maximum(ratios, 1)
    estimate[:, known] += np.maximum(1 - false / _MOST_FALSE, 0) * signal_share * removed[:, known]
