"""Denoise one file, unless that has been done."""

import errno
import hashlib
import json
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._progress import portion, watched_by
from napari_lowrank._warnings import Advice, held_back
from napari_lowrank.image.folders.paths import FilePair, parts
from napari_lowrank.io.files import (
    ANY_ORDER,
    detect_format,
    open_image,
    output_format,
    read,
    write,
)
from napari_lowrank.io.formats import zarr
from napari_lowrank.io.geometry import y_and_x_last
from napari_lowrank.io.metadata import Metadata
from napari_lowrank.io.staging import check_targets, staged
from napari_lowrank.io.values import in_type
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.plots import save_spectrum_plot


@dataclass(frozen=True)
class Settings:
    """What is asked for every file."""

    noise: NoiseModel | str
    options: Options
    variable: str | None = None
    mask: Path | None = None
    overwrite: bool = False
    on_cluster: bool = False
    keep_type: bool = False


def _stamp(image: Path) -> list[Any]:
    """Return the name, size and time of change of an image's files."""
    found = [
        path for part in parts(image) for path in (part.rglob("*") if part.is_dir() else [part])
    ]
    statuses = [path.stat() for path in found if not path.is_dir()]
    size = sum(status.st_size for status in statuses)
    return [image.name, size, max((status.st_mtime_ns for status in statuses), default=0)]


def _fingerprint(pair: FilePair, settings: Settings) -> str:
    """Return a digest of all that decides the result. The result stores it for a rerun."""
    defaults = asdict(Options())
    changed = {k: v for k, v in asdict(settings.options).items() if v != defaults[k]}
    changed |= {"keep_type": True} if settings.keep_type else {}
    inputs = [_stamp(pair.source), settings.variable, settings.mask and _stamp(settings.mask)]
    text = json.dumps([inputs, repr(settings.noise), changed], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _is_finished(pair: FilePair, fingerprint: str) -> bool:
    try:
        with held_back():
            (_, metadata), *_ = open_image(pair.results[0])
    except (OSError, ValueError):
        return False
    made = metadata.get("lowrank")
    return isinstance(made, dict) and made.get("fingerprint") == fingerprint


def denoise_file(pair: FilePair, settings: Settings, say: Callable[[str], None]) -> None:
    """Denoise and write one image, telling `say` what was found and what was done."""
    if not pair.source.exists():
        raise FileNotFoundError(f"{pair.source} does not exist.")
    if pair.problem:
        raise ValueError(pair.problem)
    fingerprint = _fingerprint(pair, settings)
    finished = not settings.overwrite and _is_finished(pair, fingerprint)
    error = (
        None
        if not pair.error or (finished and _is_finished(pair.error, fingerprint))
        else pair.error
    )
    if finished and not error and (pair.plot is None or pair.plot.exists()):
        say(f"skipped, as {pair.output} is already done")
        return
    raster = read(pair.source, variable=settings.variable, lazy=settings.on_cluster or None)
    if not finished:
        _check_free(pair, overwrite=settings.overwrite)
    elif error:
        _check_free(error, overwrite=False)

    from napari_lowrank.image.components import spectrum_of  # Skipping a file needs no numba.
    from napari_lowrank.image.preparing import prepare
    from napari_lowrank.image.result import run
    from napari_lowrank.image.words import findings, summary

    mask = read(settings.mask).data != 0 if settings.mask else None
    with portion(0, 0.05):
        denoiser = prepare(raster, settings.noise, settings.options, mask)
    metadata, letters = dict(raster.metadata), denoiser.axes.unfolded.letters
    if _needs_labels(pair, letters, named=settings.options.axes is not None):
        metadata["axis_labels"] = summary.axis_labels(letters)

    def to_write(image: Any) -> Any:
        nodata = denoiser.scene.layout.nodata
        return in_type(image, raster.dtype, nodata) if settings.keep_type else image

    if not finished:
        blank = to_write(np.zeros(1, denoiser.scene.layout.dtype))
        _rehearse(pair, np.broadcast_to(blank, raster.shape), metadata)
    say(findings.noise_line(denoiser))
    say(f"Axes {letters}: {findings.axes_line(denoiser)}")
    lazy = denoiser.scene.lazy  # Then it is denoised while it is written, and checked afterwards.
    denoised, written = (0.1, 0.85) if lazy else (0.95, 1)
    with portion(0.05, denoised):
        result = run(denoiser, lazy=lazy)

    record = {"version": version("napari-lowrank"), **denoiser.record()}
    record["fingerprint"] = fingerprint
    if not finished:
        metadata["lowrank"] = record
        if record["nodata"] is not None:
            metadata["nodata"] = record["nodata"]
        with portion(denoised, written):
            _write(pair, to_write(result.image), metadata, overwrite=settings.overwrite)
        if lazy and not settings.keep_type:  # The check would take rounding for lost signal.
            with portion(written, 1, "Looking for lost signal"):
                result = result._stored_as(_read_back(pair.output, metadata, raster.shape))
        with portion(1, 1):  # The details of a check that fails have been given as a warning.
            say(summary.verdict_line(result))
        say(f"wrote {pair.output}")
    if error:
        metadata |= {"lowrank": record | {"role": "error"}, "nodata": None}  # Its gaps are NaN.
        with portion(1, 1, "Estimating the error"):
            _write(error, result.error, metadata, overwrite=settings.overwrite)
        say(f"wrote {error.output}")
    if pair.plot:
        spectrum = spectrum_of(denoiser, image=result.image)
        with staged([pair.plot], overwrite=settings.overwrite) as (draft,):
            save_spectrum_plot(draft, spectrum, summary.spectrum_caption(denoiser))
        say(f"wrote {pair.plot}")


def _write(pair: FilePair, image: Any, metadata: Metadata, *, overwrite: bool) -> None:
    """Write a result. One from an OME-Zarr store is OME-Zarr, whatever the store is called."""
    both_zarr = output_format(pair.output) == detect_format(pair.source) == "zarr"
    if both_zarr and zarr.is_ome_store(pair.source):
        zarr.write_file(pair.output, image, metadata, overwrite=overwrite, ome=True)
    else:
        write(pair.output, image, metadata=metadata, overwrite=overwrite)


def _rehearse(pair: FilePair, blank: Any, metadata: Metadata) -> None:
    """Raise now if the format or the disk cannot hold the result.

    A writer has made all its checks by its first report, and a cancelled write leaves nothing.
    """

    def cancel(_: object) -> NoReturn:
        raise CancelledError

    with suppress(CancelledError), held_back(), watched_by(cancel):
        _write(pair, blank, metadata, overwrite=True)


def _check_free(pair: FilePair, *, overwrite: bool) -> None:
    """Raise now, and not after the work, if something is in the result's way."""
    pair.output.parent.mkdir(parents=True, exist_ok=True)
    check_targets(pair.results, overwrite=True, store=output_format(pair.output) == "zarr")
    for target in () if overwrite else pair.targets:
        if target.is_file() or (target.is_dir() and any(target.iterdir())):
            text = (
                f"{target} exists, and was not made from this input with these settings. "
                "Choose another output."
            )
            raise FileExistsError(Advice(text, overwrite=True))


def explain(error: Exception, pair: FilePair) -> str:
    """Say why a file failed, and what to do about it."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"There is no room for {pair.output} ({error.strerror}). "
            "Free some space and start again: finished files are skipped."
        )
    if isinstance(error, MemoryError):
        return "Memory ran out. Set NAPARI_LOWRANK_THREADS lower, to hold fewer tiles at a time."
    if isinstance(error, FileExistsError | ValueError) and len(error.args) == 1:
        return error.args[0]  # which may be `Advice`
    plain = isinstance(error, ImportError | OSError | ValueError | TypeError)
    return str(error) if plain else f"{type(error).__name__}: {error}"


def _needs_labels(pair: FilePair, letters: str, *, named: bool) -> bool:
    """Return whether another format must be told the axes: the user `named` them, or they move."""
    converted = output_format(pair.output) != detect_format(pair.source)
    return converted and (named or not letters.endswith("yx"))


def _read_back(path: Path, metadata: Metadata, shape: tuple[int, ...]) -> Any:
    """Open a written result lazily, with its axes as they were before the format ordered them."""
    order: Any = range(len(shape))
    if output_format(path) not in ANY_ORDER and len(metadata.get("axis_labels", ())) == len(shape):
        order = y_and_x_last(metadata["axis_labels"])
    stored = read(path, lazy=True).data.reshape([shape[axis] for axis in order])
    return stored.transpose(np.argsort(order).tolist())
