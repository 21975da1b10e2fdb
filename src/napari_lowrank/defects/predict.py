"""Predicting each layer from the others, by a basis that is fitted without the defects."""

import numpy as np

from napari_lowrank._progress import report
from napari_lowrank._subsets import thinned
from napari_lowrank._typing import Array, Mask
from napari_lowrank.defects import stripes
from napari_lowrank.defects.layers import STAGE, Units, layer_medians, turned
from napari_lowrank.defects.lines import SHORTEST_LINE, STRAYING, SURE

# For each round: the highest rank, and the share of its pixel's worst residual from which a value
# is left out of the next round. A high rank at once would fit the defects, and a low share would
# take a spike's leak into other layers for more spikes.
_ROUNDS = ((4, 0.4), (16, 0.1), (32, 0.0))
_OUTLIER = 4.0  # sigmas: noise gets there once in 16,000 values
_FITTED_PIXELS = 8192  # a component that so many do not show is too weak to hide a defect
_SPARE_VECTORS, _POWER_STEPS = 8, 3  # resolve every component that is well above the edge
_EDGE_MARGIN = 1.15  # in variance: what the error of the layers' scales adds to the bulk edge
_FEWEST_PIXELS = 8  # a component that lives in fewer is a spike, or as rare as one
_STRIPED = 0.15  # of an eigen-image's energy: more than a scene has in single lines
_MOST_LEVERAGE = 0.6  # a layer that holds more of the basis keeps some say in its own prediction


def _is_scene(images: Array) -> Mask:
    """Mark the (component, y, x) eigen-images that are neither a few points nor stripes."""
    energy = np.square(images)
    power = energy.mean(axis=(1, 2), keepdims=True) + 1e-20
    scene = np.square(energy / power).mean(axis=(1, 2)) < images[0].size / _FEWEST_PIXELS
    for axis in (1, 2):
        if images.shape[axis] >= SHORTEST_LINE and images.shape[3 - axis] > 2:
            steps = np.diff(images.mean(axis=axis))
            # A step that the next one undoes is a single line.
            scene &= -np.mean(steps[:, 1:] * steps[:, :-1], axis=1) < _STRIPED * power[:, 0, 0]
    return np.asarray(scene)


def _leading(sample: Array, count: int) -> tuple[Array, Array]:
    """Return a matrix's largest squared singular values, rising, and their left vectors."""
    width = min(count + _SPARE_VECTORS, len(sample))
    vectors = np.random.default_rng(0).standard_normal((len(sample), width), np.float32)
    for _ in range(_POWER_STEPS):
        vectors = np.linalg.qr(sample @ (sample.T @ vectors))[0]
    small = (vectors.T @ sample).astype(float)
    powers, rotation = np.linalg.eigh(small @ small.T)
    return powers, vectors @ rotation


def _basis(
    values: Array, residual: Array, variance: Array, most: int
) -> tuple[Array, Array, Array]:
    """Return the centre of gapless (layer, pixel) values, each layer's scale, and their basis.

    The basis has at most `most` columns, the strongest first. Pixels count for less where the
    last fit left a `residual` that is unusually large for the noise's `variance` there.
    """
    squares, noise = np.square(residual), variance.mean(axis=1)
    misfit = (squares / variance).sum(axis=0)
    weights = np.minimum(2 * np.median(misfit) / (misfit + 1e-20) + 1e-12, 1).astype(np.float32)
    # What the other layers do not predict counts as a layer's noise, or it would be a component.
    scale = np.sqrt(np.maximum(noise, squares @ weights / len(weights)), dtype=np.float32)
    centre = values @ weights / weights.sum()
    sample = (values - centre[:, None]) * np.sqrt(weights / len(weights)) / scale[:, None]
    powers, vectors = _leading(sample, most)
    edge = _EDGE_MARGIN * (1 + np.sqrt(len(values) / len(weights))) ** 2
    rank = int(np.clip(np.sum(powers > edge), 1, most))
    return centre[:, None, None], scale, vectors[:, : -rank - 1 : -1].astype(np.float32)


class Prediction:
    """Fits (layer, y, x) values in rounds, each without the stripes and outliers of the last.

    Unless the fit is `thorough`, stripes are sought only in the last round.

    Attributes
    ----------
    level, variance : ndarray
        What the other layers predict, and the variance of the values about it.
    unexplained : (y, x) mask
        The pixels that stray in most layers, and so hold scene that the basis lacks.
    rank : int
    lines : dict
        The `Stripes` of the columns (0) and of the rows (1), for those of the `turns` with any.
    """

    def __init__(self, values: Array, units: Units, turns: list[int], *, thorough: bool) -> None:
        self._values, self._units, self._gaps = values, units, np.isnan(values)
        self._added: dict[int, Array] = {}  # what the stripes of each turn add to the values
        self._suspects = np.zeros((2, len(values)), bool)  # the layers whose lines are fitted
        self.lines: dict[int, stripes.Stripes] = {}
        self.level = np.broadcast_to(layer_medians(values), values.shape)
        self.variance = np.maximum(self.level[:, :1, :1], 1) * units.counts + units.dark
        self._residual, self._noise = values - self.level, self.variance
        self.rank, outliers = 0, np.zeros(values.shape, bool)
        for i, (most, share) in enumerate(_ROUNDS):
            report(i / len(_ROUNDS), STAGE)
            before = self.rank
            predictor = self._refit(outliers | self._gaps, min(most, len(values) // 3))
            settled, last = self.rank <= before or (i and self.rank < most), i + 1 == len(_ROUNDS)
            calm = settled and np.abs(self._sigmas).max() < SURE
            for turn in turns if last or calm or (thorough and i) else ():
                self._find_stripes(turn, predictor, outliers)
            if last or (calm and not self.lines):
                break
            sizes = np.abs(self._sigmas)
            outliers = sizes > np.maximum(share * sizes.max(axis=0), _OUTLIER)

    def _subtract(self) -> None:
        """Set the residual: the values less their prediction and their stripes."""
        self._residual = self._values - self.level
        for added in self._added.values():
            self._residual -= added

    def _standardize(self) -> None:
        self._sigmas = self._units.sigmas(self._residual, self.variance)
        np.copyto(self._sigmas, 0, where=self._gaps)

    def _measure_variance(self) -> None:
        """Scale the model's variance to the residual of each layer, and then of each pixel.

        A defect is in few of a pixel's layers. Where most of them stray, the pixel is bright and
        noisy, or holds a material that the basis has yet to learn. If its values were left out as
        outliers it would never be learnt, and its edges would pass for stripes.
        """
        self.variance = self._noise = self._units.variance(self.level, self._residual)
        self._standardize()
        scale = np.maximum(np.minimum(np.abs(self._sigmas), SURE).mean(axis=0), 1)
        self.variance = self.variance * np.square(scale)
        self._sigmas /= scale
        self.unexplained = scale > STRAYING

    def _refit(self, left_out: Mask, most: int) -> Array:
        """Fit a basis of rank up to `most`, and return the matrix that predicts each layer."""
        kept = np.where(left_out, 0, self._residual)
        residual = thinned(kept, _FITTED_PIXELS).copy()  # A small window gives a view.
        kept += self.level
        noise = thinned(self._noise, _FITTED_PIXELS)
        centre, scale, vectors = _basis(thinned(kept, _FITTED_PIXELS), residual, noise, most)
        self.rank = vectors.shape[1]
        kept -= centre
        images = np.tensordot(vectors.T / scale, kept, 1)
        vectors, images = vectors[:, (scene := _is_scene(images))], images[scene]
        self._analysis, self._synthesis = vectors.T / scale, vectors * scale[:, None]
        # Leave out each layer's own part in its prediction.
        leverage = np.minimum(np.square(vectors).sum(axis=1), _MOST_LEVERAGE)
        synthesis, own_part = self._synthesis / (1 - leverage)[:, None], leverage / (1 - leverage)
        kept *= -own_part[:, None, None]
        kept += centre
        self.level = np.add(kept, np.tensordot(synthesis, images, 1), out=kept)
        self._subtract()
        self._measure_variance()
        return np.asarray(synthesis @ self._analysis - np.diag(own_part))

    def hidden_stripes(self, values: Array, turn: int) -> stripes.Stripes:
        """Find the stripes that have the scene's spectra, and so show only in the eigen-images."""
        images = np.tensordot(self._analysis, np.where(np.isnan(values), self.level, values), 1)
        found = stripes.within_layers(turned(images, turn), np.ones((1, 1, 1), np.float32), None)
        offset = np.tensordot(self._synthesis, found.offset, 1)
        return stripes.Stripes(offset, np.zeros_like(offset))

    def _find_stripes(self, turn: int, predictor: Array, outliers: Mask) -> None:
        """Fit the columns or the rows anew. The prediction was made without the `outliers`."""
        some = self._suspects[turn]
        some |= stripes.worth_fitting(turned(self._sigmas.clip(-_OUTLIER, _OUTLIER), turn))
        if not some.any():
            return
        added = self._added.get(turn, np.zeros((1, 1, 1), np.float32))
        arrays = [turned(a, turn) for a in (self._residual, added, self.level, self.variance)]
        left_out = turned(outliers, turn).mean(axis=1, dtype=np.float32)
        found = stripes.across_layers(some, arrays, predictor, left_out, self._units.origin)
        if found.any() or turn in self.lines:
            self.lines[turn] = found
            self._added[turn] = turned(found.at(turned(self.level, turn)), turn)
            self._subtract()
            self._standardize()
