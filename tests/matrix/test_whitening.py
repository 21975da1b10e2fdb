import numpy as np
import pytest
from matrix.cases import draw, signal

from napari_lowrank import Gamma, Poisson
from napari_lowrank.matrix.whitening import noise_scales, sinkhorn


def evened(variance):
    rows, columns = sinkhorn(variance)
    return variance / (rows[..., :, None] * columns[..., None, :]) ** 2


def test_variance_averages_one_along_each_axis_of_a_stack():
    variance = np.random.default_rng(0).lognormal(0, 1.5, (2, 3, 12, 20))
    variance *= np.geomspace(1e-9, 1e9, 12)[:, None]
    for axis in (-1, -2):
        np.testing.assert_allclose(evened(variance).mean(axis), 1, rtol=1e-5)
    np.testing.assert_array_equal(sinkhorn(variance)[0][1, 2], sinkhorn(variance[1, 2])[0])


def test_empty_rows_and_columns_do_not_count():
    variance = np.random.default_rng(1).gamma(2, size=(8, 11))
    padded = np.pad(variance, ((2, 0), (0, 3)))
    np.testing.assert_allclose(evened(padded)[2:, :11], evened(variance), rtol=1e-5)
    for scale in (*sinkhorn(padded), *sinkhorn(np.zeros((3, 4)))):
        assert (np.isfinite(scale) & (scale > 0)).all()


def test_scales_stay_bounded_when_no_exact_scaling_exists():
    # A count alone in its row and column cannot average 1 along both of them.
    variance = np.zeros((6, 15))
    variance[0, 0], variance[1:, 1:] = 1, 1
    for scale in sinkhorn(variance):
        assert scale.max() / scale.min() < 10


@pytest.mark.parametrize("noise", [Gamma(3), Poisson(1), Poisson(1, read_noise=1)], ids=str)
def test_whitened_noise_ends_at_the_gaussian_edge(noise):
    truth = signal(100, 200) * np.geomspace(1, 100, 100)[:, None]
    matrix = draw(truth, noise)
    scale = np.outer(*noise_scales(matrix[None], noise))
    assert np.linalg.norm((matrix - truth) / scale, 2) == pytest.approx(10 + 200**0.5, rel=0.05)
