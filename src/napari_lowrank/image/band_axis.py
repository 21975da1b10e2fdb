"""A quick look at whether a cube's bands are on another axis than the first."""

import numpy as np

from napari_lowrank._typing import Array

_FEWEST_BANDS, _SIDE, _KEPT = 16, 32, 4  # a thinned cube of this side, beyond so many components
# Chosen on cubes with their bands last, so that no cube with its bands first is caught: the least
# structure, in units of the noise, and the share of it, or of all energy, that another axis leaves.
_LEAST_STRUCTURE, _STRUCTURE_LEFT, _ENERGY_LEFT = 0.25, 0.25, 0.3
_PERHAPS = 0.93  # the share of the energy, if a trial is to follow; stacks give 0.95 and more


def _energy_beyond(cube: Array, axis: int, keep: int) -> tuple[float, float]:
    """Return an unfolding's energy beyond its first components, and how much of it is noise."""
    matrix = np.moveaxis(cube, axis, 0).reshape(cube.shape[axis], -1)
    energy = np.maximum(np.linalg.eigvalsh(matrix @ matrix.T)[::-1][keep:], 0)
    noise = np.median(energy) * len(energy)
    return float(energy.sum() - noise), float(noise)


def likelier_band_axis(cube: Array, *, only_if_clear: bool) -> int | None:
    """Return 1 or 2 if the (band, y, x) cube is of lower rank along that axis."""
    if len(cube) < _FEWEST_BANDS or min(cube.shape) <= _KEPT:
        return None
    picks = [np.linspace(0, n - 1, min(n, _SIDE)).astype(int) for n in cube.shape]
    small = cube[np.ix_(*picks)].astype(float)
    if np.isfinite(small).mean() < 0.5:
        return None
    small = np.nan_to_num(small - np.nanmean(small))
    keep = min(_KEPT, min(small.shape) // 2)
    (signal, noise), *others = (_energy_beyond(small, axis, keep) for axis in range(3))
    if signal < 1e-6 * np.square(small).sum():
        return None
    if not only_if_clear:
        rests = [sum(other) for other in others]
        return 1 + int(np.argmin(rests)) if min(rests) < _PERHAPS * (signal + noise) else None
    plain = [
        axis
        for axis, (rest, its_noise) in enumerate(others, 1)
        if rest < _STRUCTURE_LEFT * signal or rest + its_noise < _ENERGY_LEFT * (signal + noise)
    ]
    return plain[0] if len(plain) == 1 and signal > _LEAST_STRUCTURE * noise else None
