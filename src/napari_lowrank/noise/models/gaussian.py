"""Additive Gaussian noise."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._typing import Array, Mask
from napari_lowrank.noise.models.base import SURPRISE, NoiseModel, summary


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(NoiseModel):
    """Additive Gaussian noise.

    Parameters
    ----------
    sigma : float or sequence of float, optional
        The standard deviation in the data's units: one number, or one per band (per row, for
        a matrix). None estimates it.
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
    >>> print(Gaussian(sigma=0.05))
    Gaussian noise, sigma 0.05
    """

    sigma: Any = None  # a float or an array once built
    band_correlation: float | tuple[float, ...] | None = field(default=None, kw_only=True)
    pixel_scale: Any = field(default=None, kw_only=True)

    if TYPE_CHECKING:

        def __init__(
            self,
            sigma: ArrayLike | None = None,
            *,
            correlation: tuple[float, float] | None = None,
            band_correlation: ArrayLike | None = None,
            pixel_scale: ArrayLike | None = None,
        ) -> None: ...

    family = "gaussian"
    _banded = ("sigma",)
    _level, _stronger, _weaker = "sigma", "a larger sigma", "a smaller sigma"
    _nonnegative = _signal_dependent = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("sigma", "positive")

    def _described(self) -> list[str]:
        return ["Gaussian noise"] + ([] if self.sigma is None else [f"sigma {summary(self.sigma)}"])

    def _variance(self, mean: Array) -> Array:
        variance = np.reshape(np.square(self.sigma), (-1,) + (1,) * (mean.ndim - 1))
        return np.broadcast_to(self._scaled(variance), mean.shape)

    def _surprising(self, data: Array, mean: Array) -> Mask:
        excess = data - mean
        return np.abs(excess, out=excess) > SURPRISE * self._deviation(excess)

    def _deviation(self, mean: Array) -> Array:
        sigma = np.reshape(self.sigma, (-1,) + (1,) * (mean.ndim - 1)).astype(mean.dtype)
        return sigma if self._scale is None else sigma * np.asarray(self._scale)

    def _stronger_by(self, ratio: float) -> "Gaussian":
        return replace(self, sigma=self.sigma * ratio**0.5)

    _corrected = _stronger_by

    def _natural(self, mean: Array) -> Array:
        return mean / self._variance(mean)

    def _misfit(self, observed: Array, mean: Array) -> Array:
        return np.square(observed - mean) / (2 * self._variance(mean))
