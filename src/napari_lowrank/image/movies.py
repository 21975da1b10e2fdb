"""Long movies by local blocks: the plan and its tiles."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from math import isqrt, prod
from uuid import uuid4

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._progress import report
from napari_lowrank._threads import run_each, single_threaded_blas
from napari_lowrank._typing import Array, Window
from napari_lowrank._warnings import Advice
from napari_lowrank._windows import shifted, within
from napari_lowrank.bands.block import Block
from napari_lowrank.blocks.courses import REACH
from napari_lowrank.blocks.denoise import denoise_frames
from napari_lowrank.blocks.footprints import STAGE, Footprints, find_footprints
from napari_lowrank.blocks.frames import inverse
from napari_lowrank.blocks.grams import Run, block_places
from napari_lowrank.image.plans import Plan, by_band, live_bands
from napari_lowrank.image.sampling import Sample
from napari_lowrank.image.scene import Plane, Scene
from napari_lowrank.image.tiling import spans
from napari_lowrank.io.streaming import _client, stream
from napari_lowrank.matrix.method import Method
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.scan import mark_threshold

# The side of the blocks and the step between them. Each step divides the first, so all start on one
# grid. On simulated calcium movies a second size gains 0.4 dB, and a third under 0.1 dB.
_TWO_SIZES = ((20, 10), (10, 5))
_SIZES = {"fast": ((12, 9),), "balanced": _TWO_SIZES, "best": _TWO_SIZES}
_AREA = 96  # pixels a side: the blocks that start in it have 200 MB of Gram matrices
_RUN, _TILE_VALUES = 512, 6 * 2**20  # with its margins, a tile then takes about 40 MB
_FEWEST_STEPS = 4  # from block to block along a tile, or its margins would be most of the work
_FEWEST_FRAMES = 8  # two sums of frames, the least that can differ

# An area, its mean picture, and the footprints and the spectrum of each block in it.
_Fit = tuple[Window, Array, list[Footprints], list[Spectrum]]


def check_blocks(scene: Scene, noises: Sequence[NoiseModel], options: Options) -> None:
    """Raise if blocks cannot serve this scene or this method."""
    if (frames := scene.bands * scene.extent[0]) < _FEWEST_FRAMES:
        text = (
            f"unfolding='blocks' needs at least {_FEWEST_FRAMES} frames, slices or bands, and this "
            f"{scene.shape} image has {frames}. Use unfolding='auto', or give axes."
        )
        raise ValueError(Advice(text, "axes", unfolding="auto"))
    if not options.whiten or any(map(options.method.needs_entries, noises)):
        text = (
            "unfolding='blocks' shrinks whitened singular values by SURE, and this method needs "
            "more than those. Use the default whiten, risk and active_set, or unfolding='bands'."
        )
        raise ValueError(Advice(text, "unfolding", whiten=True, risk="auto", active_set="auto"))


def block_tiling(scene: Scene, options: Options) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shape of a tile, and the margin that holds every block which reaches into it."""
    depth, step = min(scene.extent[0], _RUN), _SIZES[options.effort][0][1]
    side = max(isqrt(_TILE_VALUES // (scene.bands * depth)) // step, _FEWEST_STEPS) * step
    return (depth, side, side), (REACH, step, step)


def block_margin(halo: Sequence[int], window: Window, extent: Sequence[int]) -> tuple[int, ...]:
    """Return the margin for the tiles of a window, which is wider if that is off the grid."""
    ends = (
        end for p, n in zip(window[1:], extent[1:], strict=True) for end in (p.start, p.stop % n)
    )
    margin = halo[1] * (2 if any(end % halo[1] for end in ends) else 1)
    return halo[0], margin, margin


@dataclass(frozen=True, eq=False)
class BlockPlan(Plan):
    """Every run of frames is rebuilt from footprints that were found in all the frames.

    `spectrum` is the root mean square over the largest blocks.
    """

    mean: Array
    blocks: Sequence[Footprints]
    spectrum: Spectrum
    frames: int

    def _estimate(self, block: Block, origin: tuple[int, ...]) -> tuple[Array, None]:
        area = shifted(tuple(slice(0, n) for n in block.values.shape[2:]), origin[1:])
        inside = [
            replace(own, place=within(own.place, area))
            for own in self.blocks
            if all(
                a.start <= p.start and p.stop <= a.stop
                for p, a in zip(own.place, area, strict=True)
            )
        ]
        noise, refine = self.noise._for_bands(self.live), self.options.method.is_standard
        with single_threaded_blas():
            return denoise_frames(
                block.values, block.valid, self.mean[area], inside, noise, refine=refine
            ), None

    _estimate_on_grids = _estimate  # Blocks whiten speckle however fine the pixels are.


def _typical(spectra: Sequence[Spectrum]) -> Spectrum:
    """Return the root mean square of the largest blocks' singular values, shrunk and not."""
    spectra = spectra or [Spectrum(np.zeros(1), np.zeros(1), np.zeros(1, bool), 0.0)]
    largest = [s for s in spectra if len(s.weights) == len(spectra[0].weights)]
    pairs = [(s.singular_values, s.singular_values * s.weights) for s in largest]
    before, after = np.sqrt(np.mean(np.square(pairs), axis=0))
    return Spectrum(before, after * inverse(before), after > 0, max(s.edge for s in largest))


def _each(
    fit: Callable[[list[Window]], _Fit], areas: list[list[Window]], *, on_cluster: bool
) -> Array:
    """Fit every area: on the current dask cluster if that is allowed, and otherwise on threads."""
    fits = np.empty(len(areas), object)

    def boxed(numbers: Array) -> Array:
        """Return a fit as the one element of an array, which is what dask hands around."""
        return np.fromiter([fit(areas[numbers[0]])], object)

    def store(number: int) -> None:
        fits[number] = fit(areas[number])

    if on_cluster and _client():
        import dask.array as da

        numbers, name = da.arange(len(areas), chunks=1), f"footprints-{uuid4().hex}"
        stream(numbers.map_blocks(boxed, meta=fits[:0], name=name), fits.__setitem__, STAGE)
    else:
        run_each([partial(store, number) for number in range(len(areas))])
    return fits


def _fit_area(
    scene: Scene, plane: Plane, noise: NoiseModel, live: Array, method: Method, places: list[Window]
) -> _Fit:
    """Read all the frames of the area that some blocks cover, and find their footprints."""
    sides = zip(*places, strict=True)
    area = tuple(slice(min(p.start for p in side), max(p.stop for p in side)) for side in sides)
    runs, done = spans(slice(0, scene.extent[0]), _RUN), count(1)

    def read() -> Iterator[Run]:
        for run in runs:
            block = scene.read(plane, (run, *area)).working(noise).bands(live)
            yield block.values, block.valid
            report(next(done) / len(runs) / 2, STAGE)

    with single_threaded_blas():
        inner = [within(place, area) for place in places]
        own = noise._for_window(*area)._for_bands(live)
        mean, blocks, spectra = find_footprints(read, inner, own, method)
    return area, mean, [replace(b, place=p) for b, p in zip(blocks, places, strict=True)], spectra


def block_plan(
    scene: Scene, plane: Plane, sample: Sample, noise: NoiseModel, options: Options
) -> BlockPlan:
    """Find the footprints of one plane, an area at a time, from all its frames."""
    live, twins = live_bands(by_band(sample, noise))
    areas, (_, height, width) = defaultdict[tuple[int, int], list[Window]](list), scene.extent
    for side, step in _SIZES[options.effort] if len(live) else ():
        for rows, columns in block_places(height, width, side, step):
            areas[rows.start // _AREA, columns.start // _AREA].append((rows, columns))
    fit = partial(_fit_area, scene, plane, noise, live, options.method)
    mean = np.zeros((height, width), scene.layout.dtype)
    blocks, spectra = list[Footprints](), list[Spectrum]()
    for area, picture, own, shrunk in _each(fit, list(areas.values()), on_cluster=scene.lazy):
        mean[area], blocks, spectra = picture, blocks + own, spectra + shrunk
    common = (noise, options, live, twins, mark_threshold(prod(scene.shape)))
    return BlockPlan(*common, mean, blocks, _typical(spectra), scene.bands * scene.extent[0])
