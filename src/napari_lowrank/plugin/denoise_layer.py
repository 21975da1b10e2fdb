"""Denoising a layer from start to finish, in memory or into a zarr store."""

import os
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes
from numpy.typing import ArrayLike

from napari_lowrank._options import Options
from napari_lowrank._progress import portion
from napari_lowrank._typing import Family
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.folders.paths import named_beside
from napari_lowrank.image.result import Result, run
from napari_lowrank.image.words.summary import axis_labels
from napari_lowrank.io.files import unmasked
from napari_lowrank.io.formats.zarr import COARSEST, open_levels, stream_to_zarr
from napari_lowrank.io.metadata import fitted
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.plugin.layer_input import Request
from napari_lowrank.plugin.layer_output import Outcome, show_outcome, unwrapped

_SHARE_OF_FREE_MEMORY = 0.6  # a margin, not a measurement: napari needs room to show the result
_FITTING = 0.1  # of the progress bar


class TooLargeError(MemoryError):
    """The run would not fit in memory, but could stream to a store."""


def denoise_layer(
    viewer: ViewerModel,
    layer: Image,
    noise: NoiseModel | Family = "auto",
    *,
    wait: bool = True,
    region: Labels | Shapes | None = None,
    residual: bool = False,
    store: str | os.PathLike[str] | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """Denoise an image layer and add the result to the viewer.

    The layer's axis labels and rgb flag settle the axes. Its metadata's "nodata", "bad_bands" and
    "noise" are honoured. The result goes just above the layer, which is hidden if it would show
    through, as with additive blending, and is otherwise never changed.

    Parameters
    ----------
    viewer : napari.Viewer or napari.components.ViewerModel
        A ViewerModel needs no display.
    layer : napari.layers.Image
        Of a multiscale layer, the finest level is denoised.
    noise : {"auto", "gaussian", "gamma", "poisson"} or a noise model
        As for `denoise`.
    wait : bool
        If False, return at once and work in the background. That needs napari's window.
    region : napari.layers.Labels or Shapes, optional
        Denoise only what this layer covers, on every band and slice.
    residual : bool
        Also add the standardised residual (for speckle, the ratio), as a hidden layer.
    store : path-like, optional
        Stream the result into a new OME-Zarr store and show that, as a multiscale layer if it is
        wider than 1024 pixels. The residual goes to a store beside it.
    mask : array_like of bool, optional
        As for `denoise`.
    **options
        The other keywords of `denoise`.

    Returns
    -------
    napari.layers.Image or napari.qt.threading.GeneratorWorker
        The new layer, with the source's geometry and look and with the settings in
        ``metadata["lowrank"]``. With ``wait=False``, the running worker: ``quit()`` cancels it,
        its ``returned`` signal carries the `Result`, and errors appear as notifications.

    Raises
    ------
    MemoryError
        If there is no `store` and the run would not fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.components import ViewerModel
    >>> viewer = ViewerModel()
    >>> counts = viewer.add_image(np.random.default_rng(0).poisson(5, (20, 32, 32)), name="flat")
    >>> denoise_layer(viewer, counts, "poisson", unfolding="bands").name
    'flat denoised'
    """
    viewer, layer, region = map(unwrapped, (viewer, layer, region))
    if not isinstance(viewer, ViewerModel):
        raise TypeError(
            f"viewer is a {type(viewer).__name__}. Give the napari viewer first, then the layer."
        )
    path = None if store is None else Path(store).expanduser()
    request = Request(layer, noise, Options(**options), region, mask, residual, path)
    return show_outcome(viewer, carry_out(request)) if wait else _in_background(viewer, request)


def _in_background(viewer: ViewerModel, request: Request) -> Any:
    from qtpy.QtWidgets import QApplication

    from napari_lowrank.plugin.worker import start

    if QApplication.instance() is None:
        raise ValueError("wait=False needs napari's window. Open napari.Viewer(), or wait.")
    outcomes: list[Outcome] = []

    def keeping_outcome() -> Result | None:
        outcomes.append(carry_out(request))
        return outcomes[0].result

    def cancel_if_source(event: Any) -> None:
        if event.value is request.source:
            worker.quit()

    viewer.layers.events.removed.connect(cancel_if_source)
    worker = start(
        keeping_outcome,
        lambda _: show_outcome(viewer, outcomes.pop()),
        finished=lambda: viewer.layers.events.removed.disconnect(cancel_if_source),
        title=f"Denoising {request.source.name}",
    )
    return worker


def carry_out(request: Request, denoiser: Denoiser | None = None) -> Outcome:
    """Denoise, on any thread. The noise is fitted first, unless a `denoiser` is given."""
    with portion(0, _FITTING):
        outcome = Outcome(request, denoiser or request.prepare())
    with portion(_FITTING, 1):
        outcome.result = _to_store(outcome, request.store) if request.store else _in_memory(outcome)
    return outcome


def _in_memory(outcome: Outcome) -> Result:
    scene, needed = outcome.denoiser.scene, outcome.denoiser.memory_needed
    if outcome.request.residual:  # which is computed from the whole input, so a lazy one is loaded
        loaded = scene.array.dtype.itemsize if scene.lazy else 0
        needed += prod(scene.shape) * (scene.layout.dtype.itemsize + loaded)
    if needed > _SHARE_OF_FREE_MEMORY * (free := psutil.virtual_memory().available):
        raise TooLargeError(
            f"This run needs {needed / 1e9:.3g} GB of memory, and only "
            f"{_SHARE_OF_FREE_MEMORY * free / 1e9:.3g} of the free {free / 1e9:.3g} GB can be "
            "spared. Choose a zarr store to write the result to (store=... in a script)."
        )
    result = run(outcome.denoiser, lazy=False)
    outcome.images["denoised"] = _levels(outcome, result.image)
    if outcome.request.residual:  # From a copy, which caches it, so that it goes with its layer.
        outcome.images["residual"] = _levels(outcome, replace(result).standardized_residual)
    return result


def _levels(outcome: Outcome, image: Any) -> list[Any]:
    """Return an image, followed by thinned views of it if its source is a wide multiscale one."""
    levels, plane = [image], (outcome.axes.y, outcome.axes.x)
    halved = tuple(slice(None, None, 2 if axis in plane else 1) for axis in range(image.ndim))
    while outcome.request.source.multiscale and max(np.take(levels[-1].shape, plane)) > COARSEST:
        levels.append(levels[-1][halved])
    return levels


def derived_levels(outcome: Outcome, role: str) -> list[Any]:
    """Return the levels of a result's "repaired", "error" or "maps" image. It can take long."""
    result = outcome.result
    assert result is not None
    if role == "maps":  # They take the place of the bands, and are few enough for memory.
        bands = outcome.denoiser.axes.folding.bands[:-1] if outcome.denoiser.axes.folding else ()
        band = outcome.axes.band or 0
        maps = np.moveaxis(result.factors()[0], 0, band - len(bands))
        return _levels(outcome, np.expand_dims(maps, bands))
    image = result.error if role == "error" else replace(result).repaired.astype(np.uint8)
    if (store := outcome.request.store) is None:
        return _levels(outcome, image)
    return _write(outcome, image, named_beside(store, role), role)


def _write(outcome: Outcome, array: Any, path: Path, role: str) -> list[Any]:
    """Stream an array to a store with the source's geometry, and return the stored levels."""
    request, axes, own = outcome.request, outcome.axes, outcome.metadata(role)
    metadata = request.described | {key: own.get(key) for key in ("lowrank", "nodata")}
    if role in ("repaired", "error"):
        metadata["nodata"] = None
    if request.options.axes is not None or outcome.denoiser.axes.folding:
        metadata["axis_labels"] = axis_labels(axes.letters)
    array, metadata = unmasked(array, fitted(metadata, array.dtype))
    plane = min(axes.y, axes.x), max(axes.y, axes.x)
    stream_to_zarr(array, path, metadata=metadata, spatial_axes=plane)
    return open_levels(path)


def _to_store(outcome: Outcome, store: Path) -> Result:
    paths = {"denoised": store}
    if residual := outcome.request.residual:
        paths["residual"] = named_beside(store, "residual")
    for path in filter(Path.exists, paths.values()):
        raise FileExistsError(f"{path} exists already. Choose another name, or delete it.")

    def write(array: Any, role: str) -> None:
        outcome.images[role] = _write(outcome, array, paths[role], role)

    with portion(0, 0.1):
        result = run(outcome.denoiser, lazy=True)
    with portion(0.1, 0.7 if residual else 0.85):
        write(result.image, "denoised")
    with portion(0.7 if residual else 0.85, 0.85 if residual else 1, "Looking for lost signal"):
        result = result._stored_as(outcome.images["denoised"][0])
    if residual:
        with portion(0.85, 1):
            write(replace(result).standardized_residual, "residual")
    return result
