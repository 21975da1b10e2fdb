"""Denoising a cube's eigen-images together, by patch groups."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.bands.basis import Basis
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.shrinkers import white_weights
from napari_lowrank.noise.models import Gaussian
from napari_lowrank.patches.coarse import Bins
from napari_lowrank.patches.descent import Frame, blurred, descend, first_pilot
from napari_lowrank.patches.fill import fill_pixels
from napari_lowrank.patches.flux import glare, with_flux
from napari_lowrank.patches.noisy_pixels import without_noisy_pixels
from napari_lowrank.patches.point_targets import confirmed, without_targets
from napari_lowrank.patches.recipe import Recipe
from napari_lowrank.patches.spectrum import slices_alike
from napari_lowrank.patches.transforms import transform_for
from napari_lowrank.patches.tuning import PILOT_PULL, cube_parts, cube_recipe

_LEADERS = 3  # the strongest eigen-images, on which the weaker ones are matched
_BAND_BINS = 32  # neighbouring bands have much the same variance, so a few stand in for all
_ROUGH_BLUR = 0.7  # pixels: a first look at the signal, for its noise (1.2 does as well)
_LEAST_VARIANCE = 0.02  # of the mean nearby: a pixel estimated at 0 would otherwise count as exact


def _noise_deviations(basis: Basis) -> Array:
    """Return each eigen-image's noise level: above 1, as its vector was fitted to that noise."""
    shape = (len(basis.vectors), basis.pixels)
    weights, _ = white_weights(basis.spectrum.singular_values, shape, Method("optimal"))
    fitted = basis.strengths * (1 - weights[basis.kept])
    return np.sqrt(np.clip(fitted, 1, (1 + (shape[0] / shape[1]) ** 0.5) ** 2))


class _Channels:
    """Some eigen-images as the patch filters take them, where the noise is the same everywhere.

    Attributes
    ----------
    data : (z, y, x, channel) array
    rough : array like `data`, or None
        Its variance before there is an estimate. None means 1.
    """

    def __init__(self, images: Array, *_: object) -> None:
        self.data = images
        self.rough: Array | None = None

    def of(self, images: Array) -> Array:
        """Take eigen-images to channels."""
        return images

    def eigenimages(self, channels: Array) -> Array:
        """Undo `of`."""
        return channels

    def variance(self, channels: Array) -> Array:
        """Return the noise variance, given an estimate."""
        return np.ones((1, 1, 1, 1), np.float32)

    def guide(self, channels: Array) -> Array:
        """Return an estimate on a scale where the noise has variance 1."""
        return channels


class _UnevenChannels(_Channels):
    """The same where the noise follows the signal, which is that of `leading` if it is given.

    A band's bright objects put noise into every eigen-image that draws on that band. So the
    eigen-images are rotated into channels that each draw on few bands, by a pivoted QR
    decomposition. If no component was dropped, these are the bands themselves.
    """

    def __init__(
        self, images: Array, part: Array, leading: Array | None, basis: Basis, deviations: Array
    ) -> None:
        vectors = basis.vectors[:, basis.kept[part]]
        rotation = linalg.qr(vectors.T, pivoting=True)[0]
        rotation *= np.copysign(1, images.mean(axis=(0, 1, 2)) @ rotation)
        self._rotation, self._leading = rotation.astype(np.float32), leading
        self.data = self.of(images)

        starts = np.linspace(0, len(vectors), min(len(vectors), _BAND_BINS), False).astype(int)
        sizes = np.diff(starts, append=len(vectors))[:, None]
        shapes = np.stack([basis.component(k)[1] for k in basis.kept], axis=1) * deviations
        shapes = shapes[:, part] @ rotation if leading is None else shapes[:, : leading.shape[3]]
        self._noise = basis.noise._for_bands(starts)
        self._to_bins = (np.add.reduceat(shapes, starts) / sizes).astype(np.float32)
        typical = np.add.reduceat(basis.row_scale[:, None] ** 2, starts) / sizes
        from_bins = np.add.reduceat((vectors @ rotation) ** 2, starts) / typical
        self._from_bins = from_bins.astype(np.float32)

        rough = self._predicted(blurred(self.data, _ROUGH_BLUR) if leading is None else leading)
        self._floor = _LEAST_VARIANCE * blurred(rough, 4) + 1e-6 * rough.mean() + 1e-20
        self.rough = np.maximum(rough, self._floor)
        self._deviation = np.sqrt(self.rough)

    def _predicted(self, signal: Array) -> Array:
        variances = self._noise._variance(np.tensordot(self._to_bins, signal, (1, 3)))
        return np.tensordot(variances, self._from_bins, (0, 0)).astype(np.float32, copy=False)

    def of(self, images: Array) -> Array:
        return np.tensordot(images, self._rotation, 1)

    def eigenimages(self, channels: Array) -> Array:
        return np.tensordot(channels, self._rotation.T, 1)

    def variance(self, channels: Array) -> Array:
        if self._leading is not None:
            return np.square(self._deviation)
        return np.maximum(self._predicted(channels), self._floor)

    def guide(self, channels: Array) -> Array:
        return transform_for(self._noise).stable_brightness(channels, self._deviation)


def denoise_eigenimages(
    images: Array,
    valid: Mask | None,
    *,
    basis: Basis,
    options: Options,
    frame: Frame,
) -> Array:
    """Denoise (z, y, x, component) eigen-images."""
    noise = basis.noise
    if not noise._nonnegative:
        return _denoise(images, basis, options, replace(frame, valid=valid))

    totals = basis.synthesis(np.ones(images.shape[3])).sum(axis=0)[:, None]
    seen, targets = images @ totals, np.zeros((*images.shape[:3], 1), bool)
    usable = ~targets if valid is None else valid[..., None]
    gain: Array | int = 1
    if summed := transform_for(noise).summed_noise(noise, len(basis.vectors)):
        seen = np.maximum(seen if valid is None else fill_pixels(seen, valid), 0)
        targets, gain = without_targets(seen, summed)[1], glare(seen)
    some = (usable & ~targets)[..., 0]
    frame = replace(frame, valid=None if some.all() else some)
    estimate = gain * _denoise(images / gain, basis, options, frame)
    found = np.maximum(estimate @ totals, 0)
    counted = usable & ~confirmed(targets, seen, found, summed) if summed else usable
    wanted = with_flux(found, seen, counted)
    estimate *= np.divide(wanted, found, where=found > 0, out=np.ones_like(found))
    return np.where(counted, estimate, images)


def _denoise(images: Array, basis: Basis, options: Options, frame: Frame) -> Array:
    """Take the eigen-images a few at a time, strongest first.

    The weaker ones are grouped as the strongest suggest, since the same edges run through all.
    """
    kind = _UnevenChannels if basis.noise._signal_dependent else _Channels

    def denoise(
        noisy: Array, leading: Array | None, deviations: Array, recipe: Recipe, frame: Frame
    ) -> Array:
        channels = kind(noisy, part, leading, basis, deviations)
        data, rough, fixed = channels.data, channels.rough, None
        if leading is not None:
            leaders = kind(leading[..., :_LEADERS], np.arange(_LEADERS), None, basis, deviations)
            fixed = leaders.guide(leaders.data)

        def guide_of(estimate: Array) -> Array:
            return channels.guide(estimate) if fixed is None else fixed

        bins, coarse, start = Bins(noisy.shape, frame, recipe.binned), None, 0.0
        if recipe.coarse and bins.fit:
            gain, start = bins.independent**0.5, 0.2
            half = gain * bins.means(noisy), None if leading is None else gain * bins.means(leading)
            with portion(0, start):
                coarse = denoise(*half, deviations / gain, recipe.coarse, bins.frame) / gain
        with portion(start, start + 0.25):
            pilot = first_pilot(data, rough, guide_of(data), recipe.pilot, frame)
        pilot = bins.pulled(pilot, None if coarse is None else channels.of(coarse), PILOT_PULL)
        with portion(start + 0.25, 1):
            if options.shrinker == "weights":
                estimate = descend(data, pilot, channels.variance, guide_of, recipe, frame)
            else:
                guide = guide_of(pilot)
                estimate = first_pilot(data, rough, guide, recipe.plain, frame, options.shrinker)
        return bins.pulled(noisy + channels.eigenimages(estimate - data), coarse, recipe.pull)

    deviations = _noise_deviations(basis)
    data = (images / deviations).astype(np.float32)
    if frame.valid is not None:
        data = fill_pixels(data, frame.valid)
    if frame.scale is not None:
        rough = kind(
            data[..., :_LEADERS], np.arange(data.shape[3])[:_LEADERS], None, basis, deviations
        ).rough
        data, frame = without_noisy_pixels(
            data, 1 if rough is None else rough.mean(3, keepdims=True), frame
        )
        images = data * deviations
    alike = None
    if len(data) > 1:
        first = kind(data[..., :1], np.arange(1), None, basis, deviations)
        alike = slices_alike(
            first.guide(first.data)[..., 0], Gaussian(1, correlation=frame.correlation)
        )
    result, parts, leading = images.copy(), cube_parts(data.shape[3], options), None
    many = len(parts) > 2
    for i, (part, own) in enumerate(parts):
        if i == 1 and many:  # From here on, all are matched on the same images.
            frame = replace(frame, matched={})
        recipe = cube_recipe(len(part), alike, basis.noise, own, among_many=many)
        with nth_portion(i, len(parts)):
            estimate = denoise(data[..., part], leading, deviations, recipe, frame)
        result[..., part] += (estimate - data[..., part]) * deviations[part]
        leading = estimate if leading is None else leading
    return result
