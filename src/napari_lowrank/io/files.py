"""Read and write images, whatever their format."""

import math
import os
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_lowrank._warnings import Advice, warn
from napari_lowrank.io.formats import envi, instrument
from napari_lowrank.io.geometry import for_axes, reordered, y_and_x_last
from napari_lowrank.io.metadata import Metadata, fitted
from napari_lowrank.io.raster import Raster
from napari_lowrank.io.staging import is_store
from napari_lowrank.io.stored_array import (
    PIECE_LIMIT,
    StoredArray,
    Transposed,
    Wrapped,
    as_dask,
    in_words,
    is_masked,
    pieces,
)
from napari_lowrank.io.streaming import is_dask
from napari_lowrank.io.values import Opened

LAZY_ABOVE = 256 * 2**20
"""Images of more bytes than this are read lazily. Not tuned: a small share of any memory."""

SUFFIXES = {
    "envi": (*envi.DATA_SUFFIXES, ".hdr"),
    "tiff": (".tif", ".tiff"),
    "npy": (".npy",),
    "matlab": (".mat",),
    "zarr": (".zarr",),
    "csv": (".csv", ".tsv", ".txt"),
}
"""The endings that choose each format for writing. The first is the usual one."""
HDF5_SUFFIXES = (".nc", ".nc4", ".hspy", ".h5", ".hdf5", ".he5")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
READ_ONLY_SUFFIXES = (
    *HDF5_SUFFIXES,
    *PICTURE_SUFFIXES,
    *instrument.FORMATS,
    ".lsm",
    ".stk",
    ".btf",
)
ANY_ORDER = ("npy", "zarr", "hdf5", "csv")
"""The other formats have y and x last."""
_HDF5_START = b"\x89HDF\r\n\x1a\n"
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURE_STARTS = (b"\x89PNG", b"\xff\xd8\xff")


def read(
    path: str | os.PathLike[str], *, variable: str | None = None, lazy: bool | None = None
) -> Raster:
    """Read an image, or a table of spectra.

    The formats are ENVI, GeoTIFF, TIFF, OME-TIFF, LSM, OME-Zarr, zarr, NetCDF-4, HDF5, MATLAB, npy,
    PNG, JPEG and CSV. The `formats` extra adds ND2, CZI, LIF, MRC, DM3, DM4, PTU and SDT.

    Gains, offsets and scale factors in the file are applied. Complex values become intensity.

    Parameters
    ----------
    path : path-like
        A local file, or a zarr store's folder. For ENVI, the header or the data file.
    variable : str, optional
        Which image to read, where a file or a zarr group holds several.
    lazy : bool, optional
        True gives a dask array and False a NumPy array. By default, images over 256 MiB are lazy.

    Returns
    -------
    Raster
        `data` ends in (y, x), after any bands, channels, slices or frames. npy, zarr and HDF5
        without named axes keep their own order, and so does a table.

    Raises
    ------
    FileNotFoundError
        If the file, or an ENVI header's data file, is missing.
    ValueError
        If the file is damaged, cut short, ambiguous or too large to decode.
    ImportError
        If the format needs the `formats` extra, and that is not installed.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     path = f"{folder}/cube.hdr"
    ...     write(path, np.ones((2, 4, 5), "float32"), metadata={"wavelengths": [550, 660]})
    ...     raster = read(path)
    >>> raster.shape, raster.metadata
    ((2, 4, 5), {'wavelengths': [550.0, 660.0]})
    """
    (stored, metadata), *_ = open_image(path, variable)
    lazy = lazy or (lazy is None and stored.nbytes > LAZY_ABOVE)
    ordered = detect_format(local_path(path)) not in ANY_ORDER
    return Raster(as_dask(stored) if lazy else in_memory(stored, path), metadata, _ordered=ordered)


def in_memory(stored: StoredArray, path: str | os.PathLike[str]) -> Any:
    """Return all of an array as a NumPy array, if memory allows."""
    import psutil

    if stored.nbytes > max(free := psutil.virtual_memory().available, LAZY_ABOVE):
        text = (
            f"{path} decodes to {in_words(stored.nbytes)}, and {in_words(free)} of memory is free. "
            "Close other layers or programs, or in a script read it with lazy=True."
        )
        raise ValueError(Advice(text, lazy=True))
    values = np.empty(stored.shape, stored.dtype)
    for window, piece in pieces(stored):
        values[window] = piece
    return values


def local_path(path: str | os.PathLike[str]) -> Path:
    """Return an absolute path, and refuse what GDAL or zarr would take for an address."""
    text = os.fspath(path)
    if re.match(r"[a-z][\w+.:-]+://|/+vsi[a-z0-9_]+[/?]", text, re.IGNORECASE):
        raise ValueError(f"{text} is not a local path. Download the file, and give its path.")
    return Path(text).expanduser().absolute()


def detect_format(path: Path) -> str | None:
    """Return the format of an existing file or store, going by its content where it can."""
    if not path.is_file():
        return "zarr" if is_store(path) else None
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if suffix == ".hdr":
        return "envi"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if suffix == ".mat" or start.startswith(b"MATLAB "):
        return "matlab"
    if start == _HDF5_START or (suffix in HDF5_SUFFIXES and _module("hdf5").h5py.is_hdf5(path)):
        return "hdf5"
    if envi.find_header(path):  # Before TIFF: raw values can begin with its four bytes.
        return "envi"
    if start.startswith(_TIFF_STARTS):
        return "tiff"
    if suffix in instrument.FORMATS:
        return "instrument"
    table = "csv" if suffix in SUFFIXES["csv"] else None
    return "picture" if start.startswith(_PICTURE_STARTS) else table


def polarimetric_problem(path: Path) -> str | None:
    """Say why a file must not be denoised, if it is named as a cross term of a radar's matrix."""
    if not re.match(r"[CT](12|13|14|23|24|34)_(real|imag)\b", path.name, re.IGNORECASE):
        return None
    return (
        f"{path.name} is an off-diagonal element of a polarimetric matrix. Denoising the elements "
        "one by one gives coherences above 1. The diagonal ones (C11, C22, T11 and so on) can be "
        "denoised as intensities, but not put back into the matrix. For coherences or "
        "decompositions, use a polarimetric filter, such as refined Lee in SNAP or PolSARpro."
    )


def open_image(path: str | os.PathLike[str], variable: str | None = None) -> list[Opened]:
    """Open an image without reading its values. Only a zarr store has more than one level."""
    path = local_path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    kind = detect_format(path)
    if kind is None:
        raise ValueError(_unknown(path))
    if variable is not None and kind in ("envi", "npy", "picture", "csv"):
        text = f"{path} holds one image, so leave out `variable` ({variable!r})."
        raise ValueError(Advice(text, variable=None))
    if problem := polarimetric_problem(path):
        warn(problem)
    try:
        levels: list[Opened] = _module(kind).open_file(path, variable)
    except Exception as error:
        # Libraries answer a damaged file with any exception, and seldom name the file.
        system = isinstance(error, OSError) and error.errno is not None
        named = str(path.parent / path.stem) in str(error)
        if system or named or isinstance(error, Warning | ImportError):
            raise
        raise ValueError(
            f"{path} cannot be read as {kind} ({type(error).__name__}: {error}). "
            "It may be damaged: copy or export it again."
        ) from error

    stored, metadata = levels[0]
    _check_storable(stored, str(path))
    piece = math.prod(map(min, stored.block, stored.shape)) * stored.dtype.itemsize
    if piece > PIECE_LIMIT:
        raise ValueError(
            f"{path} is compressed in pieces of {in_words(piece)}, and at most "
            f"{in_words(PIECE_LIMIT)} is decoded at once. Save it in smaller tiles or chunks."
        )
    # These formats give a single image as one band, unless its labels name a third axis.
    single = kind in ("envi", "tiff") and stored.shape[:-2] == (1,)
    if single and len(metadata.get("axis_labels", ())) != 3:
        return [(Transposed(stored, (1, 2)), reordered(metadata, (1, 2), 3))]
    return levels


def _module(kind: str) -> Any:
    return import_module(f"napari_lowrank.io.formats.{kind}")


def _unknown(path: Path) -> str:
    if path.is_dir():
        return f"{path} is a folder, and not a zarr store. Give the path of a file in it."
    if path.suffix.lower() in (*SUFFIXES["tiff"], *SUFFIXES["npy"], *PICTURE_SUFFIXES):
        return f"{path} does not begin as a {path.suffix} file does. Copy or export it again."
    if path.suffix.lower() in HDF5_SUFFIXES:
        return f"{path} is not an HDF5 file. If it is NetCDF-3, convert it with nccopy -k nc4."
    return (
        f"{path} is in no format that is read, and has no ENVI header ({path.stem}.hdr) beside it. "
        "Add the header if it holds raw values, or export it as TIFF, HDF5, npy or CSV."
    )


def _check_storable(array: Any, name: str) -> None:
    dtype = np.dtype(array.dtype)
    if dtype.kind not in "biufc" or dtype.char in "gG":
        raise ValueError(f"{name} holds values of type {dtype}. Give numbers of up to 64 bits.")
    if len(array.shape) < 2 or not all(size > 0 for size in array.shape):
        raise ValueError(
            f"{name} has shape {array.shape}. An image needs two or more axes of known size, "
            "none of them empty."
        )


def write(
    path: str | os.PathLike[str],
    data: ArrayLike | Raster,
    *,
    like: Raster | None = None,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image. A write that fails leaves no partial file, and the old file whole.

    Parameters
    ----------
    path : path-like
        The ending chooses the format: .hdr, .img, .dat, .raw, .bin, .bsq, .bil or .bip for ENVI;
        .tif or .tiff for GeoTIFF; .ome.tif; .mat; .npy; .zarr for one array; .ome.zarr;
        .csv, .tsv or .txt for a table of spectra.
    data : array_like or Raster
        (y, x) or (band, y, x); all formats but ENVI take further leading axes. A dask array is
        computed chunk by chunk. Masked values are written as nodata.
    like : Raster, optional
        The image whose wavelengths, nodata, pixel size and georeferencing to keep. By default,
        `data` itself if it is a Raster.
    metadata : dict, optional
        Keys to add to those of `like`, or to replace them. None as a value removes the key.
    overwrite : bool
        Replace an existing file.

    Raises
    ------
    FileExistsError
        If the file exists and `overwrite` is false.
    ValueError
        If the format cannot hold the image, or the metadata does not fit its shape.
    """
    if like is not None and not isinstance(like, Raster):
        raise TypeError(f"like is a {type(like).__name__}. Give a Raster, or pass metadata=.")
    if isinstance(data, Raster):
        data, like = data.data, like or data
    path = local_path(path)
    kind, array = output_format(path), as_array(data)
    _check_storable(array, "The image")
    combined = {**(like.metadata if like else {}), **(metadata or {})}
    array, kept = unmasked(array, for_axes(fitted(combined, np.dtype(array.dtype)), array.ndim))
    if kind not in ANY_ORDER and "axis_labels" in kept:
        order = y_and_x_last(kept["axis_labels"])
        array, kept = array.transpose(order), reordered(kept, order, array.ndim)
    _module(kind).write_file(path, array, kept, overwrite=overwrite)


def output_format(path: Path) -> str:
    """Return the format that the ending of `path` stands for."""
    for kind, suffixes in SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return kind
    raise ValueError(
        f"The ending of {path} names no format. Use .hdr or .img (ENVI), .tif, .mat, .npy, .zarr "
        "or .csv."
    )


def as_array(data: Any) -> Any:
    """Return a NumPy or a dask array, without loading what is on disk."""
    if hasattr(data, "dims"):  # xarray
        data = data.data
    if is_dask(data) or isinstance(data, np.ndarray):
        return data
    if all(hasattr(data, name) for name in ("shape", "dtype", "chunks")):  # zarr, h5py
        return as_dask(Wrapped(data, data.chunks))
    return np.asarray(data)


def unmasked(array: Any, metadata: Metadata) -> tuple[Any, Metadata]:
    """Put the nodata value, or else NaN, where a masked array is masked."""
    if not is_masked(array):
        return array, metadata
    if "nodata" not in metadata:
        array = array.astype(np.result_type(array.dtype, np.float32))
        metadata = metadata | {"nodata": float("nan")}
    if is_dask(array):
        import dask.array as da

        return da.ma.filled(array, metadata["nodata"]), metadata
    return array.filled(metadata["nodata"]), metadata
