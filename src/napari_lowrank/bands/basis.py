"""The spectral basis of a cube: the left singular vectors of its whitened band unfolding."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from napari_lowrank._typing import Array, Mask
from napari_lowrank.bands.block import Block
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.shrinkers import white_weights
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.models import NoiseModel

_SYSTEM_VALUES = 2**22  # 32 MB of equations at a time


def column_variances(columns: Array, noise: NoiseModel, row_scale: Array) -> Array:
    """Estimate each (band, pixel) column's mean noise variance once the rows are scaled."""
    if not noise._signal_dependent:
        return np.ones(columns.shape[1], columns.dtype)
    gains = (row_scale**-2 / len(columns)).astype(columns.dtype)
    return np.maximum(gains @ noise._variance_estimate(columns), 0)


@dataclass(frozen=True, eq=False)
class Basis:
    """Maps (band, pixel) columns in working units to the active eigen-images and back.

    Attributes
    ----------
    noise : NoiseModel
    spectrum : Spectrum
    vectors : (band, component) array
        All of them, so that another active set needs no new decomposition.
    row_scale, centre : (band,) arrays
        The decomposed matrix was (columns - centre) / row_scale, with its columns scaled too.
        Where the noise of the bands is correlated, it was whitened between them as well.
    mean : (band,) array or None
        The mean spectrum, if the estimate is to keep it exactly.
    pixels : int
        How many columns were decomposed.
    dtype : dtype
        float32 where that is precise enough.
    """

    noise: NoiseModel
    spectrum: Spectrum
    vectors: Array
    row_scale: Array
    centre: Array
    mean: Array | None
    pixels: int
    dtype: type[np.floating]

    def shrunk(self, method: Method) -> "Basis":
        """Return the basis with the weights of a method that needs singular values only."""
        values = self.spectrum.singular_values
        weights, active = white_weights(values, (len(self.vectors), self.pixels), method)
        if self.noise._nonnegative and method.shrinker == "weights":
            # The first component is the brightness. It is signal however faint it is.
            weights[0], active[0] = 1, True
        return replace(self, spectrum=replace(self.spectrum, weights=weights, active=active))

    def whole(self) -> "Basis":
        """Return the basis with every component kept in full."""
        weights = np.ones_like(self.spectrum.weights)
        return replace(self, spectrum=replace(self.spectrum, weights=weights, active=weights > 0))

    @cached_property
    def kept(self) -> Array:
        """The indices of the components with any weight."""
        return np.flatnonzero(self.spectrum.weights > 0)

    @cached_property
    def strengths(self) -> Array:
        """The mean square of each kept eigen-image, in units of its noise variance."""
        return self.spectrum.singular_values[self.kept] ** 2 / self.pixels

    def whitened(self, columns: Array) -> Array:
        """Return (band, ...) columns with noise of variance 1 that the bands do not share."""
        return self.noise._correlation.whitened(columns / self.row_scale[:, None])

    def _shapes(self, components: Array) -> Array:
        """Return the spectra of some components, over `row_scale`."""
        return self.noise._correlation.coloured(self.vectors[:, components])

    def _filters(self, components: Array) -> Array:
        """Return the (component, band) weights that give some eigen-images."""
        return self.noise._correlation.whitened(self.vectors[:, components]).T / self.row_scale

    @cached_property
    def _kept_shapes(self) -> Array:
        return self._shapes(self.kept)

    @cached_property
    def _analysis(self) -> Array:
        return np.ascontiguousarray(self._filters(self.kept), self.dtype)

    def synthesis(self, weights: Array) -> Array:
        """Return the (band, component) matrix that rebuilds with these weights on `kept`."""
        matrix = self._kept_shapes * self.row_scale[:, None] * weights
        if self.mean is not None and len(self.kept):
            # What the other components miss of the mean spectrum goes with the brightness.
            coordinates = self._filters(self.kept) @ self.mean
            if abs(coordinates[0]) > 0.5 * np.linalg.norm(coordinates):
                matrix[:, 0] += (self.mean - matrix @ coordinates) / coordinates[0]
        return matrix.astype(self.dtype)

    def centred(self, columns: Array) -> Array:
        """Subtract the centre from (band, ...) values, and return them as (band, pixel)."""
        centre = self.centre.astype(np.result_type(columns, self.dtype))
        centred = columns - centre.reshape((-1,) + (1,) * (columns.ndim - 1))
        return centred.astype(self.dtype, copy=False).reshape(len(columns), -1)

    def columns(self, block: Block) -> tuple[Array, Mask | None]:
        """Return a block as centred (band, pixel) columns, 0 where not valid, and its mask."""
        with np.errstate(invalid="ignore", over="ignore"):
            columns = self.centred(block.values)
        if block.valid is None:
            return columns, None
        valid = block.valid.reshape(columns.shape)
        return np.where(valid, columns, 0), valid

    def leans_on(self, bands: Mask, share: float) -> bool:
        """Return whether some bands hold at least this share of any mix of the kept components."""
        rows = self.vectors[:, self.kept][bands]
        gram = rows @ rows.T if len(rows) < len(self.kept) else rows.T @ rows
        if np.trace(gram) < share:
            return False
        # Cholesky's method fails just where the largest eigenvalue reaches the share.
        return bool(lapack.dpotrf(share * np.eye(len(gram)) - gram)[1])

    def component(self, k: int) -> tuple[Array, Array]:
        """Return the weights on the bands that give eigen-image k, and its spectral shape."""
        return self._filters(np.array([k]))[0], self._shapes(np.array([k]))[:, 0] * self.row_scale

    def project(self, centred: Array, valid: Mask | None, least_prior: float = 0) -> Array:
        """Return the (component, pixel) coordinates of centred columns, from valid entries.

        With gaps, weak components are shrunk, as if none had under `least_prior` times the noise.
        """
        if valid is None:
            return self._analysis @ centred
        centred = np.where(valid, centred, 0)
        coordinates = self._analysis @ centred
        counts = valid.sum(axis=0)
        partial = (counts > 0) & (counts < len(valid))
        if partial.any() and len(self.kept):
            columns = centred[:, partial]
            variances = column_variances(columns, self.noise, self.row_scale)
            if self.noise._signal_dependent:
                variances = variances * len(valid) / counts[partial]
            coordinates[:, partial] = coordinates_from_some(
                columns / self.row_scale[:, None],
                valid[:, partial],
                self._kept_shapes,
                np.maximum(self._priors, least_prior),
                variances,
            )
        return coordinates

    def predicted(self, centred: Array, valid: Mask) -> Array:
        """Return centred columns as their valid entries predict them, without shrinking."""
        return np.asarray(self.synthesis(np.ones(len(self.kept))) @ self.project(centred, valid))

    @cached_property
    def _priors(self) -> Array:
        """The signal's mean square along each kept vector, over the noise variance."""
        priors = np.maximum(self.strengths - 1, 0)
        if self.noise._nonnegative:
            priors[0] = np.inf  # shrinking the brightness would darken the pixel
        return priors


def coordinates_from_some(
    columns: Array, valid: Mask, vectors: Array, strengths: Array, noise: Array
) -> Array:
    """Fit each column's valid entries with the vectors, by ridge regression.

    Parameters
    ----------
    columns, valid : (band, pixel) arrays
    vectors : (band, component) array
        Orthonormal, unless the bands share noise.
    strengths : (component,) array
        The mean square of each coordinate.
    noise : (pixel,) array
        The noise variance of each column.
    """
    rank = vectors.shape[1]
    vectors = vectors.astype(np.float64)
    sides = vectors.T @ np.where(valid, columns, 0)
    # Pixels often share a pattern of gaps, and then share their normal equations too.
    _, first, pattern = np.unique(
        np.packbits(valid, axis=0), axis=1, return_index=True, return_inverse=True
    )
    prior = 1 / np.maximum(strengths, 1e-3)
    coordinates = np.empty_like(sides)
    products = (vectors[:, :, None] * vectors[:, None]).reshape(len(vectors), -1)
    size = max(_SYSTEM_VALUES // max(rank**2, len(vectors)), 1)
    for start in range(0, columns.shape[1], size):
        some = slice(start, start + size)
        used, which = np.unique(pattern.ravel()[some], return_inverse=True)
        systems = (valid[:, first[used]].T @ products).reshape(-1, rank, rank)[which]
        systems[:, range(rank), range(rank)] += noise[some, None] * prior + 1e-12
        coordinates[:, some] = np.linalg.solve(systems, sides[:, some].T[..., None])[..., 0].T
    return coordinates
