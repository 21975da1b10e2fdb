"""The formats of microscopes' own software, read by the libraries of the `formats` extra."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.io.geometry import label_of, placed, y_and_x_last
from napari_lowrank.io.metadata import Metadata
from napari_lowrank.io.stored_array import (
    StoredArray,
    Transposed,
    Window,
    Wrapped,
    chosen,
    window_shape,
)
from napari_lowrank.io.values import Opened, calibrated

FORMATS = {
    ".nd2": ("Nikon ND2", "openreadout"),
    ".czi": ("Zeiss CZI", "openreadout"),
    ".lif": ("Leica LIF", "openreadout"),
    **dict.fromkeys((".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"), ("MRC", "openreadout")),
    **dict.fromkeys((".dm3", ".dm4"), ("Gatan DigitalMicrograph", "openreadout")),
    ".ptu": ("PicoQuant PTU", "ptufile"),
    ".sdt": ("Becker & Hickl SDT", "sdtfile"),
}
"""By a file's ending: the name of its format, and the library that reads it."""


def open_file(path: Path, variable: str | None) -> list[Opened]:
    """Open an instrument's file, or the image numbered `variable` in it."""
    name, package = FORMATS[path.suffix.lower()]
    try:
        library = import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{path} is a {name} file, and reading it needs {package}. "
            'Run: pip install "napari-lowrank[formats]"'
        ) from error
    opener = {"ptufile": _open_ptu, "sdtfile": _open_sdt}.get(package, _open_planes)
    return [opener(library, path, variable)]


def _arranged(
    stored: StoredArray, axes: str, steps: Mapping[str, tuple[Any, str]], metadata: Metadata
) -> Opened:
    """Put y and x last, drop other axes of length 1, and give each axis its label and its step."""
    labels = [label_of(letter, axis) for axis, letter in enumerate(axes)]
    order = [axis for axis in y_and_x_last(labels) if stored.shape[axis] > 1 or axes[axis] in "YX"]
    known = {letter: step for letter, step in steps.items() if step[0]}
    sizes, units = zip(*(known.get(axes[axis], (1, None)) for axis in order), strict=True)
    geometry = placed(sizes, units) | {"axis_labels": [labels[axis] for axis in order]}
    return calibrated(Transposed(stored, order), metadata | geometry)


class _Planes(StoredArray):
    """One of openreadout's images, as (time, channel, z, y, x) and perhaps colour."""

    def __init__(self, file: Any, image: int):
        shape = file.shape(image)
        block = (1, 1, 1, *file.to_dask(image).chunksize[3:])
        super().__init__(shape, file.dtype(image), block)
        self._file, self._image = file, image

    def read(self, window: Window) -> Array:
        values = np.empty(window_shape(window), self.dtype)
        rows, columns, *colours = window[3:]
        region = (columns.start, rows.start, columns.stop - columns.start, rows.stop - rows.start)
        for index in np.ndindex(values.shape[:3]):
            t, c, z = (part.start + at * part.step for part, at in zip(window, index, strict=False))
            plane = self._file.read_plane(self._image, c=c, z=z, t=t, region=region)
            values[index] = plane[:: rows.step, :: columns.step, *colours]
        return values


def _open_planes(library: Any, path: Path, variable: str | None) -> Opened:
    file = library.File(path, keep_open=False)
    number = chosen([file.shape(image) for image in range(len(file.images))], variable, path)
    image, axes = file.images[number], file.dims(number)
    size = image["physical_size"]
    steps = {axis: (size.get(axis.lower()), size["unit"]) for axis in "ZYX"}
    steps["T"] = image.get("time_increment_s"), "s"
    names = [channel.get("name", "") for channel in image["channels"]]
    metadata: Metadata = {"channel_names": names if any(names) and len(names) > 1 else None}
    # A spectrum image comes with a channel for each bin.
    if (spectrum := image.get("extra", {}).get("spectral_axis")) and image["size_c"] > 1:
        energies = spectrum["first"] + spectrum["step"] * np.arange(image["size_c"])
        metadata = {"wavelengths": energies.tolist(), "wavelength_units": spectrum.get("unit")}
        axes = axes.replace("C", "E")
    return _arranged(_Planes(file, number), axes, steps, metadata | {"rgb": "S" in axes or None})


def _delays(seconds: Array) -> Metadata:
    return {"wavelengths": (seconds * 1e9).tolist(), "wavelength_units": "ns"}


def _open_ptu(library: Any, path: Path, variable: str | None) -> Opened:
    """Count the photons of a scan: of all its frames together, or with "frames" of each."""
    with library.PtuFile(path) as file:
        if not (file.is_image and file.is_t3) or variable not in (None, "sum", "frames"):
            raise ValueError(
                f"{path} is read only if it is an image scan in T3 mode, and `variable` "
                f"({variable!r}) may be 'sum' or 'frames'."
            )
        if variable is None and file.shape[0] > 1:
            warn(
                f"The {file.shape[0]} frames of {path} are summed. Give `variable` as 'frames' "
                "to keep them apart, or as 'sum' to confirm."
            )
        counts = file.decode_image(frame=None if variable == "frames" else -1, out="memmap")
        steps = dict.fromkeys("YX", (file.tags.get("ImgHdr_PixResol"), "µm"))
        steps["T"] = file.frame_time, "s"
        return _arranged(Wrapped(counts), "TYXCH", steps, _delays(file.coords["H"]))


def _open_sdt(library: Any, path: Path, variable: str | None) -> Opened:
    with library.SdtFile(path) as file:
        blocks = [block for block in zip(file.data, file.times, strict=True) if block[0].ndim > 2]
    counts, times = blocks[chosen([counts.shape for counts, _ in blocks], variable, path)]
    # Detectors that are routed into one block come before the image.
    return _arranged(Wrapped(counts), "QCYXH"[-counts.ndim :], {}, _delays(times))
