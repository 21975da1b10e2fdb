"""Measuring the noise of a scene's channels, for whichever roles its axes are given."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion, report
from napari_lowrank._threads import single_threaded_blas
from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice, held_back, warn
from napari_lowrank._windows import middle
from napari_lowrank.bands.block import Block
from napari_lowrank.image.axes import FEW_CHANNELS, Axes
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.sampling import Sample, flattened, take_sample
from napari_lowrank.image.scene import Scene, computed
from napari_lowrank.image.tiling import tiles
from napari_lowrank.noise.estimate import fit_noise
from napari_lowrank.noise.measure.many_bands import stride_for
from napari_lowrank.noise.measure.pixels import FEWEST_LAYERS, MOST_LAYERS, PixelNoise
from napari_lowrank.noise.models import Gamma, Gaussian, NoiseModel
from napari_lowrank.noise.models.base import MeasuredScale
from napari_lowrank.patches.tuning import SMALLEST_SIDE

# Channels have detectors of their own if their variances stray from a common model's by factors
# that are this far apart. Texture that passes for noise in one channel alone gives up to about 2.
_OWN_DETECTORS = 2.5
_SCALE_SIDE = 160  # pixels: a window that holds dozens of the noisy pixels of a camera
_NO_NOISE = 1e-4  # of a channel's range: with less noise, as an angle has, it shows no detector


@dataclass(frozen=True)
class Measured:
    """The noise of each channel of a scene, the samples that gave it, and its warnings."""

    scene: Scene
    noises: list[NoiseModel]
    samples: dict[int, Sample]
    doubts: list[str]
    options: Options

    @cached_property
    def denoiser(self) -> Denoiser:
        """What denoises the scene with this noise."""
        return Denoiser(self.scene, self.noises, self.options, (), self.samples, self.doubts)


def noises_for(noises: Sequence[NoiseModel], measured: Axes, scene: Scene) -> list[NoiseModel]:
    """Return a model for each channel of a scene, from those that were measured on other axes."""
    axes = scene.axes
    if axes.channel is not None and axes.channel == measured.band:
        bands = np.arange(scene.shape[axes.channel])
        return [noises[0]._for_bands(bands[i : i + 1])._pooled() for i in bands]
    return [noise if axes.band == measured.band else noise._pooled() for noise in noises]


def _hinted(scene: Scene, noise: NoiseModel | str) -> NoiseModel | str:
    """Return what is known of the noise before the values are looked at."""
    if scene.is_complex and noise in ("auto", "gamma"):
        return Gamma()
    if scene.is_complex and getattr(noise, "scale", None) != "intensity":
        text = (
            f"The image is complex, so its intensity is denoised as speckle, but noise is "
            f"{noise!r}. Choose speckle as intensity, or give the real and imaginary parts apart."
        )
        raise ValueError(Advice(text, noise="auto"))
    if noise == "auto" and scene.family:
        return Gamma() if scene.family == "gamma" else scene.family
    return noise


class Survey:
    """Measures the noise of one image, for whichever roles its axes are given."""

    def __init__(
        self,
        scene: Scene,
        noise: NoiseModel | str,
        options: Options,
        *,
        report_all_doubts: bool = False,
    ) -> None:
        self.scene, self.options, self._all_doubts = scene, options, report_all_doubts
        self.asked = _hinted(scene, noise)
        self._done: dict[Axes, Measured] = {}

    def of(self, scene: Scene, axes: Axes) -> "Survey":
        """Return a survey of other values, or one that starts from other roles of the axes."""
        scene = scene.with_axes(axes)
        return Survey(scene, self.asked, self.options, report_all_doubts=self._all_doubts)

    @property
    def per_band(self) -> bool:
        """Whether the user gave a level for each band or channel."""
        return isinstance(self.asked, NoiseModel) and self.asked._per_band

    def _fit(self, scene: Scene, sample: Sample, channel: int) -> NoiseModel:
        noise = self.asked
        given = noise if isinstance(noise, NoiseModel) else None
        if given is not None:
            noise = given._even
            if self.per_band and scene.bands == 1:
                noise._check_bands(scene.length(scene.axes.channel))
                noise = noise._for_bands(np.array([channel]))._pooled()
        if given is not None and given._scale is not None:
            scale = _checked_scale(given._scale, scene)
            return self._fit_evened(sample, noise, scale)
        if (given is not None and given._complete) or not self.options.method.is_standard:
            return self._fit_levels(sample.values, noise)
        with held_back() as doubts:
            found = self._fit_levels(sample.values, noise)
        if (scale := _measured_scale(scene, sample, found)) is None:
            for doubt in doubts:
                warn(doubt)
            return found
        # Uneven noise can mislead the first fit, so Gaussian noise is measured once more.
        if isinstance(found, Gaussian):
            return self._fit_evened(sample, noise if given else "gaussian", scale)
        return found._with_scale(scale)

    def _fit_evened(
        self, sample: Sample, noise: NoiseModel | str, scale: Array | None
    ) -> NoiseModel:
        """Complete a model whose pixel scale is known."""
        values = sample.values
        if scale is None:
            return self._fit_levels(values, noise)
        scales = np.stack([scale[window[1:]] for _, window in sample.windows])[:, None, None]
        if noise == "gaussian" or isinstance(noise, Gaussian):
            known = np.isfinite(values)
            sums, counts = (
                np.sum(a, (0, 3, 4), keepdims=True, where=known) for a in (values, known)
            )
            values = (values - sums / np.maximum(counts, 1, dtype=values.dtype)) / np.asarray(
                scales
            )
            return self._fit_levels(values, noise)._with_scale(scale)
        # Counts must keep their level, so the noise that they show is the mean over the pixels.
        found = self._fit_levels(values, noise)
        if isinstance(noise, NoiseModel) and not noise._complete:
            found = found._stronger_by(1 / float(np.mean(np.square(scales))))
        return found._with_scale(scale)

    def _fit_levels(self, values: Array, noise: NoiseModel | str) -> NoiseModel:
        # Like bands, neighbouring slices tell fine detail from noise.
        slices = values.shape[1] == 1 and values.shape[2] > 1
        blocks = values[:, 0] if slices else flattened(values)
        with single_threaded_blas():
            noise = fit_noise(
                blocks, noise, report_all_doubts=self._all_doubts, one_detector=slices
            )
        return noise._pooled() if slices else noise

    def measure(self, axes: Axes) -> Measured:
        """Sample each channel and complete the noise model from it."""
        if axes not in self._done:
            scene, noises, samples = self.scene.with_axes(axes), {}, {}
            with held_back() as doubts:
                for channel in range(count := scene.length(axes.channel)):
                    with nth_portion(channel, count), portion(0, 0.5):
                        samples[channel] = take_sample(scene, scene.planes_of(channel))
                        report(1, "Measuring the noise")
                    if np.isfinite(samples[channel].values).any() or count == 1:
                        noises[channel] = self._fit(scene, samples[channel], channel)
            # An empty channel passes through, so another's model does it no harm.
            spare = next(iter(noises.values()), None) or self._fit(scene, samples[0], 0)
            models = [noises.get(channel, spare) for channel in range(count)]
            if count > 1 and (shared := spare._stacked(models)) and not shared._per_band:
                models = [shared] * count
            self._done[axes] = Measured(
                scene, models, samples, list(dict.fromkeys(doubts)), self.options
            )
        return self._done[axes]

    def first(self) -> Measured:
        """Measure the noise for the likeliest roles, and find the channels that it gives away."""
        scene, options = self.scene, self.options
        with portion(0, 0.6):
            now = self.measure(scene.axes)
        if (
            options.names_its_route
            or options.axes is not None
            or min(scene.extent[1:]) < SMALLEST_SIDE
        ):
            return now
        axes = scene.axes
        open_to = [axis for axis, roles in axes.undecided if roles.startswith("b")]
        open_to += [
            axis for axis in axes.batch if axes.letters[axis] == "n" and scene.shape[axis] > 1
        ]
        for i, axis in enumerate(open_to):
            with portion(0.6, 1), nth_portion(i, len(open_to)):
                now = self._with_own_detectors(now, axis)
        return now

    def _apart(self, now: Measured, axis: int) -> Measured | None:
        """Measure a short axis as channels, unless the noise is given or there is too little."""
        given = isinstance(self.asked, NoiseModel) and self.asked._complete
        if given or now.scene.axes.channel is not None or self.scene.shape[axis] > FEW_CHANNELS:
            return None
        try:
            return self.measure(now.scene.axes.given(axis, "c"))
        except ValueError:  # One channel alone is too small, or empty, to show its noise.
            return None

    def _with_own_detectors(self, now: Measured, axis: int) -> Measured:
        """Take a short axis for channels if their noise plainly differs."""
        if (apart := self._apart(now, axis)) is None:
            return now
        common = noises_for(now.noises * len(apart.noises), now.scene.axes, apart.scene)
        values = (sample.values for sample in apart.samples.values())
        ratios = [r for r in map(_variance_ratio, values, apart.noises, common) if r is not None]
        return apart if ratios and max(ratios) > _OWN_DETECTORS * min(ratios) else now

    def moved(self, now: Measured, axes: Axes) -> Measured:
        """Return the noise for other roles of the axes, measured again only where that matters."""
        before, scene = now.scene.axes, self.scene.with_axes(axes)
        if axes == before:
            return now
        # The mean of a line for each band is no line that any of them follows.
        lines = any("offset" in noise._by_band for noise in now.noises) and axes.band is None
        if lines or (axes.y, axes.x) != (before.y, before.x) or axes in self._done:
            return self.measure(axes)
        return Measured(scene, noises_for(now.noises, before, scene), {}, now.doubts, self.options)


def _checked_scale(scale: Array, scene: Scene) -> Array | None:
    """Return a model's `pixel_scale` if it fits the scene. One from another image is left out."""
    if scale.shape == scene.extent[1:]:
        return scale
    text = f"pixel_scale has shape {scale.shape}, but y and x have {scene.extent[1:]}. "
    if not isinstance(scale, MeasuredScale):
        raise ValueError(Advice(text + "Give a factor for each pixel, or check the axes.", "axes"))
    warn(text + "It is left out. To use it on a crop, crop it likewise.")
    return None


@single_threaded_blas()
def _measured_scale(scene: Scene, sample: Sample, noise: NoiseModel) -> Array | None:
    """Return the `pixel_scale` of a stack, if its noise differs from pixel to pixel."""
    along_bands = scene.bands >= scene.extent[0]
    stride = stride_for(noise._correlation.lags) if along_bands else 1
    run = middle(slice(0, max(scene.bands, scene.extent[0])), stride * MOST_LAYERS)
    count = len(range(run.start, run.stop, stride))
    if not hasattr(noise, "pixel_scale") or count < FEWEST_LAYERS:
        return None
    plane, (depth, *place) = sample.windows[0]
    bands, depth = (run, middle(depth, 1)) if along_bands else (slice(0, 1), run)
    spectral, noise = noise._is_spectrum, noise._for_bands(np.r_[bands][::stride])

    def layers(rows: slice, columns: slice) -> Array:
        index = scene.axes.index(plane, (depth, rows, columns), bands)
        block = scene.layout.block(computed(scene.array[index]), scene.mask_at(index))
        values = Block(block.with_nans()[::stride], None).working(noise).with_nans()
        return values.reshape(count, *values.shape[2:])

    pixels = PixelNoise(layers(*(middle(part, _SCALE_SIDE) for part in place)), noise)
    # A spectrometer reads each band with other elements, so there a pixel that differs is a target.
    if not (pixels.has_field or (pixels.has_outliers and not spectral)):
        return None
    energy = np.empty(scene.extent[1:])
    for tile in tiles(tuple(slice(0, size) for size in energy.shape), (_SCALE_SIDE,) * 2):
        energy[tile.window] = pixels.energy(layers(*tile.window))
        report(1, "Measuring the noise of each pixel")
    return pixels.scale(energy).view(MeasuredScale)


def _variance_ratio(values: Array, own: NoiseModel, common: NoiseModel) -> float | None:
    """Return one model's variance over another's at a sample's mean, in the data's units."""
    values = values[np.isfinite(values)]
    if not values.size or not np.ptp(values):
        return None
    deviations = []
    for noise in (own._even._pooled(), common._even._pooled()):
        level = noise._to_working(np.array([values.mean(dtype=float)]))
        higher = level + np.sqrt(noise._variance(level))
        deviations.append(float((noise._from_working(higher) - noise._from_working(level))[0]))
    noisy = all(deviations) and deviations[0] > _NO_NOISE * np.ptp(values)
    return (deviations[0] / deviations[1]) ** 2 if noisy else None
