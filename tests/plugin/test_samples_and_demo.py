import os
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

import napari_lowrank as lr
from napari_lowrank.cli import main
from napari_lowrank.io import samples

HEADLESS = """
import sys
from napari_lowrank.cli import main
from napari_lowrank.io import samples

((image, settings, kind),) = samples.indian_pines()  # test_wheel.py runs the demo on all of it.
samples.indian_pines = lambda: [(image[:, :48, :48], settings, kind)]
status = main(["demo"])
assert not {"qtpy", "PyQt6", "PySide6", "PyQt5", "napari"} & set(sys.modules)
sys.exit(status)
"""


@pytest.mark.parametrize(
    ("key", "family"), [("indian_pines", "gaussian"), ("hazelnut", "poisson"), ("speckle", "gamma")]
)
def test_there_is_a_sample_for_each_family(viewer, key, family):
    (layer,) = viewer.open_sample("napari-lowrank", key)
    assert lr.estimate_noise(layer.data).family == family


def test_the_stack_sample_has_its_axes_and_voxel_size(viewer):
    (layer,) = viewer.open_sample("napari-lowrank", "nuclei")
    assert (layer.axis_labels, tuple(layer.scale)) == (("z", "y", "x"), (0.29, 0.26, 0.26))


def test_samples_are_small_and_credited():
    folder = files("napari_lowrank") / "sample_images"
    assert sum(len(file.read_bytes()) for file in folder.iterdir()) < 5e6
    credits = (folder / "README.md").read_text(encoding="utf-8")
    assert all(file.name in credits for file in folder.iterdir() if file.name != "README.md")


def entries(menu):
    menu.aboutToShow.emit()
    return {action.text().replace("&", ""): action for action in menu.actions()}


def test_the_dock_opens_from_the_menus(viewer, wait):
    window = viewer.window
    assert any(text.startswith("Denoise") for text in entries(window.plugins_menu))
    filters = entries(entries(window.layers_menu)["Filter"].menu())
    (action,) = (action for text, action in filters.items() if text.startswith("Denoise"))
    action.trigger()
    wait(lambda: window.dock_widgets)
    (dock,) = window.dock_widgets.values()
    assert dock.denoise.text == "Denoise"
    window.remove_dock_widget(dock.native)


def test_with_a_display_the_demo_shows_a_denoised_sample(viewer, wait, monkeypatch):
    ((image, settings, kind),) = samples.indian_pines()
    corner = [(image[:, :48, :48], settings, kind)]
    monkeypatch.setattr(samples, "_sample", lambda *_, **__: corner)
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    monkeypatch.setattr("napari.run", lambda: wait(lambda: len(viewer.layers) == 2))
    assert main(["demo"]) == 0
    (dock,) = viewer.window.dock_widgets.values()
    wait(lambda: not dock.busy)
    assert viewer.dims.current_step[0] == 103
    assert "times weaker" in dock.report.verdict.value
    noisy, denoised = (np.diff(layer.data[103].astype(float)).std() for layer in viewer.layers)
    assert denoised < 0.6 * noisy
    assert dock.report.plots.canvas.figure.axes[0].get_ylabel() == "Singular value"
    viewer.window.remove_dock_widget(dock.native)


def test_the_demo_passes_on_why_qt_cannot_start(monkeypatch, capsys):
    folders = []
    monkeypatch.setenv("QT_QPA_PLATFORM", "not-installed")
    monkeypatch.setattr("napari_lowrank.cli.demo._write_files", folders.append)
    assert main(["demo"]) == 0
    assert "not-installed" in capsys.readouterr().out
    assert [folder.name for folder in folders] == ["napari-lowrank-demo"]


def test_without_a_display_the_demo_writes_files(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", HEADLESS],
        cwd=tmp_path,
        env=os.environ | {"DISPLAY": "", "WAYLAND_DISPLAY": "", "QT_QPA_PLATFORM": "offscreen"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "no display" in done.stdout
    folder = tmp_path / "napari-lowrank-demo"
    noisy = samples.indian_pines()[0][0][103, :48, :48].astype(float)
    denoised = np.asarray(lr.read(folder / "indian_pines_denoised.tif").data[103])
    assert np.diff(denoised, axis=0).std() < 0.6 * np.diff(noisy, axis=0).std()
    assert (folder / "indian_pines_spectrum.png").read_bytes().startswith(b"\x89PNG")
