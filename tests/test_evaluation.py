import numpy as np
import pytest
from matrix.cases import draw, signal
from scipy import optimize, stats

from napari_lowrank import Gamma, Gaussian, Poisson, denoise_matrix, evaluation
from napari_lowrank.evaluation import kl_analysis, kl_synthesis, natural_error, nmse, oracle

LAWS = [
    (Gaussian(0.7), lambda x: stats.norm(x, 0.7), "logpdf"),
    (Gamma(3), lambda x: stats.gamma(3, scale=x / 3), "logpdf"),
    (Poisson(1), stats.poisson, "logpmf"),
]
LOSSES = ["nmse", "natural_error", "kl_synthesis", "kl_analysis"]


def measure(loss, estimate, truth, noise):
    arguments = () if loss == "nmse" else (noise,)
    return getattr(evaluation, loss)(estimate, truth, *arguments)


@pytest.mark.parametrize(("noise", "law", "log"), LAWS, ids=["gaussian", "gamma", "poisson"])
def test_losses_match_their_definitions(noise, law, log):
    estimate, truth = 2.0, 3.5

    def log_ratio(y):
        return getattr(law(estimate), log)(y) - getattr(law(truth), log)(y)

    synthesis, analysis = law(estimate).expect(log_ratio), -law(truth).expect(log_ratio)
    assert kl_synthesis([estimate] * 2, [truth] * 2, noise) == pytest.approx(2 * synthesis)
    assert kl_analysis([estimate], [truth], noise) == pytest.approx(analysis)
    # A log density's slope in the datum is the natural parameter, plus a term common to both.
    assert natural_error([estimate], [truth], noise) == pytest.approx(
        (log_ratio(2) - log_ratio(1)) ** 2
    )


def test_losses_convert_units_and_follow_rows():
    assert kl_analysis([2], [3], Gamma(4, "amplitude")) == kl_analysis([4], [9], Gamma(4))
    assert kl_synthesis([14], [18], Poisson(2, offset=10)) == kl_synthesis([2], [4], Poisson(1))
    assert kl_analysis([[1], [1]], [[0], [0]], Gaussian([1, 0.5])) == pytest.approx(0.5 + 2)


def test_zero_rates():
    assert kl_analysis([2, 0], [0, 0], Poisson(1)) == pytest.approx(2)
    assert kl_analysis([0], [1], Poisson(1)) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nmse([1, 2], [[1, 2]]), "shapes"),
        (lambda: nmse([np.nan], [1]), "valid entries"),
        (lambda: nmse([1], [0]), "all zero"),
        (lambda: kl_analysis([-1], [1], Poisson(1)), "negative"),
        (lambda: kl_analysis([1], [1], Gamma()), "with its level"),
        (lambda: natural_error([0], [0], Gamma(3)), "no value at 0"),
        (lambda: oracle(np.eye(3), np.eye(3), Gaussian(1), loss="l1"), "kl_analysis"),
        (lambda: oracle(np.eye(3), np.eye(3), Gaussian(1), shrinker="pca"), "soft"),
        (lambda: oracle(np.eye(2), np.eye(2), Gaussian([1, 2]), loss="kl_analysis"), "Divide"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("shape", [(20, 30), (30, 20)])
def test_gaussian_oracles_match_the_truth_in_the_noisy_basis(shape):
    truth, noise = signal(*shape), Gaussian(1)
    matrix = draw(truth, noise)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    ideal = np.diag(left.T @ truth @ right.T)
    found = oracle(matrix, truth, noise, active_set="all").spectrum.weights
    np.testing.assert_allclose(found * values, np.clip(ideal, 0, values), atol=0.04)

    best = optimize.minimize_scalar(
        lambda t: nmse((left * np.maximum(values - t, 0)) @ right, truth), bounds=(0, values[1])
    )
    assert oracle(matrix, truth, noise, shrinker="soft").risk == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("noise", [Gamma(10), Poisson(1)], ids=str)
@pytest.mark.parametrize("loss", LOSSES)
def test_oracle_weights_reach_scipys_minimum(noise, loss):
    truth = signal(15, 25, mean=10) + 3
    matrix = draw(truth, noise)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)

    def reached(weights):
        estimate = (left[:, :3] * values[:3] * weights) @ right[:3]
        return measure(loss, np.maximum(estimate, 1e-6), truth, noise)

    best = optimize.minimize(reached, [1, 0, 0], method="Nelder-Mead", bounds=[(0, 1)] * 3)
    result = oracle(matrix, truth, noise, loss=loss, active_set=3, whiten=False)
    assert result.risk == pytest.approx(reached(result.spectrum.weights[:3]))
    assert result.risk < 1.002 * best.fun


@pytest.mark.parametrize("shrinker", ["weights", "soft"])
@pytest.mark.parametrize(
    ("noise", "risk", "loss"),
    [
        (Gaussian(np.linspace(1, 2, 50)), "sure", "nmse"),
        (Gamma(20), "gsure", "natural_error"),
        (Gamma(20), "sukls", "kl_synthesis"),
        (Poisson(1), "pure", "nmse"),
        (Poisson(1), "pukla", "kl_analysis"),
    ],
    ids=["sure", "gsure", "sukls", "pure", "pukla"],
)
def test_each_risk_comes_close_to_its_oracle(noise, risk, loss, shrinker):
    truth = signal(50, 80, mean=10) + 3
    matrix = draw(truth, noise)
    ideal = oracle(matrix, truth, noise, loss=loss, shrinker=shrinker).risk
    found = denoise_matrix(matrix, noise, risk=risk, shrinker=shrinker).matrix
    assert 0.999 * ideal < measure(loss, found, truth, noise) < 1.1 * ideal
