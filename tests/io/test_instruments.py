"""Pictures, and the formats of the `formats` extra, in files that other libraries write."""

import pickle
import sys

import imagecodecs
import mrcfile
import numpy as np
import ptufile
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sdtfile import sdtfile

import napari_lowrank as lr
from napari_lowrank.io.files import open_image


def counts(*shape):
    return np.random.default_rng(0).poisson(3, shape).astype("u2")


def test_png_keeps_its_depth_its_alpha_and_its_palette(tmp_path):
    path, deep = tmp_path / "a.png", 1001 * counts(8, 9, 4)
    path.write_bytes(imagecodecs.png_encode(deep))
    assert_array_equal(lr.read(path).data, deep.transpose(2, 0, 1))
    assert lr.read(path).metadata == {"rgb": True, "alpha_band": 3}
    indexed = Image.fromarray(20 * counts(8, 9, 3).astype("u1")).quantize(16)
    indexed.save(path)
    assert_array_equal(lr.read(path).data.transpose(1, 2, 0), indexed.convert("RGB"))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"a\.png"):
        lr.read(path)


def test_a_photograph_is_upright(tmp_path):
    ramp, exif = np.add.outer(np.arange(16), 8 * np.arange(24)).astype("u1"), Image.Exif()
    exif[274] = 6  # to be turned clockwise
    Image.fromarray(ramp).save(tmp_path / "a.jpg", quality=98, exif=exif)
    assert_allclose(lr.read(tmp_path / "a.jpg").data, np.rot90(ramp, -1), atol=3)


def test_mrc_with_its_voxel_size_in_any_window_and_any_process(tmp_path):
    volume = counts(5, 8, 9).astype("f4")
    mrcfile.write(tmp_path / "a.mrc", volume, voxel_size=(2, 2, 5))
    ((stored, metadata),) = open_image(tmp_path / "a.mrc")
    assert_array_equal(pickle.loads(pickle.dumps(stored))[1::2, 3::2, 4:], volume[1::2, 3::2, 4:])
    assert metadata["axis_labels"] == ["z", "y", "x"]
    assert metadata["units"] == ["micrometer"] * 3
    assert_allclose(metadata["scale"], [5e-4, 2e-4, 2e-4])


def test_ptu_frames_are_summed_or_kept(tmp_path):
    photons, path = counts(3, 6, 7, 2, 16), tmp_path / "a.ptu"
    ptufile.imwrite(path, photons, 4e-9, 2.5e-10, pixel_resolution=0.5)
    with pytest.warns(lr.DenoiseWarning, match="3 frames .* are summed"):
        scene = lr.read(path)
    assert_array_equal(scene.data, photons.sum(0).transpose(2, 3, 0, 1))
    assert scene.metadata["axis_labels"] == ["channel", "lifetime", "y", "x"]
    assert_allclose(scene.metadata["wavelengths"], 0.25 * np.arange(16))
    assert_allclose(scene.metadata["scale"], [1, 1, 0.5, 0.5])
    assert_array_equal(lr.read(path, variable="frames").data, photons.transpose(0, 3, 4, 1, 2))


def test_sdt_has_its_delays(tmp_path):
    photons = counts(6, 7, 16)
    info = b"*IDENTIFICATION\r\n  ID : SPC Setup & Data File\r\n*END\r\n\r\n"
    header, measure, block = (
        np.zeros(1, fields).view(np.recarray)
        for fields in (sdtfile.FILE_HEADER, sdtfile.MEASURE_INFO, sdtfile.BLOCK_HEADER)
    )
    header.revision, header.header_valid, header.info_length = 15, 0x5555, len(info)
    header.no_of_data_blocks = header.no_of_meas_desc_blocks = 1
    header.meas_desc_block_length, block.block_length = measure.nbytes, photons.nbytes
    starts = np.cumsum([header.nbytes, len(info), measure.nbytes, block.nbytes])
    header.info_offs, header.meas_desc_block_offs, header.data_block_offs, block.data_offs = starts
    measure.scan_y, measure.scan_x, measure.adc_re = photons.shape
    measure.tac_r, measure.tac_g = 8e-9, 1
    (tmp_path / "a.sdt").write_bytes(b"".join(map(bytes, (header, info, measure, block, photons))))
    scene = lr.read(tmp_path / "a.sdt")
    assert_array_equal(scene.data, photons.transpose(2, 0, 1))
    assert_allclose(scene.metadata["wavelengths"], 0.5 * np.arange(16), 1e-6)


@pytest.mark.parametrize("ending", ["nd2", "czi", "lif", "mrc", "dm4", "ptu", "sdt"])
def test_errors_name_the_file_or_the_missing_extra(tmp_path, monkeypatch, ending):
    path = tmp_path / f"a.{ending}"
    path.write_bytes(b"not what its name says" * 9)
    with pytest.raises(ValueError, match=rf"a\.{ending}"):
        lr.read(path)
    for package in ("openreadout", "ptufile", "sdtfile"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(
        ImportError, match=r'is a .+ file.* pip install "napari-lowrank\[formats\]"'
    ):
        lr.read(path)
