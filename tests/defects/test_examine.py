"""Each kind of defect is found where it was put, and the scene is left alone."""

import numpy as np
import pytest
from defects.damage import MODELS, examined, marked, materials, observed
from image.scenes import noisy, rms
from scipy import ndimage

from napari_lowrank import Gamma, Gaussian, Poisson
from napari_lowrank.defects.first_look import suspect
from napari_lowrank.defects.layers import Units
from napari_lowrank.defects.lines import UNKNOWN, fitted
from napari_lowrank.defects.stripes import Stripes, visible

GAUSSIAN = MODELS["gaussian"]
NO_SPECKLE = pytest.mark.parametrize("model", [GAUSSIAN, MODELS["poisson"]], ids=str)


def found_in(damaged, model):
    """Examine values whose defects a plain run has to notice as well."""
    assert suspect(damaged, Units.of(model, len(damaged), 0.5))
    finding = examined(damaged, model)
    assert finding.alarms
    return finding


def left_of(finding, damaged, sound):
    """The share of the damage that remains."""
    return rms(np.nan_to_num(finding.values - sound)) / rms(damaged - sound)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [*MODELS.values(), Gamma(1), Poisson(5), Gaussian(1e-3)], ids=str)
def test_clean_data_holds_nothing(model, layers, seed):
    values = observed(model, layers, seed)
    np.testing.assert_array_equal(examined(values, model).values, values)


def test_the_first_look_at_clean_data_is_the_last(model, layers):
    assert not suspect(observed(model, layers), Units.of(model, layers, 0.5))


@pytest.mark.parametrize("turn", [False, True], ids=["columns", "rows"])
def test_some_striped_lines(model, layers, turn, rng):
    sound = observed(model, layers)
    hit = (rng.random((layers, 1, 72)) < 0.1) & (np.arange(layers) % 3 == 0)[:, None, None]
    change = hit * rng.uniform(0.1, 0.3, hit.shape)
    damaged = sound * (1 + 2 * change) if model.family == "gamma" else sound + change
    if turn:
        sound, damaged = sound.swapaxes(1, 2), damaged.swapaxes(1, 2)
    finding = found_in(damaged, model)
    assert left_of(finding, damaged, sound) < 0.15
    assert np.mean(marked(finding, "stripes") != (damaged != sound)) < 0.03


@pytest.mark.parametrize("shared", [False, True], ids=["own", "shared"])
def test_a_gain_for_every_column(model, layers, shared, rng):
    sound = observed(model, layers, height=128)
    damaged = sound * rng.normal(1, 0.1, (1 if shared else layers, 1, 72))
    assert left_of(found_in(damaged, model), damaged, sound) < 0.5


@pytest.mark.parametrize("period", [2, 5, 8])
def test_periodic_rows(layers, period):
    sound = observed(GAUSSIAN, layers)
    damaged = sound.copy()
    damaged[::4, ::period] += 0.08
    left = found_in(damaged, GAUSSIAN).values - sound
    # With every other row off, nothing says which are right.
    assert np.std(left[::4], axis=(1, 2)).max() < 0.4 * np.std((damaged - sound)[0])


def test_parts_of_columns(layers, rng):
    sound = observed(GAUSSIAN, layers, height=128)
    damaged = sound.copy()
    for x in range(4, 72, 11):
        start = rng.integers(70)
        damaged[rng.integers(layers), start : start + rng.integers(40, 100), x] += 0.25
    finding = found_in(damaged, GAUSSIAN)
    assert left_of(finding, damaged, sound) < 0.2
    assert (marked(finding, "stripes") != (damaged != sound)).sum() < 10


def test_dead_and_saturated_lines(model, layers):
    damaged = observed(model, layers)
    dead = np.zeros(damaged.shape, bool)
    for where, value in ((np.s_[0, :, 10], 0), (np.s_[-1, :, 30:33], 0), (np.s_[0, 40, 40:], 2)):
        damaged[where], dead[where] = value, True
    np.testing.assert_array_equal(marked(found_in(damaged, model), "dead lines"), dead)


@pytest.mark.parametrize("share", [0.03, 0.3])
@NO_SPECKLE
def test_salt_and_pepper(model, layers, share, rng):
    damaged = observed(model, layers)
    hit = (rng.random(damaged.shape) < share) & (np.arange(layers) % 4 == 0)[:, None, None]
    damaged[hit] = 1.5 * rng.integers(0, 2, hit.sum())
    assert ((found_in(damaged, model).kinds > 0) != hit).sum() < 0.02 * hit.sum()


def test_salt_and_pepper_among_few_distinct_values(layers, rng):
    damaged = rng.poisson(80 * materials(layers)).astype(float)
    hit = rng.random(damaged.shape) < 0.12
    damaged[hit] = 75 * rng.integers(0, 2, hit.sum())
    assert np.mean(found_in(damaged, Poisson(1)).kinds[hit] > 0) > 0.96  # a layer or two


def test_a_band_whose_noise_is_under_a_grey_level_has_no_impulses(rng):
    """Rescaling has left few values at 1, so that the zeros stand two levels from the rest."""
    band = rng.choice([0.0, 1, 2, 3], (1, 96, 96), p=[0.15, 0.02, 0.6, 0.23])
    assert not marked(examined(band, Gaussian(1)), "impulses").any()


def test_many_striped_lines_in_a_small_window_leave_the_others_alone():
    damaged = observed(GAUSSIAN, height=50, width=50)
    damaged[19, :, 3::6] += 0.15
    assert marked(found_in(damaged, GAUSSIAN), "stripes").sum() == 8 * 50


@NO_SPECKLE
def test_impulses_of_any_value(model, layers, rng):
    sound = observed(model, layers)
    hit = (rng.random(sound.shape) < 0.04) & (np.arange(layers) % 4 == 0)[:, None, None]
    damaged = np.where(hit, rng.uniform(0, 2, sound.shape), sound)
    assert left_of(found_in(damaged, model), damaged, sound) < 0.2


@pytest.mark.parametrize("frames", [1, 6, 20])
@NO_SPECKLE
def test_hot_pixels(model, frames, rng):
    hot = np.broadcast_to(rng.random((64, 72)) < 0.005, (frames, 64, 72))
    finding = found_in(observed(model, frames) + 1.5 * hot, model)
    np.testing.assert_array_equal(marked(finding, "hot pixels" if frames > 1 else "spikes"), hot)


def test_cosmic_rays(model, rng):
    sound = observed(model, 60)
    damaged = sound.copy()
    for y, x in rng.integers(0, 64, (40, 2)):
        start = rng.integers(58)
        damaged[start : start + rng.integers(1, 5), y, x] += 10 ** rng.uniform(0.7, 3)
    spikes = marked(found_in(damaged, model), "spikes")
    assert spikes[damaged != sound].all()
    assert spikes[damaged == sound].sum() <= 2  # noise beside a ray may pass for its foot


def test_a_few_spikes_are_found_but_raise_no_alarm(layers):
    damaged = observed(GAUSSIAN, layers)
    damaged[0, [5, 20, 50], [9, 60, 33]] += 3
    finding = examined(damaged, GAUSSIAN)
    assert (marked(finding, "spikes").sum(), finding.alarms) == (3, set())


def test_a_slight_stripe_is_found_but_raises_no_alarm():
    damaged = observed(GAUSSIAN, height=128)
    damaged[7, :, 20] += GAUSSIAN.sigma
    finding = examined(damaged, GAUSSIAN)
    assert (marked(finding, "stripes")[7, :, 20].all(), finding.alarms) == (True, set())


@pytest.mark.parametrize("seed", range(4))
def test_counts_in_a_half_dark_scene_hold_nothing(seed):
    rates = 1000 * materials(100, seed=seed) * np.where(np.arange(72) < 36, 0.03, 1)
    assert not examined(noisy(rates, Poisson(1), seed).astype(float), Poisson(1)).kinds.any()


def other_material(layers):
    return (0.7 + 0.4 * np.sin(np.arange(layers) / 4 + 1))[:, None, None]


@pytest.mark.parametrize(
    "where",
    [np.s_[:, 30:31], np.s_[20:23, :], np.s_[10:50, 8:9], np.s_[30:32, 40:42], np.s_[:, 36:]],
    ids=["road", "wide road", "track", "target", "coast"],
)
def test_the_scene_stays(model, layers, where):
    clean = materials(layers)
    clean[:, *where] = other_material(layers)
    assert not examined(noisy(clean, model), model).kinds.any()


def test_one_pixel_with_a_spectrum_of_its_own_stays(model):
    clean = materials()
    clean[:, 30:31, 40:41] = 2 * other_material(40)
    assert not examined(noisy(clean, model), model).kinds.any()


@pytest.mark.parametrize("blur", [0.6, 1, 2])
@pytest.mark.parametrize("frames", [1, 16])
def test_beads_stay(frames, blur, rng):
    points = np.zeros((frames, 64, 72))
    points[:, 6::13, 5::12] = 10 ** rng.uniform(0, 2, (5, 6))
    clean = 0.05 + ndimage.gaussian_filter(points, (0, blur, blur))
    assert not examined(noisy(clean, MODELS["poisson"]), MODELS["poisson"]).kinds.any()


@pytest.mark.parametrize("dates", [1, 16])
def test_ships_and_reflectors_stay(dates, rng):
    clean = np.full((dates, 64, 72), 0.01)
    clean[rng.integers(0, dates, 30), rng.integers(0, 64, 30), rng.integers(0, 72, 30)] = 10
    clean[:, 5, 5] = 50
    assert not examined(noisy(clean, Gamma(4)), Gamma(4)).kinds.any()


def test_borders_and_clipping_are_no_defects(layers):
    values = observed(GAUSSIAN, layers).clip(0.35, 0.7)
    values[:, :, :2] = values[:, np.add(*np.mgrid[:64, :72]) > 100] = 0
    assert not examined(values, GAUSSIAN).kinds.any()


@pytest.mark.parametrize("seed", range(60))
def test_any_shape_and_any_gaps_are_examined_without_complaint(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 2, 5, 13, 30]), *rng.choice([1, 2, 3, 9, 17, 33], 2)
    model = [*MODELS.values()][seed % 3]
    values = noisy(np.full(shape, rng.choice([0.001, 1])), model, seed)
    values[rng.random(shape) < 0.01] = 100
    values[
        rng.random([rng.choice([1, n]) for n in shape]) < rng.choice([0, 0.1, 0.9]) + 0 * values
    ] = np.nan
    suspect(values, Units.of(model, len(values), 0.5))
    finding = examined(values, model)
    same = finding.kinds == 0
    np.testing.assert_array_equal(finding.values[same], values[same])
    assert np.isfinite(values[~same]).all()


def test_the_banding_of_a_scanner(rng):
    sound = observed(GAUSSIAN, 60, height=96)
    offsets = rng.normal(0, 0.03, (60, 6, 1)) * (np.arange(60) % 4 == 1)[:, None, None]
    damaged = sound + np.tile(offsets, (1, 16, 1))
    left = found_in(damaged, GAUSSIAN).values - sound
    assert left.std(axis=(1, 2)).max() < 0.2 * 0.03


@pytest.mark.parametrize("period", [5.3, 13.7])
def test_hum_that_rolls_through_a_movie(period, rng):
    sound = noisy(np.repeat(materials(1, 96), 24, axis=0), GAUSSIAN)
    phases = np.arange(96)[:, None] / period + 0.31 * np.arange(24)[:, None, None]
    damaged = sound + 0.03 * np.sin(2 * np.pi * phases)
    assert left_of(found_in(damaged, GAUSSIAN), damaged, sound) < 0.25


def test_a_grating_in_the_scene_stays():
    clean = materials() + 0.1 * other_material(40) * np.sin(0.5 * np.arange(72))
    assert not examined(noisy(clean, GAUSSIAN), GAUSSIAN).kinds.any()


def test_vesicles_that_are_sampled_coarsely_are_no_hot_pixels(rng):
    fine = np.zeros((384, 384))
    fine[*rng.integers(0, 384, (2, 90))] = rng.uniform(20, 80, 90)
    frame = 0.1 + ndimage.gaussian_filter(fine, 2).reshape(96, 4, 96, 4).mean(axis=(1, 3))
    movie = noisy(np.repeat(frame[None], 6, axis=0), MODELS["poisson"])
    assert not examined(movie, MODELS["poisson"]).alarms


def test_a_common_background_value_is_no_impulse(rng):
    values = rng.normal(4, 0.45, (1, 96, 96)).round()
    roofs = ndimage.gaussian_filter(rng.standard_normal((96, 96)), 1.5) > 0.03
    values[0, roofs] = rng.integers(10, 400, roofs.sum())
    assert not marked(examined(values, Gaussian(0.5)), "impulses").any()


@pytest.mark.parametrize(("height", "width"), [(-0.5, 1.2), (0.5, 7)], ids=["dip", "wide peak"])
def test_what_no_ray_can_be_stays(height, width, rng):
    clean = materials(90)
    for centre, y, x in rng.integers(20, 60, (12, 3)):
        clean[:, y, x] += height * np.exp(-0.5 * ((np.arange(90) - centre) / width) ** 2)
    assert not examined(noisy(clean, GAUSSIAN), GAUSSIAN).kinds.any()


def test_dense_stripes_that_have_the_spectrum_of_the_scene(rng):
    clean = materials(height=96)
    sound = noisy(clean, GAUSSIAN)
    spectrum = np.linalg.svd(np.diff(clean).reshape(40, -1), full_matrices=False)[0][:, :1, None]
    hidden = spectrum * rng.normal(0, 0.04, 72)
    damaged = sound + rng.normal(0, 0.02, (40, 1, 72)) + hidden
    left = found_in(damaged, GAUSSIAN).values - sound
    assert np.sum(left * hidden) / (96 * np.sum(hidden**2)) < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_strong_stripes_in_quiet_data_come_out_whole(seed):
    """Each stripe leaks into the prediction of every other layer, far above the noise."""
    rng, quiet = np.random.default_rng(seed), Gaussian(0.004)
    sound = observed(quiet, seed=seed)
    hit = (rng.random((40, 1, 72)) < 0.1) & (rng.random((40, 1, 1)) < 0.5)
    damaged = sound + hit * rng.uniform(-0.2, 0.2, hit.shape)
    assert left_of(found_in(damaged, quiet), damaged, sound) < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_many_straight_lines_whose_material_changes_along_them_are_no_stripes(seed):
    """An airfield in quiet data: eight rows of marks, in three materials that nothing else has."""
    rng, quiet = np.random.default_rng(seed), Gaussian(0.001)
    clean = materials(60, seed=seed)
    spectra = ndimage.gaussian_filter1d(rng.normal(0, 0.03, (60, 3)), 3, axis=0)
    for row in range(3, 64, 8):
        cover = ndimage.gaussian_filter1d(rng.normal(1, 1, (3, 72)), 3)
        clean[:, row] += spectra * rng.normal(size=3) @ cover
    sound = noisy(clean, quiet)
    finding = examined(sound, quiet)
    assert not finding.alarms
    assert rms(finding.values - sound) < 0.1 * quiet.sigma


def test_many_faint_stripes_do_not_vouch_for_a_strong_one_that_the_layer_lacks(rng):
    level = rng.normal(0, 0.1, (1, 64, 64))
    faint = rng.normal(0, 1, (1, 1, 64))
    assert visible(Stripes(faint, 0 * faint), level + faint, level).any()
    claimed = faint + 15 * (np.arange(64) == 30)
    assert not visible(Stripes(claimed, 0 * faint), level + faint, level).any()


def test_a_line_with_a_few_values_is_not_judged(rng):
    residual = rng.standard_normal((1, 64, 2), np.float32)
    residual[0, 4:, 1] = np.nan
    fit = fitted(residual, np.zeros(1), np.ones_like(residual), np.ones((1, 1, 1)))
    assert (fit.mean_variance[0] < UNKNOWN).tolist() == [True, False]


def test_the_tip_of_a_ragged_border_is_no_dead_line():
    image = observed(GAUSSIAN, 1)
    image[0, 0, :16] = 0
    assert not examined(image, GAUSSIAN).alarms


@pytest.mark.parametrize(("column", "alarms"), [(20, {"stripes"}), (64, set())])
def test_a_stripe_matters_over_calm_water_but_not_over_rough_land(column, alarms):
    rng, quiet = np.random.default_rng(0), Gaussian(0.003)
    land = (np.arange(72) > 55) * rng.uniform(0, 0.5, (64, 72))
    cube = noisy(materials()[:, :1, :1] * (1 + land), quiet)
    cube[10, :, column] += 0.03
    assert examined(cube, quiet).alarms == alarms
