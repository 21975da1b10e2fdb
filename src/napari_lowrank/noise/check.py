"""The statistics of what denoising removed, compared with those of the noise model."""

from dataclasses import dataclass, field

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.measure.flat_blocks import LEVEL_RANGES
from napari_lowrank.noise.measure.subsets import occupied, pick, spectra
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.noise.verdict import Judge

# Limits on the work: the values that are used, and the fewest pixels however many bands they have.
_MOST_VALUES, _FEWEST_PIXELS = 50_000, 48
_VALUES_PER_RANGE = 200  # of level
_OUTLIER = (
    8.0  # standard deviations, at which a residual is clipped so that cosmic rays don't count
)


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
    block, y, x = pick(occupied(noisy), max(_MOST_VALUES // noisy.shape[1], _FEWEST_PIXELS))

    def residual_at(down: int, right: int) -> tuple[Array, Array, Array, Array]:
        """Return the level, residual, model variance and standardised residual of shifted pixels.

        The last is NaN where a value is not to be used.
        """
        rows, columns = noisy.shape[2:]
        places = (block, np.minimum(y + down, rows - 1), np.minimum(x + right, columns - 1))
        before, after = spectra(noisy, places), spectra(denoised, places)
        seen, level = noise._to_working(before), noise._estimate_to_working(after)
        variance = noise._variance(level)
        with np.errstate(all="ignore"):
            z = (seen - level) / np.sqrt(np.maximum(variance, noise._least_variance))
        # Values passed through untouched, as borders are, hold no residual.
        unused = (before == after) | ~np.isfinite(z) | (y + down >= rows) | (x + right >= columns)
        z[unused] = np.nan
        return level, seen - level, variance, np.clip(z, -_OUTLIER, _OUTLIER)

    level, residual, variance, z = residual_at(0, 0)
    used = np.isfinite(z)
    judge = Judge(noise, noisy, denoised, level + residual, variance)
    correlation = (_correlation(z, residual_at(1, 0)[3]), _correlation(z, residual_at(0, 1)[3]))
    with np.errstate(invalid="ignore"):
        band_sigma, model_band_sigma = (
            np.sqrt(np.where(used, v, 0).sum(axis=1) / used.sum(axis=1))
            for v in (residual**2, variance)
        )
    level, residual, variance, z = level[used], residual[used], variance[used], z[used]
    expected = variance / np.maximum(variance, noise._least_variance)
    ratio = float(z @ z / expected.sum()) if expected.any() else 0.0

    ranges = int(np.clip(len(z) // _VALUES_PER_RANGE, 1, LEVEL_RANGES))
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
    """Return the correlation of two residuals of mean 0, where both are valid."""
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    scale = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / scale) if scale else 0.0
