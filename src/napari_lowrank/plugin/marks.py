"""Layers that mark where a run lost signal and what it repaired, and its errors and maps."""

from contextlib import nullcontext
from itertools import islice, product
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Points
from napari.utils import Colormap

from napari_lowrank.image.checking import centre_of
from napari_lowrank.plugin.comparing import add_beside, keeping_selection
from napari_lowrank.plugin.layer_output import Outcome, geometry, put
from napari_lowrank.rare.boxes import Peak

# Chosen by eye, and for napari to slice the layer at once.
_MOST_RINGS = 50_000
_RING_MARGIN = 8  # pixels
_RINGS_ACROSS = 8  # that fit the view, once it has moved to one


def show_derived(viewer: ViewerModel, outcome: Outcome, role: str, levels: list[Any]) -> None:
    """Add the layer of a result's errors, of its maps, or of what it repaired.

    The last is magenta where a value was repaired, and clear elsewhere.
    """
    source = outcome.request.source
    levels = [level[..., :3].max(axis=-1) if source.rgb else level for level in levels]
    # Bands differ in their errors, and maps in their range, so each slice gets its own contrast.
    look: dict[str, Any] = {"colormap": "magma" if role == "error" else "viridis"}
    look["auto_contrast"] = True
    if role == "repaired":
        colours = Colormap([(1, 0, 1, 0), (1, 0, 1, 1)], name="repaired")
        look = {"colormap": colours, "contrast_limits": (0, 1), "blending": "translucent_no_depth"}
    with keeping_selection(viewer) if role == "repaired" else nullcontext():
        outcome.layers[role] = put(viewer, source, levels, {"lowrank": {"role": role}}, look)
    if role == "maps" and (axis := outcome.axes.band or 0) - source.ndim < -2:
        # There are fewer maps than bands, so the slider may lie beyond them.
        start = source.data_to_world((0,) * source.ndim)[axis]
        viewer.dims.set_point(axis + viewer.dims.ndim - source.ndim, start)


def _diameter(outcome: Outcome, loss: Peak) -> float:
    axes = outcome.axes
    sides = (loss.box[axis].stop - loss.box[axis].start for axis in (axes.y, axes.x))
    return float(np.hypot(*sides)) + _RING_MARGIN


def _rings(outcome: Outcome, losses: list[Peak]) -> Points:
    """Return a ring around each loss on each of its slices, which leaves the feature in sight."""
    source, axes = outcome.request.source, outcome.axes

    def places(loss: Peak) -> list[range]:
        centre = centre_of(loss)
        return [
            range(centre[a], centre[a] + 1) if a in (axes.y, axes.x) else range(box.start, box.stop)
            for a, box in enumerate(loss.box[: source.ndim])
        ]

    rings = ((place, loss) for loss in losses for place in product(*places(loss)))
    points, owners = zip(*islice(rings, _MOST_RINGS), strict=True)
    return Points(
        np.array(points),
        name=f"{source.name} lost signal",
        size=[_diameter(outcome, loss) for loss in owners],
        features={"sigmas": [round(loss.sigmas, 1) for loss in owners]},
        face_color="transparent",
        border_color="orange",
        border_width=0.06,
        blending="translucent_no_depth",
        metadata={"lowrank": {"role": "lost signal"}},
        **geometry(source),
    )


def show_loss(viewer: ViewerModel, outcome: Outcome, number: int) -> None:
    """Mark all losses in a layer, and move the view to one, counted from the strongest."""
    assert outcome.result is not None
    source, losses = outcome.request.source, outcome.result._losses
    if "lost signal" not in outcome.layers:
        outcome.layers["lost signal"] = _rings(outcome, losses)
        with keeping_selection(viewer):
            add_beside(viewer, outcome.layers["lost signal"], source)
    outcome.layers["lost signal"].visible = True

    loss, dims, camera = losses[number], viewer.dims, viewer.scene.camera
    point = list(dims.point)
    point[-source.ndim :] = source.data_to_world(centre_of(loss)[: source.ndim])
    dims.point = tuple(point)
    camera.center = tuple(point[axis] for axis in dims.displayed)
    across = _RINGS_ACROSS * _diameter(outcome, loss) * abs(source.scale[outcome.axes.x])
    camera.zoom = min(viewer.canvas.viewbox_size(viewer.layers)) / across
