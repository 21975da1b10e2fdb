"""A program written against what commit 5fed7d4 added to the public API and the command.

It must keep running as it is. Take nothing out.
"""

import inspect

import numpy as np
import pytest
from napari.components import ViewerModel
from numpy.testing import assert_array_equal

import napari_lowrank as lr
from napari_lowrank.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::napari_lowrank.DenoiseWarning")

RNG = np.random.default_rng(0)
CLEAN = np.tensordot(1 + RNG.random((12, 2)), 5 + 10 * RNG.random((2, 4, 4)), 1)
CLEAN = CLEAN.repeat(8, 1).repeat(8, 2)
CUBE = CLEAN + RNG.normal(0, 2, CLEAN.shape)
KEYWORDS = {
    lr.denoise: {"axes": None, "keep_rare": None, "repair": False},
    lr.estimate_noise: {"axes": None, "repair": False},
    lr.Gaussian: {"correlation": None, "band_correlation": None},
    lr.Poisson: {"correlation": None, "band_correlation": None},
    lr.Gamma: {"floor": None, "db_per_unit": None},
}
NAMES = """DenoiseWarning FitCheck Gamma Gaussian MatrixResult Poisson Raster Result Spectrum
denoise denoise_layer denoise_matrix estimate_noise plot_component plot_noise_check
plot_pixel_spectrum plot_spectrum read write"""


def assert_improves(image, noisy=CUBE, clean=CLEAN):
    assert np.shape(image) == clean.shape
    assert np.mean(np.square(image - clean)) < 0.7 * np.mean(np.square(noisy - clean))


def test_the_names_are_there():
    assert set(NAMES.split()) <= set(lr.__all__)
    assert all(callable(getattr(lr, name)) for name in NAMES.split())


@pytest.mark.parametrize("function", KEYWORDS, ids=lambda function: function.__name__)
def test_keywords_keep_their_names_and_defaults(function):
    now = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    assert now.items() >= KEYWORDS[function].items()


@pytest.mark.parametrize("axes", ["byx", "zyx", "tyx", "cyx", "nyx", "BYX"])
def test_axes(axes):
    result = lr.denoise(CUBE, lr.Gaussian(2), axes=axes, effort="fast")
    assert result.axes == axes.lower()
    assert_improves(result.image)


def test_rare_signal_and_repairs():
    cube = CUBE.copy()
    cube[3, 8:12, 8:12] += 12
    cube[7, :, 20] = 0
    options = {"axes": "byx", "unfolding": "bands", "repair": True}
    kept, lost = (lr.denoise(cube, lr.Gaussian(2), keep_rare=k, **options) for k in (True, False))
    assert kept.lost_signal.shape == kept.repaired.shape == cube.shape
    assert kept.repaired.dtype == bool
    assert kept.repaired[7, :, 20].all()
    assert (kept.image - CLEAN)[3, 8:12, 8:12].mean() == pytest.approx(12, abs=2)
    assert np.isfinite(lost.lost_signal).all()
    assert lr.estimate_noise(cube, "gaussian", axes="byx", repair=True).sigma.shape == (12,)


def test_noise_models_keep_what_they_are_given():
    gaussian = lr.Gaussian(2, correlation=(0.2, 0.1), band_correlation=[0.5, 0.25])
    assert (gaussian.correlation, gaussian.band_correlation) == ((0.2, 0.1), (0.5, 0.25))
    poisson = lr.Poisson([1, 4], [0, 100], [0, 2], correlation=(0, 0), band_correlation=0.3)
    assert_array_equal(
        [poisson.gain, poisson.offset, poisson.read_noise], [[1, 4], [0, 100], [0, 2]]
    )
    assert poisson.band_correlation == 0.3
    assert lr.Gamma(4, floor=0.01).floor == 0.01
    assert lr.Gamma(1, "db", db_per_unit=0.2).db_per_unit == 0.2
    assert lr.Gaussian(2) == lr.Gaussian(2.0) != lr.Gaussian(3)
    assert len({lr.Poisson(1), lr.Poisson(1, 0, 0)}) == 1


def test_denoise_layer_takes_the_new_options():
    viewer = ViewerModel()
    options = {"axes": "byx", "keep_rare": False, "repair": True, "effort": "fast"}
    denoised = lr.denoise_layer(viewer, viewer.add_image(CUBE), lr.Gaussian(2), **options)
    assert denoised.metadata["lowrank"].items() >= options.items()
    assert_improves(denoised.data)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("b.ome.zarr", "--axes zyx --sigma 2 --no-keep-rare --effort fast"),
        ("b.ome.tif", "--axes byx --sigma 2 --keep-rare --repair --band-correlation 0.1,0.05"),
        ("b.npy", f"--axes byx --gain {','.join(['0.1'] * 12)} --offset 0 --read-noise 1"),
        ("b.tif", "--axes byx --looks 200 --floor 1 --unfolding bands"),
        ("b.hdr", "--axes byx --looks 4 --scale db --db-per-unit 1 --unfolding bands"),
    ],
)
def test_the_commands_new_flags(name, flags, tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    paths = [str(tmp_path / "a.npy"), "-o", str(tmp_path / name)]
    assert main(["denoise", *paths, *flags.split()]) == 0
    assert_improves(np.asarray(lr.read(tmp_path / name).data))
