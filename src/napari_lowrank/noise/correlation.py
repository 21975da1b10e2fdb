"""How noise is correlated between neighbouring pixels and bands, whatever its family."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._typing import Array

_LONGEST_LAG = 12  # beyond it, even a correlation of 0.95 between neighbours has faded
_NEGLIGIBLE = 0.01  # a correlation between bands that is left out
# From the first correlation on, a patch holds too few independent values, so pixels are skipped
# down to the second. At that one, patches do best on fields under speckle.
_OVERSAMPLED, _BEST_FOR_PATCHES = 0.86, 0.5
# Linear interpolation leaves a pixel that falls on the old grid 1.5 times the mean variance, for
# each axis. It gives a correlation of 0.25, so one below `SLIGHT` has another cause.
_RESAMPLED_VARIANCE, SLIGHT = 1.5, 0.15
# No mixture of bands is taken to have less than this share of a band's noise variance: an error of
# a few hundredths in each lag would otherwise let noise pass for signal there.
_LEAST_MIXTURE_VARIANCE = 0.5


def at_lags(neighbours: Array | float, lags: Array) -> Array:
    """Return the correlation at these distances. It falls as a Gaussian, as after a blur."""
    return np.asarray(neighbours ** np.square(lags, dtype=float))


def along(neighbours: float, size: int) -> Array:
    """Return the correlation matrix of `size` values in a row."""
    return at_lags(neighbours, np.subtract.outer(np.arange(size), np.arange(size)))


class Correlation(tuple[float, float]):
    """The correlation between neighbours along (y, x), and that between bands.

    As a tuple it is the spatial pair, so ``any(correlation)`` says whether pixels share noise.
    `lags` holds the correlation of bands 1, 2 and more apart, and is empty if they share none.
    """

    lags: Array

    def __new__(cls, pixels: tuple[float, float] = (0.0, 0.0), bands: ArrayLike = 0.0) -> Self:
        """Take the correlation between neighbouring pixels, and between neighbouring bands."""
        self = super().__new__(cls, pixels)
        lags = np.asarray(bands, float)
        if not lags.ndim:
            lags = at_lags(lags, np.arange(1, _LONGEST_LAG))
            lags = lags[lags > _NEGLIGIBLE]
        self.lags = lags[: np.flatnonzero(lags).max(initial=-1) + 1]
        return self

    @property
    def bands(self) -> float:
        """The correlation between neighbouring bands."""
        return float(self.lags[0]) if len(self.lags) else 0.0

    def within(self, height: int, width: int) -> Array:
        """Return the correlation matrix of a patch, with its pixels in C order."""
        return np.kron(along(self[0], height), along(self[1], width))

    def inflation(self, height: int, width: int, bands: int = 1) -> float:
        """Return the variance of a box's mean, over what independent values would give."""
        inflation = 1 + 2 * self.lags @ np.maximum(1 - (np.arange(len(self.lags)) + 1) / bands, 0)
        for neighbours, side in zip(self, (height, width), strict=True):
            inflation *= along(neighbours, side).sum() / side if neighbours else 1
        return float(inflation)

    def independent(self, pixels: int) -> int:
        """Return how many independent pixels these are worth.

        It is exact for repeated pixels, and on the safe side for blurred ones.
        """
        lags = np.arange(-_LONGEST_LAG, _LONGEST_LAG + 1)
        return max(round(pixels / np.prod([at_lags(c, lags).sum() for c in self])), 1)

    @property
    def unevenness(self) -> float:
        """How many times its mean the noise's energy may be at some pixels, or in small boxes.

        Resampling makes it uneven, and bands that share noise average it over fewer values.
        """
        return float(
            _RESAMPLED_VARIANCE ** sum(c >= SLIGHT for c in self) * (1 + 2 * self.lags @ self.lags)
        )

    def binned(self) -> "Correlation":
        """Return the correlation of 2 x 2 means. Their variance is ``inflation(2, 2) / 4``."""
        y, x = (float(m[:2, 2:].sum() / m[:2, :2].sum()) for m in (along(c, 4) for c in self))
        return Correlation((y, x), self.lags)

    @property
    def steps(self) -> tuple[int, ...]:
        """The steps between rows and between columns at which no detail is lost by skipping."""
        if max(self) < _OVERSAMPLED:
            return 1, 1
        return tuple(
            max(round((np.log(_BEST_FOR_PATCHES) / np.log(c or 1e-9)) ** 0.5), 1) for c in self
        )

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return (band, ..., y, x) Gaussian noise of variance 1 with this correlation."""
        noise = rng.standard_normal(shape, np.float32)
        for axis, neighbours in zip((-2, -1), self, strict=True):
            if neighbours:
                from scipy import ndimage

                weights = _square_root(along(neighbours, 2 * _LONGEST_LAG + 1))[_LONGEST_LAG]
                noise = ndimage.correlate1d(noise, weights, axis, mode="wrap")
        noise = self._filtered(noise.reshape(len(noise), -1), 0.5, least=0)
        return noise.reshape(shape).astype(np.float32, copy=False)

    def whitened(self, columns: Array) -> Array:
        """Return (band, column) values without the correlation between their bands."""
        return self._filtered(columns, -0.5)

    def coloured(self, columns: Array) -> Array:
        """Undo `whitened`."""
        return self._filtered(columns, 0.5)

    def _filtered(
        self, columns: Array, power: float, *, least: float = _LEAST_MIXTURE_VARIANCE
    ) -> Array:
        """Multiply by a power of the bands' correlation matrix, with eigenvalues from `least` up.

        The cosine transform makes that matrix nearly diagonal.
        """
        if not len(self.lags):
            return columns
        from scipy import fft

        angles = np.pi * np.outer(np.arange(len(columns)), np.arange(len(self.lags)) + 1)
        spectrum = 1 + 2 * np.cos(angles / len(columns)) @ self.lags
        gains = np.maximum(spectrum, least)[:, None] ** power
        cosines = fft.dct(columns, axis=0, norm="ortho")
        return np.asarray(fft.idct(gains * cosines, axis=0, norm="ortho"))


WHITE = Correlation()


def _square_root(covariance: Array) -> Array:
    """Return the symmetric square root of a matrix that may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
