import fnmatch
import ntpath
import posixpath
from itertools import product
from types import SimpleNamespace

import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from napari.components import ViewerModel
from npe2 import PluginManager, PluginManifest
from numpy.testing import assert_array_equal

import napari_lowrank as lr
from napari_lowrank.io import files
from napari_lowrank.io.formats.zarr import stream_to_zarr
from napari_lowrank.plugin.reader_writer import get_reader

PLUGIN = "napari-lowrank"
CUBE = np.arange(5 * 6 * 3, dtype="float32").reshape(5, 6, 3)
MAP = {"crs": "EPSG:32633", "transform": [30, 0, 1000, 0, -30, 9000]}


@pytest.fixture
def viewer(npe2pm):
    for name in ("napari", PLUGIN):
        npe2pm.register(PluginManifest.from_distribution(name))
    return ViewerModel()


def readers(path):
    found = PluginManager.instance().iter_compatible_readers([str(path)])
    return {reader.plugin_name for reader in found}


@pytest.mark.parametrize("name", ["a.hdr", "a.img", "a.bil", "a.tif", "a.mat"])
def test_cube_opens_with_its_metadata(viewer, tmp_path, name):
    data = np.where(CUBE == 0, -9999, CUBE)
    lr.write(
        tmp_path / name, data, metadata=MAP | {"wavelengths": [1, 2, 3, 4, 5], "nodata": -9999}
    )
    (layer,) = viewer.open(tmp_path / name, plugin=PLUGIN)
    assert_array_equal(layer.data, data)
    assert (layer.name, layer.rgb, layer.axis_labels) == ("a", False, ("band", "y", "x"))
    assert layer.metadata == lr.read(tmp_path / name).metadata
    assert layer.contrast_limits[0] >= 0


@pytest.mark.parametrize(
    "name", ["a", "scene", "f0806_rdn_img", "cube_rgb", "v2.1_rfl", "a.bin", "a.hyspex", "a.L1R"]
)
def test_data_file_of_any_name_opens_without_a_dialog(viewer, tmp_path, name):
    lr.write(tmp_path / "x.hdr", CUBE)
    (tmp_path / "x.img").rename(tmp_path / name)
    (tmp_path / "x.hdr").rename(tmp_path / f"{name}.hdr")
    (layer,) = viewer.open(tmp_path / name, plugin=None)  # as drag and drop does
    assert_array_equal(layer.data, CUBE)


def test_other_formats_bring_no_dialog(viewer, tmp_path):
    builtin = PluginManifest.from_distribution("napari").contributions.readers
    names = [
        p.replace("*", "image_1") for r in builtin for p in r.filename_patterns if "/" not in p
    ]
    shared = {name.rpartition(".")[2] for name in names if PLUGIN in readers(name)}
    assert shared == {"csv", "lsm", "hdr", "img", "raw", "tif", "tiff"}, (
        "Run tests/io/reader_patterns.py."
    )
    for name in ("fbd", "ics", "spe", "sif", "obf", "msr", "nwb", "h5"):
        assert PLUGIN not in readers(f"image_1.{name}") | readers(f"C:/data/image_1.{name}")
    for path in (tmp_path, "a.oib", "a.txt", "A.PNG", "https://example.invalid/a.zarr/0"):
        assert PLUGIN not in readers(path)


@pytest.mark.parametrize("system", [ntpath, posixpath])
@pytest.mark.parametrize("name", ["a.zarr/zarr.json", "a.zarr/.zgroup", "a.nc", "a.hspy", "ab"])
def test_patterns_match_a_path_with_a_drive_letter(viewer, monkeypatch, system, name):
    monkeypatch.setattr(fnmatch, "os", SimpleNamespace(path=system))
    assert PLUGIN in readers(system.normpath(f"C:/Data/{name}"))


def test_tables_open_and_save_and_points_go_back_to_napari(viewer, tmp_path):
    text = "sample;400;410;420\r\na;1,5;7;3\r\nb;8;2,25;4\r\n"
    (tmp_path / "a.csv").write_bytes(text.encode())
    (layer,) = viewer.open(tmp_path / "a.csv", plugin=PLUGIN)
    assert layer.axis_labels == ("n", "band")
    layer.save(str(tmp_path / "b.csv"), plugin=PLUGIN)
    assert (tmp_path / "b.csv").read_bytes() == text.encode()
    viewer.add_points([[1, 2], [3, 4]]).save(str(tmp_path / "points.csv"))
    (points,) = viewer.open(tmp_path / "points.csv", plugin=PLUGIN)
    assert type(points).__name__ == "Points"


def test_min_is_white_is_shown_inverted(viewer, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.eye(6, dtype="uint8"), photometric="miniswhite")
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert layer.colormap.map(np.array([0.0]))[0].tolist() == [1, 1, 1, 1]


def test_ordinary_files_open_as_before(viewer, tmp_path):
    data = np.arange(30, dtype="uint8").reshape(5, 6)
    tifffile.imwrite(tmp_path / "a.tif", data)
    iio.imwrite(tmp_path / "a.png", data)
    zarr.create_array(tmp_path / "a.zarr", data=data)
    for name, plugin in [
        *[("a.tif", "napari"), ("a.tif", PLUGIN)],
        *[("a.png", "napari"), ("a.png", None), ("a.zarr", "napari"), ("a.zarr", None)],
    ]:
        (layer,) = viewer.open(tmp_path / name, plugin=plugin)
        assert_array_equal(layer.data, data)
        assert layer.metadata == {}
    (layer,) = viewer.open([tmp_path / "a.tif"] * 2, plugin=PLUGIN, stack=True)
    assert_array_equal(layer.data, [data, data])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("bands", "options"),
    [(1, {"compress": "lzw"}), (5, {"compress": "zstd"}), (2, {}), (224, {})],
    ids=str,
)
def test_compressed_or_banded_tiff_needs_no_map_position(viewer, tmp_path, bands, options):
    data = np.arange(bands * 30, dtype="int16").reshape(bands, 5, 6)
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 6, 5, bands, dtype="int16", **options
    ) as file:
        file.write(data)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert_array_equal(layer.data, data.squeeze())


def test_contrast_leaves_out_bad_bands_bright_targets_and_zero_borders(viewer, tmp_path):
    data = np.random.default_rng(0).random((4, 20, 20))
    data[[0, 2]] = 1e4
    lr.write(tmp_path / "a.hdr", data, metadata={"bad_bands": [0, 2]})
    field = np.sqrt(data[1]) * 1j
    field[5, 5] = 100
    lr.write(tmp_path / "b.hdr", np.pad(field, 60))
    for name in ("a.hdr", "b.hdr"):
        (layer,) = viewer.open(tmp_path / name, plugin=PLUGIN)
        assert layer.contrast_limits == pytest.approx([0, 1], abs=0.05)


def test_ordinary_stack_saves_as_pages(viewer, tmp_path):
    viewer.add_image(CUBE, rgb=False).save(tmp_path / "a.tif", plugin=PLUGIN)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert_array_equal([page.asarray() for page in tiff.pages], CUBE)


def test_data_without_a_header(viewer, tmp_path):
    for name in ("a.bil", "a.xyz"):
        (tmp_path / name).write_bytes(bytes(8))
    assert get_reader(str(tmp_path / "a.xyz")) is None
    with pytest.raises(ValueError, match="no ENVI header"):
        viewer.open(tmp_path / "a.bil", plugin=PLUGIN)


@pytest.mark.parametrize("name", ["out.img", "out.tif"])
@pytest.mark.parametrize("rgb", [False, True])
def test_derived_layer_saves_to_the_same_place(viewer, tmp_path, name, rgb):
    cube = CUBE[:3]
    lr.write(tmp_path / "a.tif", cube, metadata=MAP | {"rgb": rgb, "wavelengths": [1, 2, 3]})
    (source,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert source.rgb == rgb
    metadata = source.metadata | {"lowrank": {"effort": "fast"}}
    layer = viewer.add_image(source.data + 1, rgb=rgb, metadata=metadata)
    assert str(tmp_path / name) in layer.save(tmp_path / name, plugin=PLUGIN)
    with rasterio.open(tmp_path / name) as dataset:
        assert_array_equal(dataset.read(), cube + 1)
        assert (dataset.crs.to_epsg(), list(dataset.transform[:6])) == (32633, MAP["transform"])
        assert float(dataset.tags(2)["wavelength"]) == 2
    assert lr.read(tmp_path / name).metadata["lowrank"] == {"effort": "fast"}


def test_large_scene_is_lazy_and_multiscale(viewer, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LAZY_ABOVE", 1000)
    data = np.random.default_rng(0).random((2, 20, 4100), "float32")
    lr.write(tmp_path / "a.tif", data, metadata=MAP)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    for level, step in zip(layer.data, (1, 2, 4, 8), strict=True):
        assert isinstance(level, da.Array)
        assert_array_equal(level, data[:, ::step, ::step])
    layer.save(tmp_path / "b.hdr")
    assert_array_equal(lr.read(tmp_path / "b.hdr"), data)


def test_streamed_store_opens_in_napari_and_with_its_metadata(viewer, tmp_path):
    data = np.ones((2, 8, 1100), "float32")
    stream_to_zarr(data, tmp_path / "a.zarr", metadata=MAP)
    (plain,) = viewer.open(tmp_path / "a.zarr", plugin=None)
    (ours,) = viewer.open(tmp_path / "a.zarr" / "zarr.json", plugin=None)
    assert plain.data.shapes == ours.data.shapes == ((2, 8, 1100), (2, 4, 550))
    assert ours.metadata == MAP


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr", ".hdr"])
@pytest.mark.parametrize(
    ("shape", "labels", "rgb"),
    [
        ((2, 3, 4, 6, 7), "TCZYX", False),
        ((1, 3, 1, 6, 7), ("time", "channel", "z", "y", "x"), False),
        ((5, 6, 7), ("depth", "row", "column"), False),
        ((5, 6, 7), ("band", "y", "x"), False),
        ((6, 7), "yx", False),
        ((6, 7, 3), "yx", True),
        ((2, 6, 7, 3), "tyx", True),
    ],
)
def test_a_layers_geometry_comes_back(viewer, tmp_path, suffix, shape, labels, rgb):
    if suffix == ".hdr" and len(shape) > 3:
        pytest.skip("ENVI has three axes.")
    ndim = len(labels)
    geometry = {
        "axis_labels": tuple(labels),
        "scale": [2.5, 1, 0.9, 0.2, 0.3][-ndim:],
        "translate": [0, 0, 0, 10, -20][-ndim:],
        "units": ["ms", None, "nm", "µm", "µm"][-ndim:],
    }
    data = np.random.default_rng(0).random(shape, "float32")
    layer = viewer.add_image(data, rgb=rgb, **geometry)
    path = tmp_path / f"a{suffix}"
    layer.save(path, plugin=PLUGIN)
    viewer.layers.clear()
    opened = viewer.open(path / "zarr.json" if path.is_dir() else path, plugin=PLUGIN)
    if ndim == 5:  # Each channel is a layer.
        assert_array_equal(np.stack([channel.data for channel in opened], 1), data)
        for name, channel in product(geometry, opened):
            assert list(getattr(channel, name)) == [getattr(layer, name)[a] for a in (0, 2, 3, 4)]
        return
    (again,) = opened
    assert_array_equal(again.data, data)
    for name in ("rgb", *geometry):
        assert_array_equal(getattr(again, name), getattr(layer, name))


def test_a_changed_scale_replaces_the_files(viewer, tmp_path):
    fields = {"axes": "ZYX", "unit": "micron", "spacing": 2}
    tifffile.imwrite(tmp_path / "a.tif", CUBE, imagej=True, resolution=(4, 4), metadata=fields)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert (list(layer.scale), str(layer.units[0])) == ([2, 0.25, 0.25], "micrometer")
    layer.scale, layer.units = (300, 100, 100), "nm"
    layer.save(tmp_path / "b.tif", plugin=PLUGIN)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (300, "nm")
        assert tiff.pages.first.resolution == pytest.approx((0.01, 0.01))


def test_a_unit_that_napari_lacks_does_not_stop_the_file(viewer, tmp_path):
    lr.write(tmp_path / "a.ome.zarr", CUBE[0], metadata={"scale": [2, 2], "units": ["a.u.)"] * 2})
    with pytest.warns(lr.DenoiseWarning, match="does not know the unit"):
        (layer,) = viewer.open(tmp_path / "a.ome.zarr" / "zarr.json", plugin=PLUGIN)
    assert list(layer.scale) == [2, 2]


def test_dates_open_as_one_stack(viewer, tmp_path):
    paths = [tmp_path / f"{date}.tif" for date in range(5)]
    for path, plane in zip(paths, CUBE, strict=True):
        lr.write(path, plane, metadata=MAP | {"band_names": ["VV"]})
    (layer,) = viewer.open(paths, stack=True, plugin=PLUGIN)
    assert_array_equal(layer.data, CUBE)
    assert (layer.axis_labels, layer.metadata["transform"]) == (
        ("band", "y", "x"),
        MAP["transform"],
    )

    lr.write(paths[1], CUBE[1], metadata=MAP | {"crs": "EPSG:32632"}, overwrite=True)
    with pytest.warns(lr.DenoiseWarning, match="different map positions"):
        assert "transform" not in viewer.open(paths, stack=True, plugin=PLUGIN)[0].metadata
    lr.write(paths[1], CUBE[1, :2], overwrite=True)
    with pytest.raises(ValueError, match="cannot be stacked"):
        viewer.open(paths, stack=True, plugin=PLUGIN)
