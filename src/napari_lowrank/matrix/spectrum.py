"""The singular values of an unfolding, and what was done to them."""

from dataclasses import dataclass

from napari_lowrank._typing import Array, Mask


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Singular values before shrinkage, with their weights.

    For patch groups, each entry is the root mean square over a sample of groups.

    Attributes
    ----------
    singular_values : ndarray
        In falling order, of the matrix that was decomposed (whitened, unless that is off).
    weights : ndarray
        The factor from 0 to 1 on each singular value; 0 outside the active set.
    active : ndarray of bool
        The active set: the components that were kept.
    edge : float
        The largest singular value that noise alone would give.
    """

    singular_values: Array
    weights: Array
    active: Mask
    edge: float
