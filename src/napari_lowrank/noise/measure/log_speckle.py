"""The statistics of speckle's logarithm, and their fit to flat blocks.

The logarithm makes speckle additive, with variance trigamma(looks) at every level.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import polygamma

from napari_lowrank._subsets import spread_indices
from napari_lowrank._typing import Array, Scale
from napari_lowrank.noise.correlation import WHITE, Correlation
from napari_lowrank.noise.measure.correlated import Spectrum, has_spectrum, log_series
from napari_lowrank.noise.measure.curve import Curve
from napari_lowrank.noise.measure.flat_blocks import Blocks, curve_in_flat_blocks, cut_blocks
from napari_lowrank.noise.measure.many_bands import MANY_BANDS
from napari_lowrank.noise.measure.texture import curve_under_texture
from napari_lowrank.noise.models import Gamma

# Natural-log intensity per unit of the logarithm of the stored value (of the value, for dB).
_EXPONENT = {"intensity": 1.0, "amplitude": 2.0, "db": np.log(10) / 10}
# Limits on the work: blocks, bands in a run, pixels in one band of all runs, and values in all.
_MOST_BLOCKS, _RUN_LENGTH, _RUN_PIXELS, _MOST_VALUES = 3072, 6, 50_000, 1_000_000

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
_SHARED_TEXTURE = 1.05  # a band's fine power over that of differences between bands
_SHARED_SPECKLE = 1.12  # the fine power of differences between distant bands, over neighbours'
_CORRELATION_COST = 8  # what a correlation must save in cost to be accepted
_LEAST_CORRELATION = 0.1  # along one axis at least; less is taken as none
_COST_OF_CHANCE = 0.6  # for each frequency: the cost of a fit whose model is right
_MOST_UNEVENNESS = 1.8  # with more `Spectrum.unevenness` it is texture; one white look gives 1.4
_LOG_SKEW_LIMITS = (-1.6, -0.35)  # one look gives -1.14, and eight the upper limit
# That skew must be this many standard errors from zero, and this share of the blocks must have it.
_LOG_SKEW_ERRORS, _LEAST_SKEWED_SHARE = 5, 0.7
# A block is flat if its power below this frequency is within this factor of this quantile.
_LOW_FREQUENCY, _FLAT_FACTOR, _FLAT_QUANTILE = 0.25, 3, 0.2
# One correlated look is measured within the first range, or within the second if it is taken for
# white. It is far more common than so many white looks, so it need save only this cost.
_ONE_LOOK, _ONE_LOOK_AS_WHITE, _ONE_LOOK_COST = (0.8, 1.2), (1.2, 2), 2


def _flat_log_blocks(logs: Array) -> Blocks | None:
    """Return the blocks whose lowest frequencies hold no more than speckle."""
    blocks = cut_blocks(logs, _MOST_BLOCKS)
    if blocks is None or not (varying := blocks.fine > 1e-9).any():
        return None
    detail = blocks.mean_power((blocks.frequency > 0) & (blocks.frequency < _LOW_FREQUENCY))
    most = _FLAT_FACTOR * np.quantile(detail[varying], _FLAT_QUANTILE)
    return blocks.where(varying & (detail <= most))


class Logs:
    """The logarithm of a few runs of neighbouring bands, without negative values or `clips`.

    `db` says that the sample is a logarithm already.
    """

    def __init__(self, sample: Array, clips: list[float], *, db: bool) -> None:
        runs = max(_RUN_PIXELS // sample[:, 0].size, 4)
        if sample.shape[1] > _RUN_LENGTH * runs:
            starts = _RUN_LENGTH * spread_indices(sample.shape[1] // _RUN_LENGTH, runs)
            sample = sample[:, np.add.outer(starts, np.arange(_RUN_LENGTH)).ravel()]
        sample = sample[spread_indices(len(sample), max(_MOST_VALUES // sample[0].size, 1))]
        sample = np.where(np.isin(sample, clips), np.nan, sample)
        self.values = sample if db else np.log(np.where(sample > 0, sample, np.nan))
        self.bands = sample.shape[1]

    @cached_property
    def blocks(self) -> Blocks | None:
        """Flat blocks of the bands themselves."""
        return _flat_log_blocks(self.values)

    @cached_property
    def differences(self) -> Blocks | None:
        """Flat blocks of the difference of neighbouring bands, which cancels most of the scene."""
        steps = (self.values[:, 1::2] - self.values[:, :-1:2]) / 2**0.5
        return _flat_log_blocks(steps) if self.bands >= 2 else None

    @cached_property
    def contrasts(self) -> Blocks | None:
        """Like `differences`, from three bands, which keeps 1 / sqrt(6) of the skewness."""
        if self.bands < 3:
            return None
        logs = self.values
        return _flat_log_blocks((2 * logs[:, 1:-1:3] - logs[:, :-2:3] - logs[:, 2::3]) / 6**0.5)

    @property
    def share_texture(self) -> bool:
        """Whether the bands have fine detail in common."""
        alone, between = self.blocks, self.differences
        return bool(alone and between and alone.fine.mean() > _SHARED_TEXTURE * between.fine.mean())

    @cached_property
    def share_speckle(self) -> bool:
        """Whether bands have speckle in common, as radar passes over unchanged ground do.

        Distant bands' differences (or, with few bands, the bands themselves) then hold more than
        neighbours' differences do, and the excess is as fine-grained as the speckle.
        """
        near, half = self.differences, self.bands // 2
        if near is None or not self.share_texture or not near.coarse.any():
            return False
        if self.bands < MANY_BANDS:
            far = self.blocks
        else:
            far = _flat_log_blocks((self.values[:, -half:] - self.values[:, :half]) / 2**0.5)
        if far is None:
            return False
        fine, coarse = far.fine.mean() / near.fine.mean(), far.coarse.mean() / near.coarse.mean()
        return bool(fine > _SHARED_SPECKLE and coarse - 1 < 2 * (fine - 1))


def _looks_for(log_variance: float) -> float:
    """Invert ``trigamma(looks) = log_variance`` by Newton's method on its reciprocal."""
    looks = 0.5 + 1 / log_variance
    for _ in range(6):
        trigamma = polygamma(1, looks)
        looks += trigamma * (1 - trigamma / log_variance) / polygamma(2, looks)
    return float(looks)


def _to_log_variance(model: Gamma) -> float:
    """Return the factor from a variance in `Logs` to that of the natural log of the intensity."""
    return float(_EXPONENT[model.scale] * (model.db_per_unit or 1)) ** 2


def _white_looks(curve: Curve, model: Gamma) -> float:
    """Return the looks of uncorrelated speckle on this scale, from the curve of its logarithm."""
    variance = float(np.average(curve.variance, weights=curve.error**-2))
    return _looks_for(variance * _to_log_variance(model))


def measure_speckle(blocks: Blocks, model: Gamma) -> tuple[float, tuple[float, float]]:
    """Return the looks and the correlation that flat blocks of the logarithm show."""
    looks, correlation = fit_correlated_speckle(blocks, model)
    return looks or model.looks or _white_looks(curve_under_texture(blocks, 1), model), correlation


def fit_correlated_speckle(
    blocks: Blocks, model: Gamma
) -> tuple[float | None, tuple[float, float]]:
    """Return the looks and the correlation. The looks are None if the speckle is white."""
    if (given := model.correlation) == WHITE or not has_spectrum(blocks):
        return None, given or WHITE
    spectrum = Spectrum(blocks, 1)
    # The spectrum's shape depends on the looks, so the two are fitted in turns. Given looks are not
    # used: a wrong value would spoil the correlation too.
    looks = white_looks = _white_looks(curve_in_flat_blocks(blocks, ranges=1), model)
    for _ in range(3):
        series = log_series(looks)
        fit = spectrum.fit_variance(given, series) if given else spectrum.fit_correlation((series,))
        looks = _looks_for(spectrum.variance(fit) * _to_log_variance(model))
    if given:
        return looks, given
    # A cost beyond what chance gives comes from texture, which can also look like correlation.
    from_texture = max(fit.cost - _COST_OF_CHANCE * len(fit.noise), 0)
    one_look = (
        _ONE_LOOK[0] < looks < _ONE_LOOK[1]
        and _ONE_LOOK_AS_WHITE[0] < white_looks < _ONE_LOOK_AS_WHITE[1]
    )
    needed = _ONE_LOOK_COST if one_look else _CORRELATION_COST
    if (
        spectrum.fit_variance(WHITE).cost - fit.cost > needed + from_texture
        and max(fit.correlation) >= _LEAST_CORRELATION
        and spectrum.is_plausible(fit)
        and spectrum.unevenness(fit) < _MOST_UNEVENNESS
    ):
        return looks, fit.rounded(after_series=False)
    return None, WHITE


def db_per_unit(blocks: Blocks) -> float | None:
    """Return the dB in a unit of a logarithm of speckle, or None if these blocks are not one.

    The skewness does not depend on the unit, and gives the looks. They give the variance in dB.
    """
    second, third = blocks.cumulants(logarithm=True)
    skew = third.mean() / second.mean() ** 1.5
    error = third.std() / np.sqrt(len(third) * blocks.independent_share)
    if not (
        third.mean() < -_LOG_SKEW_ERRORS * error
        and _LOG_SKEW_LIMITS[0] < skew < _LOG_SKEW_LIMITS[1]
        and np.mean(third < 0) > _LEAST_SKEWED_SHARE
    ):
        return None
    variances, thirds = polygamma([[1], [2]], np.geomspace(1, 16, 17))  # for 1 to 16 looks
    variance = np.interp(skew, thirds / variances**1.5, variances)
    return float(np.sqrt(variance / second.mean()) / _EXPONENT["db"])


def skew_ratio(blocks: Blocks, scale: Scale, correlation: Correlation) -> Array:
    """Return the logarithm's skewness over that of speckle on this scale, and its error."""
    second, third = replace(blocks, correlation=correlation).cumulants(logarithm=True)
    exponent = _EXPONENT[scale]
    expected = polygamma(2, _looks_for(second.mean() * exponent**2)) / exponent**3
    scatter = max(third.std(), np.sqrt(6 * second.mean() ** 3 / blocks.values.shape[1]))
    error = scatter / np.sqrt(len(third) * blocks.independent_share)
    return np.array([third.mean(), -error]) / expected  # `expected` is negative
