import numpy as np
import pytest
from image.scenes import grey
from qtpy.QtWidgets import QAbstractButton, QLabel

import napari_lowrank as lr
from napari_lowrank.plugin.dock.labels import SECTIONS, label, with_pointers

CUBE = np.random.default_rng(0).gamma(1, 1, (4, 12, 12))


@pytest.mark.parametrize(
    ("image", "noise", "options", "control"),
    [
        (grey(), "auto", {"unfolding": "bands"}, "Use “Options > Unfolding: Patches”"),
        (CUBE[:, :5], "auto", {"unfolding": "patches"}, "Use “Options > Unfolding: Bands”"),
        (grey(), "auto", {"patch_size": 1}, "Advanced > Patch size"),
        (grey() * np.nan, "auto", {}, "See Noise"),
        (grey(), lr.Gaussian([1, 2]), {}, "Options > Axes"),
        (CUBE, lr.Gaussian([1, 2, 3, 4]), {"whiten": False}, "Advanced > Whiten the noise first"),
        (CUBE, lr.Gamma(1), {"risk": "pukla"}, "Advanced > Risk"),
        (9999 * grey(), lr.Gamma(1, "db"), {}, "Noise level > Stored as"),
        (np.where(CUBE < 0.1, -9999, CUBE), lr.Gamma(1), {}, "Options > No data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_for_scripts_come_to_name_controls(image, noise, options, control):
    with pytest.raises(ValueError, match=r"\. ") as caught:
        lr.denoise(image, noise, **options)
    assert control not in str(caught.value)
    assert control in with_pointers(caught.value)


def test_a_path_that_looks_like_an_option_gets_no_pointer():
    error = FileNotFoundError(2, "No such file", "/data/gain=4/band_axis.zarr")
    assert with_pointers(error) == str(error)


def test_each_control_is_where_messages_say(dock):
    sections = (dock.noise.section, dock.settings.section, dock.settings.advanced)
    assert [section.heading.text() for section in sections] == list(SECTIONS)
    for section, keywords in zip(sections, SECTIONS.values(), strict=True):
        shown = {child.text() for child in section.native.findChildren((QLabel, QAbstractButton))}
        assert set(map(label, keywords)) <= shown


def test_a_script_that_works_in_the_background_keeps_its_wording(viewer, wait, notifications):
    lr.denoise_layer(viewer, viewer.add_image(grey()), unfolding="bands", wait=False)
    wait(lambda: notifications)
    assert "Use unfolding='patches'" in notifications[-1].message
    assert "Options >" not in notifications[-1].message
