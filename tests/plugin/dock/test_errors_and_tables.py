import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import napari_lowrank as lr


def test_the_error_and_the_maps_are_reported_and_shown(viewer, dock, cube, denoised, settle, scene):
    denoised("bands")
    settle()
    result, report = dock._button.outcomes[cube].result, dock.report
    times = np.std(scene.noisy - scene.clean) / np.std(result.image - scene.clean)
    assert abs(float(report.verdict.native.text().split()[4]) - times) < 0.6

    report.plots.open_tab("Pixel")
    viewer.cursor.position = (0, 10, 12)
    settle()
    (band,) = report.plots.canvas.figure.axes[0].collections
    top = result.image[:, 10, 12] + 1.96 * result.error[:, 10, 12]
    assert_allclose(band.get_paths()[0].vertices[:, 1].max(), top.max(), rtol=1e-5)

    for button in (report.show_error, report.show_maps):
        button.native.click()
        settle()
    assert_array_equal(viewer.layers["cube error"].data, result.error)
    assert_array_equal(viewer.layers["cube maps"].data, result.factors()[0])


def test_tables_and_scans(viewer, dock, denoised, settle, scene):
    table = scene.noisy.reshape(24, -1).T[:200]
    scan = np.moveaxis(scene.noisy, 0, -1).reshape(48, 56, 4, 6)[:12, :12]
    for data, letters, chosen in ((table, "nb", [1]), (scan, "yxbb", [3, 2])):
        viewer.layers.clear()
        viewer.add_image(data, name="data", rgb=False)
        for axis in chosen:
            dock.settings.axes.menus[axis].value = "b"
        assert dock.settings.axes.letters.value == letters
        dock.settings.unfolding.value, dock.preview.value = "bands", True
        settle()
        assert viewer.layers["data preview"].data.ndim == data.ndim
        dock.preview.value = False
        expected = lr.denoise(data, axes=letters, unfolding="bands").image
        assert_allclose(denoised("bands").data, expected)
        viewer.cursor.position = (2,) * data.ndim
        for tab in ("Spectrum", "Component", "Pixel"):
            dock.report.plots.open_tab(tab)
            settle()
            assert dock.report.plots.save.enabled
        dock.report.show_maps.native.click()
        settle()
        assert viewer.layers["data maps"].data.shape[0] == len(data)
