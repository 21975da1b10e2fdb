"""A layer that shows the part of the image on screen, denoised, and follows the view."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_lowrank._progress import portion
from napari_lowrank._typing import Array, Unfolding
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.plugin.comparing import LOOK, cover, keeping_selection, uncover
from napari_lowrank.plugin.dock.controls import Delay, Links
from napari_lowrank.plugin.dock.labels import with_pointers
from napari_lowrank.plugin.layer_input import full_resolution
from napari_lowrank.plugin.layer_output import Outcome, look, look_past_nodata, put
from napari_lowrank.plugin.worker import Latest

Index = tuple[slice, ...]

# Chosen for the dock to feel quick. benchmarks/widget_latency.py times a preview.
LARGEST_SIDE = 768
DRAFT_ABOVE = 256**2  # pixels
_ALL_BANDS_UP_TO = 2**26  # values: 256 MB
_SLAB = 4  # slices of a stack at a time: with its margins, one alone takes nearly as long
_DEBOUNCE_MS = 150
UP_TO_DATE = "The preview is up to date."


def _view_bounds(viewer: ViewerModel, layer: Image) -> tuple[Array, Array]:
    """Return the first and the last pixel under the canvas, along each axis of the layer.

    `corner_pixels` will not do: it lags until the next draw, and it spans the whole of a
    multiscale layer's coarsest level however far that is zoomed in.
    """
    camera = viewer.scene.camera
    reach = np.array(viewer.canvas.viewbox_size(viewer.layers)) / (2 * camera.zoom)
    corners = np.tile(np.array(viewer.dims.point, float), (4, 1))
    signs = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    corners[:, viewer.dims.displayed] = camera.center[-2:] + signs * reach
    pixels = np.round([layer.world_to_data(corner) for corner in corners]).astype(int)
    return pixels.min(axis=0), pixels.max(axis=0)


def visible_index(viewer: ViewerModel, layer: Image, band: int | None) -> tuple[Index, bool] | None:
    """Return the index of what is on screen and whether it was cut down, or None off the layer.

    All bands are included where they fit, so that moving through them needs no new work.
    """
    shape = full_resolution(layer).shape
    first, last = _view_bounds(viewer, layer)
    index, cropped = [slice(0, size) for size in shape], False
    for axis in range(layer.ndim):
        start, stop = max(first[axis], 0), min(last[axis] + 1, shape[axis])
        if axis + viewer.dims.ndim - layer.ndim not in viewer.dims.displayed:
            stop = min(stop, start + 1)
        elif stop - start > LARGEST_SIDE:
            start = (start + stop - LARGEST_SIDE) // 2
            stop, cropped = start + LARGEST_SIDE, True
        if start >= stop:
            return None
        index[axis] = slice(int(start), int(stop))
    if band is not None:
        whole = [*index[:band], slice(0, shape[band]), *index[band + 1 :]]
        if math.prod(part.stop - part.start for part in whole) <= _ALL_BANDS_UP_TO:
            index = whole
    return tuple(index), cropped


def _contains(outer: Index, inner: Index) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def _widened(denoiser: Denoiser, index: Index) -> Index:
    """Return the index with the slices beside it, where patches extend along a stack."""
    if (axis := denoiser.axes.depth) is None:
        return index
    start, stop = index[axis].start // _SLAB * _SLAB, -(-index[axis].stop // _SLAB) * _SLAB
    return (*index[:axis], slice(start, min(stop, denoiser.scene.shape[axis])), *index[axis + 1 :])


def _needs_draft(denoiser: Denoiser, index: Index) -> bool:
    """Return whether the view is so slow to denoise that a rougher picture should come first."""
    axes = denoiser.axes.unfolded
    parts = (index[axis] for axis in (axes.depth, axes.y, axes.x) if axis is not None)
    unfolding, fast = denoiser.unfolding, denoiser.options.effort == "fast"
    quick = unfolding in ("bands", "blocks") or (unfolding == "patches" and fast)
    return math.prod(part.stop - part.start for part in parts) > DRAFT_ABOVE and not quick


def _denoised(denoiser: Denoiser, index: Index) -> Array:
    """Denoise a part of the layer, whichever way its axes are folded."""
    if not (folding := denoiser.axes.folding):
        return denoiser.region(index)
    every = slice(None)
    cube = [every if axis in folding.bands else part for axis, part in enumerate(index)]
    bands = tuple(part if axis in folding.bands else every for axis, part in enumerate(index))
    part = denoiser.region((*cube, every)[: len(denoiser.scene.shape)])
    return np.asarray(folding.unfold(part)[bands])


def _draft(denoiser: Denoiser, index: Index) -> Array:
    """Denoise the view by bands alone, or else at the least effort, and put nothing back."""
    # The denoiser decomposes first, so that the draft and the final picture share that work.
    with portion(0, 0.5):
        shape = denoiser.scene.shape
        denoiser.plan([index[axis].start % shape[axis] for axis in denoiser.axes.batch])
    unfolding: Unfolding = "bands" if "bands" in denoiser.unfolding else "patches"
    options = replace(denoiser.options, unfolding=unfolding, effort="fast", keep_rare=False)
    with portion(0.5, 1):
        return _denoised(denoiser.with_options(options), index)


class Preview:
    """Keeps one preview layer in step with the view, and drops work that has gone stale.

    `say` is given a line of status, and `changed` is called when the layer has new data.
    `held_back` says whether the user is looking at the source.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        say: Callable[[object], object],
        changed: Callable[[], object],
        held_back: Callable[[], bool],
    ) -> None:
        self.layer: Image | None = None
        self.outcome: Outcome | None = None  # that the layer shows
        self._viewer, self._say, self._changed, self._held_back = viewer, say, changed, held_back
        self._target: Outcome | None = None
        self._shown: Index | None = None
        self._wanted: Index | None = None
        self._links = Links()
        self._work = Latest()
        self._resting = Delay(_DEBOUNCE_MS, self._update)

    @property
    def busy(self) -> bool:
        """Whether the layer is yet to catch up with the view."""
        return self._resting.pending or self._work.busy

    def follow(self, target: Outcome) -> None:
        """Preview this request with this denoiser from now on."""
        self.pause()
        self._target, source = target, target.request.source
        camera, dims = self._viewer.scene.camera.events, self._viewer.dims.events
        moves = (camera.center, camera.zoom, dims.point, dims.order, dims.ndisplay)
        self._links.add(self._resting.restart, *moves, self._viewer.canvas.events.size)
        self._links.add(self._match_look, *(getattr(source.events, key) for key in LOOK))
        placing = ("scale", "translate", "rotate", "shear", "affine")
        self._links.add(self._redo, *(getattr(source.events, key) for key in placing))
        self._update()

    def pause(self) -> None:
        """Stop following, and leave the layer as it is."""
        self._links.close()
        self._resting.cancel()
        self._work.cancel()
        self._target = self._shown = self._wanted = None

    def stop(self) -> None:
        """Stop following, and remove the layer."""
        self.pause()
        layer, self.layer, self.outcome = self.layer, None, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _cover(self) -> None:
        if self.layer is not None and not self._held_back():
            cover(self._viewer, self.layer)

    def _redo(self, _: Any = None) -> None:
        self._shown = None
        self._resting.restart()

    def _match_look(self, _: Any = None) -> None:
        if self.layer is not None and self._target is not None:
            for key in LOOK:
                setattr(self.layer, key, getattr(self._target.request.source, key))

    def _update(self) -> None:
        if (target := self._target) is None:
            return
        source, denoiser = target.request.source, target.denoiser
        flat = self._viewer.dims.ndisplay == 2
        if not flat or not (view := visible_index(self._viewer, source, denoiser.axes.band)):
            self._work.cancel()
            if self.layer is not None:
                self.layer.visible = False
                uncover(self._viewer, self.layer)
            self._say("The image is not on this slice." if flat else "Preview needs the 2D view.")
            return
        index, cropped = view
        # There is always a line of status, so that the plots under it do not jump at each move.
        note = "Zoom in to preview the whole view." if cropped else UP_TO_DATE
        if self._shown is not None and _contains(self._shown, index):
            self._work.cancel()
            self._say(note)
            self._cover()
        elif (index := _widened(denoiser, index)) != self._wanted or not self._work.busy:
            self._wanted = index
            self._compute(target, index, note, draft=_needs_draft(denoiser, index))

    def _compute(self, target: Outcome, index: Index, note: str, draft: bool) -> None:
        def arrived(data: Array) -> None:
            self._shown = None if draft else index
            self._say(note)
            if draft:
                self._compute(target, index, note, draft=False)
            self._show(target, index, data)

        denoiser = target.denoiser
        is_refining = not draft and _needs_draft(denoiser, index)
        doing = "Refining this draft…" if is_refining else "Updating the preview…"
        self._say(doing)
        self._work.start(
            partial(_draft if draft else _denoised, denoiser, index),
            arrived,
            failed=lambda error: self._say(f"No preview. {with_pointers(error)}"),
            warned=self._say,
            progressed=lambda step: self._say(
                f"{doing} {step.fraction:.0%}" if step.fraction else doing
            ),
        )

    def _show(self, target: Outcome, index: Index, data: Array) -> None:
        source = target.request.source
        with keeping_selection(self._viewer):  # or drawing and setting the contrast would stop
            self.layer = put(
                self._viewer,
                source,
                [data],
                {"lowrank": {"role": "preview"}},
                look(source) | {"auto_contrast": False},
                replacing=self.layer,
                corner=np.array([part.start for part in index[: source.ndim]]),
            )
        self.outcome, target.layers["denoised"] = target, self.layer
        look_past_nodata(self.layer, target.denoiser)
        self._cover()
        self._changed()
