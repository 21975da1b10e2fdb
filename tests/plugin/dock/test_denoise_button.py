import gc
import threading
import weakref
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from napari.utils import progress
from qtpy.QtWidgets import QFileDialog, QPushButton

import napari_lowrank as lr
from napari_lowrank._progress import report
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.io.formats import zarr as store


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
    layer = viewer.add_image(gated)
    press(dock.denoise)
    wait(gated.reached.is_set)
    assert dock.progress.visible
    if how == "cancel":
        press(dock.cancel)
    elif how == "delete the layer":
        viewer.layers.remove(layer)
    else:
        press(dock.native.parent().findChild(QPushButton, "QTitleBarCloseButton"))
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


def test_a_closed_dock_is_freed_and_opens_again(viewer, scene, press, wait, threads_ended):
    viewer.add_image(scene.noisy)

    def open_use_and_close():
        frame, dock = viewer.window.add_plugin_dock_widget("napari-lowrank", "Denoise")
        dock.settings.unfolding.value = "bands"
        press(dock.denoise)
        wait(lambda: dock.report.visible and not dock.busy)
        viewer.window.remove_dock_widget(frame)
        return weakref.ref(dock)

    closed = [open_use_and_close(), open_use_and_close()]
    threads_ended()
    wait(lambda: gc.collect() >= 0 and not any(dock() for dock in closed))
    assert len(viewer.layers) == 3


def test_the_dock_and_a_script_run_at_once(viewer, dock, gated, scene, press, wait, settle):
    other = viewer.add_image(scene.noisy, name="other")
    viewer.add_image(gated, name="slow")
    dock.settings.unfolding.value = "bands"
    press(dock.denoise)
    wait(gated.reached.is_set)
    lr.denoise_layer(viewer, other, unfolding="bands", wait=False)
    wait(lambda: "other denoised" in viewer.layers)
    assert dock.cancel.visible
    gated.opened.set()
    settle()
    assert np.allclose(viewer.layers["slow denoised"].data, viewer.layers[1].data, atol=1e-4)


def test_the_bar_shows_how_far_the_run_has_come(dock, cube, press, wait, settle, monkeypatch):
    resume, plain_run = threading.Event(), Denoiser.estimate

    def halting_run(*arguments):
        report(0.5, "Halfway")
        resume.wait(240)
        return plain_run(*arguments)

    monkeypatch.setattr(Denoiser, "estimate", halting_run)
    press(dock.denoise)
    wait(lambda: dock.status.value == "Halfway…")
    shown = dock.progress.value, [bar.n for bar in progress._all_instances]
    resume.set()
    settle()
    assert shown == (46, [46])
    assert not dock.progress.visible
    assert not dock.status.value


def test_cancelling_leaves_no_store(
    viewer, dock, cube, press, wait, threads_ended, tmp_path, monkeypatch
):
    reached, resume, plain_stream = threading.Event(), threading.Event(), store.stream

    def halting_stream(*arguments):
        plain_stream(*arguments)
        reached.set()
        resume.wait(240)

    monkeypatch.setattr(store, "stream", halting_stream)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.zarr"), ""))
    dock.settings.output.value = "store"
    press(dock.denoise)
    wait(reached.is_set)
    drafts = list(tmp_path.iterdir())
    press(dock.cancel)
    wait(lambda: not progress._all_instances)
    resume.set()
    threads_ended()
    assert drafts
    assert not list(tmp_path.iterdir())
    assert list(viewer.layers) == [cube]


def test_multiscale_layers_in_memory_and_in_a_store(
    viewer, dock, press, settle, tmp_path, monkeypatch
):
    import dask.array as da

    rng = np.random.default_rng(0)
    clean = np.linspace(1, 2, 12)[:, None, None] * np.sin(np.arange(1100) / 40) * np.ones((40, 1))
    noisy = da.from_array((clean + rng.normal(0, 0.1, clean.shape)).astype("f4"), (12, 40, 300))
    source = viewer.add_image([noisy, noisy[:, ::2, ::2]], scale=(1, 2, 2))
    dock.settings.unfolding.value = "bands"
    dock.settings.residual.value = True
    monkeypatch.setattr(QFileDialog, "getSaveFileName", None)  # It is small enough for memory.
    press(dock.denoise)
    settle()
    assert [level.shape[-1] for level in viewer.layers[1].data] == [1100, 550]

    dock.settings.output.value = "store"
    del viewer.layers[1:]
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "out"), ""))
    press(dock.denoise)
    settle()

    result, residual = viewer.layers[1:]
    assert result.multiscale
    assert np.array_equal(result.scale, source.scale)
    assert np.mean((np.asarray(result.data[0]) - clean) ** 2) < 0.2 * 0.1**2
    assert np.array_equal(lr.read(tmp_path / "out.zarr").data, np.asarray(result.data[0]))
    assert np.std(np.asarray(residual.data[0])) == pytest.approx(1, abs=0.15)


def test_missing_data_stays_missing_in_memory_and_in_a_store(viewer, scene, tmp_path):
    import dask.array as da

    gaps = np.zeros(scene.noisy.shape, bool)
    gaps[:, :6, :6] = True
    masked = viewer.add_image(da.from_array(np.ma.array(scene.noisy, mask=gaps), 20))
    run = partial(lr.denoise_layer, viewer, unfolding="bands")
    assert np.array_equal(run(masked).data.mask, gaps)
    assert np.array_equal(np.isnan(run(masked, store=tmp_path / "a.zarr").data).compute(), gaps)
    filled = viewer.add_image(np.where(gaps, -9999, scene.noisy), contrast_limits=(-9999, 9))
    stored = run(filled, nodata=-9999, store=tmp_path / "b.zarr")
    assert np.abs(stored.contrast_limits).max() < 10


def test_a_run_too_large_for_memory_is_routed_to_a_store(
    viewer, dock, cube, press, settle, tmp_path, monkeypatch, notifications
):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.zarr"), ""))
    press(dock.denoise)
    settle()
    assert "GB" in notifications[0].message
    assert (tmp_path / "a.zarr").is_dir()
    assert [layer.name for layer in viewer.layers] == ["cube", "cube denoised"]

    press(dock.denoise)
    settle()
    assert "exists already" in notifications[-1].message
