"""One image with its noise model and options: the pipeline behind every entry point."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._progress import Progress, Steps, portion
from napari_lowrank._threads import parallel_steps, single_threaded_blas, thread_count
from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.image.axes import Axes, likelier_band_axis
from napari_lowrank.image.options import Options
from napari_lowrank.image.plans import BandPlan, Plan, make_plan
from napari_lowrank.image.recipes import SMALLEST_SIDE
from napari_lowrank.image.result import Result
from napari_lowrank.image.sampling import Sample, take_sample
from napari_lowrank.image.source import Block, Plane, Source
from napari_lowrank.image.tiling import Tile, tile_side, tiles
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.check import FitCheck, check_fit
from napari_lowrank.noise.estimate import fit_noise
from napari_lowrank.noise.models import Gamma, NoiseModel

_HALOS = {"bands": 0, "bands+patches": 24, "patches": 48}
_TILE_COPIES = 30  # of one band, in float32, that a patch pass holds at its peak
_COMPONENT_VALUES = 2**26
_CHECKED_BLOCKS = 4


def survey(
    source: Source, noise: NoiseModel | str, *, for_its_own_sake: bool = False
) -> Steps[tuple[NoiseModel, Sample]]:
    """Sample the whole image and complete the noise model from it, as `fit_noise` does."""
    if source.is_complex:
        if noise in ("auto", "gamma"):
            noise = Gamma()
        if not (isinstance(noise, Gamma) and noise.scale == "intensity"):
            raise ValueError(
                f"The image is complex, so its intensity is denoised as speckle, but noise is "
                f"{noise!r}. Use 'auto' or Gamma(), or pass the real and imaginary parts apart."
            )
    elif noise == "auto" and source.family:
        noise = Gamma() if source.family == "gamma" else source.family
    sample = yield from portion(take_sample(source, source.planes), 0, 0.5)
    guessed = source.axes_guessed and source.axes.band == len(source.shape) - 3
    if guessed and (likelier := likelier_band_axis(sample.values[0])) is not None:
        axis = (source.axes.y, source.axes.x)[likelier - 1]
        warn(
            f"Axis {source.axes.band} is taken for the bands, but in this {source.shape} "
            f"array they seem to be on axis {axis}. If so, pass band_axis={axis}."
        )
    yield Progress(0.5, "Measuring the noise")
    with single_threaded_blas():
        return fit_noise(sample.values, noise, for_its_own_sake=for_its_own_sake), sample


def prepare(
    image: Any, noise: NoiseModel | str, options: Options, mask: Any = None
) -> Steps["Job"]:
    """Fit the noise and return the job, ready to run."""
    source = Source(image, options.band_axis, mask, options.nodata)
    _resolve_unfolding(source, options)
    model, sample = yield from survey(source, noise)
    return Job(source, model, options, sample)


def _resolve_unfolding(source: Source, options: Options) -> str:
    unfolding, cube = options.unfolding, source.bands > 1
    roomy = min(source.height, source.width) >= SMALLEST_SIDE
    if unfolding == "auto":
        unfolding = ("bands+patches" if roomy else "bands") if cube else "patches"
    if "bands" in unfolding and not cube:
        raise ValueError(
            f"unfolding={unfolding!r} needs at least 2 bands, and this {source.shape} image has "
            "one. Use unfolding='patches', or give band_axis."
        )
    if "patches" in unfolding and not roomy:
        raise ValueError(
            f"The image is {source.height} x {source.width} pixels, and patches need at least "
            f"{SMALLEST_SIDE} x {SMALLEST_SIDE}. "
            + ("Use unfolding='bands'." if cube else "Pass a larger image, or check band_axis.")
        )
    return unfolding


class Job:
    """Denoises any part of an image with the whole image's noise model and basis.

    A job never changes what it would compute, so threads may share it.
    """

    def __init__(self, source: Source, noise: NoiseModel, options: Options, sample: Sample) -> None:
        options.method.check(noise)
        self.source, self.noise, self.options = source, noise, options
        self.unfolding = _resolve_unfolding(source, options)
        self.halo = _HALOS[self.unfolding]
        self.side = tile_side(source.bands)
        self._sample = sample
        self._plans: dict[Plane, Plan] = {}

    @property
    def axes(self) -> Axes:
        """The roles of the image's axes."""
        return self.source.axes

    @property
    def memory_needed(self) -> int:
        """Roughly how many bytes `run` takes, beyond what the input already does."""
        source = self.source
        pixels = min(self.side + 2 * self.halo, source.height) * min(self.side, source.width)
        per_tile = 4 * pixels * (4 * source.bands + _TILE_COPIES * min(source.bands, 8))
        return prod(source.shape) * source.layout.dtype.itemsize + thread_count() * per_tile

    def with_options(self, options: Options) -> "Job":
        """Return a job with the same noise model, and the same decompositions where they hold."""
        before = self.options
        if (options.band_axis, options.nodata) != (before.band_axis, before.nodata):
            raise ValueError("Another band_axis or nodata changes the noise. Prepare a new job.")
        job = Job(self.source, self.noise, options, self._sample)
        for plane, plan in list(self._plans.items()):
            if not isinstance(plan, BandPlan) or job.unfolding == "patches":
                continue
            if kept := plan.with_options(options, job.unfolding == "bands+patches"):
                job._plans[plane] = kept
        return job

    def plan(self, plane: Sequence[int] = ()) -> Steps[Plan]:
        """Return the plan of one plane; of the first, if none is named."""
        plane = tuple(plane) or (0,) * len(self.axes.batch)
        if plane not in self._plans:
            sample = self._sample
            if self.axes.batch:
                sample = yield from portion(take_sample(self.source, [plane]), 0, 0.1)
            steps = make_plan(self.source, plane, sample, self.noise, self.options, self.unfolding)
            self._plans[plane] = yield from portion(steps, 0.1, 1)
        return self._plans[plane]

    def spectrum(self, plane: Sequence[int] = ()) -> Steps[Spectrum]:
        """Return the spectrum of one plane."""
        return (yield from self.plan(plane)).spectrum

    def component(self, k: int, plane: Sequence[int] = ()) -> Steps[tuple[Array, Array]]:
        """Return eigen-image k, thinned out if the scene is large, and its spectral shape."""
        plan = yield from portion(self.plan(plane), 0, 0.5)
        if not isinstance(plan, BandPlan):
            raise ValueError("Patch groups have no eigen-images. Use a band unfolding on a cube.")
        basis, source = plan.basis, self.source
        if not 0 <= k < (count := basis.vectors.shape[1]):
            raise IndexError(f"There is no component {k}. Give a number from 0 to {count - 1}.")
        step = int(
            np.ceil(np.sqrt(source.bands * source.height * source.width / _COMPONENT_VALUES))
        )
        plane = tuple(plane) or source.planes[0]
        tall = step * max(self.side**2 // source.width // step, 1)
        strips = []
        for top in range(0, source.height, tall):
            block = source.read(plane, slice(top, top + tall, step), slice(None, None, step))
            values = block.working(self.noise).bands(plan.live).with_nans()
            image = basis.vectors[:, k] / basis.row_scale @ basis.centred(values)
            strips.append(image.reshape(values.shape[1:]))
            yield Progress(0.5 + 0.5 * top / source.height, "Projecting spectra")
        shape = np.full(source.bands, np.nan)
        shape[plan.live] = basis.vectors[:, k] * basis.row_scale
        return np.concatenate(strips), shape / np.linalg.norm(shape[plan.live])

    def region(self, index: Sequence[slice]) -> Steps[Array]:
        """Denoise ``image[index]``, given one slice for each axis."""
        source, axes = self.source, self.axes
        spans = [range(*part.indices(n)) for part, n in zip(index, source.shape, strict=True)]
        rows, columns = (slice(spans[a].start, spans[a].stop) for a in (axes.y, axes.x))
        shape = [len(span) for span in spans]
        shape[axes.y], shape[axes.x] = rows.stop - rows.start, columns.stop - columns.start
        picks = [slice(None)] * len(shape)
        picks[axes.y], picks[axes.x] = (slice(None, None, spans[a].step) for a in (axes.y, axes.x))
        if axes.band is not None:
            shape[axes.band], picks[axes.band] = source.bands, index[axes.band]
        out = np.empty(np.maximum(shape, 0), source.layout.dtype)
        if not out.size:
            return out[tuple(picks)]

        planes = list(product(*(spans[axis] for axis in axes.batch)))
        start = 0.0
        if unplanned := [plane for plane in planes if plane not in self._plans]:
            start = 0.4 if self.unfolding == "bands" else 0.05
            yield from portion(self._plan_all(unplanned), 0, start)
        works = []
        for plane, place in zip(planes, np.ndindex(*(shape[a] for a in axes.batch)), strict=True):
            cube = axes.cube(out[axes.index(place, slice(None), slice(None))])
            for tile in tiles(rows, columns, self.side, self.halo):
                y, x = (
                    slice(part.start - whole.start, part.stop - whole.start)
                    for part, whole in ((tile.rows, rows), (tile.columns, columns))
                )
                works.append(partial(self._denoise_tile, plane, tile, cube[:, y, x]))
        yield from portion(parallel_steps(works), start, 1)
        return out[tuple(picks)]

    def _plan_all(self, planes: Sequence[Plane]) -> Steps[None]:
        def make(plane: Plane) -> Steps[None]:
            yield from self.plan(plane)

        return parallel_steps([partial(make, plane) for plane in planes])

    def _denoise_tile(self, plane: Plane, tile: Tile, out: Array) -> Steps[None]:
        block, plan = self.source.read(plane, *tile.outer), self._plans[plane]
        if block.values.shape == out.shape:
            yield from plan.denoise(block, tile.origin, out)
        else:
            wider = np.empty(block.values.shape, out.dtype)
            yield from plan.denoise(block, tile.origin, wider)
            out[...] = wider[:, *tile.inner]

    def run(self) -> Steps[Result]:
        """Denoise the whole image into memory."""
        image = yield from self.region([slice(None)] * len(self.source.shape))
        windows = [self.axes.index(*window) for window in self._sample.windows]
        check = self._check([self.axes.cube(image[index]) for index in windows])
        if self.source.masked:
            image = np.ma.array(image, mask=self.source.own_mask())
        return (yield from self._result(image, check))

    def lazy(self) -> Steps[Result]:
        """Fix every plan, and return a result whose image is a dask array."""
        from napari_lowrank.image.lazy import lazy_image

        yield from portion(self._plan_all(self.source.planes), 0, 0.7)
        # Checking the fit must not cost as much as the whole job, so it sees a few windows.
        windows, blocks = self._sample.windows[:_CHECKED_BLOCKS], []
        for i, (plane, rows, columns) in enumerate(windows):
            rows, columns = (_middle(part, 128) for part in (rows, columns))
            steps = self.region(self.axes.index(plane, rows, columns))
            span = (0.7 + 0.3 * n / len(windows) for n in (i, i + 1))
            blocks.append(self.axes.cube((yield from portion(steps, *span))))
        image = lazy_image(self.source, self._plans, self.side, self.halo)
        return (yield from self._result(image, self._check(blocks)))

    def _check(self, denoised: Sequence[Array]) -> FitCheck:
        """Compare the denoised middles of the sample's first windows with the noisy ones."""
        noisy = self._sample.values[: len(denoised)]
        sizes = zip(noisy.shape[2:], denoised[0].shape[1:], strict=True)
        noisy = noisy[:, :, *(_middle(slice(0, whole), part) for whole, part in sizes)]
        valid = Block(noisy, None).working(self.noise).valid
        live = np.zeros((*noisy.shape[:2], 1, 1), bool)
        for bands, (plane, _, _) in zip(live, self._sample.windows, strict=False):
            bands[self._plans[plane].live] = True
        if valid is not None or not live.all():
            noisy = np.where(live if valid is None else live & valid, noisy, np.nan)
        with single_threaded_blas():
            check = check_fit(noisy, np.stack(denoised), self.noise)
        if not check.ok:
            warn(check.verdict)
        return check

    def _result(self, image: Any, check: FitCheck) -> Steps[Result]:
        spectrum = yield from self.spectrum()
        return Result(image, self.noise, spectrum, check, self)


def _middle(part: slice, size: int) -> slice:
    start = part.start + max(part.stop - part.start - size, 0) // 2
    return slice(start, min(start + size, part.stop))
