"""Where a result goes in the layer list, and what must be hidden for it to be seen."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from weakref import ReferenceType, WeakKeyDictionary, WeakSet, ref

from napari.components import ViewerModel
from napari.layers import Image, Layer

LOOK = ("colormap", "contrast_limits", "gamma")
_COVERING = ("translucent", "translucent_no_depth", "opaque")
_sources: WeakKeyDictionary[Layer, ReferenceType[Image]] = WeakKeyDictionary()
_given_names: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()
_hidden_by: WeakKeyDictionary[Layer, WeakSet[Layer]] = WeakKeyDictionary()


def role(layer: Layer) -> str | None:
    """Return what a layer of ours holds, such as "denoised" or "preview", and otherwise None."""
    record = layer.metadata.get("lowrank")
    return record.get("role") if isinstance(record, dict) else None


def source_of(layer: Layer) -> Image | None:
    """Return the image that a layer was made from in this session, if any."""
    return _sources[layer]() if layer in _sources else None


def add_beside(viewer: ViewerModel, layer: Layer, source: Image) -> None:
    """Add a layer just above its source and the source's earlier results."""
    _sources[layer] = ref(source)
    family = [i for i, other in enumerate(viewer.layers) if source in (other, source_of(other))]
    viewer.layers.insert(max(family, default=len(viewer.layers) - 1) + 1, layer)
    _given_names[layer] = layer.name


def is_renamed(layer: Layer) -> bool:
    """Return whether the user has given a layer of ours a name, and so means to keep it."""
    return layer.name != _given_names.get(layer)


@contextmanager
def keeping_selection(viewer: ViewerModel) -> Iterator[None]:
    """Give the selection back after adding a layer, since napari selects each new one."""
    selection = viewer.layers.selection
    before = set(selection)
    yield
    if set(selection) != before:
        selection.clear()
        selection.update(before)


def _pictures(viewer: ViewerModel, source: Image | None) -> list[Layer]:
    """Return the visible layers that show a source, noisy or denoised."""
    return [
        layer
        for layer in viewer.layers
        if layer.visible
        and (
            layer is source
            or (source_of(layer) is source and role(layer) in ("denoised", "preview"))
        )
    ]


def cover(viewer: ViewerModel, result: Image) -> None:
    """Show a result, and hide the other pictures of its source if they would show through it."""
    result.visible = True
    clear = result.opacity < 1 or result.colormap.colors[:, 3].min() < 1
    blends = result.blending not in _COVERING or clear or viewer.dims.ndisplay == 3
    side_by_side = viewer.canvas.grid.enabled and abs(viewer.canvas.grid.stride) == 1
    if blends and not side_by_side:
        for layer in _pictures(viewer, source_of(result)):
            if layer is not result:
                _hidden_by.setdefault(result, WeakSet()).update([layer, *_hidden_by.get(layer, ())])
                layer.visible = False


def uncover(viewer: ViewerModel, result: Layer) -> None:
    """Show again the top layer that was hidden for a result, unless another has taken its place."""
    hidden = _hidden_by.pop(result, WeakSet())
    left = [layer for layer in viewer.layers if layer in hidden]
    if left and all(layer is result for layer in _pictures(viewer, source_of(result))):
        left[-1].visible = True


class Flip:
    """Puts the sources in the place of all visible results, with the results' look, and back."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._undo = viewer, ExitStack()

    def _set(self, layer: Layer, **settings: object) -> None:
        for key, value in settings.items():
            self._undo.callback(setattr, layer, key, getattr(layer, key))
            setattr(layer, key, value)

    def show_before(self, before: bool) -> None:
        """Show the sources, or undo that."""
        self._undo.close()
        for layer in self._viewer.layers if before else ():
            source = source_of(layer)
            if source in self._viewer.layers and layer in _pictures(self._viewer, source):
                # Visible first: with auto-contrast, showing a layer sets its limits anew.
                self._set(source, visible=True, **{key: getattr(layer, key) for key in LOOK})
                self._set(layer, visible=False)
