"""What the command takes from a folder, what it names, and what it refuses."""

import numpy as np
import pytest
import zarr
from PIL import Image

import napari_lowrank as lr
from napari_lowrank.cli import main

NOISE = np.random.default_rng(0).normal(50, 5, (24, 24)).astype("f4")


def denoise(folder):
    status = main(["denoise", str(folder), "-o", f"{folder}/out/", "--sigma", "5"])
    return status, sorted(path.name for path in (folder / "out").iterdir())


def test_files_that_are_passed_over_are_named(tmp_path, capsys):
    lr.write(tmp_path / "a.hdr", NOISE)
    Image.fromarray(NOISE.astype("u1")).save(tmp_path / "preview.png")
    for name in ("scan.oib", "notes.txt", "a.img.aux.xml"):
        (tmp_path / name).write_text("text")
    assert denoise(tmp_path) == (0, ["a.hdr", "a.img"])
    assert f"{tmp_path}: notes.txt, preview.png, scan.oib." in capsys.readouterr().err
    for name in ("a.hdr", "a.img"):
        (tmp_path / name).unlink()
    assert denoise(tmp_path) == (0, ["a.hdr", "a.img", "preview.tif"])


def test_cross_terms_of_a_polarimetric_matrix_are_refused(tmp_path, capsys):
    for name in ("T11", "T12_real", "T23_imag"):
        lr.write(tmp_path / f"{name}.bin", NOISE)
    assert denoise(tmp_path) == (1, ["T11.bin", "T11.hdr"])
    assert capsys.readouterr().err.count("off-diagonal element of a polarimetric") == 2
    with pytest.warns(lr.DenoiseWarning, match="polarimetric"):
        lr.read(tmp_path / "T12_real.hdr")


def test_complex_input_says_that_its_phase_is_dropped(tmp_path):
    np.save(tmp_path / "a.npy", NOISE * 1j)
    with pytest.warns(lr.DenoiseWarning, match="phase is dropped"):
        lr.read(tmp_path / "a.npy")


def test_ome_zarr_stays_so_under_any_name(tmp_path):
    lr.write(tmp_path / "a.ome.zarr", NOISE, metadata={"scale": [2, 3]})
    (tmp_path / "a.ome.zarr").rename(tmp_path / "a.zarr")
    lr.write(tmp_path / "b.zarr", NOISE)
    assert denoise(tmp_path) == (0, ["a.zarr", "b.zarr"])
    (image,) = zarr.open_group(tmp_path / "out/a.zarr").attrs["ome"]["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [2, 3]
    assert zarr.open_array(tmp_path / "out/b.zarr").shape == NOISE.shape
