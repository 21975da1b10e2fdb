"""HDF5 files: NetCDF-4 with the CF conventions, HyperSpy's layout, and plain datasets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.io.formats.cf import grid, unpacked
from napari_lowrank.io.geometry import letter_of, placed, reordered, y_and_x_last
from napari_lowrank.io.metadata import Metadata
from napari_lowrank.io.stored_array import StoredArray, Transposed, Window, ambiguous
from napari_lowrank.io.values import Opened

_PAIRS = (("r", "i"), ("real", "imag"))  # the fields of complex values, as NISAR and MATLAB have it
# Where NISAR, HyperSpy and EMIT keep the arrays that describe an image.
_ANCILLARY = {"metadata", "original_metadata", "learning_results", "location"}
_TABLE_COLUMNS = 4  # Bounds, vectors and quaternions are no wider than this.
_WAVELENGTHS = ("wavelengths", "wavelength")
_AXIS_OF = {"projection_y_coordinate": "y", "projection_x_coordinate": "x", "Y": "y", "X": "x"}
_AXIS_OF |= {"latitude": "y", "longitude": "x", "T": "time", "time": "time"}
_NO_VALUES = "This is a netCDF dimension but not a netCDF variable"


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return a file's datasets by name. No link to another file is followed."""
    names: list[str] = []
    file.visit(names.append)
    return {name: item for name in names if isinstance(item := file[name], h5py.Dataset)}


def _is_inside(dataset: h5py.Dataset) -> bool:
    return not (dataset.external or dataset.is_virtual)


def _attributes(item: Any) -> dict[str, Any]:
    """Return the attributes that h5py can read, with text as str."""
    found = {}
    for name in item.attrs:
        try:
            value = item.attrs[name]
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


class Dataset(StoredArray):
    """A dataset as it is stored, with pairs of numbers as complex values."""

    def __init__(self, path: Path, name: str):
        self._path, self._name = path, name
        with h5py.File(path, "r") as file:
            dataset = file[name]
            if not _is_inside(dataset):
                raise ValueError(
                    f"{name!r} in {path} points to other files, which are not followed. "
                    "Save it again with its data."
                )
            dtype = dataset.dtype
            if dtype.names:
                dtype = np.result_type(dtype[0], np.complex64)
            super().__init__(dataset.shape, dtype, dataset.chunks)

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        with h5py.File(self._path, "r") as file:
            try:
                stored = file[self._name][window]
            except OSError as error:
                raise ValueError(
                    f"{self._name!r} in {self._path} cannot be decoded ({error}). Copy the file "
                    "again, or save it with gzip or no compression."
                ) from error
        if not stored.dtype.names:
            return stored.astype(self.dtype, copy=False)
        values = np.empty(stored.shape, self.dtype)
        values.real, values.imag = (stored[part] for part in stored.dtype.names)
        return values


def open_file(path: Path, variable: str | None) -> list[Opened]:
    """Open the image in an HDF5 file, with y and x last if the file says which they are."""
    with h5py.File(path, "r") as file:
        found = datasets(file)
        name = _choose(found, variable, path)
        stored, dataset = Dataset(path, name), found[name]
        attributes = _attributes(dataset)
        if "axis-0" in dataset.parent and _attributes(file).get("file_format") == "HyperSpy":
            metadata = _hyperspy_axes(dataset, found)
        else:
            metadata = _dimensions(dataset, found)
        # NetCDF's default fill of a byte is a valid value.
        fill = dataset.fillvalue if dataset.dtype.kind in "iuf" and stored.dtype.itemsize > 1 else 0
    order = y_and_x_last(metadata.get("axis_labels", range(stored.ndim)))
    metadata = reordered(metadata, order, stored.ndim)
    return [unpacked(Transposed(stored, order), attributes, metadata, fill or None)]


def _choose(found: Mapping[str, h5py.Dataset], wanted: str | None, path: Path) -> str:
    """Return the only image, leaving aside coordinates, tables and the like."""
    arrays = {
        name: item.shape
        for name, item in found.items()
        if item.ndim > 1 and (item.dtype.kind in "biufc" or item.dtype.names in _PAIRS)
    }
    if wanted is not None and wanted.lstrip("/") in arrays:
        return wanted.lstrip("/")
    if not arrays:
        raise ValueError(
            f"{path} holds no numeric array of two or more axes. Links to other files are not "
            "followed: open the file that holds the data."
        )
    coordinates = " ".join(str(_attributes(found[name]).get("coordinates", "")) for name in arrays)
    images = {
        name: shape
        for name, shape in arrays.items()
        if _ANCILLARY.isdisjoint(name.lower().split("/")[:-1])
        and name.rpartition("/")[2] not in coordinates.split()
        and sorted(shape)[-2] > _TABLE_COLUMNS
    } or arrays
    if wanted is None and len(images) == 1:
        return next(iter(images))
    problem = "several images" if wanted is None else f"no array {wanted!r}, only"
    listed = ", ".join(f"{name} {shape}" for name, shape in images.items())
    raise ambiguous(f"{path} holds {problem}: {listed}", images)


def _vector(dataset: h5py.Dataset | None, length: int) -> list[float]:
    """Return a dataset's values, if it is this many numbers."""
    if dataset is None or dataset.shape != (length,) or dataset.dtype.kind not in "biuf":
        return []
    attributes = _attributes(dataset)
    if not _is_inside(dataset) or str(attributes.get("NAME")).startswith(_NO_VALUES):
        return []
    values = dataset[()].astype(float) * attributes.get("scale_factor", 1)
    return (values + attributes.get("add_offset", 0)).tolist()


def _dimensions(dataset: h5py.Dataset, found: Mapping[str, h5py.Dataset]) -> Metadata:
    """Return what the dimensions' names and coordinates say."""
    scales: list[Any] = [axis[0] if len(axis) else None for axis in dataset.dims]
    labels = []
    for number, (axis, scale) in enumerate(zip(dataset.dims, scales, strict=True)):
        name, said = axis.label, {}
        if scale is not None:
            name, said = name or scale.name.rpartition("/")[2], _attributes(scale)
        role = _AXIS_OF.get(str(said.get("axis"))) or _AXIS_OF.get(str(said.get("standard_name")))
        role = role or {"Y": "y", "X": "x"}.get(letter_of(name))
        labels.append(role or ("band" if name == "bands" else name) or f"axis {number}")
    metadata: Metadata = {}
    if dataset.ndim > 2:
        metadata = _spectral(dataset, labels, scales, found)
    if labels.count("y") == labels.count("x") == 1:
        y, x = (labels.index(name) for name in "yx")
        if ys := _vector(scales[y], dataset.shape[y]):
            # The long form is "crs: x y". The variable lies in the image's group, or at the top.
            name = str(_attributes(dataset).get("grid_mapping")).partition(":")[0]
            mapping = _beside(dataset, name, found) or found.get(name.lstrip("/"))
            metadata |= grid(
                ys,
                _vector(scales[x], dataset.shape[x]),
                scales[y].name.rpartition("/")[2],
                _attributes(scales[y]),
                _attributes(mapping) if mapping else {},
            )
    named = any(not label.startswith("axis ") for label in labels)
    return metadata | ({"axis_labels": labels} if named else {})


def _spectral(
    dataset: h5py.Dataset, labels: list[str], scales: list[Any], found: Mapping[str, h5py.Dataset]
) -> Metadata:
    """Return the wavelengths and what lies beside them, and label their axis if it has no name."""
    own = [scale for scale in scales if scale is not None]
    own = [scale for scale in own if letter_of(scale.name.rpartition("/")[2]) == "E"]
    named = [found[name] for name in found if name.lower().rpartition("/")[2] in _WAVELENGTHS]
    near = [item for item in named if item.parent == dataset.parent]
    fitting = [
        (axis, vector, values)
        for vector in own or near or named
        for axis, size in enumerate(dataset.shape)
        if letter_of(labels[axis]) not in "TZYX"
        and (not own or scales[axis] == vector)
        and (values := _vector(vector, size))
    ]
    if len(fitting) != 1:
        return {}
    ((axis, vector, values),) = fitting
    if all(label.startswith("axis ") for label in labels) and len(labels) == 3:
        labels[:] = [*"yx"[:axis], "band", *"yx"[axis:]]
    elif letter_of(labels[axis]) == "Q":
        labels[axis] = "band"
    fwhm, good = (
        _vector(_beside(vector, name, found), len(values)) for name in ("fwhm", "good_wavelengths")
    )
    units = _attributes(vector).get("units")
    return {
        "wavelengths": values,
        "wavelength_units": units if isinstance(units, str) else None,
        "fwhm": fwhm,
        "bad_bands": [band for band, flag in enumerate(good) if not flag],
    }


def _beside(dataset: h5py.Dataset, name: str, found: Mapping[str, h5py.Dataset]) -> Any:
    return found.get(f"{dataset.parent.name}/{name}".lstrip("/"))


def _hyperspy_axes(dataset: h5py.Dataset, found: Mapping[str, h5py.Dataset]) -> Metadata:
    """Return the axes of a signal: a spectrum at each position, or an image at each."""
    names = [f"axis-{number}" for number in range(dataset.ndim)]
    if not all(isinstance(dataset.parent.get(n, getlink=True), h5py.HardLink) for n in names):
        return {}
    axes = [_attributes(dataset.parent[name]) for name in names]
    for axis in axes:  # HyperSpy's word for a value that is not set
        axis |= {key: None for key in ("name", "units") if axis.get(key) == "_None_"}
    signal = [number for number, axis in enumerate(axes) if not axis.get("navigate")]
    others = [number for number in range(dataset.ndim) if number not in signal]
    plane = (others if len(signal) < 2 <= len(others) else list(range(dataset.ndim)))[-2:]
    labels = [str(axis.get("name") or f"axis {number}") for number, axis in enumerate(axes)]
    labels = [f"scan {label}" if letter_of(label) in "YX" else label for label in labels]
    labels[plane[0]], labels[plane[1]] = "y", "x"
    metadata: Metadata = {"axis_labels": labels}
    if len(signal) == 1 and signal[0] not in plane:
        band, size = axes[signal[0]], dataset.shape[signal[0]]
        values = _vector(_beside(dataset, f"{names[signal[0]]}/axis", found), size)
        if "scale" in band:
            values = (band.get("offset", 0) + band["scale"] * np.arange(size)).tolist()
        elif np.shape(band.get("axis", 0)) == (size,):
            values = band["axis"].tolist()
        metadata |= {"wavelengths": values, "wavelength_units": band.get("units")}
        labels[signal[0]], axes[signal[0]] = "band", {}
    return metadata | placed([a.get("scale", 1) for a in axes], [a.get("units") for a in axes])
