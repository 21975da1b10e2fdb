"""Files that each release wrote open whole. `make_files.py` says what went into them."""

import json
from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManifest
from numpy.testing import assert_array_equal
from rasterio.crs import CRS

import napari_lowrank as lr

HERE = Path(__file__).parent
FOLDERS = ("files", "files-5fed7d4")
METADATA = {
    f"{folder}/{name}": metadata
    for folder in FOLDERS
    for name, metadata in json.loads((HERE / folder / "expected.json").read_text()).items()
}


def values_of(name):
    with np.load((HERE / name).with_name("expected.npz")) as archive:
        return archive[Path(name).name]


def assert_holds(found, expected):
    """Later code may find more in a file, but nothing less and nothing else."""
    for key, value in expected.items():
        if key in ("crs", "gcp_crs"):  # The spelling of WKT follows GDAL's version.
            assert CRS.from_wkt(found[key]) == CRS.from_wkt(value)
        elif isinstance(value, dict):
            assert_holds(found[key], value)
        else:
            assert found[key] == value, key


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", METADATA)
def test_read_gives_the_values_and_the_metadata(name, lazy):
    raster = lr.read(HERE / name, lazy=lazy)
    assert_array_equal(np.asarray(raster.data), values_of(name), strict=True)
    assert_holds(raster.metadata, METADATA[name])


@pytest.mark.parametrize("name", [f"{folder}/multiscale.zarr" for folder in FOLDERS])
def test_the_multiscale_store_opens_with_its_levels(name, npe2pm):
    npe2pm.register(PluginManifest.from_file(Path(lr.__file__).with_name("napari.yaml")))
    path = HERE / name / "zarr.json"
    (layer,) = ViewerModel().open(path, plugin="napari-lowrank")
    fine, coarse = layer.data
    assert_array_equal(fine, values_of(name))
    assert_array_equal(coarse, values_of(name)[:, ::2, ::2])
    assert_holds(layer.metadata, METADATA[name])
