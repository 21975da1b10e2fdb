"""From a block's Gram matrices to its footprints and their weights."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from napari_lowrank._progress import report
from napari_lowrank._typing import Array, Window
from napari_lowrank.blocks.frames import inverse
from napari_lowrank.blocks.grams import BINNED, Grams, Run, mean_picture
from napari_lowrank.matrix.active_sets import bulk_edge
from napari_lowrank.matrix.decomposition import gram_spectrum
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.shrinkers import white_weights
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.correlation import Correlation
from napari_lowrank.noise.models import NoiseModel

STAGE = "Finding footprints"
# The noise is taken to be this much stronger, since in a matrix as small as a block it often passes
# the bulk edge. That gains 0.06 dB.
_EDGE_MARGIN = 1.02
# A footprint's power is averaged over so many spatial frequencies, and so many times its noise is
# taken off. That gains 0.9 dB. Taking off more gains a little, and dims transients.
_POWER_BLUR, _NOISE_TAKEN = 1.2, 1.3
# Turning the footprints raises the height that transients keep from 92% to 95%. More steps gain
# nothing, and the limit on the footprints only bounds the time.
_TURNS, _MOST_TURNED = 4, 32
# No pattern of correlated noise is taken to have less than this share of a pixel's variance, as
# the model of the correlation is rough.
_LEAST_VARIANCE = 0.2
_FAR = 64  # frames: over more, noise that neighbouring frames share adds up no further


@dataclass(frozen=True, eq=False)
class Footprints:
    """The patterns in which one block changes.

    Attributes
    ----------
    place : (slice, slice)
        The block's rows and columns.
    deviation : ndarray
        That of each pixel's noise, up to a factor. Divided by it, the pixels have equal noise.
    vectors : ndarray
        Orthonormal footprints of the whitened block, as (pixel, footprint).
    weights : ndarray
        The weight of each footprint's singular value.
    brief : ndarray
        Orthonormal mixtures of the footprints that change from one frame to the next by more than
        noise does, as (footprint, mixture).
    """

    place: Window
    deviation: Array
    vectors: Array
    weights: Array
    brief: Array


@lru_cache(16)
def _correlation_power(pixels: tuple[float, float], shape: tuple[int, int], power: float) -> Array:
    variances, patterns = np.linalg.eigh(Correlation(pixels).within(*shape))
    scaled = patterns * np.maximum(variances, _LEAST_VARIANCE) ** power
    return np.asarray(scaled @ patterns.T, np.float32)


def mixed(columns: Array, noise: NoiseModel, shape: tuple[int, ...], power: float) -> Array:
    """Multiply by a power of the correlation matrix of a block's pixels. -1/2 whitens."""
    pixels = noise.correlation or (0, 0)
    return _correlation_power(pixels, shape, power) @ columns if any(pixels) else columns


def _shrunk(gram: Array, columns: int, method: Method) -> tuple[Array, Spectrum]:
    """Return the active left singular vectors and the spectrum of a matrix with unit noise."""
    (values, vectors), shape = gram_spectrum(gram), (len(gram), max(columns, 1))
    weights, active = white_weights(values, shape, method)
    return vectors[:, active], Spectrum(values, weights, active, bulk_edge(shape))


def _only_noise(gram: Array, columns: int) -> bool:
    """Return whether no singular value passes the bulk edge, far sooner than finding them."""
    try:
        np.linalg.cholesky(bulk_edge((len(gram), columns)) ** 2 * np.eye(len(gram)) - gram)
    except np.linalg.LinAlgError:
        return False
    return True


def _noise_in_footprints(singular_values: Array, pixels: int, columns: int) -> Array:
    """Return the variance of the noise in each entry of a unit singular vector.

    It is the squared sine of the angle to the true vector (Benaych-Georges and Nadakuditi, 2012),
    shared among the pixels.
    """
    excess = np.square(singular_values, dtype=float) - pixels - columns
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * pixels * columns, 0))) / 2
    return np.asarray((signal + columns) / (signal * (signal + pixels)))


def _smoothed(vectors: Array, variances: Array, shape: tuple[int, ...]) -> Array:
    """Wiener-filter each footprint as a picture whose noise has the given variance."""
    cosines = fft.dctn(vectors.reshape(*shape, -1), axes=(0, 1), norm="ortho")
    power = ndimage.gaussian_filter(np.square(cosines), _POWER_BLUR, axes=(0, 1))
    cosines *= np.maximum(1 - _NOISE_TAKEN * variances * inverse(power), 0)
    return np.reshape(fft.idctn(cosines, axes=(0, 1), norm="ortho"), vectors.shape)


def _varimax(vectors: Array) -> Array:
    """Return the rotation that gathers each footprint on few pixels (Kaiser, 1958).

    Singular vectors mix neighbouring cells. Once turned, most hold one cell, so its course is quiet
    most of the time, and filtering that course moves nothing into the cell's neighbours.
    """
    rotation = np.eye(vectors.shape[1], dtype=vectors.dtype)
    for _ in range(_TURNS if len(rotation) > 1 else 0):
        turned = vectors @ rotation
        left, _, right = np.linalg.svd(vectors.T @ (turned * turned * turned))
        rotation = left @ right
    return rotation


def _pictures(mean: Array) -> Array:
    """Return the footprints that a block's mean picture suggests, as (pixel, footprint).

    A cell that fires too seldom to give a singular vector still shows in the mean picture. Copies
    that are tilted along y and x tell it from its neighbours, and a flat one from the background.
    The tilted ones cut what a quiet neighbour takes on of a lone event from 20% to 6%, for 0.1 dB.
    """
    rows, columns = np.indices(mean.shape) - np.reshape(mean.shape, (2, 1, 1)) / 2
    cells = mean - mean.min()
    return np.stack([np.ones_like(mean), cells, cells * rows, cells * columns], -1).reshape(
        mean.size, -1
    )


def _refined(
    single: Array,
    binned: Array,
    frames: int,
    pictures: Array,
    shape: tuple[int, ...],
    method: Method,
) -> tuple[Array, Array, Array, Spectrum]:
    """Return a whitened block's footprints, weights, brief mixtures and spectrum.

    Slow signal is sought in the binned frames, and what they miss in the single ones. `pictures`
    are added whatever the singular values say.
    """
    vectors, spectrum = _shrunk(binned, bins := frames // BINNED, method)
    found, pixels = [(spectrum, bins)], len(vectors)
    rest = single - vectors @ (vectors.T @ single)
    rest -= (rest @ vectors) @ vectors.T
    if not _only_noise(rest, frames):
        more, others = _shrunk(rest, frames, method)
        vectors, found = np.hstack([vectors, more]), [*found, (others, frames)]
    variances = [_noise_in_footprints(s.singular_values[s.active], pixels, n) for s, n in found]
    smooth = _smoothed(vectors, np.concatenate(variances), shape)
    vectors = np.linalg.qr(np.hstack([smooth, pictures]))[0].astype(np.float32)
    weights = np.concatenate(
        [*(s.weights[s.active] for s, _ in found), np.zeros(pictures.shape[1])]
    )[:pixels]

    turned = slice(min(smooth.shape[1], _MOST_TURNED))
    rotation = _varimax(vectors[:, turned])
    vectors[:, turned], weights[turned] = (
        vectors[:, turned] @ rotation,
        weights[turned] @ rotation**2,
    )
    # Among a few footprints, the bulk edge is far lower than among all of a block's pixels.
    brief, _ = _shrunk(vectors.T @ (single - binned) @ vectors, frames - bins, method)
    return vectors, weights, brief, spectrum


def find_footprints(
    read: Callable[[], Iterable[Run]], places: Sequence[Window], noise: NoiseModel, method: Method
) -> tuple[Array, list[Footprints], list[Spectrum]]:
    """Return an area's mean picture, and the footprints and the spectrum of each block in it.

    `read` yields all of the area's frames in runs, and is called twice. Any method but the
    standard one gets the plain singular vectors of the single frames.
    """
    mean = mean_picture(read())
    grams = Grams(read(), mean, noise, places)
    margin = max(noise._correlation.inflation(1, 1, _FAR), 1) * (
        _EDGE_MARGIN**2 if method.is_standard else 1
    )
    deviations = np.sqrt(grams.variance * margin / max(grams.frames, 1)).astype(np.float32)
    blocks, spectra = [], []
    for place, *pair in zip(places, grams.single, grams.binned, strict=True):
        report(1, STAGE)
        shape, deviation = mean[place].shape, deviations[place].reshape(-1, 1)
        scale = inverse(deviation)
        single, binned = (
            mixed(mixed(gram * scale * scale.T, noise, shape, -0.5).T, noise, shape, -0.5)
            for gram in pair
        )
        if method.is_standard:
            pictures = mixed(_pictures(mean[place]) * scale, noise, shape, -0.5)
            *parts, spectrum = _refined(single, binned, grams.frames, pictures, shape, method)
        else:
            vectors, spectrum = _shrunk(single, grams.frames, method)
            parts = [vectors, spectrum.weights[spectrum.active], np.empty((0, 0))]
        blocks.append(Footprints(place, deviation, *parts))
        spectra.append(spectrum)
    return mean, blocks, spectra
