"""Estimating speckle: looks, correlation between neighbours, and the scale it is stored on.

The logarithm makes speckle additive, with variance trigamma(looks) at every level. Its
spectrum in flat blocks is fitted as speckle, white or correlated, plus a power law for what is
left of the scene.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.blocks import Blocks, cosines, cut_blocks, measure_curve
from napari_lowrank.noise.curve import Fit, fit_scale
from napari_lowrank.noise.evidence import NEGLIGIBLE, Evidence
from napari_lowrank.noise.models import Gamma
from napari_lowrank.noise.sampling import choose

# Natural-log intensity per unit of the logarithm of the stored value (of the value, for dB).
_EXPONENT = {"intensity": 1.0, "amplitude": 2.0, "db": np.log(10) / 10}
_LARGEST_DB = 300
_MOST_LOOKS = 2000  # beyond this, speckle is never the better guess


def _mostly_negative(values: Array) -> bool:
    """Whether there is more below zero than removing thermal noise would leave."""
    below = -values[values < 0]
    return bool(
        below.size > 0.5 * np.count_nonzero(values) or below.sum() > 0.1 * np.abs(values).sum()
    )


def validate(evidence: Evidence, model: Gamma) -> None:
    """Refuse values that cannot be on the model's scale."""
    values = evidence.values
    if not values.size:
        return
    largest = np.abs(values).max()
    if model.scale == "db" and largest > _LARGEST_DB:
        raise ValueError(
            f'Values reach {largest:.4g} in size, too much for scale="db". Use scale="intensity" '
            'or "amplitude", or mask the values if they mark missing data.'
        )
    if model.scale != "db" and _mostly_negative(values):
        advice = (
            'They look like dB: use Gamma(scale="db"). Otherwise choose Gaussian noise.'
            if largest <= _LARGEST_DB
            else "Mask them if they mark missing data, or choose Gaussian noise."
        )
        raise ValueError(
            f"{np.mean(values < 0):.0%} of the values are negative (down to {values[0]:.4g}), "
            f"which {model.scale} with speckle cannot be. {advice}"
        )


def law(evidence: Evidence) -> Fit | None:
    """Fit a variance proportional to the squared level. None if the data rule speckle out."""
    curve = evidence.curve
    if _mostly_negative(evidence.values) or curve.level.min() <= 0:
        return None
    fit = fit_scale(curve, curve.square[None])[1]
    return fit if curve.square[0] / fit.predicted[0] < _MOST_LOOKS else None


def _polygamma(order: int, looks: float) -> float:
    from scipy.special import polygamma

    return float(polygamma(order, looks))


def _looks(log_variance: float) -> float:
    """Invert ``trigamma(looks) = log_variance`` by Newton's method on its reciprocal."""
    looks = 0.5 + 1 / log_variance
    for _ in range(6):
        trigamma = _polygamma(1, looks)
        looks += trigamma * (1 - trigamma / log_variance) / _polygamma(2, looks)
    return looks


def _log_sample(evidence: Evidence, db: bool) -> Array:
    """Return the logarithm of a few runs of neighbouring bands, NaN where it says nothing."""
    sample = evidence.sample
    if evidence.bands > 24:
        starts = 2 * choose(evidence.bands // 2, 12)
        sample = sample[:, np.add.outer(starts, [0, 1]).ravel()]
    sample = sample[choose(len(sample), max(1_000_000 // sample[0].size, 1))]
    floor, ceiling = evidence.clips
    silent = (sample == floor) | (sample == ceiling)
    if db:
        return np.where(silent, np.nan, sample)
    return np.log(np.where(silent | (sample <= 0), np.nan, sample), dtype=np.float64)


def _flat(sample: Array) -> Blocks | None:
    """Return the blocks whose coarsest detail is no more than speckle."""
    blocks = cut_blocks(sample, 4096)
    if blocks is None:
        return None
    blocks = blocks.where(blocks.fine > 1e-12 * (blocks.coarse + blocks.level**2 * 1e-6))
    if not len(blocks.band):
        return None
    detail = blocks.energy((blocks.frequency > 0) & (blocks.frequency < 0.25))
    return blocks.where(detail <= 3 * np.quantile(detail, 0.2))


def _speckle_spectra(shape: tuple[int, int], along_y: Array, along_x: Array, looks: float) -> Array:
    """Return the cosine spectrum of unit-variance log speckle for each pair of correlations.

    The intensity correlation is taken to fall as a Gaussian of distance. For jointly Gamma
    neighbours, the logarithm's covariance is a power series in it.
    """
    order = np.arange(1, 13)
    series = np.cumprod(order / (looks + order - 1)) / order**2
    series /= _polygamma(1, looks)
    factors = []
    for size, correlation in zip(shape, (along_y, along_x), strict=True):
        basis = cosines(size)
        overlap = np.array([np.correlate(row, row, "full") for row in basis])
        lag = np.arange(1 - size, size)
        factors.append(correlation[:, None, None] ** (order[:, None] * lag**2) @ overlap.T)
    spectra = np.einsum("k,aku,bkv->abuv", series, *factors, optimize=True) + 1 - series.sum()
    return spectra.reshape(len(along_y) * len(along_x), -1)


@dataclass(frozen=True)
class _Spectrum:
    """A fit to the mean spectrum of flat blocks."""

    variance: float
    correlation: tuple[float, float]
    cost: float


def _fit_spectrum(blocks: Blocks, along_y: Array, along_x: Array, looks: float) -> _Spectrum:
    """Find the correlations that, with a power-law scene, best match the blocks' spectrum."""
    u, v = (index.ravel() for index in np.indices(blocks.shape))
    used = blocks.frequency > 0.25
    power = blocks.power.mean(axis=0)[used]
    # Rows and columns of the transform hold the scene's straight edges, and count for less.
    error = np.where((u * v == 0)[used] & (min(blocks.shape) > 1), 0.15, 0.02)
    weight = 1 / (power * np.sqrt(2 / (len(blocks.band) * blocks.independent) + error**2))
    target = power * weight
    speckle = _speckle_spectra(blocks.shape, along_y, along_x, looks)[:, used] * weight
    scene = np.hypot(u, v)[used] ** -np.array([[2.0], [3.0], [4.0]]) * weight
    # Least squares for the two amplitudes, neither negative, for every candidate at once.
    pp, ps, ss = (speckle**2).sum(1)[:, None], speckle @ scene.T, (scene**2).sum(1)
    pt, st = (speckle @ target)[:, None], scene @ target
    detail = np.clip(
        (pp * st - ps * pt) / np.maximum(pp * ss - ps**2, 1e-9 * pp * ss), 0, 0.9 * st / ss
    )
    variance = (pt - detail * ps) / pp
    cost = (
        target @ target - variance * pt - 2 * detail * st + detail * (variance * ps + detail * ss)
    )
    best, slope = np.unravel_index(np.argmin(np.where(variance > 0, cost, np.inf)), cost.shape)
    y, x = divmod(int(best), len(along_x))
    return _Spectrum(variance[best, slope], (along_y[y], along_x[x]), cost[best, slope])


def _measure(blocks: Blocks, model: Gamma) -> tuple[float, tuple[float, float]]:
    """Return the variance of the logarithm of the stored values, and the correlation."""
    white = float(np.average((curve := measure_curve(blocks, 1)).variance, weights=curve.error**-2))
    if model.correlation == (0, 0) or blocks.values.shape[1] < 16:
        return white, model.correlation or (0.0, 0.0)
    square = _EXPONENT[model.scale] ** 2
    looks = model.looks or _looks(white * square)
    if model.correlation is not None:
        along_y, along_x = np.array(model.correlation)[:, None]
        for _ in range(3):
            fit = _fit_spectrum(blocks, along_y, along_x, looks)
            looks = _looks(fit.variance * square)
        return fit.variance, model.correlation
    none = np.zeros(1)
    plain = _fit_spectrum(blocks, none, none, looks)
    grids = [np.arange(0, 0.9, 0.05) if size > 1 else none for size in blocks.shape]
    for step in (0.025, 0.01, 0.01):
        fit = _fit_spectrum(blocks, grids[0], grids[1], looks)
        looks = model.looks or _looks(fit.variance * square)
        grids = [
            np.clip(c + step * np.arange(-5, 6), 0, 0.9) if size > 1 else none
            for c, size in zip(fit.correlation, blocks.shape, strict=True)
        ]
    if plain.cost - fit.cost < 12 + 0.5 * fit.cost or max(fit.correlation) < 0.1:
        return white, (0.0, 0.0)
    y, x = (round(float(c), 2) if c >= 0.06 else 0.0 for c in fit.correlation)
    return fit.variance, (y, x)


def _skew_evidence(blocks: Blocks, scale: str) -> tuple[float, float]:
    """Return the logarithm's skewness over that of speckle on this scale, and its error."""
    second, third = blocks.cumulants()
    exponent = _EXPONENT[scale]
    expected = _polygamma(2, _looks(second.mean() * exponent**2)) / exponent**3
    scatter = max(third.std(), np.sqrt(6 * second.mean() ** 3 / blocks.values.shape[1]))
    return third.mean() / expected, -scatter / np.sqrt(len(third) * blocks.independent) / expected


def is_db(evidence: Evidence) -> bool:
    """Tell dB by a long tail towards dark values, of the size that its variance implies."""
    if np.abs(evidence.values).max() > _LARGEST_DB or evidence.span < 2:
        return False
    blocks = _flat(_log_sample(evidence, db=True))
    if blocks is None or not 0.1 < blocks.fine.mean() < 100:
        return False
    ratio, error = _skew_evidence(blocks, "db")
    return bool(max(0.6, 4 * error) < ratio < 1.4 + 2 * error)


def detect_scale(evidence: Evidence) -> str:
    """Return the scale of data known to be speckle: intensity, unless the data say otherwise."""
    if _mostly_negative(evidence.values) and np.abs(evidence.values).max() <= _LARGEST_DB:
        return "db"
    if evidence.noise_free:
        return "intensity"
    if is_db(evidence):
        return "db"
    blocks = _flat(_log_sample(evidence, db=False))
    if blocks is None or evidence.values[0] < 0:
        return "intensity"
    # At equal contrast, the logarithm of an amplitude is almost twice as skewed.
    ratio, error = _skew_evidence(blocks, "intensity")
    return "amplitude" if ratio > max(1.35, 1 + 3 * error) else "intensity"


def estimate(evidence: Evidence, model: Gamma) -> Gamma:
    """Return the model with the looks and the correlation measured, unless given."""
    logs = _log_sample(evidence, model.scale == "db")
    blocks = None
    if logs.shape[1] > 1:
        # Neighbouring bands share the scene but not the speckle.
        blocks = _flat((logs[:, 1::2] - logs[:, :-1:2]) / np.sqrt(2))
    blocks = blocks or _flat(logs)
    if blocks is None or (model.looks is None and evidence.noise_free):
        if model.looks is None and not evidence.noise_free:
            raise ValueError(
                "Too few neighbouring values are positive to measure speckle. Give the looks, "
                "as in Gamma(looks=1), or choose another noise model."
            )
        looks = model.looks or NEGLIGIBLE**-2
        return replace(model, looks=looks, correlation=model.correlation or (0.0, 0.0))
    variance, correlation = _measure(blocks, model)
    looks = model.looks or _looks(variance * _EXPONENT[model.scale] ** 2)
    return replace(model, looks=looks, correlation=correlation)
