"""The data that users bring gives in the dock what it gives in a script."""

import re

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from image import scenes
from image.scenes import gain_db, grey, rms
from qtpy.QtWidgets import QApplication

import napari_lowrank as lr

pytestmark = pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")


GAUSSIAN = lr.Gaussian(0.1)


def speckled(looks=1):
    clean = np.kron([[1.0, 4], [8, 2]], np.ones((24, 24)))
    return clean, clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)


def test_arrays_of_every_kind(viewer, dock, cube, scene, press, wait):
    noisy = scene.noisy
    kinds = {
        "big-endian integers": (1000 * (noisy + 3)).astype(">u2"),
        "dask": da.from_array(noisy, (5, 20, 20)),
        "zarr": zarr.array(noisy),
        "xarray": xr.DataArray(np.moveaxis(noisy, 0, -1), dims=("y", "x", "band")),
    }
    for kind, array in kinds.items():
        cube.data = array
        press(dock.denoise)
        wait(lambda: dock.denoise.visible)
        expected = np.asarray(lr.denoise(array, unfolding="bands").image)
        np.testing.assert_allclose(viewer.layers[1].data, expected, rtol=1e-6, err_msg=kind)
        values = np.asarray(array, float)
        clean = {
            "big-endian integers": 1000 * (scene.clean + 3),
            "xarray": np.moveaxis(scene.clean, 0, -1),
        }
        assert gain_db(viewer.layers[1].data, values, clean.get(kind, scene.clean)) > 6, kind


def test_further_axes_are_a_batch_and_the_spectrum_follows(viewer, dock, scene, denoised, settle):
    plain = np.random.default_rng(0).normal(scene.clean[0], 0.1, scene.noisy.shape)
    stack = np.stack([scene.noisy, plain])
    viewer.add_image(stack)
    assert np.array_equal(denoised("bands").data, lr.denoise(stack, unfolding="bands").image)
    for plane, rank in ((0, 3), (1, 1)):
        viewer.dims.set_current_step(0, plane)
        settle()
        assert len(dock.report.plots.canvas.figure.axes[0].lines[1].get_xdata()) == rank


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


def test_the_type_and_the_storage_change_nothing(outcome, tmp_path):
    clean = 30 * scenes.cube(8)
    counts = scenes.noisy(clean, lr.Poisson(1))
    expected = outcome(counts).data
    assert gain_db(expected, counts, clean) > 8
    np.save(tmp_path / "a.npy", counts.astype("u1").repeat(2, -1))
    read_only_strided_memmap = np.load(tmp_path / "a.npy", mmap_mode="r")[..., ::2]
    for held in (read_only_strided_memmap, counts.astype("f2")):
        assert rms(outcome(held).data - expected) < 0.05


def test_the_result_and_its_contrast_follow_the_scale_and_the_offset(outcome):
    observed = scenes.noisy(grey(), GAUSSIAN)
    expected = outcome(observed).data
    assert gain_db(expected, observed, grey()) > 5
    for factor, offset in ((1e-9, 0), (1e9, 0), (1, 1e6)):
        result = outcome(observed * factor + offset)
        assert rms((result.data - offset) / factor - expected) < 2e-3
        limits = (np.array(result.contrast_limits) - offset) / factor
        np.testing.assert_allclose(limits, [observed.min(), observed.max()], atol=1e-6)


def gappy():
    """A noisy cube, and gaps in it: a block through all bands, and scattered voxels."""
    clean = scenes.cube(8)
    gaps = np.random.default_rng(1).random(clean.shape) < 0.02
    gaps[:, 10:20, 10:20] = True
    return clean, scenes.noisy(clean, GAUSSIAN), gaps


def assert_no_halo(image, clean, gaps):
    rim = np.zeros(clean.shape, bool)
    rim[:, 8:22, 8:22] = True
    for where in (~gaps, rim & ~gaps):
        assert rms((image - clean)[where]) < 0.04


def test_nan_and_infinity_come_back_and_leave_no_halo(outcome):
    clean, observed, gaps = gappy()
    observed[gaps] = np.resize([np.nan, np.inf, -np.inf], gaps.sum())
    image = outcome(observed).data
    np.testing.assert_array_equal(image[gaps], observed[gaps])
    assert_no_halo(image, clean, gaps)


def test_masked_values_stay_masked_and_are_not_plotted(viewer, dock, outcome, settle):
    clean, observed, gaps = gappy()
    gaps[3, 30, 30] = True
    image = outcome(np.ma.array(np.where(gaps, -9999, observed), mask=gaps)).data
    np.testing.assert_array_equal(image.mask, gaps)
    assert_no_halo(image.data, clean, gaps)
    dock.report.plots.open_tab("Pixel")
    viewer.cursor.position = (0, 30, 30)
    settle()
    for line in dock.report.plots.canvas.figure.axes[0].lines:
        np.testing.assert_array_equal(np.isnan(line.get_ydata()), gaps[:, 30, 30])


def test_a_typed_nodata_value_is_left_out_and_saved(viewer, dock, denoised, settle, tmp_path):
    clean, observed, gaps = gappy()
    source = viewer.add_image(np.where(gaps, -9999, observed))
    dock.settings.effort.value = "fast"
    dock.settings.nodata.value = "-9999"
    dock.preview.value = True
    settle()
    assert np.abs(viewer.layers[-1].contrast_limits).max() < 2
    dock.preview.value = False
    result = denoised()
    assert (result.data[gaps] == -9999).all()
    assert_no_halo(result.data, clean, gaps)
    assert np.abs(result.contrast_limits).max() < 2
    assert (source.contrast_limits[0], source.metadata) == (-9999, {})
    result.save(tmp_path / "a.tif", plugin="napari-lowrank")
    assert lr.read(tmp_path / "a.tif").metadata["nodata"] == -9999

    viewer.add_image(observed, metadata={"nodata": -1})
    assert (dock.settings.nodata.value, dock.settings.nodata.native.placeholderText()) == ("", "-1")


def test_dead_bands_pass_through_and_harm_no_others(outcome):
    clean = scenes.cube(12)
    live = scenes.noisy(clean, GAUSSIAN)
    dead = [np.full((40, 40), value) for value in (0, 0.5, np.nan)]
    image = outcome(np.concatenate([live[:5], dead, live[5:], live[2:3]])).data
    np.testing.assert_array_equal(image[5:8], dead)
    np.testing.assert_array_equal(image[-1], image[2])
    rest = np.delete(image, [5, 6, 7, -1], axis=0)
    assert rms(rest - clean) < 1.05 * rms(lr.denoise(live, effort="fast").image - clean)


def test_odd_shapes_give_sound_results(outcome):
    for shape in ((200, 6, 7), (2, 40, 40), (3, 40, 40), (144, 12, 12), (30, 1, 150)):
        clean = scenes.cube(*shape)
        observed = scenes.noisy(clean, GAUSSIAN)
        assert gain_db(outcome(observed).data, observed, clean) > 6, shape


def test_noise_free_data_comes_back(outcome):
    for clean in (np.full((5, 20, 20), 7.5), scenes.cube()):
        assert rms(outcome(clean).data - clean) <= 0.005 * clean.std()


def test_unusable_images_get_a_message(viewer, dock, scene, settle):
    for array, words in (
        (scene.noisy > 2, "boolean.*Options > Region"),
        (scene.noisy[0, :5, :5], "at least 8 x 8.*Options > Axes"),
        (scene.noisy[0, :1], "1 x 56 pixels.*at least 8 x 8"),
    ):
        viewer.add_image(array)
        settle()
        assert re.search(words, dock.detected.value)


def test_unusable_settings_name_their_control(viewer, dock, press, wait, notifications):
    viewer.add_image(grey() - 0.5)
    fields = dock.noise.fields | dock.settings.patches | {"nodata": dock.settings.nodata}
    for family, name, text, words in (
        ("poisson", "gain", "1", "negative.*Noise level > Read noise"),
        ("gaussian", "sigma", "0", "is 0.*positive.*Noise level > Sigma"),
        ("gamma", "looks", "-1", "is -1.*positive.*Noise level > Looks"),
        ("poisson", "gain", "nan", "is nan.*positive.*Noise level > Gain"),
        ("gaussian", "group_size", "0", "is 0.*4 to 256.*Advanced > Group size"),
        ("gaussian", "nodata", "0,5", "No data is '0,5'. Type one number"),
    ):
        dock.noise.family.value, fields[name].value = family, text
        notifications.clear()
        press(dock.denoise)
        wait(lambda: notifications and dock.denoise.visible)
        assert re.search(words, notifications[-1].message)
        fields[name].value = ""
    assert len(viewer.layers) == 1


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
    press(dock.report.copy)
    scope = {}
    exec(QApplication.clipboard().text(), scope)
    assert np.array_equal(scope["denoised"].data, result.data)
    dock.noise.scale.value = "intensity"
    settle()
    assert "choose “Noise level > Stored as: Decibels”" in dock.detected.value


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

    dock.report.plots.open_tab("Pixel")
    viewer.cursor.position = (0, 20, 20)
    settle()
    plotted = dock.report.plots.canvas.figure.axes[0].lines[0].get_ydata()
    assert np.flatnonzero(np.isnan(plotted)).tolist() == [5]

    press(dock.report.copy)
    viewer.layers.clear()
    scope = {}
    exec(QApplication.clipboard().text(), scope)  # which has to open the file again
    assert np.array_equal(scope["denoised"].data, result.data)
