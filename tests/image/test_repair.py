"""`repair` from end to end, and what a plain run does with defects."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from defects.damage import MODELS, examined, materials
from image.scenes import noisy, rms

import napari_lowrank as lr
from napari_lowrank.image import repairs
from napari_lowrank.io import samples

GAUSSIAN = MODELS["gaussian"]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=lr.DenoiseWarning):
        return lr.denoise(*arguments, **options)


def damage(sound):
    """Return a cube with a stripe, a dead line, salt and rays, and where each of them is."""
    rng, damaged = np.random.default_rng(1), sound.copy()
    where = {
        kind: np.zeros(sound.shape, bool)
        for kind in ("stripes", "dead lines", "impulses", "spikes")
    }
    where["stripes"][3, :, 7] = where["dead lines"][9, 20] = True
    where["impulses"][15] = rng.random(sound.shape[1:]) < 0.1
    where["spikes"][20:23, 30, 31] = True
    damaged[where["stripes"]] *= 2
    damaged[where["dead lines"]], damaged[where["impulses"]] = 0, 2 * sound.max()
    damaged[where["spikes"]] += 100 * sound.max()
    return damaged, where


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_repair_is_nearly_as_good_as_no_defects_and_says_what_it_did(model):
    clean = materials()
    damaged, _ = damage(sound := noisy(clean, model))
    before, result = damaged.copy(), lr.denoise(damaged, repair=True)
    np.testing.assert_array_equal(damaged, before)
    assert rms(result.image - clean) < 1.1 * rms(lr.denoise(sound).image - clean)
    np.testing.assert_array_equal(result.repaired, damaged != sound)
    assert result.check.ok
    assert not result.lost_signal.any()
    for kind in ("stripes", "dead lines", "impulses"):
        assert f"{kind} in 1 of 40 bands" in result.check.verdict
    assert "1 spike." in result.check.verdict
    np.testing.assert_allclose(result.residual, damaged - result.image)


def test_without_a_repair_defects_come_back_spoil_nothing_and_are_named():
    clean = materials()
    damaged, where = damage(sound := noisy(clean, GAUSSIAN))
    with pytest.warns(lr.DenoiseWarning, match="repair=True"):
        result = lr.denoise(damaged)
    assert not result.check.ok
    assert result.check.verdict.options["repair"] is True
    # One spike alone would raise no alarm, so it is not named.
    assert [kind in result.check.verdict for kind in where] == [True, True, True, False]
    stuck, spared = (damaged != sound) & ~where["stripes"], damaged == sound
    np.testing.assert_array_equal(result.image[stuck], damaged[stuck])
    assert np.mean((result.image / clean)[where["stripes"]]) == pytest.approx(2, abs=0.05)
    assert rms((result.image - clean)[spared]) < 1.1 * rms(lr.denoise(sound).image - clean)
    np.testing.assert_allclose(result.noise.sigma, 0.03, rtol=0.1)
    np.testing.assert_allclose(lr.estimate_noise(damaged).sigma, 0.03, rtol=0.1)
    assert not result.repaired.any()
    assert not result.lost_signal.any()


@pytest.mark.parametrize("layers", [1, 24])
def test_on_clean_data_a_repair_changes_nothing(layers):
    sound = noisy(materials(layers, 40, 40), GAUSSIAN).squeeze()
    result = lr.denoise(sound, repair=True)
    np.testing.assert_array_equal(result.image, lr.denoise(sound).image)
    assert not result.repaired.any()
    assert "nothing to repair" in result.check.verdict


def test_whole_numbers_with_their_bands_last():
    clean = np.moveaxis(2000 * materials(), 0, -1)
    sound = noisy(2000 * materials(), lr.Gaussian(60)).round().astype(np.uint16)
    damaged = sound.copy()
    damaged[9, 20], damaged[20:23, 30, 31] = 0, 60000
    result = lr.denoise(np.moveaxis(damaged, 0, -1), repair=True)
    assert result.axes == "yxb"
    np.testing.assert_array_equal(result.repaired, np.moveaxis(damaged != sound, 0, -1))
    assert np.abs(result.image - clean).max() < 120


def test_each_channel_of_a_movie_has_its_own_hot_pixels():
    rates = 30 * np.stack([materials(6, 32, 32, seed) for seed in (0, 1)], axis=1)
    hot = np.zeros(rates.shape, bool)
    hot[:, 0, 5, 9] = hot[:, 1, 20, 21] = True
    counts = np.random.default_rng(0).poisson(rates + 200 * hot)
    result = lr.denoise(counts, lr.Poisson(1), axes="tcyx", effort="fast", repair=True)
    np.testing.assert_array_equal(result.repaired, hot)
    assert np.abs(result.image - rates)[hot].max() < 5


@pytest.mark.parametrize("kind", ["nan", "nodata", "mask", "masked", "lazy"])
@pytest.mark.parametrize("layers", [1, 24])
def test_gaps_are_filled_and_wide_areas_stay(kind, layers):
    clean = materials(layers, 40, 40).squeeze()
    values, stays = noisy(clean, GAUSSIAN), np.zeros(clean.shape, bool)
    stays[..., :10, :12] = True
    gaps = np.zeros_like(stays)
    gaps[..., 25] = gaps[..., 30, 5] = True
    missing = gaps | stays
    values[missing] = np.nan if kind == "nan" else -9
    options = {"nodata": {"nodata": -9}, "mask": {"mask": ~missing}}.get(kind, {})
    image = np.ma.array(values, mask=missing) if kind in ("masked", "lazy") else values
    result = lr.denoise(
        da.from_array(image, 20) if kind == "lazy" else image, repair=True, **options
    )
    assert isinstance(result.repaired, da.Array) == (kind == "lazy")
    image, repaired = da.compute(result.image, result.repaired)
    np.testing.assert_array_equal(repaired, gaps)
    np.testing.assert_array_equal(np.ma.getdata(image)[stays], values[stays])
    np.testing.assert_array_equal(np.ma.getmaskarray(image), stays & (kind in ("masked", "lazy")))
    assert rms((image - clean)[gaps]) < GAUSSIAN.sigma
    assert f"{gaps.sum():,} missing values" in result.check.verdict


@pytest.mark.parametrize("repair", [True, False])
def test_a_lazy_scene_has_one_correction_for_a_column_and_its_graph_pickles(monkeypatch, repair):
    monkeypatch.setattr(repairs, "tile_shape", lambda *_: (1, 48, 48))
    monkeypatch.setattr(repairs, "_HELD_VALUES", 0)
    clean = materials(24, 144, 96)
    offsets = np.zeros((24, 1, 96))
    offsets[[2, 2, 11, 17], 0, [5, 47, 48, 80]] = 0.2
    damaged = noisy(clean, GAUSSIAN) + offsets
    damaged[7, :, 60] = 0
    options = {"noise": GAUSSIAN, "unfolding": "bands", "repair": repair}
    result = quietly(da.from_array(damaged, (24, 50, 50)), **options)
    image = pickle.loads(pickle.dumps(result.image)).compute()
    np.testing.assert_allclose(image, quietly(damaged, **options).image, atol=1e-5)
    taken = damaged - result._denoiser.scene.array.compute()
    np.testing.assert_allclose(
        np.nan_to_num(taken), np.broadcast_to(offsets, taken.shape), atol=0.02
    )
    assert np.ptp(taken[2, :, 47]) < 0.01
    assert result.check.ok == repair
    assert not result.lost_signal.compute()[[2, 7, 11], :, [5, 60, 48]].any()
    assert (rms(image - clean) < 0.015) == repair


def test_repair_is_true_or_false():
    with pytest.raises(TypeError, match="repair is 'yes'"):
        lr.denoise(np.zeros((16, 16)), repair="yes")


@pytest.mark.parametrize("where", [np.s_[3, 150, :], np.s_[3, :, 20]], ids=["row", "column"])
def test_the_first_look_at_a_large_scene_crosses_every_line(monkeypatch, where):
    monkeypatch.setattr(repairs, "tile_shape", lambda *_: (1, 32, 32))
    cube = noisy(materials(16, 160, 128), GAUSSIAN)
    cube[where] += 0.5
    with pytest.warns(lr.DenoiseWarning, match="stripes in 1 of 16 bands"):
        lr.denoise(cube, GAUSSIAN, unfolding="bands")


@pytest.mark.parametrize("first", [0, 1])
def test_the_bright_rims_in_a_real_stack_of_sparse_counts_are_no_stripes(first):
    counts = np.asarray(samples.hazelnut()[0][0])[first::2]
    assert not examined(counts.astype(np.float32), lr.Poisson(1)).alarms


def test_stripes_all_over_are_reported_and_filtered_as_noise():
    rng, clean = np.random.default_rng(0), materials(60)
    stripes = rng.normal(0, 0.015, (60, 1, clean.shape[2]))
    with pytest.warns(lr.DenoiseWarning, match="stripes in"):
        result = lr.denoise(rng.normal(clean + stripes, 0.03), unfolding="bands")
    left = (result.image - clean).mean(axis=1, keepdims=True)
    assert np.vdot(left, stripes) < 0.5 * np.vdot(stripes, stripes)
