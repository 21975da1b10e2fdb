"""The band unfolding of a cube, with or without patch groups on its eigen-images."""

from collections.abc import Callable

import numpy as np

from napari_lowrank._progress import portion
from napari_lowrank._threads import reported_map
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank._windows import widened
from napari_lowrank.bands.basis import Basis, column_variances
from napari_lowrank.bands.block import Block
from napari_lowrank.patches.transforms import transform_for
from napari_lowrank.rare.boxes import Peak
from napari_lowrank.rare.heights import refit_heights
from napari_lowrank.rare.lone_spectra import restore_lone_spectra
from napari_lowrank.rare.scan import scan

_HIDING = 12.0  # sigmas: a feature this strong can hide others in its pixels until it is set aside
# Leaving bands out adds noise to a pixel, of which patches leave about this share. A feature with
# less energy than that in each pixel is better left in.
_LEAST_ENERGY = 0.1
# Bands are set aside only if they hold under this share of every component; the others then still
# determine it. A single band may hold more, as a spike is sure to be confined to it.
_MOST_LEVERAGE, _MOST_LEVERAGE_OF_ONE = 0.6, 0.8
# Even at one look, the median of so many ratios to a right estimate is seldom under this.
_FEWEST_FOR_MEDIAN, _RAISED = 4, 0.15
_LOWERED = 0.5  # of what the first component alone gives: less may be the other components' noise
_NO_SHRINKING = 100  # a prior under which a coordinate keeps 98% of its size
# With more components, a feature is mostly within the basis, and each pixel's fit takes long.
_MOST_RANK = 24
_MOST_ROUNDS = 4  # a pixel seldom holds more features


class Projection:
    """A block's coordinates on a basis, and the estimate that they give with some weights.

    Attributes
    ----------
    images : (z, y, x, component) array
        The eigen-images.
    estimate : (band, z, y, x) array
        In working units.
    """

    def __init__(
        self, block: Block, basis: Basis, weights: Array, scale: Array | None = None
    ) -> None:
        self._block, self._basis, self._noise = block, basis, basis.noise._with_scale(scale)
        self._synthesis = basis.synthesis(weights)
        self._multiplicative = transform_for(basis.noise).multiplicative and len(weights) > 0
        self.images = np.empty((*block.values.shape[1:], len(basis.kept)), basis.dtype)
        self.estimate = np.empty(block.values.shape, block.values.dtype)
        self._each_strip(self._project, "Projecting spectra")

    def _each_strip(self, work: Callable[[Window], None], stage: str) -> None:
        for _ in reported_map(work, self._block.strips(), stage):
            pass

    def _spectra(self, coordinates: Array) -> Array:
        """Return the (band, pixel) estimate for (component, pixel) coordinates."""
        estimate = self._synthesis @ coordinates
        if self._basis.noise._nonnegative:
            # Clipping would add flux, so each pixel is scaled back to its total.
            total = np.maximum(estimate.sum(axis=0), 0)
            np.maximum(estimate, 0, out=estimate)
            clipped = estimate.sum(axis=0)
            estimate *= np.divide(total, clipped, out=np.ones_like(total), where=clipped > 0)
        estimate = estimate.astype(np.result_type(self.estimate, estimate), copy=False)
        estimate += self._basis.centre[:, None].astype(estimate.dtype)
        return estimate

    def _project(self, strip: Window) -> None:
        part = self._block.part(strip)
        columns, valid = self._basis.columns(part)
        if valid is not None:  # Only what stands in for a gap is shrunk here: the rest is later.
            columns = np.where(valid, columns, self._basis.predicted(columns, valid))
        coordinates = self._basis.project(columns, None)
        self.images[strip] = coordinates.T.reshape(self.images[strip].shape)
        self.estimate[:, *strip] = self._spectra(coordinates).reshape(part.values.shape)

    def set_aside_rare(self) -> list[Peak] | None:
        """Fit each pixel without the bands that hold something rare, so that it cannot leak.

        Returns the residual's peaks as they were last seen, if they are those of `estimate`.
        """
        block = self._block
        if len(self._basis.kept) > _MOST_RANK:
            return None
        aside = np.zeros(block.values.shape, bool)
        for _ in range(_MOST_ROUNDS):
            peaks = self._scan()
            if not (pixels := self._mark(peaks, aside)).any():
                break
            trusted = ~aside[:, pixels] & (True if block.valid is None else block.valid[:, pixels])
            some = Block(block.values[:, pixels], trusted)
            coordinates = self._basis.project(*self._basis.columns(some), _NO_SHRINKING)
            self.images[pixels], self.estimate[:, pixels] = (
                coordinates.T,
                self._spectra(coordinates),
            )
            if max(abs(peak.sigmas) for peak in peaks) < _HIDING:
                break
        return None if self._multiplicative else peaks

    def _scan(self) -> list[Peak]:
        block, noise = self._block, self._noise
        estimate = self._steadied() if self._multiplicative else self.estimate
        return scan(block.values, estimate, block.valid, noise)

    def _steadied(self) -> Array:
        """Return an estimate of speckle by which values can be judged, though it sets their noise.

        Noise can take it to zero in a band, and a bright target raises it in all.
        """
        observed, scale = self._block.with_nans(), np.ones(())
        if len(observed) >= _FEWEST_FOR_MEDIAN:
            with np.errstate(all="ignore"):
                typical = np.median(np.nan_to_num(observed / self.estimate, nan=1), axis=0)
            scale = np.where((typical > 0) & (typical < _RAISED), typical, 1)
        brightness = np.multiply.outer(self._basis.component(0)[1], scale * self.images[..., 0])
        return np.fmax(scale * self.estimate, np.fmin(observed, _LOWERED * brightness))

    def _mark(self, peaks: list[Peak], aside: Mask) -> Mask:
        """Set aside one new peak in each pixel, and return the pixels that got one.

        It is the strongest in any one band, and the others may be its leak. Boxes are widened, as
        a feature seldom fills one exactly.
        """
        claimed, changed = np.zeros((2, *aside.shape[1:]), bool)
        for peak in sorted(peaks, key=lambda p: (p.box[0].stop - p.box[0].start) / p.sigmas**2):
            if peak.textured or claimed[peak.box[1:]].any() or aside[peak.box].all():
                continue
            claimed[peak.box[1:]] = True
            if peak.sigmas**2 < _LEAST_ENERGY * claimed[peak.box[1:]].size:
                continue
            wide, *place = widened(peak.box, (0.25,) * 4)
            for bands in (wide, peak.box[0]):
                left_out = np.asarray(aside[:, *place].any(axis=(1, 2, 3)))
                left_out[bands] = True
                most = _MOST_LEVERAGE if left_out.sum() > 1 else _MOST_LEVERAGE_OF_ONE
                if not self._basis.leans_on(left_out, most):
                    aside[bands, *place] = changed[*place] = True
                    break
        return changed

    def refine(self, denoise_images: Callable[[Array, Mask | None], Array], *, refit: bool) -> None:
        """Denoise the eigen-images, given which pixels are valid, and rebuild the estimate."""
        block, basis, noisy = self._block, self._basis, self.images
        valid = None if block.valid is None else np.asarray(block.valid.any(axis=0))
        valid = None if valid is None or valid.all() else valid
        with portion(0, 0.95):
            self.images = denoise_images(noisy, valid).astype(basis.dtype)
        if refit:
            variance = np.empty((1, *noisy.shape[:3]), np.float32)
            for strip in block.strips():
                columns = basis.columns(block.part(strip))[0]
                variance[0][strip].flat = column_variances(columns, basis.noise, basis.row_scale)
            noisy = noisy if valid is None else np.where(valid[..., None], noisy, self.images)
            observed, estimate = np.moveaxis(noisy, 3, 0), np.moveaxis(self.images, 3, 0)
            variance = self._noise._scaled(variance)
            restore_lone_spectra(observed, estimate, variance)
            refit_heights(observed, estimate, variance, basis.noise._correlation)

        def rebuild(strip: Window) -> None:
            spectra = self._spectra(self.images[strip].reshape(-1, len(basis.kept)).T)
            self.estimate[:, *strip] = spectra.reshape(len(spectra), *self.images[strip].shape[:3])

        with portion(0.95, 1):
            self._each_strip(rebuild, "Rebuilding spectra")
