"""Channels, volumes and movies in the dock."""

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication

import napari_lowrank as lr

pytestmark = pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")


@pytest.fixture
def volume():
    """Two channels of a drifting pattern, with noise of sigma 0.1 and 0.4."""
    z, y, x = np.mgrid[:6, :24, :28]
    clean = np.stack([np.sin((x + 2 * z) / 3), np.cos((y - z) / 4)])
    noise = np.random.default_rng(0).normal(size=clean.shape)
    return (clean + noise * np.reshape([0.1, 0.4], (2, 1, 1, 1))).astype("f4")


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def run_copied_script(dock, press):
    press(dock.report.copy)
    scope = {}
    exec(QApplication.clipboard().text(), scope)
    return scope["denoised"]


def test_one_press_shows_every_selected_channel_denoised(viewer, dock, volume, press, settle):
    dock.settings.effort.value = "fast"
    a, b = viewer.add_image(volume, channel_axis=0, name=["a", "b"], blending="additive")
    viewer.layers.selection.active = a
    assert dock.layer.value is a
    dock.noise.family.value, dock.noise.fields["sigma"].value = "gaussian", "0.11"
    viewer.layers.select_all()
    dock.settings.axes.menus[0].value = "z"
    for _ in range(2):  # The second press finds the results selected, and updates them.
        assert dock.denoise.text == "Denoise 2 layers"
        press(dock.denoise)
        settle()
        assert [layer.name for layer in viewer.layers] == ["a", "a denoised", "b", "b denoised"]
        assert visible(viewer) == ["a denoised", "b denoised"]
    for source, noise in ((a, lr.Gaussian(0.11)), (b, "auto")):
        expected = lr.denoise(source.data, noise, axes="zyx", effort="fast").image
        assert np.array_equal(viewer.layers[f"{source.name} denoised"].data, expected)

    look, result = (a.colormap.name, a.contrast_limits), viewer.layers["a denoised"]
    result.colormap, result.contrast_limits = "yellow", (0, 0.5)
    press(dock.before)
    assert visible(viewer) == ["a", "b"]
    assert (a.colormap.name, a.contrast_limits) == ("yellow", [0, 0.5])
    press(dock.before)
    assert (a.colormap.name, a.contrast_limits) == look
    assert visible(viewer) == ["a denoised", "b denoised"]
    viewer.layers.remove("a denoised")
    assert visible(viewer) == ["a", "b denoised"]


def test_axes_are_shown_changed_and_remembered(viewer, dock, volume, settle):
    first = viewer.add_image(volume, axis_labels=("channel", "time", "y", "x"))
    settle()
    axes = dock.settings.axes
    assert [menu.label for menu in axes.menus][:2] == ["0: channel (2)", "1: time (6)"]
    assert axes.menus[1].native.currentText() == "Automatic (time)"
    assert "2 channels; 6 time points" in dock.detected.value
    for axis, role, letters in ((1, "c", "tcyx"), (3, "b", "tyxb"), (3, "y", "tbxy")):
        axes.menus[axis].value = role
        assert dock.settings.read().axes == letters
    viewer.add_image(volume[0])
    assert (len(axes.menus), dock.settings.read().axes) == (3, None)
    viewer.layers.selection.active = first
    assert dock.settings.read().axes == "tbxy"
    axes.menus[2].value = ""
    assert dock.settings.read().axes is None


def test_preview_of_a_stack_is_its_result_and_is_not_added_to_it(viewer, dock, volume, settle):
    dock.settings.effort.value = "fast"
    source = viewer.add_image(volume[0], axis_labels=("z", "y", "x"), blending="additive")
    dock.settings.axes.menus[0].value, dock.settings.unfolding.value = "z", "patches"
    viewer.dims.set_current_step(0, 5)
    dock.preview.value = True
    settle()
    expected = lr.denoise(volume[0], axes="zyx", unfolding="patches", effort="fast").image
    assert np.std(viewer.layers[1].data - expected[4:]) < 0.01
    assert not source.visible
    dock.preview.value = False
    assert source.visible


def test_copied_script_repeats_channels_of_different_families(viewer, dock, volume, press, settle):
    dock.settings.effort.value = "fast"
    volume[1] = np.random.default_rng(0).poisson(4 + 3 * np.sin(np.arange(28) / 3), volume[1].shape)
    viewer.add_image(volume, axis_labels=("c", "z", "y", "x"))
    press(dock.denoise)
    settle()
    assert "Channel 1: Photon counts" in dock.detected.value
    assert np.array_equal(viewer.layers[1].data, run_copied_script(dock, press).data)


def test_a_rank_keeps_the_bands_that_the_data_chose(viewer, dock, scene, press, settle):
    dock.settings.effort.value = "fast"
    frames = scene.noisy[np.random.default_rng(0).permutation(24), :24, :28]
    viewer.add_image(np.stack([frames, 3 * frames]), axis_labels=("c", "t", "y", "x"))
    press(dock.denoise)
    settle()
    result = viewer.layers[1]
    assert "24 time points, denoised by shared components" in dock.detected.value
    dock._set_rank(5)
    settle()
    assert dock.settings.read().axes == result.metadata["lowrank"]["axes"] == "cbyx"
    assert dock.settings.keep_rare.value
    assert result.metadata["lowrank"]["keep_rare"]
    assert np.array_equal(result.data, run_copied_script(dock, press).data)
