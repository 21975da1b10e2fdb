"""Finding out whether a cube's bands are on another axis than the first."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice, warn
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.routes.contest import contest
from napari_lowrank.image.routes.roles import candidates
from napari_lowrank.image.survey import Measured, Survey
from napari_lowrank.patches.tuning import SMALLEST_SIDE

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
    """Return 1 or 2 if the (band, y, x) cube is of lower rank along that axis.

    A slight difference is enough unless `only_if_clear`.
    """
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
    clear = [
        axis
        for axis, (rest, its_noise) in enumerate(others, 1)
        if rest < _STRUCTURE_LEFT * signal or rest + its_noise < _ENERGY_LEFT * (signal + noise)
    ]
    return clear[0] if len(clear) == 1 and signal > _LEAST_STRUCTURE * noise else None


def suggested_band_axis(now: Measured, *, only_if_clear: bool) -> int | None:
    """Return the axis that is taken for y or x but looks more like the bands, if there is one."""
    axes = now.scene.axes
    if not now.scene.order_assumed or axes.band is None or axes.depth is not None:
        return None
    likelier = likelier_band_axis(now.samples[0].values[0, :, 0], only_if_clear=only_if_clear)
    return None if likelier is None else (axes.y, axes.x)[likelier - 1]


def warn_of_band_axis(now: Measured) -> None:
    """Say so if the bands are clearly on an axis that is taken for y or x."""
    if (axis := suggested_band_axis(now, only_if_clear=True)) is not None:
        text = (
            f"Axis {now.scene.axes.band} is taken for the bands, but in this {now.scene.shape} "
            f"array they seem to be on axis {axis}. If so, choose band_axis={axis}."
        )
        warn(Advice(text, band_axis=axis))


def may_move_bands(survey: Survey) -> bool:
    """Return whether nothing that the user gave fixes which axes are y and x."""
    scene, free = survey.scene, survey.options.unfolding == "auto" and not survey.per_band
    return free and scene.order_free and min(scene.extent[1:]) >= SMALLEST_SIDE


def better_band_axis(survey: Survey, now: Measured) -> Axes | None:
    """Return the axes with the bands on y or x, if that clearly beats every other route."""
    if (
        not may_move_bands(survey)
        or (axis := suggested_band_axis(now, only_if_clear=False)) is None
    ):
        return None
    axes, shape = now.scene.axes, now.scene.shape
    moved = axes.with_bands_on(axis)
    if min(shape[moved.y], shape[moved.x]) < SMALLEST_SIDE:
        return None
    assert axes.band is not None
    others = candidates(survey, now, axes.band, dict(axes.undecided).get(axes.band, ""))[1:]
    standing = contest(now.denoiser, 0, [axes, moved, *others], unlikely=[moved])
    return moved if standing.winner == moved else None
