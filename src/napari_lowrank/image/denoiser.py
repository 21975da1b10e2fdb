"""One image with its axes, noise and options settled: denoises any part of it, tile by tile."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._threads import pooled, run_each, thread_count
from napari_lowrank._typing import Array, Window
from napari_lowrank._warnings import Advice
from napari_lowrank._windows import shifted, within
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.movies import block_margin, block_plan, block_tiling, check_blocks
from napari_lowrank.image.plans import BandPlan, Plan, make_plan
from napari_lowrank.image.repairs import restored
from napari_lowrank.image.sampling import Sample, take_sample
from napari_lowrank.image.scene import WHOLE, Plane, Scene
from napari_lowrank.image.tiling import Tile, tile_shape, tiles
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.patches.tuning import SMALLEST_SIDE
from napari_lowrank.rare.boxes import Peak

# Pixels: half a search window and a patch, or for bands alone the reach of a small feature.
_HALOS = {"bands": (0, 8, 8), "bands+patches": (0, 24, 24), "patches": (0, 48, 48)}
_STACK_HALO = (4, 12, 12)
MOST_WEIGHT = 0.4  # in a blend, of a route that lost its trial. One that was level gets more.
_EVEN_WEIGHT = 0.5  # a route with more is the larger part of its blend
_TILE_COPIES = 30  # of one band, in float32, that a patch pass holds at its peak
_LARGEST_SIDE = 2**14  # of the matrix that is decomposed, which then takes 2 GiB for each copy


def resolve_unfolding(scene: Scene, options: Options) -> str:
    """Return the unfolding with "auto" resolved, or raise if the scene does not allow it."""
    unfolding, cube, (_, height, width) = options.unfolding, scene.bands > 1, scene.extent
    roomy = min(height, width) >= SMALLEST_SIDE
    if unfolding == "auto" and scene.axes.blocks:
        unfolding = "blocks"
    if unfolding == "auto":
        unfolding = ("bands+patches" if roomy else "bands") if cube else "patches"
    if "bands" in unfolding and not cube:
        text = (
            f"unfolding={unfolding!r} needs at least 2 bands, and this {scene.shape} image has "
            "one. Use unfolding='patches', or give band_axis."
        )
        raise ValueError(Advice(text, "band_axis", unfolding="patches"))
    if "bands" in unfolding and min(scene.bands, pixels := prod(scene.extent)) > _LARGEST_SIDE:
        text = (
            f"The image has {scene.bands:,} bands and {pixels:,} pixels, and one of the two may be "
            f"at most {_LARGEST_SIDE:,}. Bin or crop the bands, or check band_axis."
        )
        raise ValueError(Advice(text, "band_axis"))
    if "patches" in unfolding and not roomy:
        text = (
            f"The image is {height} x {width} pixels, and patches need at least "
            f"{SMALLEST_SIDE} x {SMALLEST_SIDE}. "
        )
        if cube:
            raise ValueError(Advice(text + "Use unfolding='bands'.", unfolding="bands"))
        raise ValueError(Advice(text + "Choose a larger image, or check band_axis.", "band_axis"))
    return unfolding


def plan_for(
    scene: Scene, plane: Plane, sample: Sample, noise: NoiseModel, options: Options, unfolding: str
) -> Plan:
    """Fix the basis, the recipes or the footprints of one plane."""
    given = (scene, plane, sample, noise, options)
    return block_plan(*given) if unfolding == "blocks" else make_plan(*given, unfolding)


def blended(main: Array, other: Array, weight: float) -> Array:
    """Move an estimate towards another. What both passed through stays exactly as it is."""
    with np.errstate(invalid="ignore"):
        return main + weight * np.nan_to_num(np.ma.getdata(other) - np.ma.getdata(main))


class Denoiser:
    """Denoises any part of an image with the whole image's noise model and basis.

    A denoiser never changes what it would compute, so threads may share it.

    Parameters
    ----------
    scene : Scene
    noises : sequence of NoiseModel
        One for each channel.
    options : Options
    rivals : sequence of (float, Denoiser)
        Other routes, and how far the result moves towards each in turn. Balanced effort takes
        only those that are as good as this one, and fast effort those that are better.
    samples : dict
        Those of the channels that have been read already.
    doubts : sequence of str
        The warnings that measuring the noise gave.
    """

    def __init__(
        self,
        scene: Scene,
        noises: Sequence[NoiseModel],
        options: Options,
        rivals: Sequence[tuple[float, "Denoiser"]] = (),
        samples: dict[int, Sample] | None = None,
        doubts: Sequence[str] = (),
    ) -> None:
        for noise in noises:
            options.method.check(noise)
        self.scene, self.noises, self.options, self.doubts = scene, noises, options, doubts
        self.unfolding = resolve_unfolding(scene, options)
        if self.unfolding == "blocks":
            check_blocks(scene, noises, options)
            self.tile, self.halo = block_tiling(scene, options)
        else:
            self.halo = _STACK_HALO if scene.extent[0] > 1 else _HALOS[self.unfolding]
            self.tile = tile_shape(scene.bands, scene.extent[0])
        self.rivals, self._samples = rivals, {} if samples is None else samples
        self.by_channel: Sequence[Denoiser] = ()  # each with a route of its own, if they differ
        self._plans: dict[Plane, Plan] = {}

    @property
    def axes(self) -> Axes:
        """The roles of the image's axes."""
        return self.scene.axes

    @cached_property
    def noise(self) -> NoiseModel:
        """The model of all the channels, or of the first if no one model can hold them."""
        return self.noises[0]._stacked(self.noises) or self.noises[0]

    @cached_property
    def blend(self) -> list[tuple[float, "Denoiser"]]:
        """The other routes that go into the result."""
        least = {"best": 0, "balanced": MOST_WEIGHT, "fast": _EVEN_WEIGHT}[self.options.effort]
        rivals = () if self.options.names_its_route else self.rivals
        return [(w, rival.with_options(self.options)) for w, rival in rivals if w > least]

    @property
    def memory_needed(self) -> int:
        """Roughly how many bytes a whole run takes, beyond what the input already does."""
        scene, sizes = self.scene, np.add(self.tile, np.multiply(2, self.halo))
        pixels = prod(np.minimum(sizes, scene.extent).tolist())
        per_tile = 4 * pixels * (4 * scene.bands + _TILE_COPIES * min(scene.bands, 8))
        images = (
            (3 if self.blend else 2 if self.by_channel else 1)
            * prod(scene.shape)
            * scene.layout.dtype.itemsize
        )
        return images + thread_count() * per_tile

    def record(self) -> dict[str, Any]:
        """Return what a run uses, as plain values, to be stored with its result."""
        used = {
            "axes": self.axes.unfolded.letters,
            "band_axis": self.axes.band,
            "unfolding": self.unfolding,
            "keep_rare": self.options.keeps_rare,
            "nodata": self.scene.layout.nodata,
        }
        options = asdict(self.options) | used
        models = [{"family": n.family, **n._parameters()} for n in (self.noise, *self.noises)]
        if self.noises[0]._stacked(self.noises) is None:
            options["channel_noise"] = models[1:]
        return {
            "noise": models[0],
            **{k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()},
        }

    def with_options(self, options: Options) -> "Denoiser":
        """Return a denoiser with the same axes and noise, and the decompositions that hold."""
        fixed = ("axes", "band_axis", "nodata", "repair")
        if any(getattr(options, name) != getattr(self.options, name) for name in fixed):
            raise ValueError("Other axes, nodata or repair change the noise. Prepare anew.")
        denoiser = Denoiser(
            self.scene, self.noises, options, self.rivals, self._samples, self.doubts
        )
        if not options.names_its_route:
            denoiser.by_channel = [own.with_options(options) for own in self.by_channel]
        for plane, plan in list(self._plans.items()):
            if not isinstance(plan, BandPlan) or "bands" not in denoiser.unfolding:
                continue
            if kept := plan.with_options(options, denoiser.unfolding == "bands+patches"):
                denoiser._plans[plane] = kept
        return denoiser

    def on(self, part: Scene) -> "Denoiser":
        """Return the denoiser for the same image under a narrower mask, with the same plans."""
        rivals = [(weight, rival.on(part)) for weight, rival in self.blend]
        scene = part.with_axes(self.axes)
        denoiser = Denoiser(scene, self.noises, self.options, rivals, doubts=self.doubts)
        denoiser.by_channel = [own.on(part) for own in self.by_channel]
        self._plan_all(self.scene.planes)
        denoiser._plans = self._plans
        return denoiser

    def channel_sample(self, channel: int) -> Sample:
        """Return a sample of all the planes of a channel."""
        if channel not in self._samples:
            self._samples[channel] = take_sample(self.scene, self.scene.planes_of(channel))
        return self._samples[channel]

    def sample(self, plane: Plane) -> Sample:
        """Return a sample of one plane."""
        axes = self.axes
        if all(self.scene.shape[axis] == 1 or axis == axes.channel for axis in axes.batch):
            return self.channel_sample(axes.channel_of(plane))
        return take_sample(self.scene, [plane])

    def plan(self, plane: Sequence[int] = ()) -> Plan:
        """Return the plan of one plane; of the first, if none is named."""
        plane = tuple(plane) or (0,) * len(self.axes.batch)
        if plane not in self._plans:
            with portion(0, 0.1):
                sample, noise = self.sample(plane), self.noises[self.axes.channel_of(plane)]
            with portion(0.1, 1):
                plan = plan_for(self.scene, plane, sample, noise, self.options, self.unfolding)
            self._plans[plane] = plan
        return self._plans[plane]

    def region(self, index: Window) -> Array:
        """Denoise ``image[index]``, given one slice for each axis."""
        return np.asarray(restored(self.scene, self.estimate(index), index))

    def estimate(self, index: Window, losses: list[Peak] | None = None) -> Array:
        """Denoise a region, and leave out the defects even if they are not to be repaired.

        The places where signal was lost are added to `losses`, if that is given.
        """
        if (axis := self.axes.channel) is not None and self.by_channel:
            channels, parts = range(len(self.noises))[index[axis]], []
            for i, channel in enumerate(channels):
                own = (*index[:axis], slice(channel, channel + 1), *index[axis + 1 :])
                with nth_portion(i, len(channels)):
                    parts.append(self.by_channel[channel].estimate(own, losses))
            return np.concatenate(parts, axis)
        with nth_portion(0, len(self.blend) + 1):
            image = self._region(index, losses)
        for i, (weight, rival) in enumerate(self.blend, 1):
            with nth_portion(i, len(self.blend) + 1):
                image = blended(image, rival._region(index, losses), weight)
        return image

    @pooled()
    def _region(self, index: Window, losses: list[Peak] | None) -> Array:
        scene, axes = self.scene, self.axes
        spans = [range(*part.indices(n)) for part, n in zip(index, scene.shape, strict=True)]
        picks = [slice(None)] * len(spans)
        for axis, span in enumerate(spans):
            if axis == axes.band:
                spans[axis], picks[axis] = range(scene.bands), index[axis]
            elif axis not in axes.batch:
                spans[axis], picks[axis] = (
                    range(span.start, span.stop),
                    slice(None, None, span.step),
                )
        out = np.empty([len(span) for span in spans], scene.layout.dtype)
        if not out.size:
            return out[tuple(picks)]

        planes = list(product(*(spans[axis] for axis in axes.batch)))
        start = 0.0
        if unplanned := [plane for plane in planes if plane not in self._plans]:
            start = 0.4 if self.unfolding in ("bands", "blocks") else 0.05
            with portion(0, start):
                self._plan_all(unplanned)
        tiled = (range(1) if a is None else spans[a] for a in (axes.depth, axes.y, axes.x))
        window = tuple(slice(span.start, span.stop) for span in tiled)
        halo = block_margin(self.halo, window, scene.extent) if axes.blocks else self.halo
        works, places = [], np.ndindex(*(out.shape[axis] for axis in axes.batch))
        for plane, place in zip(planes, places, strict=True):
            cube = axes.cube(out[axes.index(place, WHOLE)])
            for tile in tiles(window, self.tile, halo):
                part = cube[:, *within(tile.window, window)]
                works.append(partial(self._denoise_tile, plane, tile, part, losses))
        with portion(start, 1):
            run_each(works)
        return out[tuple(picks)]

    def _plan_all(self, planes: Sequence[Plane]) -> None:
        run_each([partial(self.plan, plane) for plane in planes])

    def _denoise_tile(
        self, plane: Plane, tile: Tile, out: Array, losses: list[Peak] | None
    ) -> None:
        block, plan = self.scene.read(plane, tile.outer), self._plans[plane]
        estimate = plan.denoise(block, tile.origin, checked=losses is not None)
        out[...] = estimate.values[:, *tile.inner]
        if losses is None:
            return
        for loss in estimate.losses:
            box = shifted(loss.box[1:], tile.origin)
            pairs = zip(box, tile.window, strict=True)
            if all(own.start <= (part.start + part.stop) // 2 < own.stop for part, own in pairs):
                losses.append(replace(loss, box=self.axes.index(plane, box, loss.box[0])))

    def lazy_image(self) -> Any:
        """Fix every plan, and return the whole estimate as a dask array."""
        from napari_lowrank.image.lazy import lazy_image

        images = []
        if (axis := self.axes.channel) is not None and self.by_channel:
            for i, own in enumerate(self.by_channel):
                with nth_portion(i, len(self.by_channel)):
                    images.append(own.lazy_image()[(slice(None),) * axis + (slice(i, i + 1),)])
            return np.concatenate([image.rechunk(images[0].chunks) for image in images], axis)
        for i, (_, route) in enumerate(routes := [(1.0, self), *self.blend]):
            with nth_portion(i, len(routes)):
                route._plan_all(route.scene.planes)
            images.append(lazy_image(route.scene, route._plans, route.tile, route.halo))
        image = images[0]
        for (weight, _), other in zip(self.blend, images[1:], strict=True):
            image = image.map_blocks(blended, other.rechunk(image.chunks), weight, meta=image._meta)
        return image
