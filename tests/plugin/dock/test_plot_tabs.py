import csv

import numpy as np
import pytest
from matplotlib.colors import to_hex
from napari.utils.theme import get_theme
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QFileDialog

import napari_lowrank as lr

LEFT = Qt.MouseButton.LeftButton
WAVELENGTHS = list(range(400, 640, 10))


@pytest.fixture
def panel(viewer, dock, scene, press, settle):
    metadata = {"wavelengths": WAVELENGTHS, "wavelength_units": "nm"}
    viewer.add_image(scene.noisy, scale=(1, 2, 2), metadata=metadata)
    dock.settings.unfolding.value = "bands"
    press(dock.denoise)
    settle()
    return dock.report.plots


def kept(panel):
    return panel.canvas.figure.axes[0].get_legend().get_texts()[-1].get_text()


def point_at(panel, component):
    canvas = panel.canvas
    canvas.draw()
    x, y = canvas.figure.axes[0].get_xaxis_transform().transform((component, 0.5))
    ratio = canvas.device_pixel_ratio
    return QPoint(round(x / ratio), canvas.height() - round(y / ratio))


def test_dragging_the_cut_changes_the_rank(
    viewer, dock, panel, scene, press, settle, qtbot, monkeypatch
):
    expected = lr.denoise(scene.noisy, unfolding="bands", active_set=10, keep_rare=True).image
    result = viewer.layers[-1]
    automatic = result.data
    assert kept(panel) == "Kept: 3 of 24"
    dock.settings.output.value = "add"
    start, end = point_at(panel, 3.5), point_at(panel, 10.5)
    monkeypatch.setattr("napari_lowrank.image.denoiser.make_plan", None)  # no second decomposition
    qtbot.mousePress(panel.canvas, LEFT, pos=start)
    qtbot.mouseMove(panel.canvas, end)
    assert kept(panel) == "Kept: 10 of 24"
    qtbot.mouseRelease(panel.canvas, LEFT, pos=end)
    settle()
    assert len(viewer.layers) == 2
    assert dock.settings.read().active_set == result.metadata["lowrank"]["active_set"] == 10
    assert np.array_equal(result.data, expected)

    press(panel.automatic)
    settle()
    assert np.array_equal(result.data, automatic)
    assert kept(panel) == "Kept: 3 of 24"


def test_clicking_a_value_shows_its_component(panel, scene, settle, qtbot):
    qtbot.mouseClick(panel.canvas, LEFT, pos=point_at(panel, 2))
    settle()
    assert (panel.tab, panel.number.value) == ("Component", 2)
    eigen_image, shape = lr.denoise(scene.noisy, unfolding="bands").component(1)
    left, right = panel.canvas.figure.axes
    assert np.allclose(left.images[0].get_array(), eigen_image)
    assert np.allclose(right.lines[-1].get_xydata(), np.c_[WAVELENGTHS, shape])


def test_pixel_tab_follows_the_cursor(viewer, panel, scene, settle):
    panel.open_tab("Pixel")
    viewer.cursor.position = (5, 20, 60)
    settle()
    viewer.cursor.position = (5, -50, 60)
    settle()
    (ax,) = panel.canvas.figure.axes
    assert ax.get_xlabel() == "Wavelength (nm)"
    assert np.array_equal(ax.lines[0].get_ydata(), scene.noisy[:, 10, 30])
    assert np.array_equal(ax.lines[1].get_ydata(), viewer.layers[-1].data[:, 10, 30])


def test_plots_save_and_follow_the_theme(viewer, panel, press, settle, tmp_path, monkeypatch):
    def save(name, kind):
        answer = str(tmp_path / name), kind
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: answer)
        press(panel.save)

    save("values", "CSV table (*.csv)")
    with (tmp_path / "values.csv").open() as stream:
        assert [row["active"] for row in csv.DictReader(stream)] == ["1"] * 3 + ["0"] * 21
    save("spectrum.svg", "PNG image (*.png)")
    assert "Noise edge" in (tmp_path / "spectrum.svg").read_text()
    panel.open_tab("Noise")
    settle()
    assert len(panel.canvas.figure.axes) == 3
    save("noise.png", "PNG image (*.png)")
    assert (tmp_path / "noise.png").read_bytes().startswith(b"\x89PNG")

    for theme in ("light", "dark"):
        viewer.theme = theme
        background = to_hex(get_theme(theme).background.as_hex())
        assert to_hex(panel.canvas.figure.axes[0].get_facecolor()) == background


def test_a_single_image_gets_a_summary_and_a_ratio(viewer, dock, press, settle):
    clean = np.kron([[1.0, 4], [8, 2]], np.ones((32, 32)))
    noisy = clean * np.random.default_rng(0).gamma(4, 1 / 4, clean.shape)
    viewer.add_image(noisy, metadata={"noise": "gamma"})
    dock.settings.residual.value = True
    press(dock.denoise)
    settle()
    denoised, ratio = viewer.layers[1:]
    assert np.allclose(ratio.data, noisy / denoised.data)
    assert "similar patches" in dock.report.plots.hint.value
    assert not dock.report.plots.automatic.visible
    dock.report.plots.open_tab("Component")
    assert "bands" in dock.report.plots.hint.value
    assert not dock.report.plots.save.enabled
