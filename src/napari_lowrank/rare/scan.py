"""Finding what is significant in a residual, at every place and of every extent.

The residual is summed over boxes of every length along the bands, along z and in the image.
Arrays are (band, z, y, x), in working units.
"""

from functools import lru_cache
from math import log2, prod

import numpy as np
from scipy import special

from napari_lowrank._progress import report
from napari_lowrank._subsets import strips
from napari_lowrank._threads import ordered_map
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.boxes import Extent, Peak, Sums, without_overlaps
from napari_lowrank.rare.surroundings import spread_in_area, spread_on_line

# Noise passes 6 sigma once in 5e8 values. Larger boxes are fewer, so each doubling of the volume
# lowers the bar, down to 5 sigma. Putting back what passes by chance then costs under 0.01 dB.
SPIKE_SIGMAS, _LEAST_SIGMAS, _SIGMAS_A_DOUBLING = 6.0, 5.0, 0.25
_FAINTEST = 0.02  # sigmas in each value: less is under a result's own error, however wide the box
_FALSE_ALARMS = 0.01  # the share of runs in which noise alone gets a mark
_BOXES_A_VALUE = 5  # about so many boxes are tested for each value of a scene
# Energy counts as signal where it is this many times the noise's. Putting it back then lowers the
# error, and a noise level that is 30% off does not get there.
ENERGY_RATIO = 1.9
_TEXTURE_RATIO = 4.0  # the same in 2 x 2 sums, which raise a texture's energy over three times
_ENERGY_SKEW = 2 / 3  # that of a Gamma law, which sums of squares follow
_LARGEST_SQUARE = 25  # so that one spike is no texture
_FEWEST_BANDS = 8  # for their energy to say more than the boxes do
_FEWEST_BOXES = 256  # to measure the spread of sums to 7%
_FAR = 64  # values: in a longer box, correlation counts no more than in this one
_OCTILES = (0.125, 0.875)  # far enough out for a spread, and not so far that features count
_CLEAR = 12.0  # sigmas, from which a box counts whatever is around it: twice a single value's bar
_NEARBY = 13  # boxes on each side of a square, whose spread is then known to 10%
# A camera's fixed pattern shows in narrow boxes that span several frames. In other boxes, what
# scatters nearby is likelier a texture of the scene. Chosen on a real movie.
_PATTERN_SIDE, _PATTERN_LAYERS = 4, 4
# Straight lines across the image, each in a band or two, are a detector's stripes if more than a
# few bands have them. Chosen on a real cube from a push-broom scanner.
_STRIPE_BANDS, _RARE_LINES, _FEWEST_ON_LINE = 2, 6, 5


def mark_threshold(values: int) -> float:
    """Return the significance that noise seldom reaches anywhere in a scene of this size."""
    chance = _FALSE_ALARMS / 2 / (_BOXES_A_VALUE * values)
    return max(float(-special.ndtri(chance)), SPIKE_SIGMAS)


def significance(score: Array, information: Array, skew: float) -> Array:
    """Return summed scores in sigmas, allowing for their skew by Bernstein's inequality."""
    least = np.maximum(information, -skew * score) / 3  # for values that the model rules out
    return score / np.sqrt(np.maximum(information + skew * score, least) + 1e-20)


@lru_cache(1024)
def _inflation(
    pixels: tuple[float, float], lags: tuple[float, ...], sides: tuple[int, ...]
) -> float:
    return Correlation(pixels, lags).inflation(*(min(side, _FAR) for side in sides))


def deviation_of_sums(
    correlation: Correlation, bands: int, _: int, height: int, width: int
) -> float:
    """Return how much more a box's sum scatters than it would with independent noise."""
    return _inflation((*correlation,), (*correlation.lags,), (height, width, bands)) ** 0.5


def scores(
    observed: Array, estimate: Array, valid: Mask | None, noise: NoiseModel
) -> tuple[Array, Array]:
    """Return each value's score, 0 where it is not valid, and its variance: one number if even."""
    with np.errstate(all="ignore"):
        score, information = noise._score(observed, estimate)
        score, information = (np.asarray(a, np.float32) for a in (score, information))
    if valid is not None:
        return np.where(valid, score, 0), np.where(valid, information, 0)
    return score, information


def _squares(sums: Sums, skew: float) -> Sums:
    """Return the squares of sums in sigmas, each of which noise gives a mean of 1."""
    squares, variance = np.square(sums.score), sums.information + np.float32(1e-20)
    squares /= variance + np.float32(skew) * np.abs(sums.score) if skew else variance
    squares.clip(0, _LARGEST_SQUARE, out=squares)
    return Sums(squares, np.array(1, np.float32), sums.extents, sums.top)


def _joined(parts: list[Sums]) -> Sums:
    first = parts[0]
    score = np.concatenate([part.score for part in parts], axis=2)
    information = first.information
    if information.ndim:
        information = np.concatenate([part.information for part in parts], axis=2)
    return Sums(score, information, first.extents)


class _Search:
    """Collects the significant boxes of every size."""

    def __init__(self, noise: NoiseModel, least: float) -> None:
        self._skew, self._correlation, self._least = noise._score_skew, noise._correlation, least
        self._spreads: dict[tuple[Extent, ...], float] = {}
        self.rows: list[Array] = []
        self.on_lines = [np.zeros((0, 10))]  # the rows of weak boxes that may be part of a stripe

    def _bar(self, sums: Sums) -> float:
        doublings = log2(prod(side for side, _ in sums.extents))
        return max(SPIKE_SIGMAS - _SIGMAS_A_DOUBLING * doublings, _LEAST_SIGMAS, self._least)

    def _spread(self, sums: Sums) -> float:
        """Return how widely the sums scatter, in sigmas: above 1 if the model misses some noise."""
        if sums.score.size < _FEWEST_BOXES:  # Go by the smaller boxes.
            smaller = (s for e, s in self._spreads.items() if np.all(np.array(e) <= sums.extents))
            return max(smaller, default=1)
        sigmas = significance(*sums.sample(), self._skew)
        # A large feature widens one side only.
        low, high = np.quantile(sigmas[sigmas != 0], _OCTILES) if sigmas.any() else (0, 0)
        spread = min(-low, high) / special.ndtri(_OCTILES[1])
        return self._spreads.setdefault(sums.extents, max(float(spread), 1))

    def _add_weak(self, sums: Sums, places: Array, usual: float) -> None:
        """Add the boxes that stand out from those around them too."""

        def around(rows: int, columns: int) -> Array:
            return significance(*sums.at(sums.around(places, rows, columns)), self._skew) / usual

        (bands, _), (slices, _), (side, _), _ = sums.extents
        sigmas, bar, on_line = around(1, 1)[:, 0], self._bar(sums), np.zeros(len(places), bool)
        if side <= _PATTERN_SIDE and bands * slices >= _PATTERN_LAYERS:
            sigmas /= spread_in_area(around(_NEARBY, _NEARBY))
        for line in (
            (around(1, _NEARBY**2), around(_NEARBY**2, 1)) if bands <= _STRIPE_BANDS else ()
        ):
            if line.shape[1] >= _FEWEST_ON_LINE:
                on_line |= (np.abs(sigmas) > bar) & (np.abs(sigmas) < bar * spread_on_line(line))
        self.on_lines.append(sums.rows(places[on_line], sigmas[on_line]))
        self._add(sums, places[~on_line], sigmas[~on_line], bar, textured=False)

    def levels(self, sums: Sums) -> None:
        """Find the boxes whose sum is too far from 0."""
        expected = deviation_of_sums(self._correlation, *(side for side, _ in sums.extents))
        bar, score = self._bar(sums) * expected, sums.score
        if not sums.information.ndim:
            extremes, limit = (float(score.min()), float(score.max())), bar**2 * sums.information
            if max(extreme * (extreme - bar**2 * self._skew) for extreme in extremes) <= limit:
                return
        excess = score * np.float32(1 / bar**2)
        excess -= np.float32(self._skew)
        excess *= score
        if len(places := np.flatnonzero(excess > sums.information)):
            usual, bar = max(self._spread(sums), expected), self._bar(sums)
            sigmas = significance(*sums.at(places), self._skew) / usual
            self._add(sums, places, sigmas, max(bar, _CLEAR), textured=False)
            weak = places[(np.abs(sigmas) > bar) & (np.abs(sigmas) <= _CLEAR)]
            for some in strips(len(weak), _NEARBY**2):
                self._add_weak(sums, weak[some], usual)

    def energies(self, squares: Sums, ratio: float, *, textured: bool) -> None:
        """Find the boxes whose sum of squares is too large."""
        count, ratio = squares.information, ratio * self._correlation.unevenness
        places = np.flatnonzero(squares.score > ratio * count)
        if len(places):
            usual = max(float(np.median(np.divide(*squares.sample()))), 1)
            energy = squares.at(places)[0] / usual
            sigmas = significance((energy - count) / 2, count / 2, _ENERGY_SKEW)
            sigmas *= energy > ratio * count
            self._add(squares, places, sigmas, max(SPIKE_SIGMAS, self._least), textured=textured)

    def spectra(self, squares: Sums) -> None:
        """Find the places whose spectrum has too much energy over all the bands."""
        bands, total = len(squares.score), squares.score.sum(axis=0, keepdims=True)
        sums = Sums(total, np.array(bands), ((bands, bands), *squares.extents[1:]), squares.top)
        self.energies(sums, ENERGY_RATIO, textured=False)

    def _add(self, sums: Sums, places: Array, sigmas: Array, bar: float, *, textured: bool) -> None:
        kept = np.abs(sigmas) > bar
        self.rows.append(sums.rows(places[kept], sigmas[kept], textured=textured))


def scan(
    observed: Array, estimate: Array, valid: Mask | None, noise: NoiseModel, least: float = 0
) -> list[Peak]:
    """Return the significant boxes that do not overlap, strongest first.

    None is under `least` sigmas. Textured boxes come last, as a level says more.
    """
    skew = noise._score_skew

    def pixels(rows: Window) -> tuple[_Search, Sums]:
        """Search a strip pixel by pixel, and bin it for the wider boxes."""
        search, top = _Search(noise, least), rows[2].start
        known = None if valid is None else valid[rows]
        sums = Sums(
            *scores(observed[rows], estimate[rows], known, noise._for_window(rows[2], slice(None))),
            top=top,
        )
        # Most of the work is here. What falls between these boxes shows in the wider ones.
        for longer in sums.along_bands_and_z(overlap=False):
            search.levels(longer)
        if len(observed) >= _FEWEST_BANDS:
            search.spectra(_squares(sums, skew))
        return search, sums.doubled((2, 3))

    height = observed.shape[2]
    rows = [np.s_[:, :, some] for some in strips(height, observed.size // height, multiple=2)]
    searches, parts = zip(*ordered_map(pixels, rows), strict=True)
    search, binned = searches[0], _joined(list(parts))
    for wide in binned.growing((2, 3)):
        report(0, "Looking for signal in what was removed")
        for longer in wide.along_bands_and_z():
            search.levels(longer)
        squares = _squares(wide, skew)
        if len(observed) >= _FEWEST_BANDS:
            search.spectra(squares)
        if wide is binned:
            for area in squares.doubled((2, 3)).growing((2, 3)):
                search.energies(area, _TEXTURE_RATIO, textured=True)
    found = [each for own in searches for each in own.rows]
    on_lines = np.concatenate([each for own in searches for each in own.on_lines])
    # Put back box by box, a detector's faint stripes would become rows of blots.
    if len(np.unique(on_lines[:, 0])) <= _RARE_LINES:
        found.append(on_lines)

    def matters(peak: Peak) -> bool:
        if abs(peak.sigmas) < _FAINTEST * observed[peak.box].size ** 0.5:
            return False
        known = True if valid is None else valid[peak.box]
        return peak.textured or not noise._is_own_error(
            observed[peak.box], estimate[peak.box], known, np.sign(peak.sigmas)
        )

    return without_overlaps(found, observed.shape, matters)
