"""From a file of channels to a saved result, a folder of results and a methods text."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from napari.settings import NapariSettings
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QTextBrowser

import napari_lowrank as lr
from napari_lowrank.plugin.dock.options_form import OptionsForm

pytestmark = pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")


@pytest.fixture
def channels(viewer, dock, tmp_path):
    """Both layers of an ImageJ file, selected. Their noise has sigma 5 and 40."""
    clean = np.reshape([200, 3000], (2, 1, 1)) * (1 + (np.mgrid[:32, :40][1] > 28))
    noisy = np.random.default_rng(0).normal(clean, np.reshape([5, 40], (2, 1, 1))).astype("u2")
    tables = np.zeros((2, 3, 256), "u1")
    tables[0, 0] = tables[1, 2] = range(256)
    (tmp_path / "in").mkdir()
    fields = {"axes": "CYX", "unit": "um", "LUTs": list(tables), "Labels": ["actin", "DNA"]}
    tifffile.imwrite(tmp_path / "in/a.tif", noisy, imagej=True, resolution=(4, 4), metadata=fields)
    layers = viewer.open(tmp_path / "in/a.tif", plugin="napari-lowrank")
    viewer.layers.select_all()
    dock.settings.effort.value, dock.noise.family.value = "fast", "gaussian"
    return layers


def test_channels_are_previewed_copied_and_saved_together(
    viewer, dock, channels, press, settle, tmp_path, monkeypatch
):
    assert [(c.name, c.colormap.name) for c in channels] == [("a actin", "red"), ("a DNA", "blue")]
    assert all(c.contrast_limits == [c.data.min(), c.data.max()] for c in channels)
    press(dock.preview)
    settle()
    previews = [viewer.layers[f"{c.name} preview"].data for c in channels]
    assert not dock.finish.save.enabled
    press(dock.denoise)
    settle()
    results = np.array([viewer.layers[f"{c.name} denoised"].data for c in channels])
    assert_allclose(previews, results, rtol=1e-3)

    press(dock.report.copy_methods)
    assert QApplication.clipboard().text().count(f"napari-lowrank {version('napari-lowrank')}") == 2
    viewer.layers.save(str(tmp_path / "menu.ome.tif"), selected=True)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, __, name, *___: (name, ""))
    dock.settings.keep_type.value = True
    press(dock.finish.save)
    settle()
    for name, expected in (("menu", results), ("in/a-denoised", results.round().astype("u2"))):
        with tifffile.TiffFile(tmp_path / f"{name}.ome.tif") as file:
            assert_array_equal(file.asarray(), expected, strict=True)
            assert file.series[0].axes == "CYX"
            assert all(s in file.ome_metadata for s in ('PhysicalSizeX="0.25"', 'Name="DNA"'))

    press(dock.report.copy)
    viewer.layers.clear()
    exec(QApplication.clipboard().text(), {})
    assert_array_equal([viewer.layers[f"{c.name} denoised"].data for c in channels], results)


def test_a_flat_area_gives_each_channel_its_noise_and_a_folder_takes_it(
    viewer, dock, channels, press, settle, tmp_path, monkeypatch
):
    for layer in channels:  # Grain outside the area must not count as noise.
        grain = np.random.default_rng(1).integers(300, size=(32, 12))
        layer.data[:, 28:] += grain.astype("u2")
    dock.noise.flat_area.native.click()
    viewer.layers["flat area"].add_rectangles([[2, 2], [5, 5]])
    settle()
    assert "Mark at least 200" in dock.status.value
    viewer.layers["flat area"].add_rectangles([[0, 0], [31, 27]])
    settle()
    sigmas = [request.noise.sigma for request in dock._requests()]
    assert_allclose(sigmas, [5, 40], rtol=0.15)

    (tmp_path / "in/broken.tif").write_text("no image")
    answers = iter(map(str, (tmp_path / "in", tmp_path / "out")))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: next(answers))
    press(dock.finish.folder)
    settle()
    box = dock.native.findChild(QMessageBox)
    assert "1 of 2 images" in box.text()
    assert "broken.tif does not begin" in box.detailedText()
    box.close()
    noise, source = lr.Gaussian(sigmas, correlation=(0, 0)), lr.read(tmp_path / "in/a.tif")
    expected = lr.denoise(source, noise, effort="fast").image
    assert_array_equal(lr.read(tmp_path / "out/a.tif").data, expected)


def test_a_map_is_saved_in_its_format_but_never_over_its_source(
    viewer, dock, scene, denoised, press, settle, notifications, tmp_path, monkeypatch
):
    place = {"crs": "EPSG:32633", "transform": [30, 0, 1000, 0, -30, 9000]}
    lr.write(tmp_path / "a.hdr", scene.noisy, metadata=place)
    viewer.open(tmp_path / "a.hdr", plugin="napari-lowrank")
    result = denoised("bands")
    result.name, dock.settings.shrinker.value = "the one to save", "soft"
    denoised("bands")
    viewer.layers.selection.active = result
    for answer in (str(tmp_path / "a.img"), None):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *a, to=answer: (to or a[2], ""))
        press(dock.finish.save)
        settle()
    assert "would replace the noisy original" in notifications[-1].message
    assert_array_equal(lr.read(tmp_path / "a.hdr").data, scene.noisy)
    with rasterio.open(tmp_path / "a-denoised.img") as file:
        assert (file.crs.to_epsg(), list(file.transform)[:6]) == (32633, place["transform"])
        assert_array_equal(file.read(), result.data)


def test_layers_in_different_places_are_not_saved_as_channels(viewer, tmp_path):
    for shift in (0, 5):
        viewer.add_image(np.ones((8, 8)), translate=(0, shift))
    with pytest.raises(OSError, match="cannot be a channel"):
        viewer.layers.save(str(tmp_path / "a.ome.tif"))


def test_the_manual_opens_and_the_effort_is_remembered(viewer, dock, press, tmp_path, monkeypatch):
    press(dock.finish.manual)
    manual = dock.native.findChild(QTextBrowser)
    assert manual.toPlainText().startswith("The Denoise dock")
    manual.close()
    monkeypatch.setattr("napari.settings._SETTINGS", NapariSettings(tmp_path / "settings.yaml"))
    OptionsForm(viewer).effort.value = "best"
    assert OptionsForm(viewer).effort.value == "best"


@pytest.mark.parametrize(
    ("options", "words", "references"),
    [
        ({"unfolding": "bands", "shrinker": "optimal"}, "matrix of channels", ["Bigot", "Gavish"]),
        ({"unfolding": "patches"}, "similar patches", ["Bigot", "Herbreteau"]),
    ],
)
def test_the_methods_text_cites_what_was_used(scene, options, words, references):
    result = lr.denoise(scene.noisy[:3, :16, :16], lr.Gaussian(0.1), effort="fast", **options)
    paragraph, _, *cited = result.methods.splitlines()
    assert all(part in paragraph for part in (words, "Gaussian noise, sigma 0.1", "fast effort"))
    assert [line.split()[0] for line in cited] == references
    manual = (Path(__file__).parents[3] / "docs/method.md").read_text("utf-8")
    assert all(line.split("). ")[1].split(". ")[0] in manual for line in cited)
