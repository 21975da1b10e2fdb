"""One run from start to finish, in memory or into a zarr store."""

from dataclasses import asdict, dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from napari_lowrank._progress import Steps, portion
from napari_lowrank.image.job import Job
from napari_lowrank.image.result import Result
from napari_lowrank.io.files import unmasked
from napari_lowrank.io.store import open_levels, stream_to_zarr
from napari_lowrank.plugin.request import Request

_SHARE_OF_FREE_MEMORY = 0.6
_FITTING = 0.1  # of the progress bar


class TooLargeError(MemoryError):
    """The run would not fit in memory, but could stream to a store."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished run. Each image is a list of levels, finest first."""

    job: Job
    result: Result
    denoised: list[Any]
    residual: list[Any] | None


def settings(job: Job) -> dict[str, Any]:
    """Return what a run used, as plain values."""
    options = asdict(job.options) | {"band_axis": job.axes.band, "unfolding": job.unfolding}
    return {
        "noise": {"family": job.noise.family, **job.noise._parameters()},
        **{k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()},
    }


def recorded(metadata: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
    """Return metadata with a run's settings added, and the nodata value that it used."""
    nodata = {} if record["nodata"] is None else {"nodata": record["nodata"]}
    return metadata | nodata | {"lowrank": record}


def run(
    work: Request | Job, metadata: dict[str, Any], *, residual: bool, store: Path | None
) -> Steps[Outcome]:
    """Denoise, fitting the noise first unless `work` is a job. A store records `metadata`."""
    job = (yield from portion(work.prepare(), 0, _FITTING)) if isinstance(work, Request) else work
    if store is None:
        return (yield from portion(_in_memory(job, residual), _FITTING, 1))
    return (yield from portion(_to_store(job, metadata, residual, store), _FITTING, 1))


def _in_memory(job: Job, residual: bool) -> Steps[Outcome]:
    source, free = job.source, psutil.virtual_memory().available
    needed = job.memory_needed
    if residual:  # which is computed from the whole input, so a lazy one is loaded too
        loaded = source.array.dtype.itemsize if source.lazy else 0
        needed += prod(source.shape) * (source.layout.dtype.itemsize + loaded)
    if needed > _SHARE_OF_FREE_MEMORY * free:
        raise TooLargeError(
            f"This run needs {needed / 1e9:.3g} GB of memory, and only "
            f"{_SHARE_OF_FREE_MEMORY * free / 1e9:.3g} of the free {free / 1e9:.3g} GB can be "
            "spared. Choose a zarr store to write the result to (store=... in a script)."
        )
    result = yield from job.run()
    removed = [result.standardized_residual] if residual else None
    return Outcome(job, result, [result.image], removed)


def _to_store(job: Job, metadata: dict[str, Any], residual: bool, store: Path) -> Steps[Outcome]:
    paths = {"denoised": store}
    if residual:
        paths["residual"] = store.with_stem(f"{store.stem}-residual")
    for path in paths.values():
        if path.exists():
            raise FileExistsError(f"{path} exists already. Choose another name, or delete it.")

    def write(array: Any, role: str) -> Steps[list[Any]]:
        array, record = unmasked(array, recorded(metadata, {"role": role, **settings(job)}))
        plane = (job.axes.y, job.axes.x)
        yield from stream_to_zarr(array, paths[role], metadata=record, spatial_axes=plane)
        return open_levels(paths[role])

    result = yield from portion(job.lazy(), 0, 0.1)
    denoised = yield from portion(write(result.image, "denoised"), 0.1, 0.8 if residual else 1)
    removed = None
    if residual:
        stored = replace(result, image=denoised[0].rechunk(result.image.chunks))
        removed = yield from portion(write(stored.standardized_residual, "residual"), 0.8, 1)
    return Outcome(job, result, denoised, removed)
