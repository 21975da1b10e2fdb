"""Write a file of each format into a new folder, with the values and metadata that it holds.

`files/` was written once with commit 072c6de on PYTHONPATH, and `files-5fed7d4/` with that commit,
which also writes what `since_5fed7d4` lists. Do not write them again with later code: their purpose
is to be old. For a later release, add a folder.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from napari.components import ViewerModel
from rasterio.crs import CRS

import napari_lowrank as lr
from napari_lowrank.cli import main

CUBE = np.arange(3 * 4 * 5).reshape(3, 4, 5)
SPECTRAL = {
    "wavelengths": [450.5, 550.0, 650.25],
    "wavelength_units": "Nanometers",
    "fwhm": [10.0, 11.0, 12.5],
    "band_names": ["blue", "grün", "red edge"],
    "bad_bands": [1],
    "nodata": 7,
    "noise": "poisson",
    "tags": {"sensor": "Test 1"},
    "lowrank": {"noise": {"family": "gaussian", "sigma": [1.0, 2.0, 3.0]}, "effort": "best"},
}
GRID = {
    "crs": CRS.from_epsg(32633).to_wkt(),
    "transform": [30.0, 0.0, 500000.0, 0.0, -30.0, 4100000.0],
    "map_shape": [4, 5],
}
POINTS = {
    "gcps": [[0.0, 0.0, 15.0, 37.0, 5.0], [0.0, 5.0, 15.1, 37.0, 6.0], [4.0, 0.0, 15.0, 36.9, 7.0]],
    "gcp_crs": CRS.from_epsg(4326).to_wkt(),
    "rpcs": {
        **{
            f"{axis}_{term}": "2.5"
            for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")
            for term in ("OFF", "SCALE")
        },
        **{
            f"{axis}_{part}_COEFF": " ".join(["0.5"] * 20)
            for axis in ("LINE", "SAMP")
            for part in ("NUM", "DEN")
        },
    },
}


def by_write(folder, scratch):
    """Yield the name and the values of each file that `write` makes."""
    for name, dtype, metadata in (
        ("grid.hdr", "int16", GRID),
        ("points.bil", "float32", POINTS),
        ("pixels.bip", "uint8", {}),
        ("grid.tif", "uint16", GRID),
        ("points.tif", "float64", POINTS),
        ("grid.mat", "float32", GRID),
        ("grid.npy", "int32", GRID | {"axis_labels": ["band", "y", "x"]}),
        ("grid.zarr", "float32", GRID | {"axis_labels": ["band", "y", "x"]}),
    ):
        lr.write(folder / name, CUBE.astype(dtype), metadata=SPECTRAL | metadata)
        yield name, CUBE.astype(dtype)
    lr.write(folder / "plain.tif", CUBE[0].astype("uint8"))
    yield "plain.tif", CUBE[0].astype("uint8")
    lr.write(folder / "colour.tif", CUBE.astype("uint8"), metadata={"rgb": True})
    yield "colour.tif", CUBE.astype("uint8")

    stack = np.stack([CUBE, CUBE + 100]).astype("uint16")
    imagej = {"axes": "TZYX", "spacing": 0.5, "unit": "um", "finterval": 2.0}
    ome = {"axes": "TCYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25, "TimeIncrement": 2.0}
    for name, options in (
        ("imagej.tif", {"imagej": True, "resolution": (4, 4), "metadata": imagej}),
        ("stack.ome.tif", {"ome": True, "metadata": ome}),
    ):
        tifffile.imwrite(scratch / name, stack, photometric="minisblack", **options)
        lr.write(folder / name, lr.read(scratch / name), metadata={"noise": "poisson", "nodata": 7})
        yield name, stack


def by_denoising(folder, scratch):
    """Yield the same for the command's output and the dock's store."""
    noisy = np.random.default_rng(0).normal(50, 1, CUBE.shape).astype("float32")
    lr.write(scratch / "noisy.tif", noisy, metadata=SPECTRAL | GRID | {"noise": None})
    flags = ["--sigma", "1", "--unfolding", "bands", "--band-axis", "0"]
    assert (
        main(["denoise", str(scratch / "noisy.tif"), "-o", str(folder / "command.tif"), *flags])
        == 0
    )
    yield "command.tif", tifffile.imread(folder / "command.tif")

    # Two levels, and values that repeat, so that they compress.
    wide = np.tile(CUBE[..., :3], 344).astype("float32")
    viewer = ViewerModel()
    layer = viewer.add_image(wide, metadata=SPECTRAL | GRID | {"map_shape": [4, 1032]})
    options = {"band_axis": 0, "unfolding": "bands", "store": folder / "multiscale.zarr"}
    stored = lr.denoise_layer(viewer, layer, lr.Gaussian(1), **options)
    yield "multiscale.zarr", np.asarray(stored.data[0])


def since_5fed7d4(folder, scratch):
    """Yield the same for OME-Zarr, and for records with axes and a noise level for each channel."""
    stack = np.stack([CUBE, CUBE + 100]).astype("uint16")
    named = {"axis_labels": ["z", "c", "y", "x"], "scale": [2.0, 1.0, 0.5, 0.5]}
    for name in ("volume.ome.zarr", "volume.ome.tif"):
        lr.write(folder / name, stack, metadata=named | {"band_names": ["DAPI", "GFP", "RFP"]})
        yield name, stack

    counts = np.random.default_rng(0).poisson(20, (2, 8, 8)) * np.array([1, 4])[:, None, None]
    np.save(scratch / "counts.npy", counts)
    paths = [str(scratch / "counts.npy"), "-o", str(folder / "channels.npy")]
    flags = "--axes cyx --gain 1,4 --correlation 0.1 0.2 --repair --no-keep-rare"
    assert main(["denoise", *paths, *flags.split()]) == 0
    yield "channels.npy", np.load(folder / "channels.npy")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    with TemporaryDirectory() as scratch:
        writers = (by_write, by_denoising, since_5fed7d4)
        values = dict(pair for writer in writers for pair in writer(folder, Path(scratch)))
    np.savez_compressed(folder / "expected.npz", **values)
    metadata = {name: lr.read(folder / name).metadata for name in values}
    (folder / "expected.json").write_text(json.dumps(metadata, indent=1) + "\n")
