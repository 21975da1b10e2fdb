"""Deciding whether a noise model fits what denoising removed, and what to advise if not.

The residual's variance cannot do that alone: it falls when the model is too strong, when it is
too weak, and when the scene is far above the noise. So the noise is measured again, quickly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice
from napari_lowrank._windows import middle
from napari_lowrank.noise.measure.curve import fit_scale, misfit
from napari_lowrank.noise.measure.flat_blocks import FLATTEST_SHARE, cut_blocks, flat_blocks
from napari_lowrank.noise.measure.many_bands import BandNoise, measure_bands, stride_for
from napari_lowrank.noise.measure.measurements import Measurements
from napari_lowrank.noise.measure.regridding import without_repeats
from napari_lowrank.noise.models import Gaussian, NoiseModel

# Limits on the work of measuring the noise again: the sample's blocks and bands that are used, the
# small blocks that are cut from them, and the bands that are regressed on each other.
_SAMPLE_BLOCKS, _SAMPLE_BANDS, _SMALL_BLOCKS, _REGRESSED_BANDS = 8, 6, 1024, 48
_LOW_FREQUENCY = 0.2  # the power below it chooses the flattest blocks
# A variance this many times the model's is wrong: between no error and a sigma off by two.
_WRONG_VARIANCE = 2.0

# Chosen on the scenes of tests/noise. For coarseness, see `Blocks.coarseness`.
_OTHER_LAW_MISFIT = 1.3  # the `misfit` beyond which the noise follows another law
_OTHER_LAW_IN_SPECKLE = 1.6  # The texture of a real town is as fine as speckle, and gives 1.4.
_MOSTLY_NOISE_COARSENESS = 1.5  # an image with less is mostly noise
_TEXTURED_COARSENESS = 4  # in flat blocks with more, texture inflates the noise in proportion
_HARMLESS_COARSENESS = 0.7  # texture causes a `misfit` of about its coarseness, less this
# Sigmas as a share of the data's range: next to none, and about one grey level in 256.
_NO_NOISE, _LITTLE_NOISE = 1e-4, 0.005
_HALF_STEP = 0.5  # between whole numbers: the most that rounding changes a value by
_FEWEST_CHANGED = 100  # values, below which nothing is judged
_UNEXPLAINED = 0.8  # if other bands leave this share of the flat blocks' variance, it is no texture
# A residual with this many times the variance of the fine detail may be correlated noise.
_CORRELATED_EXCESS = 1.5
# Limits on the residual's variance over the model's. A filter of least risk leaves as much of the
# noise as its residual lacks.
_MOST_NOISE_LEFT = 0.5  # below this, most of the noise may still be in the result
_LOW_RATIO = 0.6  # below this, the model may be too strong
_SOME_NOISE_LEFT = 0.68  # below this, the noise that is left shows in an image that is mostly noise
_USUAL_RATIO = 0.7
_HIGH_RATIO = 1.5  # above this, signal was removed


@dataclass(frozen=True)
class _FlatNoise:
    """The noise in flat blocks, compared with the model's."""

    ratio: float  # measured over model variance
    error: float  # the relative standard error of `ratio`
    misfit: float  # the factor by which the ratio differs from one level to another
    coarseness: float  # the median of the flat blocks: 1 for noise, far more for texture
    overall_coarseness: float  # the same for all blocks, flat or not


@dataclass(frozen=True)
class Judge:
    """Measures the noise again, as far as a verdict on the model needs that."""

    noise: NoiseModel
    sample: Array  # (blocks, bands, y, x), in the input's units
    denoised: Array  # likewise
    values: Array  # (bands, pixels) of the sample, in working units
    variance: Array  # the model's, at those values

    @cached_property
    def _bands(self) -> Array:
        """The indices of a few bands that hold data."""
        live = np.flatnonzero(np.isfinite(self.values).any(axis=1))
        return live[spread_indices(len(live), _SAMPLE_BANDS)]

    @cached_property
    def _subset(self) -> tuple[Array, Array]:
        """Those bands in a few of the sample's blocks, and what denoising removed from them."""
        index = np.ix_(spread_indices(len(self.sample), _SAMPLE_BLOCKS), self._bands)
        return self.sample[index], self.sample[index] - self.denoised[index]

    @cached_property
    def _flattest_detail(self) -> tuple[float, float]:
        """The detail in the flattest blocks as a share of the data's range, and the share removed.

        No model goes into either.
        """
        noisy, residual = self._subset
        # Adding 0 x residual gives both the same gaps, and so the same blocks.
        before, removed = (cut_blocks(a + 0 * residual, _SMALL_BLOCKS) for a in (noisy, residual))
        if before is None or removed is None or not (varying := before.fine > 0).any():
            return np.inf, 0.0
        high = before.frequency >= _LOW_FREQUENCY
        scene = before.mean_power((before.frequency > 0) & ~high)
        flat = varying & (scene <= np.quantile(scene[varying], FLATTEST_SHARE))
        power = before.mean_power(high)[flat]
        span = np.ptp(np.quantile(before.values, [0.01, 0.99]))
        size = np.sqrt(np.median(power)) / span if span else np.inf
        return float(size), float(np.median(removed.mean_power(high)[flat] / power))

    def _measure_flat_blocks(self) -> _FlatNoise | None:
        """Compare the variance in flat blocks with the model's. None if there are none."""
        bands_first = self._subset[0].swapaxes(0, 1)
        working = self.noise._for_bands(self._bands)._to_working(bands_first).swapaxes(0, 1)
        working, repeats = without_repeats(working)
        unknown = Gaussian(band_correlation=0)
        measurements = Measurements(working, unknown, most_blocks=_SMALL_BLOCKS)
        # If so few blocks show no correlation, take the model's.
        if any(known := self.noise._correlation) and not any([*repeats, *measurements.correlation]):
            measurements = replace(measurements, known=replace(unknown, correlation=known))
        if not measurements.measurable or not len((blocks := measurements.blocks).band):
            return None
        curve = measurements.flat_curve
        model = self.noise._for_bands(self._bands[curve.band])
        # The variance is linear or quadratic in the level, so two points give its mean exactly.
        spread = np.sqrt(np.maximum(curve.squared_level - curve.level**2, 0))
        expected = np.mean([model._variance(curve.level + step) for step in (-spread, spread)], 0)
        if not (expected > 0).any():
            return None
        curve, expected = curve.where(expected > 0), expected[expected > 0]
        fit = fit_scale(curve, expected[None])[1]
        return _FlatNoise(
            ratio=fit.predicted[0] / expected[0],
            error=np.sum(curve.error**-2.0) ** -0.5,
            misfit=misfit(curve, fit, by_area=True),
            coarseness=float(np.median(blocks.coarseness[flat_blocks(blocks)[1]])),
            overall_coarseness=float(np.median(blocks.coarseness)),
        )

    @cached_property
    def _regression(self) -> tuple[BandNoise, Array] | None:
        """Some bands regressed on each other, and the model's variance at their values."""
        stride = stride_for(self.noise._correlation.lags)
        run = middle(slice(0, len(self.values)), _REGRESSED_BANDS * stride)
        values, variance = self.values[run][::stride], self.variance[run][::stride]
        # In sparse counts, each photon would become a component.
        if np.mean(values == 0) > 0.5 or (found := measure_bands(values)) is None:
            return None
        return found, np.where(np.isfinite(values), variance, np.nan)

    @cached_property
    def _unexplained(self) -> float:
        """The variance that other bands cannot explain, over the model's. Infinite if unknown."""
        if self._regression is None:
            return np.inf
        found, variance = self._regression
        with np.errstate(all="ignore"):
            ratio = found.variance * np.isfinite(variance).sum(axis=1) / np.nansum(variance, axis=1)
        return float(np.median(ratio[ratio >= 0])) if (ratio >= 0).any() else np.inf

    @property
    def _many_bands_confirm_the_law(self) -> bool:
        """Whether what other bands cannot explain follows the model from dark to bright values."""
        if self._regression is None or len(self.values) < _REGRESSED_BANDS:
            return False
        found, variance = self._regression
        with np.errstate(all="ignore"):
            squares = np.square(found.residual) / variance[:, found.used]
        order = np.argsort(found.data - np.nan_to_num(found.residual), axis=1)
        quarters = np.array_split(np.take_along_axis(squares, order, axis=1), 4, axis=1)
        means = [
            part.sum(where=(known := np.isfinite(part))) / max(known.sum(), 1) for part in quarters
        ]
        return bool(max(means) < _OTHER_LAW_MISFIT**2 * min(means))

    @property
    def _is_mostly_rounding(self) -> bool:
        """Whether whole numbers hold so little noise that it follows the rounding, and no law."""
        noisy, residual = self._subset
        whole = not np.any(np.abs(noisy - np.rint(noisy)) > 0)
        return bool(whole and np.nanmedian(np.abs(residual)) < _HALF_STEP)

    def _fault_in_flat_blocks(self, flat: _FlatNoise) -> Advice | None:
        """Return advice if the noise is stronger than the model says, or follows another law.

        Texture can make flat blocks show either, but then other bands explain it.
        """
        noise, unexplained = self.noise, self._unexplained
        least = flat.ratio * np.exp(-2 * flat.error)
        bar = _OTHER_LAW_IN_SPECKLE if noise.family == "gamma" else _OTHER_LAW_MISFIT
        other_law = flat.misfit > max(bar, flat.coarseness - _HARMLESS_COARSENESS)
        if other_law:  # It must be far stronger, or it may be so at some levels only.
            far = _WRONG_VARIANCE**2
            stronger = least > far or (least > 1 and far < unexplained < np.inf)
        else:
            beyond_texture = least > _WRONG_VARIANCE * flat.coarseness / _TEXTURED_COARSENESS
            stronger = least > _WRONG_VARIANCE and (
                beyond_texture or unexplained < _WRONG_VARIANCE * flat.ratio
            )
        if stronger and unexplained > _WRONG_VARIANCE:
            return Advice(
                f"The noise is about {min(flat.ratio, unexplained) ** 0.5:.2g} times as strong as "
                f'the model says, so some of it remains. Try {noise._stronger}, or noise="auto".',
                noise._level,
                noise="auto",
            )
        if (
            other_law
            and flat.coarseness < _TEXTURED_COARSENESS
            and not self._is_mostly_rounding
            and not self._many_bands_confirm_the_law
            and unexplained > _UNEXPLAINED * flat.ratio / flat.misfit
        ):
            return Advice(
                f"The noise changes with the level in a way that {type(noise)()} does not. "
                'If you chose that, noise="auto" may find another noise model. Otherwise '
                "denoise the data before any gamma curve, compression or filtering.",
                "noise",
            )
        return None

    def verdict(
        self, ratio: float, correlation: tuple[float, float], count: int
    ) -> tuple[bool, str]:
        """Return whether the model fits, and the finding in one line.

        `ratio` is the residual's variance over the model's, `correlation` that between its
        neighbours along y and x, and `count` the number of values behind both.
        """
        noise = self.noise
        if count < _FEWEST_CHANGED:
            text = f"Fewer than {_FEWEST_CHANGED} values changed, too few to check the noise model."
            return True, text
        flat, chance = self._measure_flat_blocks(), 3 / np.sqrt(count)
        span = np.nanmax(self.values) - np.nanmin(self.values) or np.nanmax(np.abs(self.values))
        if flat and noise.family == "gaussian" and ratio < _HIGH_RATIO:
            # Rounding follows no model, and no one would see what remains of it.
            sigma = np.sqrt(max(flat.ratio, 1) * np.nanmean(self.variance))
            if sigma < min(_HALF_STEP, _LITTLE_NOISE * span) and self._is_mostly_rounding:
                return True, "There was little noise to remove."
        if flat and (advice := self._fault_in_flat_blocks(flat)):
            return False, advice
        if np.sqrt(np.nanmean(self.variance)) < _NO_NOISE * span and ratio < _LOW_RATIO:
            return True, "There was little noise to remove."
        excess = np.mean(np.subtract(correlation, self.noise._correlation))
        correlated = excess > noise._harmless_correlation + chance
        most = flat.ratio * np.exp(2 * flat.error) if flat else np.inf
        # Correlated noise also looks weak in the fine detail of flat blocks. But then the residual
        # has more variance than they show, and the regression on other bands is not misled.
        if (
            ratio < _LOW_RATIO
            and (found := min(most, self._unexplained)) < 1 / _WRONG_VARIANCE
            and not (
                correlated
                and ratio > _CORRELATED_EXCESS * found
                and self._unexplained > 1 / _WRONG_VARIANCE
            )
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
            and not any(noise._correlation)  # Correlated noise is harder to tell from the scene.
            and len(self.values) == 1
            and flat.overall_coarseness < _MOSTLY_NOISE_COARSENESS
            and ratio < _SOME_NOISE_LEFT - chance
        ):
            return False, Advice(
                f"Only {ratio:.0%} of the noise's variance was removed, though the image is mostly "
                "noise. What looks like fine texture in the result may be the rest. Try a larger "
                "group size.",
                "group_size",
            )
        # Speckle is never little, though in the dark it is small beside the brightest targets.
        speckle = noise.family == "gamma"
        if ratio < _USUAL_RATIO and not speckle and self._flattest_detail[0] < _LITTLE_NOISE:
            return True, "There was little noise to remove."
        if ratio < _MOST_NOISE_LEFT - chance and self._flattest_detail[1] < _MOST_NOISE_LEFT:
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
