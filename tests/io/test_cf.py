"""Missing values and map grids in NetCDF."""

import h5netcdf
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform

import napari_lowrank as lr
from napari_lowrank.cli import main

LATITUDES = {"lat": 50 - 0.5 * np.arange(24), "lon": 0.25 * np.arange(30)}


def netcdf(path, data, axes=(), mapping=None, units=None, **attributes):
    axes = dict(axes or zip("ab", map(np.arange, data.shape), strict=True))
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {name: len(values) for name, values in axes.items()}
        for name, values in axes.items():
            file.create_variable(name, (name,), data=values).attrs["units"] = units or "1"
        if mapping:
            file.create_variable("crs", (), "i4").attrs.update(mapping)
            attributes["grid_mapping"] = "crs"
        fill = attributes.pop("_FillValue", None)
        file.create_variable("v", tuple(axes), data=data, fillvalue=fill).attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("dtype", "attributes", "kept"),
    [
        ("i2", {"_FillValue": -2, "missing_value": np.int16([-1, 100])}, [0, 5, 101]),
        ("f4", {"_FillValue": np.nan, "missing_value": -1.0}, [-2, 0, 5, 100, 101]),
        ("i1", {"_Unsigned": "true", "missing_value": np.int8(-1)}, [254, 0, 5, 100, 101]),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([5, -2])}, [254, 5, 100, 101]),
        ("f4", {"valid_range": [0.0, 100.0]}, [0, 5, 100]),
        ("i2", {"valid_min": np.int16(0), "scale_factor": 2.0}, [0, 10, 200, 202]),
        ("i2", {"valid_range": [0.0, 50.0], "scale_factor": 0.5}, [0, 2.5, 50]),
    ],
)
def test_every_sign_of_a_missing_value_is_heeded(tmp_path, dtype, attributes, kept):
    data = np.array([[-2, -1, 0], [5, 100, 101]], dtype)
    scene = lr.read(netcdf(tmp_path / "a.nc", data, **attributes))
    valid = np.isfinite(scene.data) & (scene.data != scene.metadata["nodata"])
    assert_array_equal(scene.data[valid], kept)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
def test_a_projection_given_by_parameters(tmp_path, units, metres):
    mapping = {"grid_mapping_name": "transverse_mercator", "false_easting": 5e5}
    mapping |= {"longitude_of_central_meridian": 15.0, "scale_factor_at_central_meridian": 0.9996}
    axes = {"y": (4e6 - 30 * np.arange(6)) / metres, "x": (6e5 + 30 * np.arange(7)) / metres}
    lr.write(
        tmp_path / "b.tif",
        lr.read(netcdf(tmp_path / "a.nc", np.ones((6, 7)), axes, mapping, units)),
    )
    with rasterio.open(tmp_path / "b.tif") as file:
        place = transform(file.crs, "EPSG:32633", *zip(file.xy(2, 3), strict=True))
    assert_allclose(np.ravel(place), [6e5 + 90, 4e6 - 60], atol=0.01)


def test_a_position_that_cannot_be_kept_is_warned_of(tmp_path):
    uneven = LATITUDES | {"lat": np.arange(24) ** 1.3}
    for axes, mapping in ((uneven, None), (LATITUDES, {"grid_mapping_name": "home_made"})):
        with pytest.warns(lr.DenoiseWarning, match="not evenly spaced|not understood"):
            scene = lr.read(netcdf(tmp_path / "a.nc", np.ones((24, 30)), axes, mapping))
        assert "crs" not in scene.metadata


def test_a_series_on_a_latitude_grid_keeps_its_place_and_nodata(tmp_path):
    axes = {"time": np.arange(3)} | LATITUDES
    path = netcdf(tmp_path / "a.nc", np.ones((3, 24, 30), "f4"), axes, _FillValue=-9999)
    lr.write(tmp_path / "b.tif", lr.read(path))
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.count, file.nodata, file.crs.to_epsg()) == (3, -9999, 4326)
        assert_allclose(file.xy(2, 4), (1, 49))


def test_what_cannot_be_written_is_refused_before_the_work(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("napari_lowrank.image.result.run", lambda *_, **__: pytest.fail("It ran."))
    data = np.random.default_rng(0).normal(size=(2, 2, 24, 30))
    path = netcdf(tmp_path / "a.nc", data, {"time": np.arange(2), "z": np.arange(2)} | LATITUDES)
    arguments = ["--sigma", "1", "--unfolding", "patches"]
    assert main(["denoise", str(path), "-o", f"{tmp_path}/out/", *arguments]) == 1
    assert "save as zarr" in capsys.readouterr().err
    assert not list((tmp_path / "out").iterdir())
