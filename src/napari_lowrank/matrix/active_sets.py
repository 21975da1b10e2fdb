"""Rules for which singular values to keep."""

import math

import numpy as np

from napari_lowrank._typing import Array, Mask
from napari_lowrank.matrix.blocks import sum_blocks
from napari_lowrank.matrix.decomposition import Factors
from napari_lowrank.noise.models import NoiseModel


def bulk_edge(shape: tuple[int, int]) -> float:
    """Return the largest singular value of a large matrix of unit-variance noise."""
    return math.sqrt(shape[0]) + math.sqrt(shape[1])


def hard_threshold(shape: tuple[int, int]) -> float:
    """Return Gavish and Donoho's optimal hard threshold for unit variance (eq:estrankHT)."""
    c = min(shape) / max(shape)
    return math.sqrt(max(shape) * (2 * (c + 1) + 8 * c / (c + 1 + math.sqrt(c**2 + 14 * c + 1))))


def white_active_set(singular_values: Array, shape: tuple[int, int], rule: str | int) -> Mask:
    """Apply a rule, or keep a given rank, for noise of unit variance."""
    if isinstance(rule, int) or rule == "all":
        rank = rule if isinstance(rule, int) else min(shape)
        leading = np.arange(singular_values.shape[-1]) < min(rank, *shape)
        return np.broadcast_to(leading, singular_values.shape).copy()
    # For Gaussian noise the bulk edge minimises the AIC exactly (prop:bulk_aic_gaussian).
    threshold = {"bulk_edge": bulk_edge, "aic": bulk_edge, "hard_threshold": hard_threshold}[rule]
    return singular_values > threshold(shape)


def greedy_aic(factors: Factors, noise: NoiseModel) -> Mask:
    """Keep each component whose removal, alone, would raise the AIC (eq:tildes)."""
    active = np.zeros(factors.singular_values.shape, dtype=bool)
    groups = np.flatnonzero(factors.singular_values[:, 0] > 0)
    factors = factors.select(groups)
    count = factors.shape[0]
    left, _ = factors.left, factors.coordinates

    def deviance_added(block: slice) -> tuple[Array]:
        observed, floor = factors.data[..., block], factors.floor(block)
        right = factors.right(block, count)
        possible = noise._possible(observed)
        counted = np.where(possible, observed, floor)

        def deviance(estimate: Array) -> Array:
            terms = noise._kl(counted, np.maximum(estimate, floor))
            return 2 * (terms if np.all(possible) else terms * possible).sum((1, 2))

        without = [deviance(observed - left[..., [k]] * right[:, [k]]) for k in range(count)]
        return (np.stack(without, axis=-1) - deviance(observed)[:, None],)

    # The AIC charges 2 p = (√n + √m)² for each component (eq:aic).
    active[groups] = sum_blocks(deviance_added, factors.shape)[0] > bulk_edge(factors.shape) ** 2
    return active
