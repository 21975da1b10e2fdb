import json

import numpy as np
import pytest
from napari.utils.notifications import ErrorNotification
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_lowrank as lr
from napari_lowrank.plugin.layer_output import GEOMETRY


def error(image, truth):
    return np.mean((image - truth) ** 2)


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_one_press_gives_a_better_image_in_the_same_place(viewer, dock, scene, press, settle):
    original = scene.noisy.copy()
    source = viewer.add_image(
        scene.noisy,
        scale=(1, 2, 3),
        translate=(0, 5, 7),
        rotate=20,
        units=("nm", "um", "um"),
        axis_labels=("band", "y", "x"),
        colormap="viridis",
        contrast_limits=(0, 5),
        gamma=0.8,
        metadata={"wavelengths": list(range(24))},
    )
    press(dock.denoise)
    settle()

    result = viewer.layers[-1]
    assert error(result.data, scene.clean) < 0.1 * error(scene.noisy, scene.clean)
    for key in ("scale", "translate", "rotate", "units", "axis_labels", "contrast_limits", "gamma"):
        assert np.array_equal(getattr(result, key), getattr(source, key)), key
    assert set(GEOMETRY) <= set(result.as_layer_data_tuple()[1])
    assert result.colormap.name == "viridis"
    record = json.loads(json.dumps(result.metadata["lowrank"]))
    assert (record["noise"]["family"], record["unfolding"]) == ("gaussian", "bands+patches")
    assert result.metadata["wavelengths"] == source.metadata["wavelengths"]
    assert result.metadata["wavelengths"] is not source.metadata["wavelengths"]
    assert "lowrank" not in source.metadata
    assert np.array_equal(source.data, original)
    assert dock.layer.value is source
    assert dock.report.verdict.value
    assert dock.report.plots.canvas.isVisible()


def test_the_default_view_is_small_and_every_control_is_explained(viewer, dock, press, settle):
    assert not dock.denoise.enabled
    assert "Open an image" in dock.detected.value
    unfolding = (*dock.noise.inputs[1:], *dock.settings.inputs[1:], dock.settings.residual)
    assert not any(control.native.isVisible() for control in unfolding)
    always = (dock.layer, dock.noise.family, dock.settings.effort, dock.preview, dock.denoise)
    assert all(control.native.isVisible() for control in always)
    assert all(
        c.tooltip
        for c in (*always, *unfolding, dock.cancel, dock.report.copy, dock.settings.output)
    )
    press(dock.settings.advanced.heading)
    assert dock.settings.shrinker.native.isVisible()


def test_estimates_are_filled_in_and_can_be_typed_over(viewer, dock, cube, press, settle, qtbot):
    press(dock.noise.section.heading)
    settle()
    shown = [name for name, field in dock.noise.fields.items() if field.native.isVisible()]
    assert shown == ["sigma", "correlation", "band_correlation"]
    sigma = dock.noise.fields["sigma"].native
    assert float(sigma.placeholderText().split()[0]) == pytest.approx(0.1, rel=0.1)

    qtbot.keyClicks(sigma, "0.11")
    press(dock.denoise)
    settle()
    assert viewer.layers[-1].metadata["lowrank"]["noise"] == {"family": "gaussian", "sigma": 0.11}
    dock.noise.family.value = "poisson"
    shown = [name for name, field in dock.noise.fields.items() if field.native.isVisible()]
    assert shown == ["gain", "offset", "read_noise", "correlation", "band_correlation"]
    dock.noise.fields["gain"].value, dock.noise.fields["correlation"].value = "1 2", "0.5 0"
    assert dock.noise.read() == lr.Poisson([1, 2], correlation=(0.5, 0))


def test_only_valid_methods_are_offered(viewer, dock, scene, settle):
    speckle = np.random.default_rng(0).gamma(8, 1 / 8, scene.clean.shape)
    viewer.add_image((scene.clean + 3) * speckle, metadata={"noise": "gamma"})
    assert dock.noise.family.value == "gamma"
    settle()
    assert set(dock.settings.risk.choices) == {"auto", "sure", "gsure", "sukls"}
    dock.settings.risk.value = "sukls"
    dock.noise.fields["looks"].value = "1"
    settle()
    assert dock.settings.risk.choices == ("auto", "sure")
    dock.settings.whiten.value = False
    assert "bulk_edge" not in dock.settings.active_set.choices
    dock.noise.family.value = "poisson"
    settle()
    assert dock.settings.risk.choices == ("auto", "pure", "pukla")
    dock.noise.family.value = "gaussian"
    dock.noise.fields["sigma"].value = "1 2 " * 12
    settle()
    assert dock.settings.whiten.value
    assert not dock.settings.whiten.enabled


@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
def test_advanced_choices_drive_the_result(viewer, dock, cube, press, settle):
    dock.settings.shrinker.value = "pca"
    dock.settings.set_rank(2)
    press(dock.denoise)
    settle()
    expected = lr.denoise(cube.data, unfolding="bands", shrinker="pca", active_set=2).image
    assert np.array_equal(viewer.layers[-1].data, expected)
    assert not np.allclose(expected, lr.denoise(cube.data, unfolding="bands").image, atol=0.1)


@pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")
def test_advanced_choices_drive_patch_groups(viewer, dock, scene, press, settle):
    counts = np.random.default_rng(0).poisson(5 * scene.clean[0, :24, :24].clip(0))
    viewer.add_image(counts)
    dock.noise.family.value = "poisson"
    dock.noise.fields["gain"].value = "1"
    settle()
    chosen = {"shrinker": "soft", "risk": "pure", "active_set": "bulk_edge"}
    for name, value in chosen.items():
        getattr(dock.settings, name).value = value
    dock.settings.patches["patch_size"].value = "4"
    press(dock.denoise)
    settle()
    expected = lr.denoise(counts, lr.Poisson(gain=1), patch_size=4, **chosen).image
    assert np.array_equal(viewer.layers[-1].data, expected)
    assert not np.allclose(expected, lr.denoise(counts, lr.Poisson(gain=1), patch_size=4).image)


def test_running_again_updates_or_adds(viewer, dock, cube, press, settle):
    dock.settings.residual.value = True
    press(dock.denoise)
    settle()
    first, residual = viewer.layers[1:]
    assert np.std(residual.data) == pytest.approx(1, abs=0.15)
    before = first.data
    cube.name = "renamed"
    assert dock.layer.value is cube

    dock.settings.residual.value = False
    dock.settings.shrinker.value = "soft"
    press(dock.denoise)
    settle()
    assert list(viewer.layers) == [cube, first]
    assert not np.array_equal(first.data, before)

    dock.settings.output.value = "add"
    press(dock.denoise)
    settle()
    assert names(viewer) == ["renamed", "cube denoised", "renamed denoised"]

    viewer.layers[-1].name, kept = "mine", viewer.layers[-1].data
    dock.settings.output.value = "update"
    press(dock.denoise)
    settle()
    assert names(viewer)[2:] == ["mine", "renamed denoised"]
    assert viewer.layers["mine"].data is kept


def test_copied_script_repeats_the_result(viewer, dock, cube, press, settle):
    cube.data[:, :3, :3] = -9
    cube.metadata.update(nodata=np.float32(-9), bad_bands=[4])
    region = viewer.add_shapes([[[0, 0], [40, 50]]], name="a 'region'")
    dock.settings.region.value = region
    dock.settings.shrinker.value = "soft"
    press(dock.denoise)
    settle()
    result = viewer.layers[1]
    cube.name = 'it\'s "odd" \\ {x}\n# µ'
    dock.settings.shrinker.value = "pca"
    press(dock.report.copy)

    scope = {}
    exec(QApplication.clipboard().text(), scope)
    assert scope["denoised"] is not result
    assert np.array_equal(scope["denoised"].data, result.data)
    assert np.array_equal(result.data[:, 42:], cube.data[:, 42:])


def test_bad_input_is_a_plain_notification(viewer, dock, cube, press, settle, notifications):
    dock.noise.family.value = "gaussian"
    for text, words in (("0,5", "Type a number"), ("-1", "positive"), ("1 2", "24")):
        dock.noise.fields["sigma"].value = text
        press(dock.denoise)
        settle()
        assert words in notifications[-1].message
        assert words in dock.detected.value
        assert not isinstance(notifications[-1], ErrorNotification)
    dock.noise.fields["sigma"].value = ""
    press(dock.denoise)
    settle()
    assert names(viewer) == ["cube", "cube denoised"]


def test_a_poor_fit_is_told_plainly_and_one_button_mends_it(dock, cube, press, settle):
    report = dock.report
    dock.noise.family.value = "gaussian"
    dock.noise.fields["sigma"].value = "3"
    press(dock.denoise)
    settle()
    assert "border-left" in report.verdict.native.styleSheet()
    assert "Noise: Detect automatically" in report.check.value
    assert not report.check.native.isVisible()
    assert not {"=", "%"} & set(report.verdict.value + dock.detected.value)

    press(report.mend)
    settle()
    assert dock.noise.read() == "auto"
    assert report.verdict.value.endswith("times weaker. Only noise was removed.")
    assert not report.mend.visible

    for repair in (True, False):  # The verdict is old only while a setting differs.
        dock.settings.repair.value = repair
        settle()
        assert report.old.visible == repair != report.verdict.enabled
    cube.data = cube.data + 1
    settle()
    assert report.old.visible


def test_doubts_about_the_noise_are_shown_before_any_run(dock, cube, settle, monkeypatch):
    monkeypatch.setattr(
        "napari_lowrank.image.routes.band_axis.likelier_band_axis", lambda *_, **__: 2
    )
    settle()
    assert "choose “Options > Axes: Bands for axis 2”." in dock.detected.value
    dock.settings.axes.menus[0].value = "b"
    settle()
    assert "axis" not in dock.detected.value


def test_a_labels_layer_restricts_the_work_as_it_is_painted(viewer, dock, cube, press, settle):
    labels = viewer.add_labels(np.zeros((48, 56), int))
    dock.settings.region.value = labels
    settle()
    assert "Draw the region" in dock.detected.value
    labels.brush_size = 36
    labels.paint((24, 28), 1)
    settle()
    assert "Gaussian" in dock.detected.value
    press(dock.denoise)
    settle()
    assert np.array_equal((viewer.layers[1].data != cube.data).any(axis=0), labels.data == 1)
    viewer.layers.remove(labels)
    assert dock.settings.region.value == "whole"


@pytest.mark.parametrize("output", ["update", "store"])
def test_lost_signal_is_reported_and_shown(
    viewer, dock, cube, press, settle, output, tmp_path, monkeypatch
):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a"), ""))
    cube.data[7, 30:32, 40:42] += 0.7
    cube.scale = (1, 2, 3)
    dock.settings.set_rank(3)
    assert not dock.settings.keep_rare.value
    dock.settings.output.value = output
    press(dock.denoise)
    settle()
    assert "signal was removed too, in 1 place" in dock.report.verdict.value
    press(dock.report.show_lost)
    np.testing.assert_allclose(viewer.layers[-1].data, [[7, 30, 40]], atol=1)
    assert viewer.dims.point[0] == 7
    np.testing.assert_allclose(viewer.scene.camera.center[1:], (60, 120), atol=3)

    dock.settings.output.value = "update"
    press(dock.report.mend)
    settle()
    assert "Only noise was removed" in dock.report.verdict.value
    assert not dock.report.show_lost.visible
    assert names(viewer) == ["cube", "cube denoised"]


@pytest.mark.parametrize("output", ["update", "store"])
def test_one_click_repairs(viewer, dock, cube, scene, press, settle, output, tmp_path, monkeypatch):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a"), ""))
    cube.data[5, :, 20] = 0
    press(dock.denoise)
    settle()
    assert "still there: dead lines in 1 of 24 bands" in dock.report.verdict.value
    dock.settings.output.value = output
    press(dock.report.mend)
    settle()
    assert not dock.report.mend.visible
    assert np.abs(viewer.layers[-1].data - scene.clean)[5, :, 20].max() < 0.2
    assert "Only noise and defects were removed" in dock.report.verdict.value
    press(dock.report.show_repaired)
    settle()
    assert np.array_equal(viewer.layers["cube mask of repairs"].data, cube.data == 0)
    assert viewer.layers.selection.active.name.startswith("cube denoised")
    press(dock.report.show_repaired)
    assert not viewer.layers["cube mask of repairs"].visible
