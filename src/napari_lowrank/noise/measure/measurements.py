"""The measurements that the families' estimators share, each made at most once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank._warnings import Advice
from napari_lowrank.noise.correlation import SLIGHT, WHITE, Correlation
from napari_lowrank.noise.measure.correlated import LIKELY_SERIES, Spectrum, has_spectrum
from napari_lowrank.noise.measure.curve import Curve, fit_bands
from napari_lowrank.noise.measure.few_bands import joint_curve
from napari_lowrank.noise.measure.flat_blocks import (
    FEWEST_VALUES,
    MOST_CLIPPED,
    RANGES,
    Blocks,
    cut_blocks,
    is_noise_free,
    measure_curve,
)
from napari_lowrank.noise.measure.log_speckle import Logs
from napari_lowrank.noise.measure.many_bands import (
    FEWEST_BANDS,
    MANY_BANDS,
    SCENE_SHARE,
    BandNoise,
    band_curve,
    measure_bands,
    measure_lags,
    neighbour_correlations,
    stride_for,
)
from napari_lowrank.noise.measure.subsets import (
    choose,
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
NEGLIGIBLE = 1e-6
NEGLIGIBLE_SHARE = 1e-9
_BLOCKS = 6144  # bounds the cost, like the other counts of values and pixels below
# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_HOT_SHARE = 0.6  # of a block's scatter, in one value, marks a hot pixel
_CLEAR_OF_CLIP = 2.5  # standard deviations
_UNEXPLAINED_BY_MANY = 1.5  # the most `unexplained` at which bands are trusted to measure noise
_UNEXPLAINED_BY_FEW = 0.7
# Correlated noise must fit this many times better than white noise, and by this much in cost, and
# at these correlations have no more `unevenness` than this: little is lost by missing a slight one.
_BETTER, _CHEAPER, _UNEVEN = 2, 15, ((SLIGHT, 0.25), (1.3, 1.5))
_INDEPENDENT = 0.2  # a correlation under which pixels count as independent in a regression
# Noise of a third of a photon a pixel has a mean size of 0.65 deviations, and sparse spots less.
_LEAST_MEAN_SIZE = 0.6
_LEAST_CORRELATION = 0.15  # in that residual: a slighter one changes no filter
_MOST_MENDED = 0.1  # of the values that are not 0: mending stripes moves a few off whole numbers
_CHANCE = 1.2  # how far a variance at one level may fall below the mean by chance
_FEW_HOT, _FEW_UNCLIPPED = 0.7, 0.1  # the shares that must remain for such blocks to be dropped
_MOST_SATURATED = 0.1  # of a pixel's bands
_VALUES, _CURVE_BANDS = 16_384, 32
_PIXELS, _FEWEST_PIXELS, _SPECTRA_VALUES = (3072, 16_384), 512, 2_000_000  # to regress bands on


class Measurements:
    """What a (blocks, bands, y, x) sample shows about its noise."""

    def __init__(
        self,
        sample: Array,
        known: NoiseModel | None = None,
        *,
        most_blocks: int = _BLOCKS,
        report_all_doubts: bool = False,
        one_detector: bool = False,
    ) -> None:
        self.one_detector = one_detector  # whether the bands are slices or frames
        self.report_all_doubts = report_all_doubts  # as in `fit_noise`
        self._known = known or Gaussian()  # only for any correlation that it gives
        self._most_blocks = most_blocks
        self.sample = sample
        self.bands = sample.shape[1]

    @cached_property
    def correlation(self) -> Correlation:
        """The noise's correlation between neighbouring pixels."""
        if self._known.correlation is not None:
            return Correlation(self._known.correlation)
        if not self.measurable:
            return WHITE
        if self.layers_leave_noise:
            found = np.median(self._residual_lags[:, 0] - self._residual_lags[:, 1], axis=0).round(
                2
            )
            return Correlation(tuple(np.where(found < _LEAST_CORRELATION, 0, found).tolist()))
        if not has_spectrum(self._plain_blocks):
            return WHITE
        spectrum = Spectrum(self._plain_blocks)
        if (white := spectrum.given(WHITE).cost) < 2 * _CHEAPER:
            return WHITE
        fit = spectrum.free(LIKELY_SERIES)
        if white < max(_BETTER * fit.cost, fit.cost + _CHEAPER) or not spectrum.is_plausible(fit):
            return WHITE
        pair = fit.rounded(after_series=True)
        return pair if spectrum.unevenness(fit) < np.interp(max(pair), *_UNEVEN) else WHITE

    @cached_property
    def band_lags(self) -> Array:
        """The noise's correlation between bands 1, 2 and more apart, as far as there is any."""
        if getattr(self._known, "band_correlation", 0) is not None:
            return self._known._correlation.lags
        return measure_lags(self.sample, occupied(self.sample))

    @cached_property
    def values(self) -> Array:
        """Some of the valid values, sorted."""
        return np.sort(some_values(self.sample, _VALUES))

    @cached_property
    def lowest(self) -> float:
        """The lowest of all the valid values."""
        return float(np.fmin.reduce(self.sample, axis=None))

    @cached_property
    def band_quantiles(self) -> Array:
        """The level below which a hundredth of each band lies, and its median."""
        ordered = np.sort(spectra(self.sample, pick(occupied(self.sample), _PIXELS[0])), axis=1)
        places = np.outer(np.isfinite(ordered).sum(axis=1), [0.01, 0.5]).astype(int)
        return np.take_along_axis(ordered, places, axis=1).T

    @property
    def whole_numbers(self) -> bool:
        """Whether the values are as a converter gave them, and were not calibrated."""
        return bool(
            np.mean(self.values != np.rint(self.values)) < _MOST_MENDED * np.mean(self.values != 0)
        )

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
        # A few clipped values are the dark tail itself.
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

    @cached_property
    def _rounding(self) -> float:
        """The scatter that the storage format alone explains."""
        return float(max(1e-7 * self.span, 1e-15 * np.abs(self.values).max()))

    @cached_property
    def _any_blocks(self) -> Blocks | None:
        blocks = cut_blocks(self.sample, most := self._most_blocks)
        if blocks is None and self.bands > 1:
            # Pixels with no valid neighbour still have their spectra, measured like rows.
            rows = spectra(self.sample, pick(occupied(self.sample), most)).T
            return cut_blocks(rows[None, None], most)
        return blocks

    @property
    def measurable(self) -> bool:
        """Whether there are enough valid neighbours to measure anything."""
        return self.values.size >= FEWEST_VALUES and self._any_blocks is not None

    @property
    def _all_blocks(self) -> Blocks:
        if self._any_blocks is None:
            raise self.too_small()
        return self._any_blocks

    def _usable(self, blocks: Blocks) -> Blocks:
        keep = blocks.fine > 1e-24 * (blocks.coarse + blocks.level**2)
        if blocks.values.shape[1] >= 64:
            # One value with most of a block's scatter is a hot pixel, unless all look like that.
            peak = blocks.values.max(axis=1) - blocks.level
            keep = narrowed(keep, peak**2 < _HOT_SHARE * blocks.power.sum(axis=1), least=_FEW_HOT)
        for clip in self._clip_values:
            keep = narrowed(
                keep, (blocks.values == clip).mean(axis=1) < MOST_CLIPPED, least=_FEW_UNCLIPPED
            )
        return blocks.where(keep)

    @cached_property
    def _plain_blocks(self) -> Blocks:
        return self._usable(self._all_blocks)

    @cached_property
    def blocks(self) -> Blocks:
        """Blocks that are neither constant nor clipped."""
        if not any(self.correlation):
            return self._plain_blocks
        return replace(self._plain_blocks, correlation=self.correlation)

    @cached_property
    def noise_free(self) -> bool:
        """Whether the data is constant, drawn without noise, or exactly low-rank."""
        if np.ptp(self.values) == 0 and self.lowest == np.nanmax(self.sample):
            return True
        if is_noise_free(self._all_blocks, self._rounding) or not len(self._plain_blocks.band):
            return True
        across = self._across_bands
        return across is not None and bool(np.nanmedian(across.variance) <= self._rounding**2)

    def _regress_bands(self, places: Sequence[Array]) -> BandNoise | None:
        """Explain each band by the others, at the places that are not constant or saturated."""
        data = spectra(self.sample, tuple(index.ravel() for index in places))
        keep = np.fmax.reduce(data, axis=0) > np.fmin.reduce(data, axis=0)
        if self.clips[1] is not None:
            saturated = data == self.clips[1]
            count = saturated[saturated.mean(axis=1) < 0.9].sum(axis=0)
            keep = narrowed(keep, count <= _MOST_SATURATED * self.bands, least=_FEW_UNCLIPPED)
        if self.bands < FEWEST_BANDS or keep.sum() < 8:
            return None
        data[:, ~keep] = np.nan
        return measure_bands(data, stride_for(self.band_lags))

    @property
    def _most_pixels(self) -> int:
        """A larger image resolves weaker components, so it needs its sigmas more exactly."""
        most = int(np.clip(self.sample[:, 0].size // 3, *_PIXELS))
        return min(most, max(_SPECTRA_VALUES // self.bands, _FEWEST_PIXELS))

    @cached_property
    def _in_windows(self) -> tuple[BandNoise, Array] | None:
        """The regression in small windows, and its residual as (band, window, y, x)."""
        places = small_windows(occupied(self.sample), self._most_pixels)
        if (found := self._regress_bands(places)) is None:
            return None
        residual = np.full((self.bands, len(found.used)), np.nan)
        residual[:, found.used] = found.residual
        return found, residual.reshape(self.bands, *places[0].shape)

    @cached_property
    def _residual_lags(self) -> Array:
        assert self._in_windows is not None
        return neighbour_correlations(self._in_windows[1])

    @property
    def bands_with_scene(self) -> Mask:
        """Mark the bands whose residual holds something that no other band has."""
        return np.asarray(self._residual_lags[:, 1].min(axis=1) > 2 * SCENE_SHARE)

    @cached_property
    def layers_leave_noise(self) -> bool:
        """Whether what the other bands or frames cannot predict is noise, however blurred.

        Things that move are left too, but they reach further, or are sparse.
        """
        if self.bands < MANY_BANDS or self._in_windows is None:
            return False
        found, residual = self._in_windows
        if not (measured := np.isfinite(found.residual).any(axis=1) & (found.variance > 0)).any():
            return False
        squares = np.square(residual[measured]) / found.variance[measured, None, None, None]
        # Over its pixel's mean square, Gaussian noise has a mean size of 0.8.
        power = np.nansum(squares, axis=0) / len(squares)
        sizes = np.nansum(np.sqrt(squares * power)) / len(squares) / (power.sum() + 1e-300)
        reach = np.median(self._residual_lags[measured, 1], axis=0).max()
        return bool(reach < SCENE_SHARE and sizes > _LEAST_MEAN_SIZE)

    @cached_property
    def _across_bands(self) -> BandNoise | None:
        """The regression on pixels so far apart that their noise is independent."""
        if max(self.correlation) < _INDEPENDENT:
            return self._in_windows[0] if self._in_windows else None
        where = occupied(self.sample)
        grid = np.zeros_like(where)
        y, x = (np.sqrt(np.log(_INDEPENDENT) / np.log(c)) if c else 1 for c in self.correlation)
        grid[:, :: int(np.ceil(y)), :: int(np.ceil(x))] = True
        return self._regress_bands(pick(narrowed(where, grid, least=0), self._most_pixels))

    @cached_property
    def block_curve(self) -> Curve:
        """Variance against level, from `blocks` alone."""
        return self.alone(self.blocks, textured=False)

    @cached_property
    def texture_curve(self) -> Curve:
        """Variance against level, under the texture of each band on its own."""
        return self.alone(self.blocks)

    def alone(self, blocks: Blocks, ranges: int = RANGES, *, textured: bool = True) -> Curve:
        """Measure each band on its own: under its texture, or else in its flat blocks."""
        if blocks.correlation != self.correlation:
            blocks = replace(blocks, correlation=self.correlation)
        if max(self.correlation) >= SLIGHT and has_spectrum(blocks):
            return Spectrum(blocks, ranges).curve()
        return (curve_under_texture if textured else measure_curve)(blocks, ranges)

    @cached_property
    def joint_curve(self) -> Curve | None:
        """Variance against level from a few bands together, if their noise is independent."""
        if any(self.correlation) or len(self.band_lags):
            return None
        return joint_curve(self.sample, self.block_curve, self._clip_values)

    @cached_property
    def _band_curve(self) -> Curve:
        assert self._across_bands is not None
        return band_curve(self._across_bands, self.clips[0])

    @cached_property
    def unexplained(self) -> float:
        """The variance that other bands leave unexplained, over that within flat blocks."""
        if self._across_bands is None:
            return np.inf
        curve, variance = self.block_curve, self._across_bands.variance.copy()
        # Noise that grows with the level is compared at the level of the flat blocks.
        for band in np.intersect1d(curve.band, (by_level := self._band_curve).band):
            own, level = by_level.band == band, np.median(curve.level[curve.band == band])
            there = np.interp(level, by_level.level[own], by_level.variance[own])
            variance[band] = min(variance[band], _CHANCE * there)
        ratio = variance[curve.band] / fit_bands(curve)[1].predicted
        ratio = ratio[np.isfinite(ratio)]
        return float(np.median(ratio)) if ratio.size else np.inf

    @property
    def across_bands(self) -> BandNoise | None:
        """The noise that other bands cannot explain, unless the scene itself is part of that."""
        most = _UNEXPLAINED_BY_MANY if self.bands >= MANY_BANDS else _UNEXPLAINED_BY_FEW
        return self._across_bands if self.layers_leave_noise or self.unexplained < most else None

    @cached_property
    def curve(self) -> Curve:
        """The noise's variance against level, short of where clipping cuts the noise off."""
        curve = self._whole_curve()
        # Where most values are equal, their scatter shows the rounding and not the noise.
        least = max(self.rounding_variance, 1e-9 * np.median(curve.variance))
        curve = curve.where(narrowed(curve.variance > 0, curve.variance > least, least=0))
        for clip in self._clip_values:
            clear = np.abs(curve.level - clip) > _CLEAR_OF_CLIP * np.sqrt(curve.variance)
            curve = curve.where(clear) if clear.mean() > 0.2 else curve
        return curve

    def _whole_curve(self) -> Curve:
        """Measure variance against level by the method that suits the data."""
        joint = self.joint_curve
        if joint is not None and len(joint.band) >= 3 * len(np.unique(joint.band)):
            return joint
        if self.across_bands is not None and len(self._band_curve.band):
            return self._band_curve
        live = np.unique(self.blocks.band)
        most = max(_CURVE_BANDS, _BLOCKS * _CURVE_BANDS // self.sample[:, 0].size)
        if len(live) > most:
            some = live[choose(len(live), most)]
            if more := cut_blocks(self.sample[:, some], _BLOCKS):
                return self.alone(self._usable(replace(more, band=some[more.band])))
        return self.texture_curve
