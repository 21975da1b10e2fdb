"""Giving back the spectra of single pixels that patch groups made like their neighbours.

A small target stands out in the strong eigen-images, and differs a little in each of many weak
ones. Those are smoothed, but together they lose more at its pixel than at the pixels around it.
"""

import numpy as np
from scipy import ndimage, special

from napari_lowrank._typing import Array

_FEWEST_IMAGES = 8  # with fewer, a target shows in each, and the patch groups keep it
_NEARBY = 5  # pixels a side, whose median is the noise there: bright ground is often noisier
# Both chosen on real airborne cubes and on a real stack that was rounded coarsely. The first is the
# false discovery rate from which nothing is given back. The second is the least energy by which a
# pixel stands out in the estimate, over what it lost: rounding errors have no such contrast.
_MOST_FALSE, _LEAST_CONTRAST = 0.3, 50


def restore_lone_spectra(observed: Array, estimate: Array, variance: Array) -> None:
    """Move the (component, z, y, x) estimate towards the data at such pixels, in place.

    `variance` is the noise's, (1, z, y, x). Where `observed` is not valid it must equal `estimate`.
    """
    if len(observed) < _FEWEST_IMAGES:
        return
    removed, variance = observed - estimate, np.maximum(variance[0], 1e-20)
    squares = np.square(removed) / variance
    energy = squares.sum(axis=0)
    if not (known := energy > 0).any():
        return
    # Noise gives a chi-squared law, with Satterthwaite's degrees of freedom.
    powers = squares.sum(axis=(1, 2, 3), dtype=float)
    freedom = powers.sum() ** 2 / np.square(powers).sum()
    usual = ndimage.median_filter(energy, _NEARBY, axes=(1, 2))[known]
    usual = np.maximum(usual * freedom / special.chdtri(freedom, 0.5), energy[known].mean())
    order = np.argsort(chance := special.chdtrc(freedom, freedom * energy[known] / usual))
    # The false discovery rate is 1 where no more pixels lost that much than chance would give.
    false = np.empty_like(chance)
    false[order] = np.maximum.accumulate(chance[order] * len(order) / np.arange(1, len(order) + 1))
    contrast = np.square(estimate - ndimage.uniform_filter(estimate, 3, axes=(2, 3))).sum(axis=0)
    stands_out = (contrast > _LEAST_CONTRAST * energy * variance)[known]
    estimate[:, known] += stands_out * np.maximum(1 - false / _MOST_FALSE, 0) * removed[:, known]
