"""A region is denoised with what the whole image showed."""

import numpy as np
from image.scenes import cube, rms
from napari.components import ViewerModel

import napari_lowrank as lr


def test_a_small_region_gets_the_whole_images_model_and_basis():
    observed = 2 * np.random.default_rng(0).poisson(30 * cube(24, 48, 48)) + 100.0
    observed += np.random.default_rng(1).normal(0, 2, observed.shape)
    viewer, drawn = ViewerModel(), np.zeros((48, 48), int)
    drawn[20:26, 20:26] = 1
    source = viewer.add_image(observed)
    whole = lr.denoise_layer(viewer, source, unfolding="bands")
    expected, model = whole.data[:, drawn == 1], whole.metadata["lowrank"]["noise"]
    part = lr.denoise_layer(viewer, source, region=viewer.add_labels(drawn), unfolding="bands")
    assert part.metadata["lowrank"]["noise"] == model
    assert rms(part.data[:, drawn == 1] - expected) < 0.01
    np.testing.assert_array_equal(part.data[:, drawn == 0], observed[:, drawn == 0])
