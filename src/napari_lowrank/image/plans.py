"""What is fixed once for a whole plane, and then applied to each tile of it alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np
from scipy import ndimage

from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion, report
from napari_lowrank._typing import Array, Window
from napari_lowrank.bands.basis import Basis
from napari_lowrank.bands.block import Block
from napari_lowrank.bands.fit import Piece, fit_basis, from_singular_values
from napari_lowrank.bands.project import Projection
from napari_lowrank.defects.fill import fill_gaps
from napari_lowrank.image.sampling import Sample, flattened, pieces_to_decompose
from napari_lowrank.image.scene import Plane, Scene
from napari_lowrank.noise.absent import bands_without_noise
from napari_lowrank.noise.models import Gamma, NoiseModel
from napari_lowrank.patches.recipe import Recipe
from napari_lowrank.patches.tuning import SMALLEST_SIDE
from napari_lowrank.rare.boxes import Peak
from napari_lowrank.rare.heights import refit_heights
from napari_lowrank.rare.keep import keep_rare
from napari_lowrank.rare.scan import mark_threshold, scan

# What sets two or three polarisations apart is too weak for a component under their speckle, but
# is plain over whole fields. So patches get every component.
_POLARISATIONS = 3


@dataclass(frozen=True)
class Estimate:
    """A denoised block in the input's units, and the boxes in which it lacks some of the signal."""

    values: Array
    losses: list[Peak]


@dataclass(frozen=True, eq=False)
class Plan(ABC):
    """How to denoise any window of one plane.

    Attributes
    ----------
    noise : NoiseModel
    options : Options
    live : array of int
        The bands to denoise. Empty ones and those without noise pass through.
    twins : dict
        For each band that repeats a live one, that band.
    least_loss : float
        In sigmas: what noise alone does not reach in this scene.
    """

    noise: NoiseModel
    options: Options
    live: Array
    twins: dict[int, int]
    least_loss: float

    @abstractmethod
    def _estimate(self, block: Block, origin: tuple[int, ...]) -> tuple[Array, list[Peak] | None]:
        """Denoise the live bands in working units. Also return the residual's peaks, if known."""

    def _estimate_on_grids(
        self, block: Block, origin: tuple[int, ...]
    ) -> tuple[Array, list[Peak] | None]:
        """Like `_estimate`, but on interleaved coarser grids where the pixels are very fine."""
        down, right = steps = _grid_steps(self.noise, block.values.shape[2:])
        if max(steps) == 1:
            return self._estimate(block, origin)
        coarse, estimate = replace(self, noise=_on_grid(self.noise, steps)), block.values.copy()
        for i, (top, left) in enumerate(np.ndindex(*steps)):
            grid = np.s_[:, top::down, left::right]
            start = origin[0], (origin[1] + top) // down, (origin[2] + left) // right
            if block.valid is None or block.valid[:, *grid].any():
                with nth_portion(i, down * right):
                    estimate[:, *grid] = coarse._estimate(block.part(grid), start)[0]
        # The grids err in different ways, which a mean over one cell of them takes out.
        known = np.ones((1, 1, *estimate.shape[2:]), bool) if block.valid is None else block.valid
        sums, cover = np.where(known, estimate, 0), known.astype(estimate.dtype)
        for axis, step in enumerate(steps, 2):
            cell = np.convolve(np.ones(step), np.ones(2 - step % 2))
            sums, cover = (ndimage.correlate1d(a, cell, axis) for a in (sums, cover))
        return sums / np.maximum(cover, 1), None

    @property
    def _rank(self) -> int | None:
        """How many components predict a band from the others, if any do."""
        return None

    def __call__(self, block: Block, origin: tuple[int, ...]) -> Array:
        """Denoise a block without looking for losses."""
        return self.denoise(block, origin, checked=False).values

    def denoise(self, block: Block, origin: tuple[int, ...], *, checked: bool = True) -> Estimate:
        """Denoise a block that starts at `origin` in its plane, and look for what that lost."""
        working = block.working(self.noise)
        alive = working.bands(self.live)
        if not len(self.live) or (alive.valid is not None and not alive.valid.any()):
            return Estimate(block.values, [])
        rows, columns = (
            slice(at, at + n) for at, n in zip(origin[1:], block.values.shape[2:], strict=True)
        )
        placed = replace(self, noise=self.noise._for_window(rows, columns))
        noise = placed.noise._for_bands(self.live)
        with portion(0, 0.9):
            estimate, peaks = placed._estimate_on_grids(alive, origin)
        with portion(0.9, 1):
            if self.options.keeps_rare:
                peaks = keep_rare(alive.values, estimate, alive.valid, noise, peaks)
            else:
                peaks = scan(alive.values, estimate, alive.valid, noise) if checked else []
        report(1, "Denoising")

        unknown = None if working.valid is None else ~working.valid
        if self.options.repair and block.valid is not None and alive.valid is not None:
            assert unknown is not None
            missing = ~block.valid[self.live]
            unknown[self.live] &= ~fill_gaps(estimate, alive.valid, missing, self._rank)
        values = noise._estimate_from_working(estimate)
        if len(self.live) < len(block.values):
            estimate, values = values, block.values.copy()
            values[self.live] = estimate
        for band, twin in self.twins.items():
            np.copyto(values[band], values[twin], where=block.values[band] == block.values[twin])
        if unknown is not None:
            np.copyto(values, block.values, where=unknown)
        return Estimate(values, [self._placed(p) for p in peaks if abs(p.sigmas) > self.least_loss])

    def _placed(self, peak: Peak) -> Peak:
        """Count a peak's bands among all of them, and not among the live ones."""
        first, last = self.live[peak.box[0]][[0, -1]].tolist()
        return replace(peak, box=(slice(first, last + 1), *peak.box[1:]))


@dataclass(frozen=True, eq=False)
class PatchPlan(Plan):
    """Each band is denoised as an image, or a stack, of its own."""

    recipes: tuple[Recipe, ...]

    def _estimate(self, block: Block, origin: tuple[int, ...]) -> tuple[Array, None]:
        from napari_lowrank.patches.denoise import denoise_image

        estimate, method = np.zeros_like(block.values, order="C"), self.options.method
        for i, (image, recipe) in enumerate(zip(block.values, self.recipes, strict=True)):
            valid = None if block.valid is None or block.valid[i].all() else block.valid[i]
            if valid is None or valid.any():
                noise = self.noise._for_bands(self.live[i : i + 1])
                with nth_portion(i, len(estimate)):
                    estimate[i] = denoise_image(image, valid, noise, recipe, method, origin)
                if self.options.refits_heights:
                    own = estimate[i : i + 1]
                    observed = image if valid is None else np.where(valid, image, own[0])
                    refit_heights(
                        observed[None], own, np.array(noise._variance(own)), noise._correlation
                    )
        if self.noise._nonnegative:
            np.maximum(estimate, 0, out=estimate)
        return estimate, None


@dataclass(frozen=True, eq=False)
class BandPlan(Plan):
    """Spectra are projected on a basis; with `patches`, the eigen-images are denoised too."""

    basis: Basis
    patches: bool

    @property
    def _rank(self) -> int:
        return len(self.basis.kept)

    def _estimate(self, block: Block, origin: tuple[int, ...]) -> tuple[Array, list[Peak] | None]:
        basis, patches = self.basis, self.patches and len(self.basis.kept)
        weights = basis.spectrum.weights[basis.kept]
        if patches and self.options.method.refines:
            weights = np.ones_like(weights)  # the patch groups do the shrinking
        with portion(0, 0.1 if patches else 1):
            with portion(0, 0.5):
                projection = Projection(block, basis, weights, self.noise._scale)
            with portion(0.5, 1):
                peaks = projection.set_aside_rare() if self.options.keeps_rare else None
        if not patches:
            return projection.estimate, peaks
        from napari_lowrank.bands.eigenimages import denoise_eigenimages
        from napari_lowrank.patches.descent import Frame

        frame = Frame(origin, None, basis.noise._correlation, self.noise._scale)
        images = partial(denoise_eigenimages, basis=basis, options=self.options, frame=frame)
        with portion(0.1, 1):
            projection.refine(images, refit=self.options.refits_heights)
        return projection.estimate, None

    def with_options(self, options: Options, patches: bool) -> "BandPlan | None":
        """Return the plan for other options, or None if it would take a new decomposition."""
        basis, methods = self.basis, (self.options.method, options.method)
        if methods[0] != methods[1]:
            if not all(from_singular_values(self.noise, method) for method in methods):
                return None
            basis = basis.shrunk(options.method)
        return replace(self, options=options, basis=basis, patches=patches)


def _grid_steps(noise: NoiseModel, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return every how many rows and columns are denoised together.

    Only speckle says how fine the scene's detail is: it has the resolution's own grain.
    """
    steps = noise._correlation.steps if isinstance(noise, Gamma) else (1, 1)
    return tuple(np.clip(np.floor_divide(shape, SMALLEST_SIDE), 1, steps).tolist())


def _on_grid(noise: NoiseModel, steps: tuple[int, ...]) -> NoiseModel:
    """Return the noise of every few rows and columns."""
    if max(steps) == 1:
        return noise
    return replace(noise, correlation=tuple(np.power(noise._correlation, np.square(steps))))


def _varies(values: Array) -> bool:
    return np.fmin.reduce(values, axis=None) < np.fmax.reduce(values, axis=None)


def live_bands(values: Array) -> tuple[Array, dict[int, int]]:
    """Find the bands of a (band, block, y, x) sample that hold noise and repeat no other."""
    live: list[int] = []
    twins: dict[int, int] = {}
    seen: dict[bytes, list[int]] = {}
    smooth = bands_without_noise(values)
    for band, image in enumerate(values):
        some_values = image.ravel()[:: max(image.size // 256, 1)]
        if smooth[band] or not (_varies(some_values) or _varies(image)):
            continue
        alike = seen.setdefault(some_values.tobytes(), [])
        # Bands of very sparse counts can be the same by chance.
        dense = np.count_nonzero(some_values) > 8
        same = (b for b in alike if dense and np.array_equal(values[b], image, equal_nan=True))
        if (twin := next(same, None)) is None:
            alike.append(band)
            live.append(band)
        else:
            twins[band] = twin
    return np.array(live, int), twins


def by_band(sample: Sample, noise: NoiseModel) -> Array:
    """Return a sample as (band, block, y, x) in working units, NaN where not valid."""
    return Block(flattened(sample.values).swapaxes(0, 1), None).working(noise).with_nans()


def make_plan(
    scene: Scene, plane: Plane, sample: Sample, noise: NoiseModel, options: Options, unfolding: str
) -> Plan:
    """Fix the basis or the recipes for one plane, from a sample of it."""
    values = by_band(sample, noise)
    live, twins = live_bands(values)
    if len(live) < len(values):
        values = values[live]
    steps = _grid_steps(noise, scene.extent[1:])
    common = (noise, options, live, twins, mark_threshold(prod(scene.shape)))
    if len(live) and (unfolding == "bands" or (unfolding == "bands+patches" and len(live) > 1)):

        def piece(window: Window) -> Piece:
            block = scene.read(plane, window).working(noise).bands(live)
            scale = noise._for_window(*window[1:])._scale
            return (
                (block.part(s), None if scale is None else scale[s[1:]]) for s in block.strips()
            )

        pieces: list[Callable[[], Piece]]
        pieces = [partial(piece, window) for window in pieces_to_decompose(scene, sample)]
        columns = values.reshape(len(live), -1)
        basis = fit_basis(columns, pieces, noise._even._for_bands(live), options.method)
        basis = replace(basis, noise=_on_grid(basis.noise, steps))
        if unfolding != "bands" and options.method.is_standard and isinstance(noise, Gamma):
            basis = basis.whole() if len(live) <= _POLARISATIONS else basis
        return BandPlan(*common, basis, unfolding == "bands+patches")

    report(0, "Loading the patch kernels (compiled on first use)")
    from napari_lowrank.patches.spectrum import recipe_for

    recipes = []
    for i, blocks in enumerate(values[..., :: steps[0], :: steps[1]]):
        own = _on_grid(noise._even._for_bands(live[i : i + 1]), steps)
        stacks = blocks.reshape(-1, sample.values.shape[2], *blocks.shape[1:])
        recipes.append(recipe_for(stacks, scene.extent[0], own, options))
    return PatchPlan(*common, tuple(recipes))
