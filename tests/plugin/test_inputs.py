"""The data that users bring gives in the dock what it gives in a script."""

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from qtpy.QtWidgets import QApplication

import napari_lowrank as lr

pytestmark = pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")


@pytest.fixture
def denoised(viewer, dock, press, wait):
    """Press Denoise on the newest image, and return the layer that it adds."""

    def run(unfolding="auto"):
        count = len(viewer.layers)
        dock.settings.unfolding.value = unfolding
        press(dock.denoise)
        wait(lambda: dock.denoise.visible)
        assert len(viewer.layers) > count
        return viewer.layers[count]

    return run


def speckled(looks=1):
    clean = np.kron([[1.0, 4], [8, 2]], np.ones((24, 24)))
    return clean, clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)


def test_arrays_of_every_kind(viewer, dock, cube, scene, press, wait):
    noisy = scene.noisy
    gaps = noisy.copy()
    gaps[:, :6, :6], gaps[3, 20, 20], gaps[7], gaps[8] = np.nan, np.inf, 0, np.nan
    kinds = {
        "big-endian integers": (1000 * (noisy + 3)).astype(">u2"),
        "tiny values": noisy * 1e-9,
        "gaps and dead bands": gaps,
        "masked": np.ma.masked_greater(noisy, 5),
        "dask": da.from_array(noisy, (5, 20, 20)),
        "zarr": zarr.array(noisy),
        "xarray": xr.DataArray(np.moveaxis(noisy, 0, -1), dims=("y", "x", "band")),
        "one row": noisy[:, :1],
        "constant": np.ones((5, 20, 20)),
    }
    for kind, array in kinds.items():
        cube.data = array
        press(dock.denoise)
        wait(lambda: dock.denoise.visible)
        expected = np.asarray(lr.denoise(array, unfolding="bands").image)
        np.testing.assert_allclose(viewer.layers[1].data, expected, rtol=1e-6, err_msg=kind)


def test_further_axes_are_a_batch_and_the_spectrum_follows(viewer, dock, scene, denoised, settle):
    plain = np.random.default_rng(0).normal(scene.clean[0], 0.1, scene.noisy.shape)
    stack = np.stack([scene.noisy, plain])
    viewer.add_image(stack)
    assert np.array_equal(denoised("bands").data, lr.denoise(stack, unfolding="bands").image)
    for plane, rank in ((0, 3), (1, 1)):
        viewer.dims.set_current_step(0, plane)
        settle()
        assert len(dock.evidence.plots.canvas.figure.axes[0].lines[1].get_xdata()) == rank


def test_colour_stays_colour(viewer, dock, scene, denoised):
    rgba = np.full((48, 56, 4), 255, np.uint8)
    rgba[..., :3] = 25 * np.moveaxis(scene.noisy[:3] + 3, 0, -1)
    viewer.add_image(rgba, rgb=True)
    dock.settings.residual.value = True
    result = denoised()
    assert result.rgb
    assert result.contrast_limits == [0, 255]
    assert np.array_equal(result.data, lr.denoise(rgba).image)
    assert viewer.layers[-1].data.shape == (48, 56, 3)


def test_unusable_images_get_a_message(viewer, dock, scene, settle):
    for array, words in ((scene.noisy > 2, "boolean"), (scene.noisy[0, :5, :5], "at least")):
        viewer.add_image(array)
        settle()
        assert words in dock.detected.value


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_complex_radar_opens_with_speckle_chosen(viewer, dock, denoised, tmp_path):
    clean, intensity = speckled()
    field = np.sqrt(intensity) * np.exp(1j * np.arange(48))
    with rasterio.open(tmp_path / "slc.tif", "w", "GTiff", 48, 48, 1, dtype="complex64") as file:
        file.write(field.astype(np.complex64), 1)
    viewer.open(tmp_path / "slc.tif", plugin="napari-lowrank")
    assert dock.noise.family.value == "gamma"
    assert np.std(denoised().data / clean) < 0.3


def test_radar_in_decibels_comes_back_in_decibels(viewer, dock, denoised, press, settle):
    clean, intensity = speckled(4)
    viewer.add_image(10 * np.log10(intensity / 50))
    dock.noise.family.value = "gamma"
    result = denoised()
    assert np.median(np.abs(result.data - 10 * np.log10(clean / 50))) < 0.5
    press(dock.evidence.copy)
    scope = {}
    exec(QApplication.clipboard().text(), scope)
    assert np.array_equal(scope["denoised"].data, result.data)
    dock.noise.scale.value = "intensity"
    settle()
    assert "db" in dock.detected.value.lower()


def test_an_envi_cube_keeps_its_nodata_and_bad_bands(
    viewer, dock, scene, denoised, press, settle, tmp_path
):
    noisy = scene.noisy.copy()
    noisy[5], noisy[:, :6, :6] = 1e4 * np.random.default_rng(0).random((48, 56)), -9999
    metadata = {"nodata": -9999, "bad_bands": [5], "wavelengths": list(range(400, 424))}
    lr.write(tmp_path / "cube.hdr", noisy, metadata=metadata)
    viewer.open(tmp_path / "cube.hdr", plugin="napari-lowrank")
    result = denoised("bands")
    assert np.array_equal(result.data[5], noisy[5])
    assert (result.data[:, :6, :6] == -9999).all()
    assert np.std((result.data - scene.clean)[6:, 6:]) < 0.05

    dock.evidence.plots.open_tab("Pixel")
    viewer.cursor.position = (0, 20, 20)
    settle()
    plotted = dock.evidence.plots.canvas.figure.axes[0].lines[0].get_ydata()
    assert np.flatnonzero(np.isnan(plotted)).tolist() == [5]

    press(dock.evidence.copy)
    viewer.layers.clear()
    scope = {}
    exec(QApplication.clipboard().text(), scope)  # which has to open the file again
    assert np.array_equal(scope["denoised"].data, result.data)
