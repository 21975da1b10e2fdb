"""NumPy's .npy files. Metadata goes in a JSON file beside the array."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from napari_lowrank.io.metadata import Metadata, from_record, record_text
from napari_lowrank.io.raw import Raw, write_raw
from napari_lowrank.io.staging import staged
from napari_lowrank.io.stored_array import StoredArray, Transposed
from napari_lowrank.io.values import Opened, calibrated


def sidecar(path: Path) -> Path:
    """Return the file that holds an array's metadata."""
    return path.with_name(f"{path.name}.lowrank.json")


def read_sidecar(path: Path) -> Metadata:
    """Return the metadata that is kept beside a file, if there is any."""
    beside = sidecar(path)
    return from_record(beside.read_text("utf-8") if beside.is_file() else None, beside)


@contextmanager
def staged_with_sidecar(path: Path, metadata: Metadata, *, overwrite: bool) -> Iterator[Path]:
    """Give a path to write in place of `path`, which appears together with its metadata."""
    targets, outdated = ([sidecar(path), path], []) if metadata else ([path], [sidecar(path)])
    with staged(targets, overwrite=overwrite, outdated=outdated) as drafts:
        if metadata:
            drafts[0].write_text(record_text(metadata), "utf-8")
        yield drafts[-1]


def open_file(path: Path, variable: None) -> list[Opened]:
    """Open an .npy file. Only its header is parsed, so nothing is unpickled."""
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError(
            f"{path} holds pickled Python objects, which can run code when they are read. "
            "Save it again as plain numbers."
        )
    stored: StoredArray = Raw(path, offset, shape[::-1] if fortran else shape, dtype)
    if fortran:
        stored = Transposed(stored, range(len(shape))[::-1])
    return [calibrated(stored, read_sidecar(path))]


def write_file(path: Path, array: Any, metadata: Metadata, *, overwrite: bool) -> None:
    """Write an .npy file, and its metadata if there is any."""
    dtype = np.dtype(array.dtype).newbyteorder("=")
    header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, array.shape))}
    with staged_with_sidecar(path, metadata, overwrite=overwrite) as draft:
        with draft.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            offset = file.tell()
        write_raw(array, draft, offset, dtype)
