"""Speckle."""

from dataclasses import dataclass, field, replace
from math import exp, lgamma
from typing import get_args

import numpy as np

from napari_lowrank._typing import Array, Mask, Scale
from napari_lowrank._warnings import Advice
from napari_lowrank.noise.models.base import NoiseModel, finite_or

SCALES = get_args(Scale)
LARGEST_DB = 300  # an intensity of 1e30, beyond any measurement
_DARKEST = 0.01  # of the floor: the lowest intensity in a result in dB, where zero has no value
# Limits on the ratio of a value to its mean. Beyond them, one of the two is all but zero.
_RATIO_LIMITS = (1e-3, 1e6)
# A change of flux is significant from this many standard deviations. A region of up to this many
# values is too small for its flux to show a dark feature.
_SIGNIFICANT_FLUX, _FEW_VALUES = 4.0, 16


def _ratio(observed: Array, mean: Array) -> Array:
    """Return each value over its mean, within limits. NaN gives the lower limit."""
    return np.fmin(np.fmax(observed / mean, _RATIO_LIMITS[0]), _RATIO_LIMITS[1])


def mostly_negative(values: Array) -> bool:
    """Whether there is more below zero than removing a radar's thermal noise would leave."""
    below = -values[values < 0]
    return bool(
        below.size > 0.5 * np.count_nonzero(values) or below.sum() > 0.1 * np.abs(values).sum()
    )


@dataclass(frozen=True, eq=False, repr=False)
class Gamma(NoiseModel):
    """Speckle: the intensity times Gamma noise of mean 1 and variance 1 / looks.

    Parameters
    ----------
    looks : float, optional
        The equivalent number of looks. None estimates it.
    scale : {"intensity", "amplitude", "db"}
        How the data is stored. The result comes back on the same scale.
    correlation : (float, float), optional
        The correlation of the speckle's intensity between neighbours along y and along x.
        None measures it from the image.
    floor : float, optional
        The intensity that was subtracted, as thermal noise is. It carried speckle too.
    db_per_unit : float, optional
        For ``scale="db"`` stored as grey levels, as in OCT and ultrasound: the dB in one level.
        The result then keeps the mean grey level, and not the mean intensity.

    Examples
    --------
    >>> print(Gamma(looks=4.4, scale="amplitude"))
    Speckle (Gamma), 4.4 looks, stored as amplitude
    """

    looks: float | None = None
    scale: Scale = "intensity"
    floor: float | None = field(default=None, kw_only=True)
    db_per_unit: float | None = field(default=None, kw_only=True)

    family = "gamma"
    _level, _stronger, _weaker = "looks", "fewer looks", "more looks"
    _risks = ("sukls", "gsure")
    _score_skew = 2 / 3
    _harmless_correlation = 0.12  # 0.2 already leaves worms in the result

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("looks", "positive")
        if self.scale not in SCALES:
            raise ValueError(Advice(f"scale is {self.scale!r}. Choose one of {SCALES}.", "scale"))
        self._check("floor", "zero or more")
        self._check("db_per_unit", "positive")
        if self.db_per_unit and self.scale != "db":
            text = (
                f'db_per_unit is for a logarithm, but scale is {self.scale!r}. Choose scale="db".'
            )
            raise ValueError(Advice(text, "db_per_unit", scale="db"))

    @property
    def _looks(self) -> float:
        """The looks, for the methods that are called only once they are known."""
        assert self.looks is not None
        return self.looks

    def _described(self) -> list[str]:
        parts = ["Speckle (Gamma)"]
        if self.looks is not None:
            looks = f"{self.looks:.3g}"
            parts.append("1 look" if looks == "1" else f"{looks} looks")
        if self.floor:
            parts.append(f"less a floor of {self.floor:.3g}")
        if self.db_per_unit:
            parts.append(f"stored as a logarithm with {self.db_per_unit:.3g} dB a level")
        elif self.scale != "intensity":
            parts.append(f"stored as {'dB' if self.scale == 'db' else self.scale}")
        return parts

    def _no_data(self, data: Array) -> Mask | None:
        """Also mark borders of zeros in single bands. Scattered zeros are low values."""
        border = super()._no_data(data)
        if self.floor or not (zero := data == 0).any():
            return border
        from scipy import ndimage

        # A border holds a 3 x 3 square or a long straight run, which chance rarely makes.
        found = np.zeros_like(zero)
        for shape in ((3, 3), (1, 9), (9, 1)):
            size = (1,) * (zero.ndim - 2) + shape
            found |= ndimage.grey_opening(zero, size=size, mode="constant")
        found = zero & ndimage.maximum_filter(found, size=(1,) * (zero.ndim - 2) + (5, 5))
        return found if border is None else found | border

    def _to_working(self, data: Array) -> Array:
        if self.scale == "db":
            with np.errstate(over="ignore"):
                data = 10 ** (data / (10 / (self.db_per_unit or 1)))
        elif self.scale == "amplitude":
            data = np.square(data)
        return data + self.floor if self.floor else data

    def _from_working(self, data: Array) -> Array:
        if self.floor:
            data = np.maximum(data - self.floor, _DARKEST * self.floor * (self.scale == "db"))
        if self.scale == "db":
            logarithm = np.log10(np.maximum(data, np.finfo(data.dtype).tiny))
            return logarithm * (10 / (self.db_per_unit or 1))
        return np.sqrt(data) if self.scale == "amplitude" else data

    def _estimate_from_working(self, estimate: Array) -> Array:
        stored = self._from_working(estimate)
        return stored - self._log_bias if self.db_per_unit else stored

    def _estimate_to_working(self, estimate: Array) -> Array:
        return self._to_working(estimate + self._log_bias if self.db_per_unit else estimate)

    @property
    def _log_bias(self) -> float:
        """How far the mean grey level lies below the grey level of the mean intensity."""
        if not (self.db_per_unit and self.looks):
            return 0.0
        from scipy.special import digamma

        return float(
            10 / np.log(10) * (np.log(self.looks) - digamma(self.looks)) / self.db_per_unit
        )

    def _variance(self, mean: Array) -> Array:
        return np.square(mean) / self._looks

    def _variance_estimate(self, observed: Array) -> Array:
        return np.square(observed) / (self._looks + 1)

    @property
    def _risk_obstacle(self) -> str | None:
        if self.looks is None or self.looks > 2:
            return None
        return f"SUKLS and GSURE need more than 2 looks, and looks is {self.looks:.3g}"

    def _corrected(self, ratio: float) -> "Gamma":
        # The variance estimate stays finite as looks tends to 0, so a ratio can overshoot.
        return replace(self, looks=max((self._looks + 1) / ratio - 1, self._looks / 10))

    def _check_values(self, lowest: float, sample: Array | None = None) -> None:
        largest = -lowest if sample is None else np.abs(sample).max()
        if self.scale == "db":
            if sample is not None and largest * (self.db_per_unit or 1) > LARGEST_DB:
                text = (
                    f"Values reach {largest:.4g} in size, too much for decibels. Choose "
                    'scale="intensity" or "amplitude", or mask them if they mark missing data.'
                )
                raise ValueError(Advice(text, "scale", "nodata"))
        elif lowest < -(floor := self.floor or 0) and (
            sample is None or mostly_negative(sample + floor)
        ):
            text = (
                f"Values are negative, down to {lowest:.4g}, but an {self.scale} cannot be "
                "negative. Mask them if they mark missing data, or choose Gaussian noise."
            )
            if largest > LARGEST_DB:
                raise ValueError(Advice(text, "nodata", "noise"))
            text += ' They look like dB: if so, choose scale="db".'
            raise ValueError(Advice(text, scale="db"))

    def _variance_slope(self, mean: Array) -> Array:
        return 2 * mean / self._looks

    def _standardized(self, observed: Array, mean: Array) -> Array:
        return finite_or(1, observed / mean)

    def _score(self, observed: Array, mean: Array) -> tuple[Array, float]:
        return self._looks * (_ratio(observed, mean) - 1), self._looks

    def _is_own_error(self, observed: Array, mean: Array, valid: Mask | bool, sign: float) -> bool:
        """Where fine texture was smoothed, the mean ratio is off although the flux is right."""
        inflation = self._correlation.inflation(*np.minimum(mean.shape[2:], _FEW_VALUES))
        observed, mean = (a[np.broadcast_to(valid, a.shape)] for a in (observed, mean))
        scale = float(mean.max(initial=0)) or 1.0
        lacking = np.sum((observed - mean) / scale, dtype=float) * sign
        chance = np.sqrt(inflation * self._variance(mean / scale).sum(dtype=float))
        return bool(mean.size > _FEW_VALUES and lacking < _SIGNIFICANT_FLUX * chance)

    def _evened(self, observed: Array, mean: Array) -> Array:
        """Take the ratio's cube root, which is nearly Gaussian (Wilson and Hilferty, 1931)."""
        usual, spread = self._cube_root_moments
        return (np.cbrt(_ratio(observed, mean)) / usual - 1) / spread

    def _shifted(self, mean: Array, change: Array) -> Array:
        return (
            mean
            * np.maximum(1 + change * self._cube_root_moments[1], _RATIO_LIMITS[0] ** (1 / 3)) ** 3
        )

    @property
    def _cube_root_moments(self) -> tuple[float, float]:
        """The mean of the speckle's cube root, and its standard deviation over that."""
        first, second = (exp(lgamma(self._looks + p) - lgamma(self._looks)) for p in (1 / 3, 2 / 3))
        return first / self._looks ** (1 / 3), max(
            second / first**2 - 1, 1 / 10 / self._looks
        ) ** 0.5

    def _split(
        self, observed: Array, ratio: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Share out the looks by a Beta draw, which is correlated as the speckle is."""
        from scipy import special

        first, normal = self._looks / ratio, np.linspace(-5, 5, 201)
        shares = special.betaincinv(first, self._looks - first, special.ndtr(normal))
        share = np.interp(self._draw(observed.shape, rng), normal, shares).astype(observed.dtype)
        return observed * share * ratio, observed * (1 - share) * (ratio / (ratio - 1))

    def _stronger_by(self, ratio: float) -> "Gamma":
        return replace(self, looks=self._looks / ratio)

    def _possible(self, observed: Array) -> Mask:
        return observed > 0

    def _natural(self, mean: Array) -> Array:
        return -self._looks / mean

    def _misfit(self, observed: Array, mean: Array) -> Array:
        return self._looks * (observed / mean + np.log(mean))
