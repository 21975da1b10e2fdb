"""The error of each value: where it lies from fresh noise, and how large it is from a nudge."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import ndimage

from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._typing import Array, Mask
from napari_lowrank.image.errors.fresh_noise import Piece, lost_detail
from napari_lowrank.image.errors.reruns import Reruns, basis_share
from napari_lowrank.noise.models import Gamma

_DRAWS = 3  # and the nudge: with the work around them, that is under five runs
# Pixels a side. So few draws need averaging: half over the nearest pixels, which follows edges, and
# half over more, as errors are smooth where the image is. The nudge needs thousands of values.
_NEAR, _AROUND, _DISTRICT = 3, 11, 65
_OWN = 5  # times the average around it: three draws give that by chance to 1 value in 500
# The share of the exposure that the nudge keeps. With more, the jumps of patch matching drown the
# response. With less, the detail that is still in the residual fades.
_KEPT = 0.85
_SPECKLE_TRUST = 1 / 3  # under speckle, the response overstates the lost detail by as much
_STAGE = "Estimating the error"


def _mean_around(values: Array, counted: Mask, side: int) -> Array:
    """Average the counted (band, z, y, x) values over a square in each band and slice."""
    blur = partial(ndimage.uniform_filter, size=side, axes=(2, 3))
    if counted.all():
        return np.asarray(blur(values))
    share = blur(counted.astype(np.float32))
    return np.asarray(blur(np.where(counted, values, 0)) / np.maximum(share, 0.5 / side**2))


def _error(
    piece: Piece, spread: Array, nudged: Array, denoised: Array, pixels: int, refit: bool
) -> Array:
    """Combine the draws' root mean square difference with the response to a nudge.

    `pixels` is the size of a plane, and `refit` says whether the reruns fitted plans of their own.
    """
    # Relative to the noise the error varies slowly, even where the brightness jumps.
    deviation = piece.deviation
    own = np.square(spread / deviation, dtype=np.float32)
    filled = np.isnan(piece.measured) & np.isfinite(own)
    counted = piece.noisy & np.isfinite(own)
    share = sum(_mean_around(own, counted, side) for side in (_NEAR, _AROUND)) / 2

    parts = own, *piece.responses(nudged, denoised, _KEPT), 1.0 * counted
    sums: Any = np.array([np.sum(values, axis=0, where=counted) for values in parts])
    district = np.minimum(sums.shape[1:], _DISTRICT)
    *sums, count = ndimage.uniform_filter(sums, (1, *district))
    scatter, tweedie, stein = np.divide(sums, count + 1e-9)
    trust = _SPECKLE_TRUST if isinstance(piece.noise, Gamma) else 1
    share += lost_detail(scatter, tweedie, stein, trust, count * district.prod())

    # Small features and filled gaps have errors of their own, and a spike keeps all of its noise.
    share = np.where(filled | (own > _OWN * share), np.fmax(own, share), share)
    share = np.where((piece.estimate == piece.measured) & (own > 0.1), np.fmax(share, 1), share)
    share = np.fmax(share, 0) + basis_share(piece.plan, pixels, refit=refit)
    return np.where(
        piece.noisy | filled, deviation * np.sqrt(share), np.where(piece.covered, 0, np.nan)
    )


def error_map(reruns: Reruns) -> Any:
    """Return each value's root mean square error."""
    spread: Any = 0
    with portion(0, 1, _STAGE):
        for draw in range(_DRAWS):
            with nth_portion(draw, _DRAWS + 1):
                # Seeds of one number, where those of `Result.resample` have two.
                spread = np.hypot(spread, (reruns.resampled(draw) - reruns.estimate) / _DRAWS**0.5)
        with nth_portion(_DRAWS, _DRAWS + 1):
            with portion(0, 0):
                nudged = reruns.tile_by_tile(partial(Piece.nudged, kept=_KEPT))
            denoised = reruns.denoised(nudged)
        error = partial(_error, pixels=prod(reruns.denoiser.scene.extent), refit=reruns.refit)
        with portion(1, 1):
            return reruns.tile_by_tile(error, spread, nudged, denoised)
