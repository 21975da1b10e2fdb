"""Marking an area with no detail, and measuring the noise there."""

from collections.abc import Callable
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.plugin.dock.controls import Links
from napari_lowrank.plugin.dock.memory import Memory
from napari_lowrank.plugin.layer_output import geometry
from napari_lowrank.plugin.worker import Latest

_NAME = "flat area"


class FlatArea:
    """Fills in the noise of each image that `selected` returns, whenever the area changes."""

    def __init__(
        self,
        viewer: ViewerModel,
        memory: Memory,
        selected: Callable[[], list[Image]],
        say: Callable[..., object],
    ) -> None:
        self._viewer, self._memory, self._selected, self._say = viewer, memory, selected, say
        self.work, self.links = Latest(), Links()

    def mark(self) -> None:
        """Let the user draw, in a layer that is added if need be. Measure what is drawn already."""
        layers = self._viewer.layers
        area = next((own for own in layers if isinstance(own, Shapes) and own.name == _NAME), None)
        if area is None:
            source, look = self._selected()[0], {"face_color": "transparent", "edge_color": "cyan"}
            area = self._viewer.add_shapes(name=_NAME, ndim=source.ndim, **look, **geometry(source))
        self.links.add(self._drawn, area.events.data)
        layers.selection.active, area.mode = area, "add_rectangle"
        self._measure(area)

    def _drawn(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):  # and not while the mouse is down
            self._measure(event.source)

    def _measure(self, area: Shapes) -> None:
        def fill_in(models: list[NoiseModel]) -> None:
            for request, noise in zip(requests, models, strict=True):
                self._memory.set_noise(request.source, noise)
            self._say("The noise of the flat area is filled in. Press Denoise to use it.")

        def failed(error: BaseException) -> None:
            self._say(f"The flat area gave no noise level. {error}", True)

        if not (area.nshapes and self._selected()):
            self._say("Drag a box over an area with no detail, such as background or calm water.")
            return
        try:
            requests = [self._memory.request(layer, area) for layer in self._selected()]
        except (ValueError, TypeError) as error:
            failed(error)
            return
        self._say("Measuring the noise in the flat area…")
        self.work.start(lambda: [own.noise_in_region() for own in requests], fill_in, failed=failed)
