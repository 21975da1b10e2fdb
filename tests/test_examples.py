import runpy
from pathlib import Path

import numpy as np
import pytest

import napari_lowrank as lr
from napari_lowrank.io import samples

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(qtbot, tmp_path, monkeypatch):
    """Run an example in a real viewer, up to where it would enter the event loop."""
    from matplotlib import pyplot
    from napari.settings import NapariSettings

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari.settings._SETTINGS", NapariSettings(config_path=None))
    sessions, whole_sample = [], samples._sample

    def run_example(name, corner=None):
        """With `corner`, the sample is cut down to so many rows and columns."""

        def cut_sample(*arguments, **settings):
            ((image, *rest),) = whole_sample(*arguments, **settings)
            return [(image[..., :corner, :corner], *rest)]

        monkeypatch.setattr(samples, "_sample", cut_sample)
        sessions.append(runpy.run_path(str(EXAMPLES / f"{name}.py")))
        return sessions[-1]

    yield run_example
    pyplot.close("all")
    for session in sessions:
        if "viewer" in session:
            session["viewer"].close()


def test_every_example_has_a_test_and_a_picture_in_the_gallery():
    gallery = (EXAMPLES.parent / "docs/gallery.md").read_text("utf-8")
    for path in EXAMPLES.glob("*.py"):
        assert f"test_{path.stem}" in globals()
        assert f"(images/example-{path.stem}.png)\n\n[examples/{path.name}]" in gallery


def test_error_bars(run):
    session = run("error_bars")
    assert session["own_cover"] < 0.6
    assert 0.87 < session["cover"] < 0.99


def test_hyperspectral(run):
    session = run("hyperspectral", corner=48)
    saved = lr.read("indian_pines_denoised.hdr")
    assert np.array_equal(saved.data, session["denoised"].data)
    assert saved.metadata["wavelengths"] == session["cube"].metadata["wavelengths"]


def test_radar(run):
    session = run("radar")
    assert session["ratio"].mean() == pytest.approx(1, abs=0.08)
    assert session["ratio"].var() == pytest.approx(1, abs=0.3)
    assert np.array_equal(session["denoised"].data[150:], session["scene"].data[150:])


def test_photon_counts(run, qtbot):
    session = run("photon_counts", corner=96)
    qtbot.waitUntil(Path("noise_check.png").exists, timeout=300_000)
    total = session["viewer"].layers["Hazelnut denoised"].data.sum(dtype=float)
    assert total == pytest.approx(session["counts"].data.sum(), rel=0.01)
