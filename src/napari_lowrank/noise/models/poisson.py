"""Photon counts."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._typing import Array, Mask
from napari_lowrank._warnings import Advice
from napari_lowrank.noise.models.base import NoiseModel, by_band, summary

_ROUGH_OFFSET = 0.05  # the share of counts that may lie below an offset, which is known roughly
_USUAL_DIP = 3  # deviations: cutting off what lies beyond moves a mean by 0.0004 of one
# To tell a dim image: the step between the pixels that are looked at, and the photons in all the
# bands of a bright one.
_STRIDE, _BRIGHT_PHOTONS = 8, 15


@dataclass(frozen=True, eq=False, repr=False)
class Poisson(NoiseModel):
    """Photon counts, stored as ``gain * photons + offset`` plus Gaussian read noise.

    Each of the three is one number, or one per band or channel (per row, for a matrix).

    Parameters
    ----------
    gain : float or sequence of float, optional
        Data units per photon: 1 for raw counts. None estimates it.
    offset, read_noise : float or sequence of float, optional
        The dark level and the read noise's standard deviation, in the data's units. None
        estimates them, unless `gain` is given: then they default to 0.
    correlation : (float, float), optional
        The noise's correlation between neighbouring pixels along y and along x. None measures
        it, and stays None if there is none.
    band_correlation : float or sequence of float, optional
        The same between neighbouring bands, or between those 1, 2 and more apart.
    pixel_scale : (y, x) array, optional
        A factor on each pixel's standard deviation, as for the noisy pixels of an sCMOS camera.
        It is looked for in a stack whose levels are estimated, and stays None if there is none.

    Examples
    --------
    >>> Poisson(gain=1)
    Poisson(gain=1.0, offset=0.0, read_noise=0.0)
    """

    # Each is a float or an array once built.
    gain: Any = None
    offset: Any = None
    read_noise: Any = None
    band_correlation: float | tuple[float, ...] | None = field(default=None, kw_only=True)
    pixel_scale: Any = field(default=None, kw_only=True)

    if TYPE_CHECKING:

        def __init__(
            self,
            gain: ArrayLike | None = None,
            offset: ArrayLike | None = None,
            read_noise: ArrayLike | None = None,
            *,
            correlation: tuple[float, float] | None = None,
            band_correlation: ArrayLike | None = None,
            pixel_scale: ArrayLike | None = None,
        ) -> None: ...

    family = "poisson"
    _banded = ("gain", "offset", "read_noise")
    _level, _stronger, _weaker = "gain", "a larger gain", "a smaller gain"
    _risks = ("pukla", "pure")
    _least_spike = 1.0  # one photon, however sparse the rest
    _least_variance = 0.5
    _score_skew = 1 / 3

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, rule in zip(self._banded, ("positive", "finite", "zero or more"), strict=True):
            if self.gain is not None and getattr(self, name) is None:
                object.__setattr__(self, name, 0.0)
            self._check(name, rule)
        if len({len(values) for values in self._by_band.values()}) > 1:
            counts = " and ".join(f"{name} has {len(v)}" for name, v in self._by_band.items())
            text = f"{counts} values. Give each as one number, or as one per band."
            raise ValueError(Advice(text, *self._by_band))

    def _described(self) -> list[str]:
        parts = ["Photon counts (Poisson)"]
        for name, digits in zip(self._banded, (3, 4, 3), strict=True):
            if np.any(level := getattr(self, name)):
                parts.append(f"{name.replace('_', ' ')} {summary(level, digits)}")
        return parts

    def _reference_size(self, name: str) -> float:
        return float(self.gain if name == "gain" else max(self.gain, self.read_noise))

    @property
    def _read_variance(self) -> Any:
        """The read noise's variance in photons squared: a number, unless the bands differ in it."""
        variance = np.square(self.read_noise / self.gain)
        return variance if np.ptp(variance) else float(np.ravel(variance)[0])

    @property
    def _uneven_bands(self) -> str | None:
        return "read_noise" if self._complete and np.ndim(self._read_variance) else None

    @property
    def _is_raw(self) -> bool:
        """Whether the values are photons already."""
        return bool(np.all(self.gain == 1) and not np.any(self.offset))

    def _to_working(self, data: Array) -> Array:
        if self._is_raw:
            return data
        return np.asarray((data - by_band(self.offset, data)) / by_band(self.gain, data))

    def _from_working(self, data: Array) -> Array:
        if self._is_raw:
            return data
        return np.asarray(data * by_band(self.gain, data) + by_band(self.offset, data))

    def _no_data(self, data: Array) -> Mask | None:
        """Skip the slow search for a border in a dim image, where its zeros do no harm."""
        totals = data[..., ::_STRIDE, ::_STRIDE].sum(axis=0)
        dim = np.mean(totals > _BRIGHT_PHOTONS) < 0.1 and not np.any(self.offset)
        return None if dim else super()._no_data(data)

    def _variance(self, mean: Array) -> Array:
        return self._variance_estimate(np.maximum(mean, 0))

    def _variance_estimate(self, observed: Array) -> Array:
        return self._scaled(np.asarray(observed + by_band(self._read_variance, observed)))

    def _variance_slope(self, mean: Array) -> float:
        return 1.0

    def _without_negative_spikes(self, observed: Array, mean: Array) -> Array:
        """Raise the lone values that are far below no light at all, as noisy camera pixels give.

        No signal can explain one. Several side by side are real, and mean that the offset is wrong.
        """
        if not (observed < 0).any():
            return observed
        lowest = np.minimum(mean - _USUAL_DIP * self._deviation(mean), 0)
        low = observed < lowest
        lone = low.copy()
        for axis in range(low.ndim):
            own, others = lone.swapaxes(0, axis), low.swapaxes(0, axis)
            own[1:] &= ~others[:-1]
            own[:-1] &= ~others[1:]
        return np.where(lone, lowest, observed)

    def _surprising(self, data: Array, mean: Array) -> Mask:
        return super()._surprising(self._without_negative_spikes(data, mean), mean)

    def _score(self, observed: Array, mean: Array) -> tuple[Array, Array]:
        observed = self._without_negative_spikes(observed, mean)
        variance = self._even._variance(mean)
        # Keep the variance above zero, or a trace of light in a dark band would count as signal.
        variance = np.maximum(variance, min(variance.mean(), 1) * self._least_variance / 10)
        if self._scale is None:
            return observed - mean, variance
        weight = np.asarray(self._scale) ** -2
        return (observed - mean) * weight, variance * weight

    def _split(
        self, observed: Array, ratio: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Share out the photons by a binomial draw, and split the read noise as Gaussian noise."""
        if any(self._correlation) or self._correlation.bands or self._scale is not None:
            return super()._split(observed, ratio, rng)
        photons = np.rint(np.fmax(observed, 0))
        added = rng.binomial(photons.astype(np.int64), 1 / ratio) * ratio - photons
        if np.any(self._read_variance):
            read_deviation = np.sqrt((ratio - 1) * self._variance(0 * photons))
            added += read_deviation * self._draw(added.shape, rng)
        added = added.astype(observed.dtype)
        return observed + added, observed - added / (ratio - 1)

    def _stronger_by(self, ratio: float) -> "Poisson":
        return replace(self, gain=self.gain * ratio, read_noise=self.read_noise * ratio**0.5)

    def _corrected(self, ratio: float) -> "Poisson":
        return replace(self, gain=self.gain * ratio)

    def _check_values(self, lowest: float, sample: Array | None = None) -> None:
        offset = 0.0 if self.offset is None else np.min(self.offset)
        if np.any(self.read_noise) or lowest >= offset:
            return
        if sample is not None:
            if self.offset is None or self.read_noise is None:  # They will be measured.
                return
            step = 0 if self.gain is None else np.max(self.gain)
            if offset and np.mean(sample < offset - step) <= _ROUGH_OFFSET:
                return
        what = f"below the offset of {offset:.4g}" if offset else "negative"
        text = (
            f"Some values are {what} (the lowest is {lowest:.4g}), and without read noise photon "
            "counts cannot be. Give the camera's offset and read_noise, mask the values if they "
            "mark missing data, or choose Gaussian noise if a background was subtracted."
        )
        raise ValueError(Advice(text, "offset", "read_noise", "nodata", "noise"))

    # Counts with read noise, raised by its variance, have a Poisson law's mean and variance.
    # The two methods below use that law.

    def _natural(self, mean: Array) -> Array:
        return np.log(self._variance(mean))

    def _misfit(self, observed: Array, mean: Array) -> Array:
        if np.any(self._read_variance):
            observed, mean = self._variance_estimate(observed), self._variance_estimate(mean)
        return mean - observed * np.log(np.maximum(mean, np.finfo(np.float64).tiny))
