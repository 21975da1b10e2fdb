import os
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

import napari_lowrank as lr
from napari_lowrank.io import samples

HEADLESS = """
import sys
from napari_lowrank.plugin.demo import run_demo

status = run_demo(None)
assert not {"qtpy", "PyQt6", "PySide6", "PyQt5", "napari"} & set(sys.modules)
sys.exit(status)
"""


@pytest.mark.parametrize(
    ("key", "family"), [("indian_pines", "gaussian"), ("hazelnut", "poisson"), ("speckle", "gamma")]
)
def test_there_is_a_sample_for_each_family(viewer, key, family):
    (layer,) = viewer.open_sample("napari-lowrank", key)
    assert lr.estimate_noise(layer.data).family == family


def test_samples_are_small_and_credited():
    folder = files("napari_lowrank") / "sample_images"
    assert sum(len(file.read_bytes()) for file in folder.iterdir()) < 5e6
    credits = (folder / "README.md").read_text(encoding="utf-8")
    assert all(file.name in credits for file in folder.iterdir() if file.name != "README.md")


def test_the_dock_is_in_the_filter_menu():
    from npe2 import PluginManifest

    contributions = PluginManifest.from_distribution("napari-lowrank").contributions
    (entry,) = contributions.menus["napari/layers/filter"]
    assert [(w.command, w.display_name) for w in contributions.widgets] == [
        (entry.command, "Denoise")
    ]


def test_without_a_display_the_demo_writes_files(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", HEADLESS],
        cwd=tmp_path,
        env=os.environ | {"DISPLAY": "", "WAYLAND_DISPLAY": "", "QT_QPA_PLATFORM": "offscreen"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "no display" in done.stdout
    folder = tmp_path / "napari-lowrank-demo"
    noisy = samples.indian_pines()[0][0][103].astype(float)
    denoised = np.asarray(lr.read(folder / "indian_pines_denoised.tif").data[103])
    assert np.diff(denoised, axis=0).std() < 0.6 * np.diff(noisy, axis=0).std()
    assert (folder / "indian_pines_spectrum.png").read_bytes().startswith(b"\x89PNG")
