import gc
import json
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from napari.utils.notifications import ErrorNotification
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_lowrank as lr
from napari_lowrank.plugin.layers import GEOMETRY


@pytest.fixture
def cube(viewer, dock, scene):
    layer = viewer.add_image(scene.noisy, name="cube")
    dock.settings.unfolding.value = "bands"
    return layer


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
    assert dock.evidence.verdict.value
    assert dock.evidence.plots.canvas.isVisible()


def test_the_default_view_is_small_and_every_control_is_explained(viewer, dock, press, settle):
    assert not dock.denoise.enabled
    assert "Open an image" in dock.detected.value
    unfolding = (*dock.noise.inputs[1:], *dock.settings.inputs[1:], dock.settings.residual)
    assert not any(control.native.isVisible() for control in unfolding)
    always = (dock.layer, dock.noise.family, dock.settings.effort, dock.preview, dock.denoise)
    assert all(control.native.isVisible() for control in always)
    assert all(
        c.tooltip
        for c in (*always, *unfolding, dock.cancel, dock.evidence.copy, dock.settings.output)
    )
    press(dock.settings.advanced.heading)
    assert dock.settings.shrinker.native.isVisible()


def test_estimates_are_filled_in_and_can_be_typed_over(viewer, dock, cube, press, settle, qtbot):
    press(dock.noise.section.heading)
    settle()
    shown = [name for name, field in dock.noise.fields.items() if field.native.isVisible()]
    assert shown == ["sigma"]
    sigma = dock.noise.fields["sigma"].native
    assert float(sigma.placeholderText().split()[0]) == pytest.approx(0.1, rel=0.1)

    qtbot.keyClicks(sigma, "0.11")
    press(dock.denoise)
    settle()
    assert viewer.layers[-1].metadata["lowrank"]["noise"] == {"family": "gaussian", "sigma": 0.11}
    dock.noise.family.value = "poisson"
    shown = [name for name, field in dock.noise.fields.items() if field.native.isVisible()]
    assert shown == ["gain", "offset", "read_noise"]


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


def test_advanced_choices_drive_the_result(viewer, dock, cube, press, settle):
    dock.settings.shrinker.value = "pca"
    dock.settings.set_rank(2)
    press(dock.denoise)
    settle()
    expected = lr.denoise(cube.data, unfolding="bands", shrinker="pca", active_set=2).image
    assert np.array_equal(viewer.layers[-1].data, expected)
    assert not np.allclose(expected, lr.denoise(cube.data, unfolding="bands").image, atol=0.1)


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


def test_copied_script_repeats_the_result(viewer, dock, cube, press, settle):
    cube.data[:, :3, :3] = -9
    cube.metadata.update(nodata=np.float32(-9), bad_bands=[4])
    region = viewer.add_shapes([[[0, 0], [40, 50]]], name="a 'region'")
    dock.settings.region.value = region
    dock.settings.shrinker.value = "soft"
    press(dock.denoise)
    settle()
    result = viewer.layers[-1]
    cube.name = 'it\'s "odd" \\ {x}\n# µ'
    dock.settings.shrinker.value = "pca"
    press(dock.evidence.copy)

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


def test_a_poor_fit_warns_on_every_run(dock, cube, press, settle, notifications):
    dock.noise.family.value = "gaussian"
    dock.noise.fields["sigma"].value = "3"
    for count in (1, 2):
        press(dock.denoise)
        settle()
        assert sum(dock.evidence.verdict.value in n.message for n in notifications) == count


def test_a_runtime_error_does_not_hang_the_dock(viewer, dock, gated, press, settle, notifications):
    gated.error = RuntimeError("the disk is gone")
    gated.opened.set()
    viewer.add_image(gated)
    press(dock.denoise)
    settle()
    assert "the disk is gone" in notifications[-1].message
    assert dock.denoise.visible
    assert not dock.cancel.visible


@pytest.mark.parametrize("how", ["cancel", "delete the layer", "close the dock"])
def test_a_blocked_run_can_be_stopped(viewer, dock, gated, press, wait, threads_ended, how):
    from napari.utils import progress

    layer = viewer.add_image(gated)
    press(dock.denoise)
    wait(gated.reached.is_set)
    assert dock.progress.visible
    if how == "cancel":
        press(dock.cancel)
    elif how == "delete the layer":
        viewer.layers.remove(layer)
    else:
        viewer.window.remove_dock_widget(dock.native)
    # The worker ends while the read is still blocked.
    wait(lambda: not progress._all_instances)
    assert not dock.denoise.native.isHidden()
    gated.opened.set()
    threads_ended()
    assert len(viewer.layers) == (how != "delete the layer")


def test_nothing_is_kept_after_the_layers_go(viewer, dock, scene, press, settle, threads_ended):
    viewer.add_image(scene.noisy.copy())
    dock.settings.unfolding.value = "bands"
    press(dock.denoise)
    settle()
    press(dock.preview)
    settle()
    arrays = [weakref.ref(layer.data) for layer in viewer.layers]
    assert len(arrays) == 3
    viewer.layers.clear()
    # napari itself remembers the last layer that it showed.
    viewer.add_points()
    settle()
    threads_ended()
    gc.collect()
    assert [array() is None for array in arrays] == [True] * 3


def test_multiscale_layers_stream_to_a_store(viewer, dock, press, settle, tmp_path, monkeypatch):
    import dask.array as da

    rng = np.random.default_rng(0)
    clean = np.linspace(1, 2, 12)[:, None, None] * np.sin(np.arange(1100) / 40) * np.ones((40, 1))
    noisy = da.from_array((clean + rng.normal(0, 0.1, clean.shape)).astype("f4"), (12, 40, 300))
    source = viewer.add_image([noisy, noisy[:, ::2, ::2]], scale=(1, 2, 2))
    dock.settings.unfolding.value = "bands"
    dock.settings.residual.value = True
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "out"), ""))
    press(dock.denoise)
    settle()

    result, residual = viewer.layers[1:]
    assert result.multiscale
    assert np.array_equal(result.scale, source.scale)
    assert error(np.asarray(result.data[0]), clean) < 0.2 * 0.1**2
    assert np.array_equal(lr.read(tmp_path / "out.zarr").data, result.data[0])
    assert np.std(np.asarray(residual.data[0])) == pytest.approx(1, abs=0.15)


def test_a_run_too_large_for_memory_is_routed_to_a_store(
    viewer, dock, cube, press, settle, tmp_path, monkeypatch, notifications
):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.zarr"), ""))
    press(dock.denoise)
    settle()
    assert "GB" in notifications[0].message
    assert (tmp_path / "a.zarr").is_dir()
    assert names(viewer) == ["cube", "cube denoised"]

    press(dock.denoise)
    settle()
    assert "exists already" in notifications[-1].message
