"""What the denoiser needs to know about any family of noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank._warnings import Advice
from napari_lowrank.noise.absent import constant_areas
from napari_lowrank.noise.correlation import Correlation

SURPRISE = 6  # standard deviations: Gaussian noise gets this far once in a billion values
# Measured levels within this share of each other, and correlations within this distance, differ
# by no more than their errors.
_SAME_LEVEL, _SAME_CORRELATION = 0.05, 0.1
# Sigmas or gains that differ by this factor are beyond what bleaching or interpolation gives.
_SPECTRAL_LEVEL_RATIO = 2.0
_DEVIATIONS = ("sigma", "read_noise")  # the levels that are averaged as variances
_RULES: dict[str, Callable[[Any], Any]] = {
    "positive": lambda value: value > 0,
    "zero or more": lambda value: value >= 0,
    "from 0 to below 1": lambda value: (value >= 0) & (value < 1),
    "between -1 and 1": lambda value: abs(value) < 1,
    "finite": lambda value: True,
}


def _number(name: str, value: Any, rule: str) -> float:
    """Return the field `name` as a float, or raise if it breaks this one of the `_RULES`."""
    real = not np.ndim(value) and np.asarray(value).dtype.kind in "iuf"
    if real and _RULES[rule](value) and np.isfinite(value):
        return float(value)
    shown = value if real else repr(value)
    text = f"{name} is {shown}. Give a number that is {rule}, or leave it out to have it measured."
    raise (ValueError if real else TypeError)(Advice(text, name.partition("[")[0]))


def _numbers(name: str, values: Any, rule: str) -> Array:
    """Like `_number`, for a sequence. An error names the first value at fault."""
    plain = isinstance(values, np.ndarray) and values.dtype.kind in "iuf"
    if plain and np.all(_RULES[rule](values) & np.isfinite(values)) and not np.ma.is_masked(values):
        return np.array(values, float)
    return np.array([_number(f"{name}[{i}]", value, rule) for i, value in enumerate(values)])


def finite_or(neutral: float, values: Array) -> Array:
    """Put `neutral` in place of what is not finite."""
    return np.nan_to_num(values, copy=False, nan=neutral, posinf=neutral, neginf=neutral)


def by_band(level: Any, data: Array) -> Any:
    """Return a number as it is, and one for each band in a shape and type to go with `data`."""
    if not np.ndim(level):
        return level
    return np.reshape(level, (-1,) + (1,) * (data.ndim - 1)).astype(np.result_type(data, "f4"))


def summary(level: Any, digits: int = 3) -> str:
    """Format a number, or the median and range of one number for each band."""
    low, middle, high = (f"{value:.{digits}g}" for value in np.percentile(level, [0, 50, 100]))
    if not np.ndim(level):
        return middle
    return f"{middle} ({low} to {high} across bands)" if np.ptp(level) else f"{low} in every band"


class MeasuredScale(np.ndarray[Any, Any]):
    """A `pixel_scale` that was found and not given, so that a crop may do without it."""


def _checked_scale(scale: Any) -> Array:
    """Return a read-only copy of a `pixel_scale`, or raise if it is not one."""
    scale = np.array(scale, np.float32, subok=isinstance(scale, MeasuredScale))
    if scale.ndim != 2 or not np.all((scale > 0) & np.isfinite(scale)):
        fault = f"shape {scale.shape}" if scale.ndim != 2 else "values that are not positive"
        text = f"pixel_scale has {fault}. Give a positive factor for each pixel, as a (y, x) array."
        raise ValueError(Advice(text, "noise"))
    scale.flags.writeable = False
    return scale


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel(ABC):
    """What the denoiser needs to know about one family of noise."""

    correlation: tuple[float, float] | None = field(default=None, kw_only=True)

    family: ClassVar[str]
    _banded: ClassVar[tuple[str, ...]] = ()  # the fields that may have a value for each band
    _level: ClassVar[str]  # the field that sets the noise's strength
    _stronger: ClassVar[str]  # how to say that it should be stronger, or weaker
    _weaker: ClassVar[str]
    _nonnegative: ClassVar[bool] = True
    # The risk estimates made for this family, the preferred one first. SURE is not listed.
    _risks: ClassVar[tuple[str, ...]] = ()
    # Whether the variance follows the signal, and so is unknown even when the level is given.
    _signal_dependent: ClassVar[bool] = True
    _score_skew: ClassVar[float] = 0.0  # the constant in Bernstein's inequality
    _least_spike: ClassVar[float] = -np.inf  # no level below this is taken for a cosmic ray's
    _least_variance: ClassVar[float] = 0.0  # below this, one event would outweigh a whole residual
    # The residual's correlation, beyond the model's, that does a result little harm.
    _harmless_correlation: ClassVar[float] = 0.22

    def __post_init__(self) -> None:
        if self._scale is not None:
            object.__setattr__(self, "pixel_scale", _checked_scale(self._scale))
        if self.correlation is not None:
            if np.shape(self.correlation) != (2,) or not all(0 <= c < 1 for c in self.correlation):
                text = (
                    f"correlation is {self.correlation!r}. Give two numbers from 0 to below 1, "
                    "for y and x, or None to measure them."
                )
                raise ValueError(Advice(text, "correlation"))
            object.__setattr__(self, "correlation", tuple(map(float, self.correlation)))
        if np.ndim(lags := getattr(self, "band_correlation", 0)):
            lags = _numbers("band_correlation", np.ravel(np.asarray(lags)), "between -1 and 1")
            object.__setattr__(self, "band_correlation", tuple(lags.tolist()))
        else:
            self._check("band_correlation", "from 0 to below 1")

    def _check(self, name: str, rule: str) -> None:
        """Refuse a field that breaks the rule, and store it as a float or a read-only array."""
        if (value := getattr(self, name, None)) is None:
            return
        if name not in self._banded or not np.ndim(value):
            value = _number(name, value, rule)
        elif np.ndim(value) == 1 and len(value):
            value = _numbers(name, value, rule)
            value.flags.writeable = False
        else:
            text = f"{name} has shape {np.shape(value)}. Give one number, or one per band."
            raise ValueError(Advice(text, name))
        object.__setattr__(self, name, value)

    def _parameters(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain Python values, less the unset keywords.

        `pixel_scale` is left out too, as it is as large as an image.
        """
        found = {}
        for each in sorted(fields(self), key=lambda each: bool(each.kw_only)):
            value = None if each.name == "pixel_scale" else getattr(self, each.name)
            if value is not None or not each.kw_only:
                found[each.name] = value.tolist() if isinstance(value, np.ndarray) else value
        return found

    @abstractmethod
    def _described(self) -> list[str]:
        """Return the family's name and its levels, in words."""

    def __str__(self) -> str:
        parts, correlation = self._described(), self._correlation
        if any(correlation):
            parts.append("neighbours correlated {:.2f} (y), {:.2f} (x)".format(*correlation))
        if correlation.bands:
            parts.append(f"bands correlated {correlation.bands:.2f}")
        if (scale := self._scale) is not None:
            parts.append(f"{scale.min():.2g} to {scale.max():.2g} times that from pixel to pixel")
        return ", ".join(parts)

    def __repr__(self) -> str:
        given = [f"{k}={v!r}" for k, v in self._parameters().items() if v is not None]
        if self._scale is not None:
            given.append("pixel_scale=<{} x {} array>".format(*self._scale.shape))
        return f"{type(self).__name__}({', '.join(given)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NoiseModel) or repr(self) != repr(other):
            return False
        return self._scale is other._scale or bool(np.all(self._scale == other._scale))

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def _complete(self) -> bool:
        """Whether every level is known. The correlation may still be left to measure."""
        return None not in self._parameters().values()

    @property
    def _correlation(self) -> Correlation:
        """The correlation between pixels and between bands, taken as 0 where it is not known."""
        bands = getattr(self, "band_correlation", None)
        return Correlation(self.correlation or (0.0, 0.0), bands or 0.0)

    @property
    def _scale(self) -> Array | None:
        """The `pixel_scale`, in the families that have one."""
        return getattr(self, "pixel_scale", None)

    def _with_scale(self, scale: Array | None) -> Self:
        """Return the model with another `pixel_scale`, which is not checked."""
        if scale is self._scale:
            return self
        model = copy(self)
        vars(model)["pixel_scale"] = scale
        return model

    @property
    def _even(self) -> Self:
        """The model without a `pixel_scale`, for values that are not laid out as an image."""
        return self._with_scale(None)

    def _for_window(self, rows: slice, columns: slice) -> Self:
        """Return the model for a window of its image."""
        return self._with_scale(None if self._scale is None else self._scale[rows, columns])

    def _scaled(self, variance: Array) -> Array:
        """Multiply a (..., y, x) variance by the square of the `pixel_scale`."""
        return variance if self._scale is None else variance * np.square(np.asarray(self._scale))

    @property
    def _by_band(self) -> dict[str, Any]:
        """The fields that have a value for each band."""
        return {name: value for name in self._banded if np.ndim(value := getattr(self, name))}

    def _for_bands(self, bands: Array) -> Self:
        """Return the model for the bands with these indices."""
        model = copy(self)  # `replace` would check every level again.
        for name, values in self._by_band.items():
            vars(model)[name] = chosen = values[bands]
            chosen.flags.writeable = False
        return model

    def _no_data(self, data: Array) -> Mask | None:
        """Mark values in (band, ..., y, x) working units that this noise cannot have produced."""
        border = constant_areas(data, self._correlation)
        return None if border is None else np.broadcast_to(border, data.shape)

    def _to_working(self, data: Array) -> Array:
        """Convert floats to working units. May return `data` itself."""
        return data

    def _from_working(self, data: Array) -> Array:
        """Convert working units back to the input's. May return `data` itself."""
        return data

    def _estimate_from_working(self, estimate: Array) -> Array:
        """Like `_from_working`, for a result. One in grey levels keeps the mean grey level."""
        return self._from_working(estimate)

    def _estimate_to_working(self, estimate: Array) -> Array:
        """Undo `_estimate_from_working`."""
        return self._to_working(estimate)

    @abstractmethod
    def _variance(self, mean: Array) -> Array:
        """Return the variance at a true level, in working units. Bands are on axis 0."""

    def _variance_estimate(self, observed: Array) -> Array:
        """Return an unbiased estimate of each entry's variance, in working units."""
        return self._variance(observed)

    @property
    def _risk_obstacle(self) -> str | None:
        """Why the family's own risk estimates do not hold at this level, if they do not."""
        return None

    @property
    def _per_band(self) -> bool:
        """Whether any level is given band by band."""
        return bool(self._by_band)

    @property
    def _is_spectrum(self) -> bool:
        """Whether the bands differ too much in their noise to be slices or frames."""
        low, high = np.quantile(getattr(self, self._level), [0.1, 0.9])
        return bool(high > _SPECTRAL_LEVEL_RATIO * low)

    @property
    def _uneven_bands(self) -> str | None:
        """The field that gives each band a variance of its own in working units, if one does."""
        return next(iter(self._by_band), None)

    @property
    def _has_level(self) -> bool:
        """Whether the variance is known as a function of the signal."""
        return getattr(self, self._level) is not None

    def _with_level(self) -> Self:
        """Return the model, with a level of 1 to start estimating from if it has none."""
        start: dict[str, Any] = {self._level: 1.0}
        return self if self._has_level else replace(self, **start)

    @abstractmethod
    def _corrected(self, ratio: float) -> "NoiseModel":
        """Return the model for data whose variance is `ratio` times `_variance_estimate`."""

    def _check_values(self, lowest: float, sample: Array | None = None) -> None:  # noqa: B027
        """Raise ValueError if the data, in its own units, is impossible under the model.

        Given a `sample` of an image's values, the few outliers of a real detector are allowed.
        """

    def _check_bands(self, count: int) -> None:
        """Raise ValueError if a level is given for another number of bands, or rows."""
        for name, values in self._by_band.items():
            if len(values) != count:
                text = (
                    f"{name} has {len(values)} values but the data has {count} bands or rows. Give "
                    "one number or one for each, or check which axis holds the bands."
                )
                raise ValueError(Advice(text, name, "band_axis"))

    def _variance_slope(self, mean: Array) -> Array | float:
        """Return the variance's derivative in the level, which sets the noise's skew."""
        return 0.0

    def _too_high(self, data: Array, mean: Array, deviations: float = SURPRISE) -> Mask:
        """Mark values far above the mean, allowing for skew after Cornish and Fisher (1938)."""
        # Their first term is (deviations² − 1) / 6 times the slope. This is slightly more.
        skew = deviations**2 / 5 * self._variance_slope(mean)
        return data - mean > deviations * np.sqrt(self._variance(mean)) + skew

    def _surprising(self, data: Array, mean: Array) -> Mask:
        """Mark values that noise cannot explain, in working units. Bands are on axis 0."""
        found = np.abs(data - mean) > SURPRISE * np.sqrt(self._variance(mean))
        if self._per_band or self._scale is not None:
            return found & ((data < mean) | self._too_high(data, mean))
        if found.any():
            data, mean = data[found], mean[found]
            found[found] = (data < mean) | self._too_high(data, mean)
        return found

    def _standardized(self, observed: Array, mean: Array) -> Array:
        """Return the residual with the same spread at every level, and 0 where it is undefined."""
        return finite_or(0, (observed - mean) / np.sqrt(self._variance(mean)))

    def _score(self, observed: Array, mean: Array) -> tuple[Array, Array | float]:
        """Return the evidence that each value is above the mean, and that evidence's variance.

        Sums of both over a region test it for a common change, with the skew `_score_skew`.
        """
        return self._evened(observed, mean), 1.0

    def _is_own_error(self, observed: Array, mean: Array, valid: Mask | bool, sign: float) -> bool:
        """Return whether even a good estimate could give a region a score of this sign."""
        return False

    def _deviation(self, mean: Array) -> Array:
        """Return the standard deviation at a true level, kept above zero for sparse counts."""
        return np.sqrt(np.maximum(self._variance(mean), self._least_variance / 10))

    def _evened(self, observed: Array, mean: Array) -> Array:
        """Return the residual on a scale where noise has mean 0 and variance 1."""
        return (observed - mean) / self._deviation(mean)

    def _shifted(self, mean: Array, change: Array) -> Array:
        """Return the mean after a change on the scale of `_evened`."""
        shifted = mean + change * self._deviation(mean)
        return np.maximum(shifted, 0) if self._nonnegative else shifted

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return (band, z, y, x) Gaussian noise of variance 1, correlated as this noise is."""
        return self._correlation.draw(shape, rng)

    def _split(
        self, observed: Array, ratio: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return two copies with independent noise, the first with `ratio` times the variance."""
        variance = np.maximum(self._variance_estimate(observed), 0).astype(observed.dtype)
        added = np.sqrt((ratio - 1) * variance) * self._draw(observed.shape, rng)
        return observed + added, observed - added / (ratio - 1)

    @abstractmethod
    def _stronger_by(self, ratio: float) -> "NoiseModel":
        """Return the model of noise with `ratio` times the variance, in the data's units."""

    def _pooled(self) -> Self:
        """Return the model with one level for all bands, and no correlation between them."""
        changes: dict[str, Any] = {
            name: np.sqrt(np.mean(values**2)) if name in _DEVIATIONS else values.mean()
            for name, values in self._by_band.items()
        }
        return replace(self._with_independent_bands(), **changes)

    def _with_independent_bands(self) -> Self:
        """Return the model without any correlation between bands."""
        none: dict[str, Any] = {"band_correlation": None}
        return replace(self, **none) if len(self._correlation.lags) else self

    @classmethod
    def _stacked(cls, models: "Sequence[NoiseModel]") -> "NoiseModel | None":
        """Return one model with a band for each of these, or None if there is none.

        Levels that agree within their errors become one number. So does the correlation.
        """
        first = models[0]
        if len(models) == 1 or (not first._per_band and all(m == first for m in models)):
            return first
        if any(type(m) is not type(first) or m._per_band or m._scale is not None for m in models):
            return None
        correlations = np.array([model._correlation for model in models])
        if np.ptp(correlations, axis=0).max() > _SAME_CORRELATION:
            return None
        shared: dict[str, Any] = {"correlation": first.correlation}
        if correlations.any():
            shared["correlation"] = tuple(correlations.mean(axis=0).round(2))
        unit: dict[str, Any] = dict.fromkeys(first._banded, 1.0)
        # Apart from their levels and correlation, the models must be the same.
        plain = [replace(model, **shared, **unit) for model in models]
        if any(model != plain[0] for model in plain):
            return None
        for name in first._banded:
            values = np.array([getattr(model, name) for model in models])
            same = np.ptp(values) <= _SAME_LEVEL * first._reference_size(name)
            shared[name] = (values.mean() if np.ptp(values) else values[0]) if same else values
        return replace(first, **shared)

    def _reference_size(self, name: str) -> float:
        """Return the size to which an error in this field is compared."""
        return float(getattr(self, name))

    def _possible(self, observed: Array) -> Mask | bool:
        """Mark the entries, in working units, that have a likelihood."""
        return True

    @abstractmethod
    def _natural(self, mean: Array) -> Array:
        """Return the exponential family's natural parameter at a level in working units."""

    @abstractmethod
    def _misfit(self, observed: Array, mean: Array) -> Array:
        """Return minus the log-likelihood of each entry, up to a term in `observed` alone."""
