"""The last step: saving results, and running the same settings over a folder. No Qt."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from napari.layers import Image

from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._warnings import Advice, held_back
from napari_lowrank.image.folders.denoise_file import Settings, denoise_file, explain
from napari_lowrank.image.folders.paths import (
    FilePair,
    named_beside,
    pair_files,
    parts,
    result_name,
)
from napari_lowrank.image.words.summary import axis_labels
from napari_lowrank.io.files import as_array
from napari_lowrank.io.metadata import MAP
from napari_lowrank.io.values import in_type
from napari_lowrank.plugin.comparing import source_of
from napari_lowrank.plugin.layer_input import Request, full_resolution
from napari_lowrank.plugin.reader_writer import save_layers


def suggested_path(results: Sequence[Image]) -> Path:
    """Return a name beside the source, in its format. Channels get OME-TIFF, and maps GeoTIFF."""
    source, letters = source_of(results[0]) or results[0], results[0].metadata["lowrank"]["axes"]
    stem = "".join(c if c.isalnum() else "-" for c in source.name)
    path = Path(f"{stem}.csv" if len(letters) == 2 and "b" in letters else f"{stem}.tif")
    if source.source.path:
        path = Path(source.source.path)
        path = path.with_name(result_name(path) if path.suffix.lower() != ".hdr" else path.name)
    if len(results) > 1:
        ending = ".tif" if source.metadata.keys() & set(MAP) else ".ome.tif"
        path = path.with_name(path.stem.removesuffix(".ome") + ending)
    return named_beside(path, "denoised")


def saving(path: Path, results: Sequence[Image], keep_type: bool) -> Callable[[], None]:
    """Take what is needed from the layers of results, and return the work for another thread."""
    layers, inputs = [], set()
    for layer in results:
        source, letters = source_of(layer) or layer, layer.metadata["lowrank"]["axes"]
        state = layer.as_layer_data_tuple()[1] | {"multiscale": False, "name": source.name}
        if not (layer.rgb or letters.endswith("yx")):  # The file has to be told where y and x are.
            state["axis_labels"] = axis_labels(letters)
        layers.append((as_array(full_resolution(layer)), state, np.dtype(source.dtype)))
        if opened := source.source.path:
            inputs |= {part.resolve() for part in parts(Path(opened))}
    if inputs & {target.resolve() for target in FilePair(path, path, None).results}:
        raise ValueError(f"Saving as {path} would replace the noisy original. Choose another name.")

    def save() -> None:
        converted = [
            (in_type(data, dtype, state["metadata"].get("nodata")) if keep_type else data, state)
            for data, state, dtype in layers
        ]
        save_layers(path, converted)

    return save


def file_settings(requests: Sequence[Request], keep_type: bool) -> Settings:
    """Return the selected layers' settings as they apply to a whole file."""
    first, noises = requests[0], [request.noise for request in requests]
    noise, letters, channel = first.noise, first.options.axes, first.metadata.get("channel")
    if any(request.region is not None for request in requests):
        raise ValueError(Advice("A region belongs to one image. Choose Whole image.", "mask"))
    if any(other != noise for other in noises):
        models = [own for own in noises if not isinstance(own, str) and own._complete]
        every_channel = channel and len(models) == len(noises) == channel["count"]
        if not (every_channel and (stacked := models[0]._stacked(models))):
            raise ValueError(
                "The selected layers have different noise settings. Select only the layer whose "
                "settings are to be used for the folder."
            )
        noise = stacked
    if letters and channel:  # The files have the axis along which this layer was split off.
        letters = f"{letters[: channel['axis']]}c{letters[channel['axis'] :]}"
    elif letters and first.source.rgb:  # napari has colour last, and files have it before y and x.
        letters = letters[:-3] + letters[-1] + letters[-3:-1]
    return Settings(noise, replace(first.options, axes=letters), keep_type=keep_type)


def denoise_folder(
    folder: str, output: str, settings: Settings
) -> tuple[str, list[tuple[str, str]]]:
    """Denoise every image in a folder. Return a summary, and each file's name with each remark."""
    log, failed, doubtful = list[tuple[str, str]](), 0, 0

    def note(name: str, text: str) -> None:
        log.append((name, text))

    pairs = pair_files([folder], f"{output}/", None, False, None, say=partial(note, "Note"))
    for i, pair in enumerate(pairs):
        say, stage = partial(note, pair.source.name), f"{pair.source.name}, {i + 1} of {len(pairs)}"
        with nth_portion(i, len(pairs)), portion(0, 1, stage), held_back() as warnings:
            try:
                denoise_file(pair, settings, say)
            except CancelledError:
                raise
            except Exception as error:  # One file may fail without stopping the rest.
                say(explain(error, pair))
                failed += 1
        log += [(pair.source.name, warning) for warning in warnings]
        doubtful += bool(warnings)
    summary = f"{len(pairs) - failed} of {len(pairs)} images are denoised, in {output}."
    summary += f" {failed} failed." * bool(failed) + f" {doubtful} gave a warning." * bool(doubtful)
    return summary, log
