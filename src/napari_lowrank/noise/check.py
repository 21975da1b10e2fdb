"""Checking a noise model against what denoising removed.

The residual's variance cannot do that alone: it falls when the model is too strong, when it is
too weak, and when the scene is far above the noise. So the noise is measured again, quickly.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice
from napari_lowrank.noise.measure.correlated import without_repeats
from napari_lowrank.noise.measure.curve import fit_scale, misfit
from napari_lowrank.noise.measure.flat_blocks import cut_blocks, flat_blocks
from napari_lowrank.noise.measure.many_bands import measure_bands, stride_for
from napari_lowrank.noise.measure.measurements import Measurements
from napari_lowrank.noise.measure.subsets import choose, occupied, pick, spectra
from napari_lowrank.noise.models import Gaussian, NoiseModel

_VALUES = 50_000
_LEVELS = 16
_BLOCKS, _BANDS, _FLAT_BLOCKS, _RUN = 8, 6, 1024, 48  # bound the cost of measuring the noise again
_LOWEST, _CALMEST = 0.2, 0.1  # the frequencies that choose the calm blocks, and their share
_OUTLIER = 8.0  # standard deviations; a few cosmic rays say nothing about the model
# Variances this far from the model's are wrong: between no error and a sigma off by two.
_TOO_FAR = 2.0
# The verdict's limits, chosen on the scenes of tests/noise.
_STRAYS = 1.3  # the `misfit` beyond which the noise follows another law
_WHITE_GRAIN = 1.5  # an image with less is mostly noise
_TEXTURED_GRAIN = 4  # in flat blocks with more, the texture inflates the noise in proportion
_NO_NOISE = 1e-4  # a sigma below this share of the data's range is next to none
_LITTLE_NOISE = 0.005  # of the range: about one grey level in 256, which no one sees
_FEWEST_CHANGED = 100  # values, below which nothing is judged
_LOW_RATIO = 0.6  # of the residual's variance to the model's, as are the next four
_MOST_STAYED = 0.5  # a filter of least risk leaves as much of the noise as its residual lacks
_NOISE_LEFT = 0.68
_USUAL_RATIO = 0.7
_HIGH_RATIO = 1.5
_GRAIN_OF_NOISE = 0.7  # texture makes a curve stray by about its grain, less this
_UNEXPLAINED = 0.8  # of the flat blocks' variance: other bands that leave more saw no texture
_FILLED = 1.5  # the residual's variance over the fine detail's, if the noise is correlated
_FEWEST_PIXELS, _VALUES_A_LEVEL = 48, 200


@dataclass(frozen=True, eq=False)
class FitCheck:
    """How well the noise model describes what was removed.

    Levels and variances are in the data's units for Gaussian noise, in intensity for speckle,
    and in photons for counts.

    Attributes
    ----------
    variance_ratio : float
        The residual's variance over the model's. A good result gives about 0.75 to 1.05, and
        less where the scene is much stronger than the noise.
    correlation : (float, float)
        The standardised residual's correlation between neighbours along y and along x.
    ok : bool
        Whether the residual looks like the model's noise, no signal was lost and no defect remains.
    verdict : str
        The finding in one line, with what to change if the fit is poor.
    levels, measured_variance, model_variance : ndarray
        The residual's variance and the model's, in ranges of the denoised level.
    band_sigma, model_band_sigma : ndarray
        The residual's standard deviation and the model's in each band. NaN for a dead band.
    histogram, histogram_edges : ndarray
        The density of the residual over its predicted standard deviation, and the bins' edges.
    """

    variance_ratio: float
    correlation: tuple[float, float]
    ok: bool
    verdict: str
    levels: Array = field(repr=False)
    measured_variance: Array = field(repr=False)
    model_variance: Array = field(repr=False)
    band_sigma: Array = field(repr=False)
    model_band_sigma: Array = field(repr=False)
    histogram: Array = field(repr=False)
    histogram_edges: Array = field(repr=False)


def standardized_residual(noisy: Array, denoised: Array, noise: NoiseModel) -> Array:
    """Return what was removed, scaled so that a good result looks like even noise.

    The arrays are in the input's units, with bands on axis 0. Speckle gives the ratio of the
    intensities, and other noise the residual over its predicted standard deviation.
    """
    dtype = np.result_type(denoised.dtype, np.float32)
    with np.errstate(all="ignore"):
        observed = noise._to_working(np.asarray(noisy, dtype))
        mean = noise._estimate_to_working(np.asarray(denoised, dtype))
        return np.asarray(noise._standardized(observed, mean), dtype)


def check_fit(noisy: Array, denoised: Array, noise: NoiseModel) -> FitCheck:
    """Compare the residual of (blocks, bands, y, x) samples, NaN where invalid, with the model."""
    block, y, x = pick(occupied(noisy), max(_VALUES // noisy.shape[1], _FEWEST_PIXELS))

    def residual_at(down: int, right: int) -> tuple[Array, Array, Array, Array]:
        """Return the level, residual, model variance and standardised residual, NaN if unused."""
        rows, columns = noisy.shape[2:]
        places = (block, np.minimum(y + down, rows - 1), np.minimum(x + right, columns - 1))
        before, after = spectra(noisy, places), spectra(denoised, places)
        seen, level = noise._to_working(before), noise._estimate_to_working(after)
        variance = noise._variance(level)
        with np.errstate(all="ignore"):
            z = (seen - level) / np.sqrt(np.maximum(variance, noise._least_variance))
        # Values passed through untouched, as borders are, hold no residual.
        z[(before == after) | ~np.isfinite(z) | (y + down >= rows) | (x + right >= columns)] = (
            np.nan
        )
        return level, seen - level, variance, np.clip(z, -_OUTLIER, _OUTLIER)

    level, residual, variance, z = residual_at(0, 0)
    used = np.isfinite(z)
    judge = _Judge(noise, noisy, denoised, level + residual, variance)
    correlation = (_correlation(z, residual_at(1, 0)[3]), _correlation(z, residual_at(0, 1)[3]))
    with np.errstate(invalid="ignore"):
        band_sigma, model_band_sigma = (
            np.sqrt(np.where(used, v, 0).sum(axis=1) / used.sum(axis=1))
            for v in (residual**2, variance)
        )
    level, residual, variance, z = level[used], residual[used], variance[used], z[used]
    expected = variance / np.maximum(variance, noise._least_variance)
    ratio = float(z @ z / expected.sum()) if expected.any() else 0.0

    ranges = int(np.clip(len(z) // _VALUES_A_LEVEL, 1, _LEVELS))
    order = np.argsort(level)[len(z) % ranges :].reshape(ranges, -1)
    levels, measured, model = (
        v[order].mean(axis=1) if len(z) else np.empty(0) for v in (level, residual**2, variance)
    )
    edges = np.linspace(-5, 5, 51)
    histogram = np.histogram(residual[variance > 0] / np.sqrt(variance[variance > 0]), edges)[0]

    ok, verdict = judge.verdict(ratio, correlation, len(z))
    return FitCheck(
        ratio, correlation, ok, verdict, levels, measured, model, band_sigma, model_band_sigma,
        histogram / max(len(z), 1) / np.diff(edges), edges,
    )  # fmt: skip


def _correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    scale = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / scale) if scale else 0.0


@dataclass(frozen=True)
class _Flat:
    """The noise in flat blocks, beside the model's."""

    ratio: float  # measured over model variance
    error: float  # relative
    misfit: float  # the factor by which the ratio strays from one level to another
    grain: float  # coarse over fine power: 1 for white noise, far more for texture
    typical_grain: float  # the same over all blocks, flat or not


@dataclass(frozen=True)
class _Judge:
    """A sample and its estimate in input units, and (bands, pixels) values and model variances."""

    noise: NoiseModel
    sample: Array
    denoised: Array
    values: Array
    variance: Array

    @cached_property
    def _part(self) -> tuple[Array, Array]:
        """The indices of some blocks and of some live bands."""
        live = np.flatnonzero(np.isfinite(self.values).any(axis=1))
        return choose(len(self.sample), _BLOCKS), live[choose(len(live), _BANDS)]

    @cached_property
    def _calmest(self) -> tuple[float, float]:
        """The detail in the calmest blocks as a share of the data's range, and the share removed.

        No model goes into either.
        """
        noisy = self.sample[np.ix_(*self._part)]
        residual = noisy - self.denoised[np.ix_(*self._part)]
        before, gone = (cut_blocks(a + 0 * residual, _FLAT_BLOCKS) for a in (noisy, residual))
        if before is None or gone is None or not (varying := before.fine > 0).any():
            return np.inf, 0.0
        lowest = (before.frequency > 0) & (before.frequency < _LOWEST)
        detail, rest = before.energy(lowest), before.frequency >= _LOWEST
        calm = varying & (detail <= np.quantile(detail[varying], _CALMEST))
        power, span = before.energy(rest)[calm], np.ptp(np.quantile(before.values, [0.01, 0.99]))
        size = np.sqrt(np.median(power)) / span if span else np.inf
        return float(size), float(np.median(gone.energy(rest)[calm] / power))

    @cached_property
    def _flat(self) -> _Flat | None:
        sample, bands = self.sample[np.ix_(*self._part)], self._part[1]
        working = self.noise._for_bands(bands)._to_working(sample.swapaxes(0, 1)).swapaxes(0, 1)
        working, repeats = without_repeats(working)
        blind = Gaussian(band_correlation=0)
        measurements = Measurements(working, blind, most_blocks=_FLAT_BLOCKS)
        if any(known := self.noise._correlation) and not any([*repeats, *measurements.correlation]):
            given = replace(blind, correlation=known)
            measurements = Measurements(working, given, most_blocks=_FLAT_BLOCKS)
        if not measurements.measurable or not len(measurements.blocks.band):
            return None
        curve = measurements.block_curve
        model = self.noise._for_bands(bands[curve.band])
        # The variance is linear or quadratic in the level, so two points give its mean exactly.
        spread = np.sqrt(np.maximum(curve.square - curve.level**2, 0))
        expected = (
            model._variance(curve.level - spread) + model._variance(curve.level + spread)
        ) / 2
        if not (expected > 0).any():
            return None
        curve, expected = curve.where(expected > 0), expected[expected > 0]
        fit = fit_scale(curve, expected[None])[1]
        blocks, flat = measurements.blocks, flat_blocks(measurements.blocks)[1]
        error = np.sum(curve.error**-2.0) ** -0.5
        ratio = fit.predicted[0] / expected[0]
        grains = float(np.median(blocks.grain[flat])), float(np.median(blocks.grain))
        return _Flat(ratio, error, misfit(curve, fit, by_area=True), *grains)

    @cached_property
    def _across(self) -> float:
        """The variance that other bands cannot explain, over the model's."""
        stride = stride_for(self.noise._correlation.lags)
        start = max(len(self.values) - _RUN * stride, 0) // 2
        bands = slice(start, start + _RUN * stride, stride)
        sparse = np.mean(self.values[bands] == 0) > 0.5  # each event would be a component
        found = None if sparse else measure_bands(self.values[bands])
        if found is None:
            return np.inf
        with np.errstate(all="ignore"):
            valid = np.isfinite(self.values[bands] + self.variance[bands])
            expected = np.where(valid, self.variance[bands], 0).sum(axis=1) / valid.sum(axis=1)
            ratio = found.variance / expected
        return float(np.median(ratio[ratio >= 0])) if (ratio >= 0).any() else np.inf

    @property
    def _rounded(self) -> bool:
        """Whether whole numbers hold so little noise that it follows the rounding, and no law."""
        noisy, denoised = (a[np.ix_(*self._part)] for a in (self.sample, self.denoised))
        whole = not np.any(np.abs(noisy - np.rint(noisy)) > 0)
        return bool(whole and np.nanmedian(np.abs(noisy - denoised)) < 0.5)

    def _is_stronger(self, flat: _Flat, least: float, strays: bool) -> bool:
        """Whether the noise is stronger than the model throughout, and not at some levels only."""
        if strays:
            return bool(least > 1 and _TOO_FAR**2 < self._across < np.inf) or least > _TOO_FAR**2
        calm = least > _TOO_FAR * flat.grain / _TEXTURED_GRAIN
        return least > _TOO_FAR and (calm or self._across < _TOO_FAR * flat.ratio)

    def verdict(
        self, ratio: float, correlation: tuple[float, float], count: int
    ) -> tuple[bool, str]:
        """Return whether the model fits `count` residuals with these statistics, and why."""
        noise = self.noise
        if count < _FEWEST_CHANGED:
            return (
                True,
                f"Fewer than {_FEWEST_CHANGED} values changed, too few to check the noise model.",
            )
        flat, chance = self._flat, 3 / np.sqrt(count)
        least = flat.ratio * np.exp(-2 * flat.error) if flat else 0
        most = flat.ratio * np.exp(2 * flat.error) if flat else np.inf
        # Texture can make flat blocks stray, or read high, but then other bands explain it.
        strays = flat is not None and flat.misfit > max(_STRAYS, flat.grain - _GRAIN_OF_NOISE)
        if flat and self._across > _TOO_FAR and self._is_stronger(flat, least, strays):
            return False, Advice(
                f"The noise is about {min(flat.ratio, self._across) ** 0.5:.2g} times as strong as "
                f'the model says, so some of it remains. Try {noise._stronger}, or noise="auto".',
                noise._level,
                noise="auto",
            )
        strays = strays and flat is not None and flat.grain < _TEXTURED_GRAIN and not self._rounded
        if flat and strays and self._across > _UNEXPLAINED * flat.ratio / flat.misfit:
            text = f"The noise does not change with the level as {type(noise)()} would."
            return False, Advice(
                f'{text} If you chose that, noise="auto" may find another noise model. Otherwise '
                "denoise the data before any gamma curve, compression or filtering.",
                "noise",
            )
        span = np.nanmax(self.values) - np.nanmin(self.values) or np.nanmax(np.abs(self.values))
        if np.sqrt(np.nanmean(self.variance)) < _NO_NOISE * span and ratio < _LOW_RATIO:
            return True, "There was little noise to remove."
        excess = np.mean(np.subtract(correlation, self.noise._correlation))
        correlated = excess > noise._harmless_correlation + chance
        # Correlated noise also looks weak in fine detail, but then fills the residual.
        # Other bands are not misled by it.
        if (
            ratio < _LOW_RATIO
            and (found := min(most, self._across)) < 1 / _TOO_FAR
            and not (correlated and ratio > _FILLED * found and self._across > 1 / _TOO_FAR)
        ):
            return False, Advice(
                f"The noise is only about {found**0.5:.2g} times as strong as the model says, so "
                f'detail may be lost. Try {noise._weaker}, or noise="auto".',
                noise._level,
                noise="auto",
            )
        if ratio > _HIGH_RATIO + 2 * chance:
            return False, Advice(
                f"The residual has {ratio:.1f} times the model's variance, so more than noise was "
                'removed. Look for structure in it, and try another unfolding or noise="auto".',
                "unfolding",
                noise="auto",
            )
        if correlated:
            remedy = "Give the noise's correlation, use the data from before any compression"
            if noise._parameters().get("correlation") == (0, 0):
                remedy = "Leave any correlation out of the model to have it measured"
            return False, Advice(
                f"Neighbours in the residual are correlated ({correlation[0]:.2f} along y, "
                f"{correlation[1]:.2f} along x): the noise is, or detail was removed. "
                f"{remedy}, or try another unfolding.",
                "unfolding",
            )
        if (
            flat
            and not any(noise._correlation)  # which leaves more of the noise like the scene
            and len(self.values) == 1
            and flat.typical_grain < _WHITE_GRAIN
            and ratio < _NOISE_LEFT - chance
        ):
            return False, Advice(
                f"Only {ratio:.0%} of the noise's variance was removed, though the image is mostly "
                "noise. What looks like fine texture in the result may be the rest. Try a larger "
                "group size.",
                "group_size",
            )
        if ratio < _USUAL_RATIO and self._calmest[0] < _LITTLE_NOISE:
            return True, "There was little noise to remove."
        if ratio < _MOST_STAYED - chance and self._calmest[1] < _MOST_STAYED:
            return False, Advice(
                f"Only {ratio:.0%} of the noise's variance was removed, and little even where the "
                "image is calmest. The rest was not told apart from detail. If the noise is "
                "coarser than a pixel, as after resampling, give its level and correlation.",
                noise._level,
                "correlation",
            )
        if ratio < _USUAL_RATIO:
            return True, (
                f"The noise model fits, but only {ratio:.0%} of the noise's variance was removed. "
                "The rest was not told apart from detail, and is still in the result."
            )
        return True, "The noise model fits."
