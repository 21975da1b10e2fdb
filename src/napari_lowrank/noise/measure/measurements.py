"""The measurements that the families' estimators share, each made at most once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array, Mask
from napari_lowrank._warnings import Advice
from napari_lowrank.noise.correlation import SLIGHT, WHITE, Correlation
from napari_lowrank.noise.measure.correlated import Spectrum, has_spectrum
from napari_lowrank.noise.measure.curve import Curve, fit_bands
from napari_lowrank.noise.measure.factor_analysis import FEWEST_BANDS
from napari_lowrank.noise.measure.few_bands import joint_curve
from napari_lowrank.noise.measure.flat_blocks import (
    FEWEST_VALUES,
    LEVEL_RANGES,
    MOST_CLIPPED,
    Blocks,
    curve_in_flat_blocks,
    cut_blocks,
    flat_blocks,
    is_noise_free,
)
from napari_lowrank.noise.measure.log_speckle import Logs
from napari_lowrank.noise.measure.many_bands import (
    MANY_BANDS,
    SCENE_SHARE,
    BandNoise,
    band_curve,
    measure_bands,
    measure_lags,
    neighbour_correlations,
    stride_for,
    varies,
)
from napari_lowrank.noise.measure.subsets import (
    narrowed,
    occupied,
    pick,
    small_windows,
    some_values,
    spectra,
)
from napari_lowrank.noise.measure.texture import curve_under_texture
from napari_lowrank.noise.models import Gaussian, NoiseModel

# Noise-free data is given this much noise: a sigma, as a share of its range, or where the noise
# grows with the level, a variance as a share of the squared level.
NEGLIGIBLE_SIGMA, NEGLIGIBLE_VARIANCE = 1e-6, 1e-9
# Limits on the work: blocks, single values, and bands whose blocks go into a curve.
_MOST_BLOCKS, MOST_VALUES, _CURVE_BANDS = 6144, 16_384, 32
# The same for the regression: the usual range of pixels, the fewest, and the values in all bands.
_USUAL_PIXELS, _FEWEST_PIXELS, _REGRESSION_VALUES = (3072, 16_384), 512, 2_000_000

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
MOST_REPAIRED = 0.1  # the share of the values that repairing stripes may move off their steps
_HOT_PIXEL_SHARE = 0.6  # one value with this share of its block's sum of squares is a hot pixel
_CLEAR_OF_CLIP = 2.5  # standard deviations
# Below this `unexplained`, many bands are trusted to measure each other's noise, and a few bands.
_UNEXPLAINED_BY_MANY, _UNEXPLAINED_BY_FEW = 1.5, 0.7
_CHANCE_BELOW_MEAN = 1.2  # the factor by which one level's variance may fall below the mean
# White noise must cost this many times as much as correlated noise, and this much more.
_WHITE_COST_RATIO, _WHITE_COST_EXCESS = 2, 15
# Two correlations, and the most `Spectrum.unevenness` at each. The limit is stricter for a slight
# correlation, since little is lost by missing it.
_MOST_UNEVENNESS = ((SLIGHT, 0.25), (1.3, 1.5))
_INDEPENDENT = 0.2  # a correlation under which pixels count as independent in a regression
# The mean absolute value over the standard deviation. Gaussian noise gives 0.8, a third of a photon
# in each pixel 0.65, and sparse spots less.
_LEAST_MEAN_SIZE = 0.6
# Blocks with hot pixels, and clipped blocks, are dropped only if this share of them all remains.
_LEAST_LEFT = 0.1
_MOST_SATURATED = 0.1  # of a pixel's bands

_Result = TypeVar("_Result")


@dataclass(eq=False)
class Measurements:
    """What a (blocks, bands, y, x) sample shows about its noise. See `fit_noise` for the flags."""

    sample: Array
    known: NoiseModel = field(default_factory=Gaussian)  # only the correlations of it are used
    most_blocks: int = field(default=_MOST_BLOCKS, kw_only=True)
    report_all_doubts: bool = field(default=False, kw_only=True)
    one_detector: bool = field(default=False, kw_only=True)
    results: dict[object, Any] = field(default_factory=dict, init=False)  # of `computed_once`

    # The values themselves

    @property
    def bands(self) -> int:
        """The number of bands."""
        return int(self.sample.shape[1])

    @cached_property
    def occupied(self) -> Mask:
        """Mark the (blocks, y, x) pixels that hold data."""
        return occupied(self.sample)

    @cached_property
    def values(self) -> Array:
        """Some of the valid values, sorted."""
        return np.sort(some_values(self.sample, MOST_VALUES))

    @cached_property
    def lowest(self) -> float:
        """The lowest of all the valid values."""
        return float(np.fmin.reduce(self.sample, axis=None))

    @cached_property
    def band_quantiles(self) -> Array:
        """The first percentile of each band, and its median."""
        ordered = np.sort(spectra(self.sample, pick(self.occupied, _USUAL_PIXELS[0])), axis=1)
        places = np.outer(np.isfinite(ordered).sum(axis=1), [0.01, 0.5]).astype(int)
        return np.take_along_axis(ordered, places, axis=1).T

    @cached_property
    def whole_numbers(self) -> bool:
        """Whether nearly all values other than 0 are whole numbers, as before any calibration."""
        fractional = np.mean(self.values != np.rint(self.values))
        return bool(fractional < MOST_REPAIRED * np.mean(self.values != 0))

    @property
    def rounding_variance(self) -> float:
        """The variance that rounding to whole numbers adds."""
        return self.whole_numbers / 12

    @cached_property
    def span(self) -> float:
        """A positive size for the data: its range, or failing that its level."""
        low, high = self.values[[0, -1]]
        return float(high - low or abs(high) or 1.0)

    @cached_property
    def clips(self) -> tuple[float | None, float | None]:
        """The lowest and the highest value, each only if the data piles up there."""

        def pile(counts: Array) -> bool:
            # Sparse counts also pile up at zero, but then thin out over the next few values.
            thinning = len(counts) < 5 or counts[1] > 1.5 * counts[4] + 8
            return not thinning and counts[0] > 2 * counts[1] + 4

        values, counts = np.unique(self.values, return_counts=True)
        return values[0] if pile(counts) else None, values[-1] if pile(counts[::-1]) else None

    @property
    def _clip_values(self) -> list[float]:
        return [clip for clip in self.clips if clip is not None]

    @cached_property
    def logs(self) -> Logs:
        """The data's logarithm."""
        return Logs(self.sample, self._clip_values, db=False)

    @cached_property
    def decibels(self) -> Logs:
        """The data, taken to be a logarithm already."""
        # Keep clipped values if they are few: they belong to the dark tail that marks speckle.
        piled = [clip for clip in self._clip_values if np.mean(self.values == clip) > MOST_CLIPPED]
        return Logs(self.sample, piled, db=True)

    def too_small(self) -> ValueError:
        """Return the error for a sample in which nothing can be measured."""
        rows, columns = self.sample.shape[2:]
        text = (
            f"The noise cannot be estimated from {np.isfinite(self.sample).sum()} valid values in "
            f"{rows} x {columns} pixels: that takes at least {FEWEST_VALUES} side by side (4 x 4, "
            "or one row). Give more data, or a noise model with its level."
        )
        return ValueError(Advice(text, "noise"))

    # Small blocks of one band

    @cached_property
    def _blocks_if_any(self) -> Blocks | None:
        blocks = cut_blocks(self.sample, self.most_blocks)
        if blocks is None and self.bands > 1:
            # Pixels with no valid neighbour still have their spectra, measured like rows.
            rows = spectra(self.sample, pick(self.occupied, self.most_blocks)).T
            return cut_blocks(rows[None, None], self.most_blocks)
        return blocks

    @property
    def measurable(self) -> bool:
        """Whether there are enough valid neighbours to measure anything."""
        return self.values.size >= FEWEST_VALUES and self._blocks_if_any is not None

    @property
    def _all_blocks(self) -> Blocks:
        if self._blocks_if_any is None:
            raise self.too_small()
        return self._blocks_if_any

    def _usable(self, blocks: Blocks) -> Blocks:
        """Drop the blocks that are constant, hold a hot pixel or are clipped."""
        keep = blocks.fine > 1e-24 * (blocks.coarse + blocks.level**2)
        if blocks.values.shape[1] >= 64:
            peak = blocks.values.max(axis=1) - blocks.level
            not_hot = peak**2 < _HOT_PIXEL_SHARE * blocks.power.sum(axis=1)
            keep = narrowed(keep, not_hot, least=_LEAST_LEFT)
        for clip in self._clip_values:
            unclipped = (blocks.values == clip).mean(axis=1) < MOST_CLIPPED
            keep = narrowed(keep, unclipped, least=_LEAST_LEFT)
        return blocks.where(keep)

    @cached_property
    def _usable_blocks(self) -> Blocks:
        return self._usable(self._all_blocks)

    def _with_correlation(self, blocks: Blocks) -> Blocks:
        return replace(blocks, correlation=self.correlation) if any(self.correlation) else blocks

    @cached_property
    def blocks(self) -> Blocks:
        """Blocks that are neither constant nor clipped, with the correlation of their noise."""
        return self._with_correlation(self._usable_blocks)

    @cached_property
    def flat_blocks(self) -> Blocks:
        """Those of the `blocks` that are flat for their level."""
        return self.blocks.where(flat_blocks(self.blocks)[1])

    @cached_property
    def noise_free(self) -> bool:
        """Whether the data is constant, drawn without noise, or exactly low-rank."""
        if np.ptp(self.values) == 0 and self.lowest == np.nanmax(self.sample):
            return True
        rounding = max(1e-7 * self.span, 1e-15 * np.abs(self.values).max())  # of floats
        if is_noise_free(self._all_blocks, rounding) or not len(self._usable_blocks.band):
            return True
        across = self._regression
        return across is not None and bool(np.nanmedian(across.variance) <= rounding**2)

    # Correlation

    @cached_property
    def correlation(self) -> Correlation:
        """The noise's correlation between neighbouring pixels."""
        if self.known.correlation is not None:
            return Correlation(self.known.correlation)
        if self.measurable and self.residual_is_noise:
            neighbours, scene_share = self._residual_correlations.swapaxes(0, 1)
            found = np.median(neighbours - scene_share, axis=0).round(2)
            return Correlation(tuple(np.where(found < SLIGHT, 0, found).tolist()))
        if not self.measurable or not has_spectrum(self._usable_blocks):
            return WHITE
        spectrum = Spectrum(self._usable_blocks)
        if (white_cost := spectrum.fit_variance(WHITE).cost) < 2 * _WHITE_COST_EXCESS:
            return WHITE
        fit = spectrum.fit_correlation()
        pair = fit.rounded(after_series=True)
        accepted = (
            white_cost >= max(_WHITE_COST_RATIO * fit.cost, fit.cost + _WHITE_COST_EXCESS)
            and spectrum.is_plausible(fit)
            and spectrum.unevenness(fit) < np.interp(max(pair), *_MOST_UNEVENNESS)
        )
        return pair if accepted else WHITE

    @cached_property
    def band_lags(self) -> Array:
        """The noise's correlation between bands 1, 2 and more apart, as far as there is any."""
        if getattr(self.known, "band_correlation", 0) is not None:
            return self.known._correlation.lags
        return measure_lags(self.sample, self.occupied)

    # Each band regressed on the others

    def _regress_bands(self, places: Sequence[Array]) -> BandNoise | None:
        """Regress at those of the (block, y, x) places that are not constant or saturated."""
        data = spectra(self.sample, tuple(index.ravel() for index in places))
        keep = varies(data, 0)
        if self.clips[1] is not None:
            saturated = data == self.clips[1]
            count = saturated[saturated.mean(axis=1) < 0.9].sum(axis=0)
            keep = narrowed(keep, count <= _MOST_SATURATED * self.bands, least=_LEAST_LEFT)
        if self.bands < FEWEST_BANDS or keep.sum() < 8:
            return None
        data[:, ~keep] = np.nan
        return measure_bands(data, stride_for(self.band_lags))

    @property
    def _regression_pixels(self) -> int:
        """How many pixels to use. A larger image needs exacter sigmas for its weaker components."""
        most = int(np.clip(self.sample[:, 0].size // 3, *_USUAL_PIXELS))
        return min(most, max(_REGRESSION_VALUES // self.bands, _FEWEST_PIXELS))

    @cached_property
    def _regression_in_windows(self) -> tuple[BandNoise, Array] | None:
        """The regression in small windows, and its residual as (band, window, y, x)."""
        places = small_windows(self.occupied, self._regression_pixels)
        if (found := self._regress_bands(places)) is None:
            return None
        residual = np.full((self.bands, len(found.used)), np.nan)
        residual[:, found.used] = found.residual
        return found, residual.reshape(self.bands, *places[0].shape)

    @cached_property
    def _residual_correlations(self) -> Array:
        assert self._regression_in_windows is not None
        return neighbour_correlations(self._regression_in_windows[1])

    @property
    def bands_with_scene(self) -> Mask:
        """Mark the bands whose residual holds a part of the scene that no other band has."""
        return self._residual_correlations[:, 1].min(axis=1) > 2 * SCENE_SHARE

    @cached_property
    def residual_is_noise(self) -> bool:
        """Whether what the other bands or frames cannot predict is noise, however blurred.

        Things that move are in that residual too, but they are wider than a blur, or sparse.
        """
        if self.bands < MANY_BANDS or self._regression_in_windows is None:
            return False
        found, residual = self._regression_in_windows
        if not (measured := np.isfinite(found.residual).any(axis=1) & (found.variance > 0)).any():
            return False
        squares = np.square(residual[measured]) / found.variance[measured, None, None, None]
        # Each pixel is compared with its own mean square, so that uneven noise is not sparse.
        power = np.nansum(squares, axis=0) / len(squares)
        mean_size = np.nansum(np.sqrt(squares * power)) / len(squares) / (power.sum() + 1e-300)
        scene_share = np.median(self._residual_correlations[measured, 1], axis=0).max()
        return bool(scene_share < SCENE_SHARE and mean_size > _LEAST_MEAN_SIZE)

    @cached_property
    def _regression(self) -> BandNoise | None:
        """The regression on pixels so far apart that their noise is independent."""
        if max(self.correlation) < _INDEPENDENT:
            return self._regression_in_windows[0] if self._regression_in_windows else None
        grid = np.zeros_like(self.occupied)
        y, x = (np.sqrt(np.log(_INDEPENDENT) / np.log(c)) if c else 1 for c in self.correlation)
        grid[:, :: int(np.ceil(y)), :: int(np.ceil(x))] = True
        places = pick(narrowed(self.occupied, grid, least=0), self._regression_pixels)
        return self._regress_bands(places)

    @cached_property
    def _regression_curve(self) -> Curve:
        assert self._regression is not None
        return band_curve(self._regression, self.clips[0])

    @cached_property
    def unexplained(self) -> float:
        """The variance that other bands leave unexplained, over that within flat blocks."""
        if self._regression is None:
            return np.inf
        curve, variance = self.flat_curve, self._regression.variance.copy()
        # Noise that grows with the level is compared at the level of the flat blocks.
        for band in np.intersect1d(curve.band, (by_level := self._regression_curve).band):
            own, level = by_level.band == band, np.median(curve.level[curve.band == band])
            at_level = np.interp(level, by_level.level[own], by_level.variance[own])
            variance[band] = min(variance[band], _CHANCE_BELOW_MEAN * at_level)
        ratio = variance[curve.band] / fit_bands(curve)[1].predicted
        ratio = ratio[np.isfinite(ratio)]
        return float(np.median(ratio)) if ratio.size else np.inf

    @property
    def across_bands(self) -> BandNoise | None:
        """The noise that other bands cannot explain, unless the scene itself is part of that."""
        most = _UNEXPLAINED_BY_MANY if self.bands >= MANY_BANDS else _UNEXPLAINED_BY_FEW
        return self._regression if self.residual_is_noise or self.unexplained < most else None

    # Variance against level

    def curve_within_bands(
        self, blocks: Blocks, *, under_texture: bool, ranges: int = LEVEL_RANGES
    ) -> Curve:
        """Measure each band on its own, in up to `ranges` ranges of level.

        White noise is measured in the flat blocks, or else `under_texture` in all of them.
        """
        if max(self.correlation) >= SLIGHT and has_spectrum(blocks):
            return Spectrum(blocks, ranges).curve()
        return (curve_under_texture if under_texture else curve_in_flat_blocks)(blocks, ranges)

    @cached_property
    def flat_curve(self) -> Curve:
        """Variance against level, in the flat blocks of each band."""
        return self.curve_within_bands(self.blocks, under_texture=False)

    @cached_property
    def texture_curve(self) -> Curve:
        """Variance against level, under the texture of each band."""
        return self.curve_within_bands(self.blocks, under_texture=True)

    @cached_property
    def joint_curve(self) -> Curve | None:
        """Variance against level from a few bands together, if their noise is independent."""
        if any(self.correlation) or len(self.band_lags) or self.bands < 2:
            return None
        return joint_curve(self.sample, self.flat_curve, self._clip_values)

    def _best_curve(self) -> Curve:
        """Measure variance against level by the method that suits the data."""
        joint = self.joint_curve
        if joint is not None and len(joint.band) >= 3 * len(np.unique(joint.band)):
            return joint
        if self.across_bands and len(self._regression_curve.band):
            return self._regression_curve
        # Spread over many bands, the blocks would be too few in each. Take more from fewer bands.
        live = np.unique(self.blocks.band)
        most = max(_CURVE_BANDS, _MOST_BLOCKS * _CURVE_BANDS // self.sample[:, 0].size)
        some = live[spread_indices(len(live), most)]
        if len(live) > most and (more := cut_blocks(self.sample[:, some], _MOST_BLOCKS)):
            more = self._with_correlation(self._usable(replace(more, band=some[more.band])))
            return self.curve_within_bands(more, under_texture=True)
        return self.texture_curve

    @cached_property
    def curve(self) -> Curve:
        """The noise's variance against level, without the levels where clipping lowers it."""
        curve = self._best_curve()
        # Where most values are equal, their scatter shows the rounding and not the noise.
        least = max(self.rounding_variance, 1e-9 * np.median(curve.variance))
        curve = curve.where(narrowed(curve.variance > 0, curve.variance > least, least=0))
        for clip in self._clip_values:
            clear = np.abs(curve.level - clip) > _CLEAR_OF_CLIP * np.sqrt(curve.variance)
            curve = curve.where(clear) if clear.mean() > 0.2 else curve
        return curve


def computed_once(compute: Callable[[Measurements], _Result]) -> Callable[[Measurements], _Result]:
    """Keep a function's result with the measurements, so that it is freed along with them."""

    @wraps(compute)
    def cached(measurements: Measurements) -> _Result:
        if compute not in measurements.results:
            measurements.results[compute] = compute(measurements)
        return measurements.results[compute]

    return cached
