"""Denoising a whole scene again with other noise, in memory or lazily, by whatever route it took.

Images have the scene's shape. Where the scene is lazy, they are dask arrays with a chunk a tile.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from math import prod
from typing import Any
from uuid import uuid4

import numpy as np

from napari_lowrank._progress import portion
from napari_lowrank._threads import run_each
from napari_lowrank._typing import Array, Window
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.errors.fresh_noise import Piece
from napari_lowrank.image.movies import BlockPlan
from napari_lowrank.image.plans import BandPlan, Plan
from napari_lowrank.image.repairs import as_given
from napari_lowrank.image.scene import Layout, Plane, computed, in_chunks
from napari_lowrank.image.tiling import tiles

# With so many pixels for each band, the error of a spectral basis is a tenth of what patches leave.
_PIXELS_PER_BAND = 100
# The mean picture of blocks keeps the noise of one frame over their number, and their smoothed
# footprints about half as much again, on simulated movies of 250 to 2,000 frames.
_FITTED_PICTURES = 1.5
_MOST_HELD = 2**25  # values of a lazy scene that are held in memory, in some six copies


def route_of(denoiser: Denoiser, plane: Plane) -> Denoiser:
    """Return the denoiser of a plane's own channel, where channels have routes of their own."""
    return denoiser.by_channel[denoiser.axes.channel_of(plane)] if denoiser.by_channel else denoiser


def basis_share(plan: Plan, pixels: int, *, refit: bool) -> float:
    """Return the squared error of a spectral basis that no rerun shows, over the noise's variance.

    A component below the noise edge is lost without a trace, so one is allowed for, of any size up
    to that edge. And unless a rerun fits the basis again, it misses the noise that went into it.
    """
    if isinstance(plan, BlockPlan) and not refit:
        return _FITTED_PICTURES / plan.frames
    if not isinstance(plan, BandPlan):
        return 0.0
    rank, bands = len(plan.basis.kept), len(plan.live)
    pixels = plan.noise._correlation.independent(pixels)
    fitted = 0 if refit else rank + (not plan.noise._signal_dependent)  # with the mean spectrum
    return float((fitted / pixels + (bands * pixels) ** -0.5 / 3) * (1 - rank / bands))


def _on_other_data(denoiser: Denoiser, array: Any, *, refit: bool) -> Denoiser:
    """Return a denoiser with the same axes, noise and routes for other values."""
    scene = copy(as_given(denoiser.scene))
    scene.array, scene.mask = array, None
    other = partial(_on_other_data, array=array, refit=refit)
    twin = Denoiser(scene, denoiser.noises, denoiser.options)
    twin.blend = [(weight, other(rival)) for weight, rival in denoiser.blend]
    twin.by_channel = [other(own) for own in denoiser.by_channel]
    twin._plans = {} if refit else denoiser._plans
    return twin


def _on_tile(
    work: Callable[..., Array],
    layout: Layout,
    plans: dict[Plane, Plan],
    index: Window,
    raw: Array,
    mask: Array | None,
    *images: Array,
) -> Array:
    axes, out = layout.axes, np.empty(raw.shape, layout.dtype)
    plan = plans[tuple(index[axis].start for axis in axes.batch)]
    estimate, *others = (axes.cube(np.ma.getdata(image)) for image in images)
    piece = Piece(plan, layout.block(raw, mask).with_nans(), estimate, axes, index)
    with np.errstate(all="ignore"):  # What is missing is NaN, or a huge nodata value.
        axes.cube(out)[...] = work(piece, *others)
    return out


class Reruns:
    """Runs of a denoiser on other noise, given the `estimate` that it made of its scene.

    They fit their plans anew, as the first run did, unless the scene is lazy and that would take
    another pass over it for little gain.
    """

    def __init__(self, denoiser: Denoiser, estimate: Any) -> None:
        scene = denoiser.scene
        few_pixels = prod(scene.extent) < _PIXELS_PER_BAND * scene.bands
        if few_pixels and prod(scene.shape) <= _MOST_HELD:
            estimate = computed(estimate)
        self.denoiser, self.estimate = denoiser, estimate
        self.refit = isinstance(estimate, np.ndarray)

    def denoised(self, array: Any) -> Any:
        """Denoise other values."""
        twin = _on_other_data(self.denoiser, array, refit=self.refit)
        return twin.estimate((slice(None),) * array.ndim) if self.refit else twin.lazy_image()

    def resampled(self, *seed: int) -> Any:
        """Denoise the estimate under fresh noise. Missing values give NaN, unless filled."""
        with portion(0, 0.1):
            array = self.tile_by_tile(partial(Piece.redrawn, seed=seed))
        with portion(0.1, 1):
            return self.denoised(array)

    def tile_by_tile(self, work: Callable[..., Array], *images: Any) -> Any:
        """Return the image that `work` makes of each `Piece` and that part of each of `images`."""
        denoiser, scene, axes = self.denoiser, self.denoiser.scene, self.denoiser.axes
        plans = {plane: route_of(denoiser, plane).plan(plane) for plane in scene.planes}
        on_tile, images = partial(_on_tile, work, scene.layout, plans), (self.estimate, *images)
        if self.refit:
            out = np.empty(scene.shape, scene.layout.dtype)

            def fill(index: Window) -> None:
                raw, parts = computed(scene.array[index]), (image[index] for image in images)
                out[index] = on_tile(index, raw, scene.mask_at(index), *parts)

            parts = tiles(tuple(slice(0, size) for size in scene.extent), denoiser.tile)
            run_each([partial(fill, axes.index(p, t.window)) for p in plans for t in parts])
            return out
        import dask.array as da

        def chunk(*parts: Array, block_info: Any) -> Array:
            return on_tile(tuple(slice(*e) for e in block_info[0]["array-location"]), *parts)

        chunks = self.estimate.chunks
        mask = da.broadcast_to(True if scene.mask is None else scene.mask, scene.shape)
        arrays = (in_chunks(array, chunks) for array in (scene.array, mask, *images))
        meta = np.empty((0,) * len(chunks), scene.layout.dtype)
        return da.map_blocks(chunk, *arrays, meta=meta, name=f"error-{uuid4().hex}")
