"""Rare signal comes back at its height and in its place, or else is marked as lost."""

import warnings

import dask.array as da
import numpy as np
import pytest
from image.scenes import MODELS, cube, noisy

import napari_lowrank as lr
from napari_lowrank.image import tiling

GAUSSIAN = lr.Gaussian(0.05)


def disc(shape, y, x, radius):
    rows, columns = np.indices(shape)
    return np.hypot(rows - y, columns - x) <= radius


def with_event(side=96, y=40, x=50, sigmas=15):
    """Return a noisy cube, its truth without the event, and an event in bands 10 and 11."""
    clean = cube(32, side, side)
    event = np.zeros_like(clean)
    event[10:12, disc((side, side), y, x, 3)] = 1
    event *= sigmas * GAUSSIAN.sigma / np.linalg.norm(event)
    return noisy(clean + event, GAUSSIAN), clean, event


def share(image, clean, event):
    return np.vdot(image - clean, event) / np.vdot(event, event)


@pytest.mark.parametrize("unfolding", ["bands", "bands+patches"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_brief_event_keeps_its_height_and_stays_in_its_bands(unfolding, sign):
    observed, clean, event = with_event(sigmas=15 * sign)
    result = lr.denoise(observed, GAUSSIAN, unfolding=unfolding, effort="fast")
    assert 0.8 < share(result.image, clean, event) < 1.2
    for shift in (-8, -4, 4, 12):
        assert abs(share(result.image, clean, np.roll(event, shift, 0))) < 0.15
    assert result.check.ok
    assert not result.lost_signal.any()


@pytest.mark.parametrize("lazy", [False, True])
def test_an_event_on_the_corner_of_four_tiles(lazy, monkeypatch):
    monkeypatch.setattr(tiling, "tile_side", lambda bands: 48)
    observed, clean, event = with_event(y=48, x=47)
    image = lr.denoise(da.from_array(observed, 20) if lazy else observed, unfolding="bands").image
    assert 0.8 < share(np.asarray(image), clean, event) < 1.2


@pytest.mark.parametrize("lazy", [False, True])
def test_without_protection_the_loss_is_marked(lazy, monkeypatch):
    monkeypatch.setattr(tiling, "tile_side", lambda bands: 48)
    observed, clean, event = with_event(side=160, y=150, x=8)
    with warnings.catch_warnings(action="ignore", category=lr.DenoiseWarning):
        given = da.from_array(observed, 50) if lazy else observed
        result = lr.denoise(given, GAUSSIAN, unfolding="bands", keep_rare=False)
    assert share(np.asarray(result.image), clean, event) < 0.5
    marks = np.asarray(result.lost_signal)
    assert marks[event > 0].max() > 8
    assert np.abs(marks[:, :130]).max() < marks[event > 0].max()
    assert not result.check.ok
    assert "most at index (10, 1" in result.check.verdict
    assert result.check.verdict.options == {"keep_rare": True}


def test_a_loss_gives_a_warning_and_a_rank_turns_protection_off_unless_asked():
    observed, clean, event = with_event()
    with pytest.warns(lr.DenoiseWarning, match="Signal was removed.*keep_rare=True"):
        plain = lr.denoise(observed, GAUSSIAN, unfolding="bands", active_set=3).image
    centred = plain.reshape(32, -1) - plain.mean(axis=(1, 2))[:, None]
    assert np.linalg.matrix_rank(centred, 1e-6) == 3
    kept = lr.denoise(observed, GAUSSIAN, unfolding="bands", active_set=3, keep_rare=True).image
    assert share(kept, clean, event) > 0.8


def test_a_flood_and_ships_stay_on_their_dates():
    truth = np.full((10, 96, 96), 0.05)
    truth[3, 50:70, 20:40] /= 8
    truth[6, 20:22, 70:73] *= 40
    truth[1, 80, 80] *= 3000
    model = lr.Gamma(3, correlation=(0, 0))
    ratio = lr.denoise(noisy(truth, model), model, band_axis=0, effort="fast").image / truth
    assert abs(np.log(ratio[3, 50:70, 20:40].mean())) < 0.2 * np.log(8)
    for date, place in (
        (3, np.s_[50:70, 20:40]),
        (6, np.s_[20:22, 70:73]),
        (1, np.s_[80:81, 80:81]),
    ):
        others = np.delete(ratio[:, *place].mean(axis=(1, 2)), date)
        assert np.abs(10 * np.log10(others)).max() < 1


@pytest.mark.parametrize("model", [GAUSSIAN, lr.Poisson(0.005)], ids=str)
def test_lone_spots_in_one_image_keep_their_height(model):
    clean = np.full((96, 96), 0.5)
    rows, columns = np.indices(clean.shape) % 32 - 16
    spots = np.exp(-(rows**2 + columns**2) / (2 * 1.2**2))
    spots *= 3 * 15 * 0.05 / np.linalg.norm(spots)
    observed = noisy(clean + spots, model)
    with warnings.catch_warnings(action="ignore", category=lr.DenoiseWarning):
        on, off = (lr.denoise(observed, model, keep_rare=keep).image for keep in (True, False))
    assert share(on, clean, spots) > max(0.85, share(off, clean, spots) + 0.05)


def test_nothing_is_marked_where_nothing_is_rare(model):
    for seed in range(4):
        result = lr.denoise(noisy(cube(), model, seed), model, effort="fast", keep_rare=False)
        assert not result.lost_signal.any()


def test_the_spectrum_has_the_weights_that_the_result_has():
    observed = noisy(cube(), MODELS["gaussian"])
    result = lr.denoise(observed, MODELS["gaussian"], band_axis=0)
    noisy_matrix, denoised = (
        a.reshape(24, -1) - observed.mean((1, 2))[:, None] for a in (observed, result.image)
    )
    vectors = np.linalg.svd(noisy_matrix, full_matrices=False)[0][:, result.spectrum.active]
    sizes = [np.linalg.norm(vectors.T @ matrix, axis=1) for matrix in (noisy_matrix, denoised)]
    np.testing.assert_allclose(
        result.spectrum.weights[result.spectrum.active], sizes[1] / sizes[0], atol=0.01
    )


@pytest.mark.parametrize("shape", [(8, 16, 16), (40, 24, 24)])
def test_a_lone_high_count_comes_back_as_measured(shape):
    counts = np.random.default_rng(0).poisson(9, shape)
    counts[3, 10, 11] = 90
    assert lr.denoise(counts, axes="byx", effort="fast").image[3, 10, 11] == pytest.approx(90)
