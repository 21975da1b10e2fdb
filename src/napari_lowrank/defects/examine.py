"""All the defects of one (layer, y, x) window, strongest evidence first."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_lowrank._neighbours import extremes
from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects import spikes, stripes, stuck
from napari_lowrank.defects.banding import banding, common_offsets
from napari_lowrank.defects.layers import (
    QUARTILE,
    Units,
    from_sides,
    layer_medians,
    quantile,
    turned,
)
from napari_lowrank.defects.lines import SHORTEST_LINE, SURE
from napari_lowrank.defects.partial import partial_stripes
from napari_lowrank.defects.predict import Prediction
from napari_lowrank.defects.stripes import Stripes

KINDS = ("stripes", "dead lines", "impulses", "hot pixels", "spikes")
STRIPE, DEAD, IMPULSE, HOT, SPIKE = range(1, len(KINDS) + 1)
MANY_LAYERS = 12  # fewer seldom predict each other
_FEWEST_FRAMES = 4  # to tell a hot pixel from a spike
_MOST_DATES = 32  # speckle with more layers is taken for a spectrum, in which no ship passes
_GLINT = 10  # sigmas over their surroundings, which the points in clean photographs seldom reach
# When a plain run raises an alarm. Chosen so that real cubes whose faults nobody would notice pass.
_FEW_POINTS = 12  # spikes or hot pixels: so many may as well be beads or small targets
_PERVASIVE = 0.05  # the stripes' mean square over the noise's: about the error of a denoised cube
# A stripe over the scatter between its layer's neighbouring pixels: the ratio at which it starts to
# show, and the ratio that those of several layers have to add up to.
_SHOWING, _OBVIOUS = 1.5, 3.0


@dataclass(frozen=True)
class Finding:
    """The defects of a window.

    Attributes
    ----------
    values : (layer, y, x) array
        Without the stripes, and with NaN for every other defect.
    kinds : array like `values`
        0 for a sound value, and otherwise its defect's place in `KINDS`, counted from 1.
    lines : sequence of Stripes
        Those of whole columns, and of whole rows.
    alarms : set of str
        The kinds that a run without a repair should report, and keep out of its estimates.
    """

    values: Array
    kinds: Array
    lines: Sequence[Stripes]
    alarms: frozenset[str]


def _above_neighbours(images: Array, units: Units) -> tuple[Array, Array]:
    """Return how far each value is from those around it in sigmas, and the noise variance."""
    filled = np.where(np.isnan(images), layer_medians(images), images)
    level = ndimage.uniform_filter(filled, (1, 3, 3), mode="mirror")
    # A difference along both axes cancels stripes in either direction, and most of the scene.
    fine = turned(from_sides(turned(from_sides(images), 1)), 1) / 1.5
    variance = units.variance(level, fine)
    return units.sigmas((images - level) * (9 / 8), variance), variance


class _Examination:
    """Takes the defects out of a window's values in working units, one kind after another.

    A `turn` is 0 for the columns and 1 for the rows.
    """

    def __init__(self, values: Array, units: Units, known: Sequence[Stripes] | None) -> None:
        self.units, self.kinds = units, np.zeros(values.shape, np.uint8)
        self.kinds[stuck.dead_lines(values)] = DEAD
        self.blank = stuck.blank(alive := np.where(self.kinds, np.nan, values), counts=units.counts)
        self.kinds[stuck.impulses(units.unclipped(alive), self.blank)] = IMPULSE
        self.values = units.to(values).astype(np.float32)
        self.values[(self.kinds > 0) | self.blank] = np.nan
        self.mostly_spikes = True  # whether spikes are most of what stands out
        self.taken = np.zeros((2, *values.shape), np.float32)  # the stripes of each turn
        layers, height, width = values.shape
        self.lines = [Stripes(*np.zeros((2, layers, 1, n), np.float32)) for n in (width, height)]
        self.turns = [
            turn
            for turn, (along, across) in enumerate([(height, width), (width, height)])
            if along >= SHORTEST_LINE and across >= SHORTEST_LINE // 2
        ]
        self.unsettled = [] if known else self.turns  # the turns whose whole lines are sought
        for turn, found in enumerate(known or ()):
            self.take_lines(turn, found)
        self.variance = units.dark

    def take(self, turn: int, change: Array) -> None:
        change = np.where(np.isnan(self.values), 0, turned(change, turn))
        self.values -= change
        self.taken[turn] += change

    def take_lines(self, turn: int, found: Stripes) -> None:
        if found.any():
            self.take(turn, found.within(turned(self.values, turn)))
            self.lines[turn] = self.lines[turn].then(found)

    def take_parts(self, turn: int, residual: Array, variance: Array, *, spectral: bool) -> Array:
        """Take out the stripes along parts of lines, and return what was taken."""
        arrays = (turned(a, turn) for a in (self.values, residual, variance, self.taken[turn]))
        if (more := partial_stripes(*arrays, spectral=spectral)) is None:
            return np.zeros(1, np.float32)
        self.take(turn, more)
        return turned(more, turn)

    def mark(self, found: Mask, kind: int) -> None:
        if not (found := found & ~np.isnan(self.values)).any():
            return
        if (some := self.blank.any(axis=(1, 2)) & ~self.blank.all(axis=(1, 2))).any():
            # Nothing is well predicted beside a blank area, or where many layers are saturated.
            beside = extremes(np.maximum, self.blank[some], 1)
            found[some] &= ~beside
            found &= beside.sum(axis=0) < max(len(found) / 4, 1)
        self.kinds[found], self.values[found] = kind, np.nan

    def find_banding(self) -> None:
        """Find the stripes that repeat across the image."""
        for turn in self.unsettled:
            if (offset := banding(values := turned(self.values, turn))) is not None:
                offset += common_offsets(values, offset, self.units.origin)
                self.take_lines(turn, Stripes(offset, np.zeros_like(offset)))

    def find_shared(self) -> None:
        """Find the stripes and hot pixels that all the layers have in common, on their sum."""
        levels, count = layer_medians(self.values), len(self.values)
        known, units = ~np.isnan(self.values), self.units.summed()
        with np.errstate(invalid="ignore"):
            total = np.sum(self.values - levels, 0, where=known) / known.sum(0, np.float32)
        total = count * total[None] + levels.sum()
        variance = _above_neighbours(total, units)[1]
        for turn in self.unsettled:
            zero, image = units.origin and units.origin * count, turned(total, turn)
            summed = stripes.within_layers(image, turned(variance, turn), zero)
            found = Stripes(summed.offset / count, summed.gain)
            if found.any() and stripes.is_shared(found, turned(self.values, turn)):
                self.take_lines(turn, found)
                image -= summed.within(image)
        if (hot := spikes.isolated(total, *_above_neighbours(total, units), units)).any():
            self.mark(spikes.steady(hot[0], self.values, only_stuck=units.speckle), HOT)

    def find_within_layers(self) -> None:
        """Judge each value by its neighbours."""
        sigmas, self.variance = _above_neighbours(self.values, self.units)
        for turn in self.turns:
            values, variance = turned(self.values, turn), turned(self.variance, turn)
            if self.unsettled:
                self.take_lines(turn, stripes.within_layers(values, variance, self.units.origin))
            residual = turned(from_sides(values), turn)
            self.take_parts(turn, residual, 1.5 * self.variance, spectral=False)
        if not self.units.speckle:  # In radar a lone bright point is a target, such as a ship.
            sigmas = _above_neighbours(self.values, self.units)[0] if self.taken.any() else sigmas
            for _ in range(2):  # Where spikes are many, some hide others from the first pass.
                hits = spikes.isolated(self.values, sigmas, self.variance, self.units, _GLINT)
                self.mark(hits, SPIKE)
                if hits.mean() < spikes.CROWDED / 2:
                    break

    def find_across_layers(self, *, thorough: bool) -> None:
        """Judge each value by what the other layers predict."""
        values, units = self.values, self.units
        fit = Prediction(values, units, self.unsettled, thorough=thorough)
        level, variance = fit.level, fit.variance
        for turn, found in fit.lines.items():
            own = turned(values, turn)
            self.take_lines(turn, found := stripes.visible(found, own, turned(level, turn)))
            if thorough and np.mean(found.offset != 0) > 0.5:
                self.take_lines(turn, fit.hidden_stripes(values, turn))
        self.variance, residual = variance, values - level
        for turn in self.turns:
            residual -= self.take_parts(turn, residual * ~fit.unexplained, variance, spectral=True)
        evened = residual
        if units.speckle:
            if len(values) <= _MOST_DATES:
                return
            evened = 3 * np.expm1(np.minimum(residual, 30) / 3)  # A cube root is nearly Gaussian.
            variance = units.variance(level, evened)
        sigmas = units.sigmas(evened, variance)
        # One very dark value of speckle lowers its pixel's prediction, so a spike needs 1 more.
        hits = spikes.isolated(evened, sigmas, variance, units, SURE + units.speckle)
        if (hits := hits & (sigmas > 0) if units.speckle else hits).any():
            self.mark(spikes.narrow(spikes.visible(hits, values, residual), sigmas), SPIKE)
            outliers = np.abs(sigmas) > SURE
            # A pixel that stands out in a quarter of its layers is a target.
            outliers &= outliers.sum(axis=0) < len(values) / 4
            energy = np.square(sigmas[outliers])
            self.mostly_spikes = energy[self.kinds[outliers] == SPIKE].sum() > energy.sum() / 2

    def alarms(self, taken: Array) -> frozenset[str]:
        """Return the kinds that do harm or show, and are more than a scene could well hold."""
        kinds = self.kinds
        found = [kind for kind in (DEAD, IMPULSE) if (kinds == kind).any()]
        points = [HOT, SPIKE] if self.mostly_spikes else [HOT]
        if ((kinds == points[0]) | (kinds == points[-1])).any(axis=0).sum() > _FEW_POINTS:
            found += points
        found += [STRIPE] * self._stripes_matter(taken)
        return frozenset(KINDS[kind - 1] for kind in found)

    def _stripes_matter(self, taken: Array) -> bool:
        """Return whether the stripes would limit the result, or a person would see them."""
        if not (some := taken.any(axis=(1, 2))).any():
            return False
        squares, values = np.square(taken[some]), self.values[some]
        if np.nansum(squares / self.variance[some]) > _PERVASIVE * taken.size:
            return True
        steps = [np.abs(np.diff(values, axis=axis)) for axis in (1, 2)]
        usual, shown = np.maximum(*map(layer_medians, steps))[:, 0], np.zeros(len(values))
        for turn, own in enumerate(steps):
            # A line over rough ground hides more than the layer's usual scatter does.
            scatter = np.maximum(quantile(turned(own, 1 - turn))[..., 0], usual) / QUARTILE
            hidden = np.maximum(scatter**2 / 2, self.units.dark[some, 0] + 1e-20)
            shown = np.maximum(shown, (squares.mean(axis=1 + turn) / hidden).max(axis=1))
        return bool(shown[shown > _SHOWING**2].sum() > min(_OBVIOUS**2, 2 * len(taken)))


def examine(
    values: Array, units: Units, lines: Sequence[Stripes] | None = None, *, thorough: bool = True
) -> Finding:
    """Find the defects of (layer, y, x) values in the input's units, NaN where not valid.

    `lines` gives the stripes of whole columns and rows, if a larger window has settled them.
    A search that is not `thorough` is quicker, but measures stripes less exactly.
    """
    work = _Examination(values, units, lines)
    if np.isnan(work.values).all():
        alarms = work.alarms(work.taken[0])
        return Finding(np.where(work.kinds, np.nan, values), work.kinds, (), alarms)
    if len(values) >= _FEWEST_FRAMES:
        work.find_banding()
        work.find_shared()
    if len(values) >= MANY_LAYERS:
        work.find_across_layers(thorough=thorough)
    else:
        work.find_within_layers()
    taken = work.taken.sum(axis=0)
    striped, mended = (taken != 0) & (work.kinds == 0), values.copy()
    if striped.any():
        np.copyto(mended, units.back(units.to(values) - taken), where=striped)
    mended[work.kinds > 0] = np.nan
    work.kinds[striped] = STRIPE
    # In whole numbers, no one sees a stripe of under half a step.
    unseen = not (np.abs(mended - values) >= 0.5).any() and not (np.floor(values) < values).any()
    return Finding(mended, work.kinds, work.lines, work.alarms(0 * taken if unseen else taken))
