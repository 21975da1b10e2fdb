import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import napari_lowrank as lr


def save_version_73(path, variables):
    """Lay the file out as MATLAB does: HDF5 behind a 512-byte header, with axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            dataset = file.create_dataset(name, data=value, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_(
                "logical" if value.dtype == bool else "double"
            )
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[scipy.io.savemat, save_version_73], ids=["5", "7.3"])
def save(request, tmp_path):
    def write(**variables):
        request.param(tmp_path / "scene.mat", variables)
        return tmp_path / "scene.mat"

    return write


def test_cube_among_other_variables(save, cube):
    path = save(
        hsi=cube.transpose(1, 2, 0), labels=cube[0], mask=cube > 3, Wavelengths=[4.0, 5, 6, 7]
    )
    raster = lr.read(path)
    assert_array_equal(raster.data, cube)
    assert raster.metadata == {"wavelengths": [4, 5, 6, 7]}
    assert_array_equal(lr.read(path, variable="labels"), cube[0])


@pytest.mark.parametrize("pixels_first", [False, True])
def test_matrix_beside_its_size_is_folded_upright(save, cube, pixels_first):
    matrix = np.stack([band.ravel(order="F") for band in cube])
    path = save(Y=matrix.T if pixels_first else matrix, nRow=np.uint8(6), nCol=np.uint8(7))
    assert_array_equal(lr.read(path), cube)
    assert_array_equal(lr.read(path, lazy=True).data[1:3, 2::2, 1::3], cube[1:3, 2::2, 1::3])


def test_several_cubes_are_listed(save, cube):
    path = save(clean=cube, noisy=cube[:2])
    with pytest.raises(ValueError, match=r"clean \(4 × 6 × 7 \w+\), noisy \(2 × 6 × 7"):
        lr.read(path)
    with pytest.raises(ValueError, match="no numeric variable 'nosy'"):
        lr.read(path, variable="nosy")


def test_no_image(save):
    with pytest.raises(ValueError, match=r"holds no image. Its variables are: x \(1 × 3"):
        lr.read(save(x=[1.0, 2, 3]))


def test_complex_opens_as_intensity(save):
    raster = lr.read(save(slc=np.array([[3 + 4j, 1j, 0], [2, 1 + 1j, 0]])))
    assert_array_equal(raster.data, [[25, 1, 0], [4, 2, 0]])
    assert raster.metadata == {"noise": "gamma"}


def test_huge_version_5_variable_is_refused_unread(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"cube": np.zeros((11, 12, 13))})
    claimed = struct.pack("3i", 9000, 9000, 200)
    path.write_bytes(path.read_bytes().replace(struct.pack("3i", 11, 12, 13), claimed))
    with pytest.raises(ValueError, match=r"129\.6 GB.*-v7\.3"):
        lr.read(path)


def test_links_to_other_files_are_not_followed(tmp_path, cube):
    path, other = tmp_path / "a.mat", tmp_path / "other.mat"
    save_version_73(other, {"cube": cube})
    save_version_73(path, {})
    with h5py.File(path, "r+") as file:
        file["linked"] = h5py.ExternalLink(other, "cube")
        outside = file.create_dataset("outside", (4, 4), "u1", external=[(other, 0, 16)])
        outside.attrs["MATLAB_class"] = np.bytes_("uint8")
    with pytest.raises(ValueError, match="no numeric variable 'linked'"):
        lr.read(path, variable="linked")
    with pytest.raises(ValueError, match="points to other files"):
        lr.read(path)


def test_scipy_reads_what_we_write(tmp_path, cube):
    lr.write(tmp_path / "a.mat", cube, metadata={"wavelengths": [1, 2, 3, 4]})
    variables = scipy.io.loadmat(tmp_path / "a.mat")
    assert_array_equal(variables["image"], cube.transpose(1, 2, 0), strict=True)
    assert_array_equal(variables["wavelengths"], [[1, 2, 3, 4]])
