"""Finding a cube's spectral basis from the Gram matrix of its bands, one piece at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from napari_lowrank._progress import report
from napari_lowrank._subsets import thinned
from napari_lowrank._threads import reported_map, single_threaded_blas
from napari_lowrank._typing import Array
from napari_lowrank.bands.basis import Basis, column_variances
from napari_lowrank.bands.block import Block
from napari_lowrank.matrix.active_sets import bulk_edge
from napari_lowrank.matrix.decomposition import gram_spectrum
from napari_lowrank.matrix.denoise import fit_rows
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.matrix.whitening import sinkhorn
from napari_lowrank.noise.models import NoiseModel

_SMALL_SAMPLE = 2**18  # values: enough for each band's scale, which all the data then refines
_MOST_COLUMNS = 30_000  # for the methods that look at every entry, which take seconds on so many
_FLOAT32_POWER = 1e5  # signal power per pixel, over the noise's, that a float32 Gram resolves
_WIDEST_BULK = 1.12  # in variance: what an error of 6% in a band's noise level gives
_WHITENING_ERROR = 1.03  # in deviation: what errors of 0.03 in three lags give, at a peak of 3
_QUARTILE, _BULK_REACH = 0.41, 4.5  # a semicircle's quartile, and a normal law's extreme in those
_MOST_SPIKES = 3  # bands of one pixel, as wide as most cosmic rays are
_SPIKE_SPREADS, _SPIKE_DEVIATIONS = 4, 6  # above a band's 99th percentile: far beyond the scene
_MARGIN_SHARE = 0.02  # of the mean variance, so that bands with few counts do not dominate
_GAP_RANKS = (1, 2, 4, 8, 16, 32, 32)  # rising, as a high rank at once would fit the fill
_LEAST_WHOLE = 0.8  # of the pixels; with fewer free of gaps, the rest are filled and not dropped
_SMALL_GRAM = 512  # bands; not tuned: up to here their Gram matrix costs little with any pixels

# A part of the cube: small blocks in working units, each with its pixel scale if there is one.
Piece = Iterator[tuple[Block, Array | None]]


@dataclass
class _Sums:
    """What a piece of the cube adds to the Gram matrix and to each band's totals.

    While there are fewer pixels than bands, `gram` may be the columns themselves.
    """

    gram: Array
    variance: Array
    total: Array
    weighted: int
    counted: float

    def __add__(self, other: "_Sums") -> "_Sums":
        (first, *ours), (second, *theirs) = vars(self).values(), vars(other).values()
        if first.shape[1] + second.shape[1] < len(first):
            gram = np.hstack([first, second])
        else:
            gram = add(*(m if m.shape[1] == len(m) else m @ m.T for m in (first, second)))
        return _Sums(gram, *map(add, ours, theirs))


def _scaling(sample: Array, noise: NoiseModel) -> tuple[Basis, Array]:
    """Return a basis with only its centre, row scales and precision, and each band's ceiling."""
    bands = len(sample)
    small = thinned(sample, max(_SMALL_SAMPLE // bands, 256)).astype(np.float64)
    known = np.isfinite(small)
    mean = np.where(known, small, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    small = np.where(known, small, mean[:, None])
    middle, high = np.percentile(small, [50, 99], axis=1)
    level = np.maximum(high, noise._least_spike)
    ceiling = level + _SPIKE_SPREADS * (high - middle)
    ceiling += _SPIKE_DEVIATIONS * np.sqrt(noise._variance(level))
    small = np.minimum(small, ceiling[:, None])
    mean = small.mean(axis=1)
    if noise._signal_dependent:
        centre = np.zeros(bands)
        variance = np.maximum(noise._variance_estimate(small), 0)
        variance += _MARGIN_SHARE * variance.mean(axis=0)
        rows, columns = sinkhorn(variance)
        row_scale = rows * np.median(columns)
        power = np.mean(np.square(small / rows[:, None] / columns).sum(axis=0))
    else:
        centre, row_scale = mean, np.sqrt(noise._variance(mean))
        power = np.mean(np.square((small - mean[:, None]) / row_scale[:, None]).sum(axis=0))
    ordinary = power < _FLOAT32_POWER and np.abs(np.log10(row_scale)).max() < 8
    dtype = np.float32 if ordinary and sample.dtype == np.float32 else np.float64
    if dtype is np.float32:
        centre = centre.astype(np.float32)
    nothing = Spectrum(np.zeros(0), np.zeros(0), np.zeros(0, bool), 0.0)
    return Basis(noise, nothing, np.zeros((bands, 0)), row_scale, centre, None, 1, dtype), ceiling


def _without_spikes(block: Block, ceiling: Array) -> Block:
    """Drop the pixels that are off the scale in a few bands only, as a cosmic ray makes them."""
    values = block.values
    if not (np.fmax.reduce(values, axis=(1, 2, 3)) > ceiling).any():
        return block
    valid = np.ones(values.shape, bool) if block.valid is None else block.valid
    hits = ((values > ceiling[:, None, None, None]) & valid).sum(axis=0)
    spiked = (hits > 0) & (hits <= min(_MOST_SPIKES, len(values) // 2))
    return Block(values, valid & ~spiked) if spiked.any() else block


def _sums(block: Block, basis: Basis, *, fill_gaps: bool, scale: Array | None = None) -> _Sums:
    """Sum over a block's pixels. Those with gaps are filled from the basis, or left out."""
    values, valid, noise, bands = block.values, block.valid, basis.noise, len(block.values)
    evening = np.ones(values[0].size, basis.dtype)  # what makes each pixel's noise the model's
    if scale is not None:
        evening /= np.broadcast_to(scale, values.shape[1:]).ravel()
    with np.errstate(invalid="ignore", over="ignore"):
        columns = basis.centred(values)
    gaps = None
    if valid is not None:
        valid = valid.reshape(bands, -1)
        used = valid.sum(axis=0) >= (max(bands // 4, 1) if fill_gaps else bands)
        columns, valid, evening = columns[:, used], valid[:, used], evening[used]
        if not valid.all():
            gaps = ~valid
            columns = np.where(valid, columns, basis.predicted(columns, valid))
    pixels = weighted = columns.shape[1]
    counted = float(pixels)
    if noise._signal_dependent:
        total = columns.sum(axis=1, dtype=float)
        levels = column_variances(columns, noise, basis.row_scale)
        gains = np.divide(1, levels, out=np.zeros_like(levels), where=levels > 0)
        variance = (noise._variance_estimate(columns) @ gains).astype(float)
        columns, weighted = columns * (np.sqrt(gains) * evening), np.count_nonzero(gains)
    else:
        total, counted = (columns @ evening**2).astype(float), float(evening @ evening)
        variance = basis.row_scale**2 * pixels
        columns = columns if scale is None else columns * evening
    if bands > max(pixels, _SMALL_GRAM):
        if gaps is not None:  # filled entries lack their share of noise
            draws = np.random.default_rng(0).standard_normal(gaps.shape)
            columns = columns + gaps * draws * np.sqrt(variance / pixels)[:, None]
        return _Sums(columns.astype(float), variance, total, weighted, counted)
    gram = (columns @ columns.T).astype(float)
    if gaps is not None:  # filled entries lack their share of noise
        gram[np.diag_indices(bands)] += variance * gaps.mean(axis=1)
    return _Sums(gram, variance, total, weighted, counted)


def _columns_resolved(powers: Array, pixels: int) -> int:
    """Return how many columns of exactly white noise would give a bulk as wide as this one.

    With very many pixels the bulk is narrower than the error in each band's noise level, and
    half of it would pass the edge.
    """
    bands = len(powers)
    if bands < 16:
        return pixels
    low, middle = np.percentile(powers, [25, 50])
    radius = 2 * (bands / pixels) ** 0.5
    extra = max((middle - low) ** 2 - (_QUARTILE * radius) ** 2, 0) ** 0.5
    top = min(middle + np.hypot(radius, _BULK_REACH * extra), _WIDEST_BULK)
    return round(bands / (top**0.5 - 1) ** 2) if top > 1.001 else pixels


def _decompose(sums: _Sums, basis: Basis, method: Method) -> Basis:
    noise, bands, pixels = basis.noise, len(sums.gram), max(sums.weighted, 1)
    mean, gram = sums.total / max(sums.counted, 1), sums.gram
    tall = gram.shape[1] < bands  # These are the columns, and the smaller side is decomposed.
    if noise._signal_dependent:
        # One more half-sweep of the whitening, now on all the data.
        power = np.square(gram).sum(axis=1) if tall else np.diag(gram)
        variance = np.maximum(sums.variance, power * 1e-12) / pixels
        row_scale = np.where(variance > 0, np.sqrt(variance), basis.row_scale)
        basis = replace(basis, row_scale=row_scale, mean=mean)
    else:
        gram = gram - (mean[:, None] if tall else sums.counted * np.outer(mean, mean))
        basis = replace(basis, centre=basis.centre + mean)
    if tall:
        columns = basis.whitened(gram) if gram.size else np.zeros((bands, 1))
        vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    else:
        values, vectors = gram_spectrum(basis.whitened(basis.whitened(gram).T))
    vectors *= np.where(vectors.sum(axis=0) < 0, -1, 1)
    # Noise that is correlated between pixels gives fewer independent columns, and a wider bulk.
    independent = noise._correlation.independent(pixels)
    size = min(bands, pixels)
    resolved = _columns_resolved(values[:size] ** 2 / pixels, independent)
    if noise._correlation.bands:
        resolved = round(bands / ((1 + (bands / independent) ** 0.5) * _WHITENING_ERROR - 1) ** 2)
    independent = max(min(independent, resolved), 1)
    values = values[:size] * np.sqrt(independent / pixels)
    edge = bulk_edge((bands, independent))
    spectrum = Spectrum(values, np.zeros(size), np.zeros(size, bool), edge)
    basis = replace(basis, spectrum=spectrum, vectors=vectors[:, :size], pixels=independent)
    return basis.shrunk(method)


def _gap_filler(sample: Array, basis: Basis) -> Basis:
    """Learn a basis from columns that mostly have gaps, by filling them at a rising rank."""
    sample = thinned(sample, max(8 * len(sample), 2048))
    valid = np.isfinite(sample)
    means = np.where(valid, sample, 0).sum(axis=1) / np.maximum(valid.sum(axis=1), 1)
    sums = _sums(Block(np.where(valid, sample, means[:, None]), None), basis, fill_gaps=False)
    for rank in _GAP_RANKS:
        basis = _decompose(sums, basis, Method())
        basis = basis.shrunk(Method(active_set=max(min(rank, len(basis.kept)), 1)))
        sums = _sums(Block(sample, valid), basis, fill_gaps=True)
    return basis


def from_singular_values(noise: NoiseModel, method: Method) -> bool:
    """Return whether a method can work from the Gram matrix of the whole cube."""
    return method.whiten and not method.needs_entries(noise)


def fit_basis(
    sample: Array,
    pieces: Sequence[Callable[[], Piece]],
    noise: NoiseModel,
    method: Method,
) -> Basis:
    """Decompose a cube.

    Parameters
    ----------
    sample : (band, pixel) array
        In working units, NaN where not valid.
    pieces : sequence of callables
        Each reads a part of the cube.
    noise : NoiseModel
    method : Method
    """
    with single_threaded_blas():
        fill_gaps = False
        if not np.isfinite(sample.sum()):
            present = np.isfinite(sample).sum(axis=0)
            fill_gaps = (present == len(sample)).sum() < _LEAST_WHOLE * np.count_nonzero(present)
            sample = sample[:, present > 0 if fill_gaps else present == len(sample)]
        basis, ceiling = _scaling(sample, noise)
        if fill_gaps:
            report(0, "Filling gaps")
            basis = _gap_filler(sample, basis)
        if not from_singular_values(noise, method):
            report(0, "Minimising the risk")
            return _fit_entries(thinned(sample, _MOST_COLUMNS), basis, method)

        def add_up(piece: Callable[[], Piece]) -> _Sums:
            parts = (
                _sums(_without_spikes(block, ceiling), basis, fill_gaps=fill_gaps, scale=scale)
                for block, scale in piece()
            )
            return sum(parts, next(parts))

        total = reduce(add, reported_map(add_up, pieces, "Finding the spectral basis"))
        return _decompose(total, basis, method)


def _fit_entries(sample: Array, basis: Basis, method: Method) -> Basis:
    """Fit the sample as `denoise_matrix` would."""
    valid = np.isfinite(sample)
    if not valid.all():
        rebuilt = basis.predicted(basis.centred(sample), valid) + basis.centre[:, None]
        sample = np.where(valid, sample, np.abs(rebuilt) if basis.noise._nonnegative else rebuilt)
    spectrum, vectors, row_scale = fit_rows(sample.astype(np.float64), basis.noise, method)
    if not method.whiten:  # eigen-images are denoised in units of the noise
        row_scale = row_scale * np.sqrt(np.mean(basis.row_scale**2))
    vectors = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
    centre = np.zeros(len(sample))
    # These are the published estimators, which take the bands' noise to be independent.
    return Basis(
        basis.noise._with_independent_bands(),
        spectrum,
        vectors,
        row_scale,
        centre,
        None,
        sample.shape[1],
        np.float64,
    )
