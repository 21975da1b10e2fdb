"""Files that other programs wrote: opened in napari, denoised in the dock, saved and reopened."""

import codecs

import dask.array as da
import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
from image.scenes import cube, gain_db, grey, noisy
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint

import napari_lowrank as lr

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

PLUGIN = "napari-lowrank"
GRID = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 1000, 0, -30, 9000)}
CLEAN = 1000 * cube(6, 20, 24)
STORED = noisy(CLEAN, lr.Gaussian(50)).astype("int16")
WAVELENGTHS = [0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
HEADER = """ENVI
samples = 24
lines = 20
bands = 6
data type = 2
interleave = bsq
byte order = 0
wavelength units = µm
wavelength = {0.4, 0.5, 0.6, 0.7, 0.8, 0.9}
"""


@pytest.fixture
def opened(viewer, dock):
    """Open a file as the only layer."""
    dock.settings.effort.value = "fast"

    def open_alone(path):
        viewer.layers.clear()
        (layer,) = viewer.open(path, plugin=PLUGIN)
        return layer

    return open_alone


def test_envi_in_each_layout_and_by_either_file(opened, denoised, tmp_path):
    for interleave, axes, order, offset, data, chosen in (
        ("bsq", (0, 1, 2), 0, 0, "a.img", "a.hdr"),
        ("bil", (1, 0, 2), 1, 0, "b", "b"),
        ("bip", (1, 2, 0), 1, 13, "c.cube", "c.cube"),
    ):
        header = HEADER.replace("bsq", interleave).replace("order = 0", f"order = {order}")
        (tmp_path / f"{data[0]}.hdr").write_text(f"{header}header offset = {offset}\n", "utf-8")
        values = STORED.transpose(axes).astype("<>"[order] + "i2")
        (tmp_path / data).write_bytes(bytes(offset) + values.tobytes())
        assert_array_equal(opened(tmp_path / chosen).data, STORED)
    result = denoised()
    assert gain_db(result.data, STORED, CLEAN) > 4
    assert result.metadata["wavelengths"] == WAVELENGTHS


def test_an_untidy_header_opens_as_the_clean_one(opened, denoised, tmp_path):
    untidy = HEADER.replace("bsq", "Bip").replace("byte order = 0", "; a comment\nsensor type =")
    untidy = untidy.replace("{", "{\n,").replace("\n", "\r\n")
    (tmp_path / "a.hdr").write_bytes(codecs.BOM_UTF8 + untidy.encode("latin-1"))
    STORED.transpose(1, 2, 0).astype("<i2").tofile(tmp_path / "a.img")
    layer = opened(tmp_path / "a.hdr")
    assert_array_equal(layer.data, STORED)
    assert layer.metadata == {"wavelengths": WAVELENGTHS, "wavelength_units": "µm"}
    assert gain_db(denoised().data, STORED, CLEAN) > 4


def test_calibration_is_applied_once(viewer, opened, denoised, tmp_path):
    stored = STORED.copy()
    stored[:, :4, :4] = -9999
    stored.astype("<i2").tofile(tmp_path / "a.img")
    fields = "data ignore value = -9999\nbbl = {1, 1, 0, 1, 1, 1}\n"
    fields += "data gain values = {2, 2, 2, 2, 2, 2}\nreflectance scale factor = 10000\n"
    (tmp_path / "a.hdr").write_text(HEADER + fields, "utf-8")
    source = opened(tmp_path / "a.hdr")
    result = denoised()
    assert_allclose(result.data[2, 4:], 2e-4 * STORED[2, 4:], rtol=1e-6)
    assert gain_db(result.data[3:, 4:], source.data[3:, 4:], 2e-4 * CLEAN[3:, 4:]) > 3
    assert np.abs(result.contrast_limits).max() < 1
    for name in ("b.hdr", "b.tif"):
        result.save(tmp_path / name, plugin=PLUGIN)
        (again,) = viewer.open(tmp_path / name, plugin=PLUGIN)
        assert_array_equal(again.data, result.data)
        assert (again.data[:, :4, :4] == again.metadata["nodata"]).all()
        assert again.metadata["bad_bands"] == [2]


def test_truncated_data_is_refused_with_both_sizes(viewer, tmp_path):
    (tmp_path / "a.hdr").write_text(HEADER, "utf-8")
    (tmp_path / "a.img").write_bytes(STORED.tobytes()[:5000])
    with pytest.raises(ValueError, match=r"5,000 bytes.* 5,760"):
        viewer.open(tmp_path / "a.hdr", plugin=PLUGIN)
    assert not viewer.layers


def test_an_lzw_geotiff_of_224_bands_keeps_its_place_and_nodata(opened, denoised, tmp_path):
    clean = 1000 * cube(224, 16, 18)
    stored = noisy(clean, lr.Gaussian(50)).astype("int16")
    stored[:, 0] = -32768
    options = {"dtype": "int16", "compress": "lzw", "nodata": -32768, **GRID}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 18, 16, 224, **options) as file:
        file.write(stored)
    assert_array_equal(opened(tmp_path / "a.tif").data, stored)
    result = denoised()
    assert gain_db(result.data[:, 1:], stored[:, 1:], clean[:, 1:]) > 10
    result.save(tmp_path / "b.tif", plugin=PLUGIN)
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.crs, file.transform) == (GRID["crs"], GRID["transform"])
        assert_array_equal(file.read(masked=True).mask, stored == -32768)


def test_without_a_nodata_tag_zeros_are_data(opened, denoised, tmp_path):
    counts = noisy(2 * grey(), lr.Poisson(1)).astype("uint8")
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 64, 64, 1, dtype="uint8", **GRID) as file:
        file.write(counts, 1)
    assert "nodata" not in opened(tmp_path / "a.tif").metadata
    assert gain_db(denoised().data[counts == 0], 0, 2 * grey()[counts == 0]) > 6


def test_complex_int16_radar_keeps_its_control_points(viewer, opened, denoised, tmp_path):
    clean = 1e6 * grey()
    field = np.sqrt(clean / 2) * (np.random.default_rng(0).normal(size=(64, 64, 2)) @ [1, 1j])
    points = [[row, row % 7, 12.5 + row, 47.25 - row, 100.0] for row in range(0, 60, 12)]
    options = {"gcps": [GroundControlPoint(*point) for point in points], "crs": "EPSG:4326"}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 64, 64, 1, dtype="complex_int16", **options
    ) as file:
        file.write(field.round().astype("complex64"), 1)
    assert_allclose(opened(tmp_path / "a.tif").data, abs(field.round()) ** 2, rtol=1e-6)
    result = denoised()
    assert gain_db(result.data, abs(field) ** 2, clean) > 9
    for name in ("b.tif", "b.img"):
        result.save(tmp_path / name, plugin=PLUGIN)
        with rasterio.open(tmp_path / name) as file:
            assert [[p.row, p.col, p.x, p.y] for p in file.gcps[0]] == [p[:4] for p in points]


def test_a_small_file_of_a_huge_scene_opens_lazily(viewer, tmp_path):
    size = {"width": 21000, "height": 13500, "count": 1, "dtype": "complex_int16"}
    with rasterio.open(tmp_path / "a.tif", "w", sparse_ok=True, **size, **GRID) as file:
        file.write(np.full((1, 1, 1), 2j, "complex64"), window=((9000, 9001), (5, 6)))
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert all(isinstance(level, da.Array) for level in layer.data)
    assert layer.data[0].shape == (13500, 21000)
    assert max(layer.data[layer.data_level].shape) < 4000
    assert_array_equal(layer.data[0][9000, 4:7], [0, 4, 0])


def test_matlab_cubes_open_upright_or_are_listed(opened, denoised, tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, value in {"cube": STORED.transpose(1, 2, 0), "labels": STORED[0]}.items():
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_("int16")
    with (tmp_path / "a.mat").open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    matrix = np.stack([band.ravel(order="F") for band in STORED])
    scipy.io.savemat(tmp_path / "b.mat", {"Y": matrix, "nRow": 20, "nCol": 24})
    for name in ("a.mat", "b.mat"):
        assert_array_equal(opened(tmp_path / name).data, STORED)
    assert gain_db(denoised().data, STORED, CLEAN) > 4

    scipy.io.savemat(tmp_path / "c.mat", {"clean": CLEAN, "noisy": STORED})
    with pytest.raises(ValueError, match=r"clean \(6 × 20 × 24.*noisy.*napari's console"):
        opened(tmp_path / "c.mat")


def test_band_names_cannot_break_a_saved_header(viewer, tmp_path):
    names = ["a}", "{b", "c\nlines = 1", "d", "e", "f"]
    layer = viewer.add_image(STORED, metadata={"band_names": names, "wavelengths": WAVELENGTHS})
    layer.save(tmp_path / "a.hdr", plugin=PLUGIN)
    (again,) = viewer.open(tmp_path / "a.hdr", plugin=PLUGIN)
    assert_array_equal(again.data, STORED)
    assert again.metadata["band_names"] == ["a)", "(b", "c lines = 1", "d", "e", "f"]
    assert again.metadata["wavelengths"] == WAVELENGTHS


@pytest.mark.parametrize("name", ["a.hdr", "a.tif"])
def test_a_failed_save_says_why_and_leaves_the_old_file(viewer, tmp_path, name):
    def read(block, block_id=None):
        if saving and block_id[0] == 5:
            raise ValueError("The last band is unreadable.")
        return block + 1

    saving = False
    lr.write(tmp_path / name, STORED)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    layer = viewer.add_image(da.from_array(STORED, (1, -1, -1)).map_blocks(read, meta=STORED[:0]))
    saving = True
    with pytest.raises(OSError, match=r"not saved\. The last band is unreadable"):
        layer.save(tmp_path / name, plugin=PLUGIN)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
