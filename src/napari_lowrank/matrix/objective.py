"""A criterion over entries, seen as a function of the weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.matrix.blocks import sum_blocks
from napari_lowrank.matrix.decomposition import Factors, leading_count
from napari_lowrank.matrix.derivatives import ClosedFormSensitivity, ProbedSensitivity, Sensitivity
from napari_lowrank.matrix.risks import Criterion, Entries

# Cross terms of the Hessian cost their number times the matrix's size, so only this many leading
# components get them. Later ones are mostly noise, and nearly orthogonal under any weighting.
_MOST_COUPLED = 10


class Expansion(NamedTuple):
    """A quadratic model of the objective in the leading weights, for each matrix.

    `curvature` is the Hessian's diagonal, and `hessian` its leading square block.
    """

    value: Array
    gradient: Array
    curvature: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion on a stack of nonzero matrices.

    Attributes
    ----------
    factors : Factors
    criterion : Criterion
    reference : ndarray
        What the criterion compares with: the data for a risk, the truth for a loss.
    probes, seed : int
        With probes, the sensitivity is estimated by Monte Carlo.
    """

    factors: Factors
    criterion: Criterion
    reference: Array
    probes: int = 0
    seed: int = 0

    def select(self, groups: Array) -> "Objective":
        """Return the objective of the matrices at these rising indices."""
        if len(groups) == len(self.reference):
            return self
        return replace(self, factors=self.factors.select(groups), reference=self.reference[groups])

    def value(self, weights: Array, slopes: Array) -> Array:
        """Return each matrix's criterion under a spectral function."""
        entries = self._entries(weights, slopes)
        return sum_blocks(
            lambda block: (self.criterion.terms(entries(block)).sum((1, 2)),), self.factors.shape
        )[0]

    def expand(self, weights: Array, count: int) -> Expansion:
        """Expand the criterion in the first `count` weights, each being its own slope."""
        entries_of = self._entries(weights, weights)
        left = self.factors.left[..., :count].swapaxes(-1, -2)
        coupled = min(count, _MOST_COUPLED)
        first, second = np.triu_indices(coupled, 1)
        left_squares, left_pairs = np.square(left), left[:, first] * left[:, second]

        def expand_block(block: slice) -> tuple[Array, ...]:
            entries = entries_of(block)
            by_estimate, by_sensitivity, curvature = self.criterion.partials(entries)
            right = self.factors.right(block, count)
            gradient = _dots(left @ by_estimate, right)
            if self._sensitivity is not None:
                gradient += self._sensitivity.gradient(by_sensitivity, block)[:, :count]
            return (
                self.criterion.terms(entries).sum((1, 2)),
                gradient,
                _dots(left_squares @ curvature, np.square(right)),
                _dots(left_pairs @ curvature, right[:, first] * right[:, second]),
            )

        value, gradient, diagonal, pairs = sum_blocks(expand_block, self.factors.shape)
        hessian = diagonal[:, :coupled, None] * np.eye(coupled)
        hessian[:, first, second] = hessian[:, second, first] = pairs
        return Expansion(value, gradient, diagonal, hessian)

    @cached_property
    def _sensitivity(self) -> Sensitivity | None:
        if not self.criterion.uses_sensitivity:
            return None
        if self.probes:
            return ProbedSensitivity(self.factors, self.probes, self.seed)
        return ClosedFormSensitivity(self.factors)

    def _entries(self, weights: Array, slopes: Array) -> Callable[[slice], Entries]:
        factors, count = self.factors, leading_count(weights)
        synthesis = factors.left[..., :count] * weights[:, None, :count]
        sensitivity = None if self._sensitivity is None else self._sensitivity.at(weights, slopes)
        return lambda block: Entries(
            np.ascontiguousarray(self.reference[..., block]),
            synthesis @ factors.right(block, count),
            np.zeros(()) if sensitivity is None else sensitivity(block),
            factors.floor(block),
        )


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)
