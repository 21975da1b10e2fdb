from concurrent.futures import CancelledError

import dask.array as da
import numpy as np
import pytest
from blocks.movies import cell, firing, gain, movie
from distributed import Client, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import napari_lowrank as lr
from napari_lowrank._options import Options
from napari_lowrank._progress import watched_by
from napari_lowrank.cli import main
from napari_lowrank.image import movies
from napari_lowrank.image.preparing import prepare

WHITE = {"correlation": (0, 0)}
NOISE = lr.Gaussian(0.4, **WHITE)
CLEAN = movie()
NOISY = np.random.default_rng(1).normal(CLEAN, 0.4).astype("f4")


def by_blocks(image, noise=NOISE, **options):
    return lr.denoise(image, noise, unfolding="blocks", **options)


def correlated(rng):
    noise = ndimage.gaussian_filter(rng.normal(size=CLEAN.shape), (0, 0.6, 0.6), mode="wrap")
    return CLEAN + 0.4 * noise / noise.std()


@pytest.mark.parametrize(
    ("noise", "draw", "least"),
    [
        (NOISE, lambda rng: NOISY, 17),
        (
            lr.Poisson(0.25, 100, 0.2),
            lambda rng: rng.normal(rng.poisson(4 * CLEAN) / 4 + 100, 0.2),
            17,
        ),
        (lr.Poisson(20), lambda rng: 20 * rng.poisson(CLEAN / 20), 17),
        (lr.Gamma(1, **WHITE), lambda rng: CLEAN * rng.exponential(size=CLEAN.shape), 15),
        (lr.Gaussian(0.4, correlation=(0.45, 0.45)), correlated, 12),
    ],
    ids=["gaussian", "camera", "sparse counts", "speckle", "correlated"],
)
def test_every_kind_of_noise(noise, draw, least):
    noisy, clean = draw(np.random.default_rng(2)), CLEAN + getattr(noise, "offset", 0)
    result = by_blocks(noisy, noise)
    assert gain(result.image, noisy, clean) > least
    assert result.image.mean() == pytest.approx(noisy.mean(), abs=0.02)
    assert result.check.ok


def test_pixels_that_differ_in_their_noise(monkeypatch):
    monkeypatch.setattr(movies, "_AREA", 10)
    scale = np.outer(*(np.linspace(0.6, 1.4, n) for n in CLEAN.shape[1:]))
    noisy = CLEAN + (NOISY - CLEAN) * scale
    result = lr.denoise(noisy, lr.Gaussian(0.4, pixel_scale=scale, **WHITE), axes="tyx")
    assert result._denoiser.unfolding == "blocks"
    assert gain(result.image, noisy, CLEAN) > 17


def test_along_bands_that_differ_in_their_noise():
    sigma = np.random.default_rng(2).uniform(0.1, 1, len(CLEAN))
    noisy = CLEAN + (NOISY - CLEAN) * sigma[:, None, None] / 0.4
    result = by_blocks(noisy.transpose(1, 2, 0), lr.Gaussian(sigma, **WHITE), axes="yxb")
    assert gain(result.image.transpose(2, 0, 1), noisy, CLEAN) > 17


@pytest.mark.parametrize("axes", ["tzyx", "tcyx", "tbyx"])
def test_each_slice_or_channel_is_a_movie_of_its_own(axes):
    both = np.stack([NOISY[:80], NOISY[80:160]], 1)
    result = by_blocks(both, axes=axes, effort="fast")
    assert_allclose(result.image[:, 1], by_blocks(both[:, 1], effort="fast").image, atol=1e-5)


def test_gaps_come_back_as_they_came_and_dim_nothing():
    mask = np.ones(CLEAN.shape, bool)
    mask[:, :5, :9] = mask[40] = mask[::2, :, 20:] = False
    result = by_blocks(np.where(mask, NOISY, 1e6), mask=mask)
    assert_array_equal(result.image[~mask], 1e6)
    assert gain(result.image[mask], NOISY[mask], CLEAN[mask]) > 12


def test_a_bright_movie_is_not_lost_to_rounding():
    clean = 300 * CLEAN
    noisy = (clean + NOISY - CLEAN).astype("f4")
    assert gain(by_blocks(noisy, effort="fast").image, noisy, clean) > 12


def test_transients_keep_their_height_and_stay_in_their_cell():
    rng, shape = np.random.default_rng(0), (24, 30)
    active, quiet, course = cell(shape, 11, 12), cell(shape, 13, 19), firing(rng, 600)
    clean = 0.5 + quiet + active * (1 + course[:, None, None])
    change = by_blocks(rng.normal(clean, 0.4)).image - (0.5 + quiet + active)
    peaks = np.diff(course, prepend=0) > 0.5
    own, taken = (
        change[peaks][:, place > 0.5].mean() / course[peaks].mean() / active[active > 0.5].mean()
        for place in (active, quiet)
    )
    assert 0.9 < own < 1.1
    assert abs(taken) < 0.03


def test_a_cell_that_fires_once_is_told_from_its_neighbour():
    shape, frames = (24, 30), np.arange(400)
    active, quiet = cell(shape, 11, 11), cell(shape, 13, 19)
    course = np.exp(-np.abs(frames - 200) / 10) * (frames >= 200)
    still = 1 + 2 * active + 2 * quiet
    noisy = np.random.default_rng(0).normal(still + 0.5 * active * course[:, None, None], 0.4)
    shown = np.tensordot(course, by_blocks(noisy).image - still, 1)
    assert abs(shown[quiet > 0.5].mean()) < 0.12 * shown[active > 0.5].mean()


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_spikes_of_five_sigma_are_kept(effort):
    rng, shape = np.random.default_rng(0), (27, 27)
    own, fired = cell(shape, 14, 9, 3), rng.random(900) < 0.03
    height = 5 * 0.4 / np.linalg.norm(own)
    clean = 1 + own * (2 + height * fired[:, None, None])
    change = by_blocks(rng.normal(clean, 0.4), effort=effort).image[fired] - (1 + 2 * own)
    assert 0.75 < np.median(np.tensordot(change, own, 2)) / np.vdot(own, own) / height < 1.1


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_tiles_and_regions_leave_no_seam(monkeypatch, effort):
    noisy = np.random.default_rng(0).normal(movie(frames=256, shape=(12, 75)), 0.4)
    options = {"effort": effort, "keep_rare": False}
    whole = by_blocks(noisy, **options).image
    for name, value in (("_RUN", 128), ("_TILE_VALUES", 1), ("_AREA", 30)):
        monkeypatch.setattr(movies, name, value)
    lazy = by_blocks(da.from_array(noisy, (100, -1, -1)), **options)
    assert lazy.image.numblocks == (2, 1, 2)
    index = np.s_[150:151, 3:9, 33:52]
    for part, expected in (
        (lazy.image.compute(), whole),
        (lazy._denoiser.region(index), whole[index]),
    ):
        assert np.sqrt(np.mean((part - expected) ** 2, axis=(1, 2))).max() < 0.01 * 0.4


def test_a_cluster_finds_the_footprints_too():
    expected = by_blocks(NOISY, effort="fast").image
    with Client(processes=False, n_workers=1, dashboard_address=None), get_task_stream() as tasks:
        image = by_blocks(da.from_array(NOISY, 100), effort="fast").image.compute()
    assert any("footprints" in str(task["key"]) for task in tasks.data)
    assert_allclose(image, expected, atol=1e-5)


def test_the_default_takes_blocks_only_for_what_stays_in_place():
    photo = data.camera()[100:132, 100:400] / 60
    panning = np.array([photo[:, t : t + 32] for t in range(250)])
    routes = [
        prepare(np.random.default_rng(0).normal(clean, 0.4), NOISE, Options(axes="tyx")).unfolding
        for clean in (CLEAN, panning)
    ]
    assert routes == ["blocks", "patches"]


def test_progress_rises_and_can_be_cancelled():
    seen = []

    def watch(progress):
        seen.append(progress)
        if progress.stage == "Denoising blocks":
            raise CancelledError

    with watched_by(watch), pytest.raises(CancelledError):
        by_blocks(NOISY, effort="fast")
    fractions = [p.fraction for p in seen if p.stage == "Finding footprints"]
    assert len(set(fractions)) > 1
    assert fractions == sorted(fractions)


def test_the_command(tmp_path, capsys):
    lr.write(tmp_path / "in.tif", NOISY)
    flags = ["--unfolding", "blocks", "--effort", "fast", "--plot"]
    assert not main(
        list(map(str, ["denoise", tmp_path / "in.tif", "-o", tmp_path / "out.tif", *flags]))
    )
    assert "by local blocks" in capsys.readouterr().out
    assert gain(lr.read(tmp_path / "out.tif").data, NOISY, CLEAN) > 15
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (NOISY[0], {}, "at least 8 frames"),
        (NOISY[:5], {}, "has 5. Use unfolding='auto'"),
        (NOISY, {"whiten": False}, "Use the default whiten"),
    ],
)
def test_refusals_name_the_fix(image, options, message):
    with pytest.raises(ValueError, match=message):
        by_blocks(image, **options)
