"""The scan of a residual, against sums that are taken one by one."""

import numpy as np
import pytest

import napari_lowrank as lr
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.rare import keep
from napari_lowrank.rare.boxes import Peak, Sums
from napari_lowrank.rare.heights import refit_heights
from napari_lowrank.rare.keep import keep_rare
from napari_lowrank.rare.lone_spectra import restore_lone_spectra
from napari_lowrank.rare.scan import mark_threshold, scan


def draw(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize("overlap", [False, True])
def test_every_sum_is_that_of_its_box(overlap):
    values = draw((7, 3, 11, 6))
    for wide in Sums(values, values**2).growing((2, 3)):
        for sums in wide.along_bands_and_z(overlap=overlap):
            places = np.arange(sums.score.size)[::3]
            boxes = sums.rows(places, np.zeros(len(places)))[:, :8].astype(int)
            cuts = [values[*map(slice, box[:4], box[4:])] for box in boxes]
            expected = [[cut.sum() for cut in cuts], [np.sum(cut**2) for cut in cuts]]
            np.testing.assert_allclose(sums.at(places), expected, atol=1e-4)


@pytest.mark.parametrize(
    "sides", [(1, 1, 1, 1), (9, 1, 1, 1), (1, 1, 13, 13), (5, 3, 3, 3), (20, 4, 30, 30)], ids=str
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_box_of_any_extent_is_found_where_it_is(sides, sign):
    residual, rng = draw((24, 6, 50, 50)), np.random.default_rng(1)
    starts = rng.integers(np.subtract(residual.shape, sides) + 1)
    residual[*map(slice, starts, starts + sides)] += sign * 15 / np.prod(sides) ** 0.5
    peak = scan(residual, 0 * residual, None, lr.Gaussian(1))[0]
    assert sign * peak.sigmas > 7
    for part, start, side in zip(peak.box, starts, sides, strict=True):
        assert part.start < start + side
        assert start < part.stop


@pytest.mark.parametrize("rate", [0.002, 0.3, 40])
def test_counts_alone_get_no_mark(rate):
    rates = np.full((40, 1, 100, 100), rate, np.float32)
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(rates).astype(np.float32)
        assert not scan(counts, rates, None, lr.Poisson(1), mark_threshold(rates.size))


@pytest.mark.parametrize("looks", [1, 5])
def test_speckle_alone_gets_no_mark(looks):
    ones = np.ones((12, 1, 150, 150), np.float32)
    for seed in range(5):
        speckle = np.random.default_rng(seed).gamma(looks, 1 / looks, ones.shape)
        assert not scan(speckle, ones, None, lr.Gamma(looks), mark_threshold(ones.size))


def test_correlated_noise_is_no_signal_even_if_the_model_misses_it():
    noise = lr.Gaussian(1, correlation=(0.6, 0.6))
    residual = noise._draw((10, 1, 128, 128), np.random.default_rng(0))
    for model in (noise, lr.Gaussian(1)):
        assert not scan(residual, 0 * residual, None, model, mark_threshold(residual.size))


def test_a_rough_spectrum_and_a_fine_pattern_are_put_back():
    observed, signal = draw((100, 1, 64, 64)), np.zeros((100, 1, 64, 64), np.float32)
    signal[:, 0, 10:13, 10:13] = 0.6 * draw((100, 1, 1), seed=1)
    signal[50, 0, 30:60, 30:60] = 2 * np.sin(0.8 * np.arange(30))
    estimate = np.zeros_like(signal)
    assert keep_rare(observed + signal, estimate, None, lr.Gaussian(1)) == []
    for part in (np.s_[..., :20, :20], np.s_[..., 25:, 25:]):
        assert np.vdot(estimate[part], signal[part]) > 0.75 * np.sum(signal[part] ** 2)
    assert not estimate[..., :20, 30:].any()


def test_what_is_masked_is_not_found():
    observed, valid = draw((10, 1, 32, 32)), np.ones((10, 1, 32, 32), bool)
    observed[3, 0, 8:16, 8:16], valid[3, 0, 8:16, 8:16] = np.nan, False
    assert not scan(observed, np.zeros_like(observed), valid, lr.Gaussian(1))


def test_what_is_put_back_has_no_straight_edge_and_no_raw_noise():
    y, x = np.indices((96, 96))
    signal = 1.5 * np.exp(-((y - 40) ** 2 + (x - 50) ** 2) / 200)[None, None].astype(np.float32)
    estimate = np.zeros_like(signal)
    keep_rare(draw(signal.shape) + signal, estimate, None, lr.Gaussian(1))
    assert np.vdot(estimate, signal) > 0.8 * np.vdot(signal, signal)
    assert np.std(estimate - signal) < 0.15
    steps = (np.abs(np.diff(estimate[0, 0], axis=axis)) > 0.1 for axis in (0, 1))
    assert max(step.sum(axis=1 - axis).max() for axis, step in enumerate(steps)) < 16


def test_a_hopeless_estimate_is_reported_and_not_replaced_by_the_input(monkeypatch):
    monkeypatch.setattr(keep, "_BUDGET", -1)
    observed = draw((4, 1, 64, 64))
    observed[:, :, 10:30, 10:30] += 2
    estimate = np.zeros_like(observed)
    assert keep_rare(observed, estimate, None, lr.Gaussian(1))
    assert np.mean(estimate == observed) < 0.001


def test_texture_that_was_smoothed_in_speckle_keeps_its_flux():
    rng = np.random.default_rng(0)
    scene = np.exp(0.7 * rng.standard_normal((1, 1, 128, 128)) * (np.arange(128) > 64))
    observed = (scene * rng.gamma(4, 1 / 4, scene.shape)).astype(np.float32)
    estimate = np.where(np.arange(128) > 64, observed[..., 65:].mean(), np.ones_like(observed))
    keep_rare(observed, estimate, None, lr.Gamma(4))
    assert estimate.sum() == pytest.approx(observed.sum(), rel=0.03)


def test_a_brief_spot_on_a_steady_texture_gets_its_height_back():
    y, x = np.indices((40, 40))
    texture = 3 * np.sin(y / 1.3) * np.sin(x / 1.7) * np.ones((1, 20, 1, 1), np.float32)
    spot = np.zeros_like(texture)
    spot[0, 9:11] = 5 * np.exp(-((y - 20) ** 2 + (x - 20) ** 2) / 6)
    estimate = texture + 0.6 * spot
    refit_heights(texture + spot + draw(spot.shape), estimate, np.ones_like(spot), Correlation())
    assert np.vdot(estimate - texture, spot) / np.vdot(spot, spot) > 0.85


@pytest.mark.parametrize("side", [4, 8, 16])
def test_a_box_that_passed_by_chance_comes_back_as_a_soft_spot(side):
    box = np.s_[3:4, 0:1, 16 : 16 + side, 16 : 16 + side]
    for seed in range(8):
        observed = np.random.default_rng(seed).standard_normal((8, 1, 48, 48), np.float32)
        observed[box] += 5.3 / side - observed[box].mean()
        estimate = np.zeros_like(observed)
        keep_rare(observed, estimate, None, lr.Gaussian(1), [Peak(box, 5.3)])
        spot = estimate[3, 0] / estimate.max()
        steps = np.concatenate([np.abs(np.diff(spot, axis=axis)).ravel() for axis in (0, 1)])
        assert steps.max() < min(5 / side, 0.9)  # A square would step from 0 to 1.
        assert np.sum(spot > 0.95) < side**2 / 3
        assert np.ptp(np.nonzero(spot), axis=1).max() < 2 * side + 4


@pytest.mark.parametrize("stands_out", [True, False])
def test_targets_get_their_weak_components_back_and_noise_does_not(stands_out):
    targets, rng = np.s_[:, :, 4::8, 4::8], np.random.default_rng(1)
    estimate = np.zeros((40, 1, 64, 64), np.float32)
    estimate[0] = 300 * stands_out * rng.standard_normal((64, 64))  # a strong, rough eigen-image
    before, observed = estimate.copy(), estimate + draw(estimate.shape)
    observed[targets] += (lost := rng.normal(0, 1.5, observed[targets].shape))
    restore_lone_spectra(observed, estimate, np.ones((1, 1, 64, 64), np.float32))
    change = estimate - before
    share = np.vdot(change[targets], lost) / np.vdot(lost, lost)
    assert share > 0.6 if stands_out else share == 0
    change[targets] = 0
    assert np.mean(change**2) < 5e-3


def test_a_wide_faint_feature_comes_back_without_a_maze_of_noise():
    y, x = np.indices((64, 64))
    signal = 0.7 * (np.hypot(y - 30, x - 34) < 11)[None, None].astype(np.float32)
    errors = []
    for seed in range(8):
        estimate = np.zeros_like(signal)
        keep_rare(draw(signal.shape, seed) + signal, estimate, None, lr.Gaussian(1))
        errors.append(np.sum((estimate - signal) ** 2) / np.sum(signal**2))
    assert np.mean(errors) < 0.27  # A fit that follows the noise leaves about 0.5.


def test_a_fixed_pattern_in_one_corner_is_no_signal_but_a_lasting_spot_in_it_is():
    observed = draw((1, 32, 96, 96))
    observed[..., :40, :40] += 0.35 * draw((40, 40), seed=9)
    observed[..., 20, 20] += 3
    estimate = np.zeros_like(observed)
    keep_rare(observed, estimate, None, lr.Gaussian(1))
    moved = np.abs(estimate).mean(axis=(0, 1))
    assert moved[20, 20] > 2
    assert np.sum(moved > 0.2) < 60  # Judged by the whole image's noise, over 200 pixels move.


@pytest.mark.parametrize("lines", [2, 15])
@pytest.mark.parametrize("turned", [False, True])
def test_faint_straight_lines_count_only_while_they_are_rare(lines, turned):
    rng, observed = np.random.default_rng(1), draw((60, 1, 80, 80))
    observed[rng.choice(60, lines, replace=False), 0, rng.choice(80, lines)] += 3.5
    observed[40, 0, 30:34, 50:54] += 2.2
    observed = observed.swapaxes(2, 3) if turned else observed
    peaks = scan(observed, np.zeros_like(observed), None, lr.Gaussian(1))
    small = [p.box[0].start for p in peaks if not p.textured and observed[p.box].size <= 64]
    assert 40 in small
    assert len(small) > 5 if lines == 2 else len(small) < 4


def test_a_lone_count_far_below_no_light_is_no_signal():
    rng, rates = np.random.default_rng(0), np.full((8, 1, 48, 48), 4, np.float32)
    noise = lr.Poisson(1, read_noise=0.5)
    observed = (rng.poisson(rates) + 0.5 * draw(rates.shape)).astype(np.float32)
    observed[2, 0, 10, 10], observed[5, 0, 30, 30] = -15, 40
    observed[7, 0, 20, 20:22] = -15  # A pair is no noisy pixel.
    estimate = rates.copy()
    assert keep_rare(observed, estimate, None, noise) == []
    assert estimate[2, 0, 10, 10] == 4
    assert estimate[5, 0, 30, 30] == 40
    assert (estimate[7, 0, 20, 20:22] <= 0).all()


def test_the_boxes_around_one_are_its_neighbours_and_stay_inside():
    sums = Sums(draw((2, 1, 20, 30)), np.ones(())).doubled((2, 3)).doubled((2, 3), 1)
    places = np.arange(sums.score.size)
    band, _, y, x = np.unravel_index(sums.around(places, 3, 99), sums.score.shape)
    own_band, _, own_y, _ = np.unravel_index(places[:, None], sums.score.shape)
    assert (band == own_band).all()
    assert (np.abs(y - own_y) <= 4).all()
    assert (np.ptp(y, axis=1) == 4).all()
    assert (np.diff(x.reshape(len(x), 3, -1)) == 2).all()
    assert (np.ptp(x, axis=1) == 12).all()
