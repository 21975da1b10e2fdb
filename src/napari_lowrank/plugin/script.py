"""A Python script that repeats what the dock did."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from textwrap import fill
from typing import Any

from napari.layers import Image

from napari_lowrank._options import Options
from napari_lowrank.image.folders.paths import named_beside
from napari_lowrank.plugin.layer_input import named_route
from napari_lowrank.plugin.layer_output import Outcome

_PLUGIN = "napari-lowrank"


def _literal(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def _reopen(layer: Image) -> str | None:
    """Return the call that opens the layer again, if this plugin opened it."""
    if layer.source.sample and layer.source.sample[0] == _PLUGIN:
        return f"viewer.open_sample{tuple(layer.source.sample)!r}"
    if layer.source.path and layer.source.reader_plugin == _PLUGIN:
        return f"viewer.open({layer.source.path!r}, plugin={_PLUGIN!r})"
    return None


def script_for(outcomes: Sequence[Outcome]) -> str:
    """Return a script that repeats each of these runs."""
    start = "import napari\nimport napari_lowrank as lr\n\n"
    start += "viewer = napari.current_viewer() or napari.Viewer()"
    return "\n\n".join([start, *map(_repeating, outcomes)]) + "\n"


def _repeating(outcome: Outcome) -> str:
    """Return the lines that repeat one run.

    The noise is written out to the last digit, and the route is named. Where that cannot be done,
    the script asks what the run asked, and the seeded estimates come out the same.
    """
    request, defaults = outcome.request, asdict(Options())
    layer, region, store = request.source, request.region, request.store
    options, noise = request.options, request.noise
    if not outcome.denoiser.axes.folding and (named := named_route(outcome.denoiser)):
        options, noise = named, outcome.denoiser.noise
    written = repr(noise) if isinstance(noise, str) else f"lr.{noise!r}"
    arguments = ["viewer", "layer", "noise"]
    arguments += [f"{k}={_literal(v)}" for k, v in asdict(options).items() if v != defaults[k]]
    if region is not None:
        arguments.append(f"region=viewer.layers[{region.name!r}]")
    if "residual" in outcome.layers:
        arguments.append("residual=True")
    if store is not None:
        arguments.append(f"store={str(named_beside(store, 'again'))!r}")

    lines = [f"layer = viewer.layers[{layer.name!r}]"]
    if region is None and (reopen := _reopen(layer)):
        channel = layer.metadata.get("channel", {}).get("index", 0)
        lines = [
            f"name = {layer.name!r}",
            f"layer = viewer.layers[name] if name in viewer.layers else {reopen}[{channel}]",
            f"assert layer.data.shape == {layer.data.shape}  # open a stack of files by hand",
        ]
    lines += [
        fill(f"noise = {written}", 88, subsequent_indent="    ", break_on_hyphens=False),
        "denoised = lr.denoise_layer(",
        *(f"    {argument}," for argument in arguments),
        ")",
    ]
    return "\n".join(lines)
