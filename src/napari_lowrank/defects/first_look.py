"""A first look for defects, cheap enough for every run. On clean data it is usually the last."""

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.defects import stuck
from napari_lowrank.defects.banding import banding
from napari_lowrank.defects.examine import MANY_LAYERS, examine
from napari_lowrank.defects.layers import Units, from_sides, layer_medians, turned
from napari_lowrank.defects.lines import SEGMENTS, SHORTEST_LINE

_SAMPLED_VALUES = 2**18  # among so many, spikes in 1% of the spectra show
_PARTS = 4  # of a line, in all of which a stripe is alike
_SUSPECT = 6.5  # sigmas: noise gets there once in 1e10 values
# The correlation between the two halves of the lines that noise gives in no layer, and not in most.
_IN_ONE_LAYER, _IN_MOST_LAYERS = 0.75, 0.25


def _sharp(values: Array, units: Units) -> Array:
    """Return, in sigmas, what stands out both from the columns beside it and from near layers."""
    values = units.to(values).astype(np.float32)
    across = from_sides(values)
    sharp = across - np.roll(across, 3, axis=0) / 2
    sharp -= np.roll(across, -3, axis=0) / 2
    sharp /= 1.5
    # The variance is measured, since it includes that of other layers, whose noise may differ.
    return np.nan_to_num(units.sigmas(sharp, units.variance(values - across, sharp)), copy=False)


def _striped(values: Array, units: Units) -> bool:
    """Return whether the means of the columns suggest banding, a stripe or part of one."""
    length = values.shape[1] // _PARTS
    parts = values[:, : _PARTS * length].reshape(len(values), _PARTS, length, -1)
    means = np.einsum("lpyx->lpx", parts) / length
    if np.isnan(means).any():
        known = ~np.isnan(parts)
        means = np.sum(parts, axis=2, where=known) / np.where(known.any(2), known.sum(2), np.nan)
    z = _sharp(means, units.averaged(length))
    halves, wholes = np.abs(z[:, 1:] + z[:, :-1]) / np.sqrt(2), np.abs(z.sum(axis=1)) / 2
    # Where every line has a stripe, none stands out, but the lines' two halves agree.
    first, second = (z[:, i : i + 2].sum(axis=1).clip(-4, 4) for i in (0, 2))
    agreement = 2 * (first * second).sum(axis=1) / ((first**2 + second**2).sum(axis=1) + 1e-12)
    chance = np.tanh(_SUSPECT / np.sqrt(z.shape[2] / 2))
    return bool(
        max(halves.max(), wholes.max()) > _SUSPECT
        or agreement.max() > min(chance, _IN_ONE_LAYER)
        or np.median(agreement) > _IN_MOST_LAYERS
        or banding(units.to(means).repeat(SEGMENTS // _PARTS, axis=1)) is not None
    )


def _stuck(values: Array, units: Units) -> bool:
    """Return whether there are impulses or dead lines."""
    some = values[sorted({layer for layer, _, _ in stuck.repeated_values(values, 1024)})]
    if len(some):
        blank = stuck.blank(some, counts=units.counts)
        if stuck.impulses(units.unclipped(some), blank).any():
            return True
    # Among few distinct values a dead line takes long to find, and it shows as a stripe too.
    varied = np.mean(values[:, 1::16] == values[:, :-1:16]) < 0.05
    return bool(varied and stuck.dead_lines(values).any())


def _in_every_layer(values: Array, units: Units) -> bool:
    """Return whether the mean of the layers has defects, such as hot pixels."""
    mean = values.mean(axis=0, keepdims=True)
    if np.isnan(mean).mean() > 0.01:
        gaps = np.isnan(values)
        filled = np.where(gaps, layer_medians(values), values)
        mean = np.where(gaps.all(axis=0), np.nan, filled.mean(axis=0, keepdims=True))
    units = Units.of(units.averaged(len(values)).noise._pooled(), 1, units.zero)
    return bool(examine(mean, units).alarms)


def suspect(values: Array, units: Units) -> bool:
    """Return whether (layer, y, x) values may hold defects that a user should hear of."""
    if min(values.shape[1:]) < SHORTEST_LINE // 2:  # Too few neighbours to be sure of anything.
        return False
    if len(values) < MANY_LAYERS:  # With few layers, the full search is quick beside the filter.
        return bool(examine(values, units).alarms)
    values = np.ascontiguousarray(values)  # Each pass over a window of a large cube is slow.
    turns = (0, 1) if min(values.shape[1:]) >= SHORTEST_LINE else ()
    rows = values[:, :: -(-values.size // _SAMPLED_VALUES)]
    return (
        any(_striped(turned(values, turn), units) for turn in turns)
        or (_sharp(rows, units) > _SUSPECT).any(axis=0).sum() > 1
        or _stuck(values, units)
        or _in_every_layer(values, units)
    )
