"""How much cleaner a result is than its input, from a nudge to a few windows of it."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_lowrank._progress import portion
from napari_lowrank._threads import reported_map
from napari_lowrank._typing import Array, Window
from napari_lowrank._windows import shifted
from napari_lowrank.bands.block import Block
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.errors.fresh_noise import Piece, deviation_at, lost_detail
from napari_lowrank.image.errors.reruns import basis_share, route_of
from napari_lowrank.image.scene import Plane
from napari_lowrank.image.tiling import Tile
from napari_lowrank.noise.models import Gamma

# The share of a scene's values that is denoised again. Small windows take twice as long for each
# value, so this is about a quarter of a run's time.
_SHARE, _MOST_VALUES = 0.12, 2**22
_FEWEST, _MOST = 5, 32  # windows: with 5 the figure strays by about 0.6 dB
# Pixels a side. In a smaller window a patch finds too few that are like it, and the figure is low.
# Speckle is smoothed over the widest areas, and in many layers each pixel has more to go on.
_SIDE, _SPECKLE_SIDE, _LAYERED_SIDE, _MANY_LAYERS = 48, 64, 24, 4
# A pixel's error grows with the squared slope of the blurred picture, in deviations of the noise,
# and is half its largest at this one. Any such guess is unbiased; this one strayed least.
_BLUR, _HALF_WAY, _FLAT = 1.5, 0.3, 0.01
# One run has to give both the scatter and the response, so its nudge keeps only this share.
_KEPT = 0.6
# How far Tweedie's formula is trusted on patches, by the scatter. Little means a flat result, and
# there it gives twice the error. So it is under speckle, where it is not used. Chosen on
# pictures, volumes and cubes that the benchmark does not use.
_SCATTERS, _TRUST = (0.01, 0.06), (0.15, 1.0)
_STAGE = "Estimating the improvement"


class _Candidate(NamedTuple):
    """A window of a sample: a guess at its share of error, and the noise's variance summed."""

    guess: float
    energy: float
    plane: Plane
    window: Window


def _cuts(size: int, side: int) -> list[slice]:
    count = max(round(size / side), 1)
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def _candidates(denoiser: Denoiser, channel: int) -> Iterator[_Candidate]:
    """Cut a channel's sample into windows."""
    noise, sample = denoiser.noises[channel]._pooled(), denoiser.channel_sample(channel)
    bands, depth, height, width = sample.values.shape[1:]
    side = _SPECKLE_SIDE if isinstance(noise, Gamma) else _SIDE
    side = side if bands * depth < _MANY_LAYERS else _LAYERED_SIDE
    cuts = _cuts(height, side), _cuts(width, side**2 // min(height, side))
    for (plane, window), block in zip(sample.windows, sample.values, strict=True):
        known = np.isfinite(block)
        counts = known.sum(axis=(0, 1))
        mean = block.sum(axis=(0, 1), where=known, dtype=float) / np.maximum(counts, 1)
        blurred = ndimage.gaussian_filter(mean, _BLUR)
        slopes = sum(np.diff(blurred, axis=a, append=blurred.take([-1], a)) ** 2 for a in (0, 1))
        with np.errstate(all="ignore"):
            level = noise._to_working(blurred)
            variance = np.nan_to_num(deviation_at(level, noise._for_window(*window[1:])) ** 2)
            guesses = np.nan_to_num(slopes / (slopes + _HALF_WAY * variance))
        for part in product(*cuts):
            if (energy := float(np.sum(variance[part] * counts[part]))) and np.ptp(mean[part]):
                place = shifted((slice(0, depth), *part), [whole.start for whole in window])
                yield _Candidate(guesses[part].mean() + _FLAT, energy, plane, place)


def _shares(denoiser: Denoiser, estimate: Any, chosen: _Candidate) -> Array:
    """Return a window's scatter and its two responses under a nudge, and its basis's error.

    Each is over the squared error of the input. They are NaN if the window has no noise.
    """
    # A pixel is denoised only by the blocks that lie wholly within what is read.
    blocks = route_of(denoiser, chosen.plane).axes.blocks
    tile = Tile(
        chosen.window, np.multiply(denoiser.halo, (1, 2, 2)).tolist() if blocks else (0, 0, 0)
    )
    plane, window = chosen.plane, tile.outer
    plan, index = route_of(denoiser, plane).plan(plane), denoiser.axes.index(plane, window)
    block, origin = denoiser.scene.read(plane, window), tuple(part.start for part in window)
    with portion(0, 0, _STAGE), np.errstate(all="ignore"):
        # A blend is a little better than its leading route, which alone is judged.
        at_hand = isinstance(estimate, np.ndarray) and not route_of(denoiser, plane).blend
        first = denoiser.axes.cube(estimate[index]) if at_hand else plan(block, origin)
        piece = Piece(plan, block.with_nans(), first, denoiser.axes, index)
        second = plan(Block(nudged := piece.nudged(_KEPT), block.valid), origin)
        # Speckle in decibels has a long tail, which its deviation does not tell of.
        noise = piece.redrawn(()) - first if isinstance(plan.noise, Gamma) else piece.deviation
        variance = np.square(piece.deviation, dtype=float)
        products = (
            np.square(noise, dtype=float),
            np.square(second - first, dtype=float) / (1 - _KEPT**2),
            *(variance * response for response in piece.responses(nudged, second, _KEPT)),
        )
        inner = np.s_[:, *tile.inner]
        energy, *errors = (np.sum(values[inner], where=piece.noisy[inner]) for values in products)
        basis = basis_share(plan, prod(denoiser.scene.extent), refit=False)
        return np.r_[np.divide(errors, energy), basis]


def improvement_of(denoiser: Denoiser, estimate: Any) -> float:
    """Return the input's mean squared error over the result's, in dB. 0 if it has no noise."""
    scene, channels = denoiser.scene, range(len(denoiser.noises))
    found = sorted((own for c in channels for own in _candidates(denoiser, c)), key=lambda c: c[0])
    if not found:
        return 0.0
    # Most of the error lies in a few busy or bright windows. So windows are taken at even steps
    # of the guessed error, and each tells by what factor the guess is off.
    each = scene.bands * prod(part.stop - part.start for part in found[0].window)
    count = np.clip(min(_SHARE * prod(scene.shape), _MOST_VALUES) // each, _FEWEST, _MOST)
    guesses, energies = np.array([own[:2] for own in found]).T
    summed = np.cumsum(guesses * energies)
    places = summed.searchsorted((np.arange(count) + 0.5) / count * summed[-1])
    places, weights = np.unique(places, return_counts=True)
    work = partial(_shares, denoiser, estimate)
    shares = np.array(list(reported_map(work, [found[i] for i in places], _STAGE)))
    if not (noisy := np.isfinite(shares).all(axis=1)).any():
        return 0.0
    shares[:, :3] *= summed[-1] / energies.sum() / guesses[places, None]
    scatter, tweedie, stein, basis = np.average(shares[noisy], 0, weights[noisy])
    trust = 1 if basis else np.interp(scatter, _SCATTERS, _TRUST)
    trust *= not isinstance(denoiser.noise, Gamma)
    lost = lost_detail(scatter, tweedie, stein, trust, each * len(places))
    return float(-10 * np.log10(scatter + lost + basis))
