"""Point targets: beads, corner reflectors, cosmic rays and hot pixels.

No patch nearby resembles one, so a group would dim it and lend it to the other members. They are
taken out before the patches are grouped, and put back as they were measured.
"""

import numpy as np

from napari_lowrank._neighbours import extremes
from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.models import NoiseModel

_ISOLATION = 0.15  # of the target's height, which nothing on a ring around it may reach
_SKIRT = 3  # standard deviations, for the pixels next to a target
_STILL_HIGH = 5  # the same for a target found at 6, since the first background was rough


def _square(radius: int, hollow: bool) -> Array:
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius
    return offsets[:, np.abs(offsets).max(axis=0) == radius] if hollow else offsets


def without_targets(image: Array, noise: NoiseModel) -> tuple[Array, Mask]:
    """Replace a (z, y, x, 1) image's point targets by their background. Also return where."""
    radius = 3 if any(noise._correlation) else 2
    values = image[..., 0]
    padded = np.pad(values, [(0, 0), (radius, radius), (radius, radius)], "reflect")
    lowest = extremes(np.minimum, values, radius)
    peaks = values == extremes(np.maximum, values, 1)
    z, y, x = np.nonzero(peaks & noise._too_high(values, lowest))
    down, right = _square(radius, hollow=True) + radius
    ring = padded[z[:, None], y[:, None] + down, x[:, None] + right]
    height, background = values[z, y, x], ring.mean(axis=1)
    alone = ring.max(axis=1) - background < _ISOLATION * (height - background)
    alone &= noise._too_high(height, background)
    found = np.zeros(image.shape, bool)
    if not alone.any():
        return image, found

    down, right = _square(radius - 1, hollow=False)
    y = np.clip(y[alone, None] + down, 0, values.shape[1] - 1)
    x = np.clip(x[alone, None] + right, 0, values.shape[2] - 1)
    z, background = (np.broadcast_to(a[alone, None], y.shape) for a in (z, background))
    lit = noise._too_high(values[z, y, x], background, _SKIRT)
    cleared = image.copy()
    cleared[z[lit], y[lit], x[lit], 0] = background[lit]
    found[z[lit], y[lit], x[lit]] = True
    return cleared, found


def confirmed(targets: Mask, image: Array, estimate: Array, noise: NoiseModel) -> Mask:
    """Keep the targets that also stand out from the estimate that was made without them.

    On the crest of a fine texture, noise can look like a target above the mean of its ring.
    """
    if not targets.any():
        return targets
    high = targets & noise._too_high(image, estimate, _STILL_HIGH)
    return targets & extremes(np.maximum, high, 2)
