"""A scene without its defects, and the way back from its estimate to what the user gets.

Stripes are taken out of the values, and every other defect becomes a gap. The rest of a run then
needs to know nothing of them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._progress import portion, report
from napari_lowrank._subsets import scattered
from napari_lowrank._threads import reported_map, run_each, single_threaded_blas
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank._warnings import Advice
from napari_lowrank.bands.block import Block
from napari_lowrank.defects.examine import KINDS, MANY_LAYERS, Finding, examine
from napari_lowrank.defects.fill import fill_gaps
from napari_lowrank.defects.first_look import suspect
from napari_lowrank.defects.layers import STAGE, Units, layer_medians
from napari_lowrank.defects.stripes import Stripes
from napari_lowrank.image.sampling import Sample, take_sample
from napari_lowrank.image.scene import Layout, Plane, Scene, computed, in_chunks
from napari_lowrank.image.tiling import Tile, tile_shape, tiles
from napari_lowrank.noise.check import FitCheck
from napari_lowrank.noise.models import NoiseModel

_HALO = (0, 8, 8)  # pixels: twice the widest dead line
_COPIES = 4  # an examination holds so many times as many copies of a tile as a denoiser does
_HELD_VALUES = 2**24  # of a lazy scene: no more than one tile, so it is mended once and kept
_RUNS = 4  # of a long movie's runs of frames get the first look: a detector's faults last
_FEW_TILES = 16  # all of so many get the first look, which then takes under a second
_PERVASIVE = 0.25  # of the values: faulty elements stripe far fewer, and uneven calibration more
_BY_LAYER = ("stripes", "dead lines", "impulses")  # are counted in layers, and others one by one
_VOTES = 3  # tiles along a line of a lazy scene: the fewest whose median outvotes one


class Mended(Scene):
    """A scene whose array has no stripes, and NaN for every other defect and every gap.

    Attributes
    ----------
    given : Scene
        The user's.
    summary : str
        The defects in words: those that were repaired, or else those that matter.
    repair, whole : bool
        Whether the defects stay out of the result, and whether all of the scene was examined.
    """

    def __init__(
        self, given: Scene, array: Any, summary: str, *, repair: bool, whole: bool
    ) -> None:
        vars(self).update(vars(given))
        self.given, self.array, self.summary = given, array, summary
        self.repair, self.whole = repair, whole

    @property
    def lazy(self) -> bool:
        """Whether the user's data is read or computed on demand."""
        return self.given.lazy


def as_given(scene: Scene) -> Scene:
    """Return the user's own data, with a scene's axes."""
    return scene.given.with_axes(scene.axes) if isinstance(scene, Mended) else scene


def as_judged(scene: Scene) -> Scene:
    """Return the data from which the result differs by noise alone, if all went well."""
    return scene if isinstance(scene, Mended) and scene.repair else as_given(scene)


def _layers(block: Block) -> Array:
    """Return a block as (layer, y, x), with each slice's bands together."""
    return block.with_nans().swapaxes(0, 1).reshape(-1, *block.values.shape[2:])


def _unlayered(layers: Array, bands: int) -> Array:
    return layers.reshape(-1, bands, *layers.shape[1:]).swapaxes(0, 1)


@dataclass(frozen=True)
class _Mender:
    """Takes the defects out of any tile of one plane.

    `lines` has the stripes of all the columns and of all the rows, for each tile's first slice.
    """

    noise: NoiseModel
    typical: float
    repair: bool
    lines: dict[int, list[Stripes]] = field(default_factory=dict)

    def units(self, block: Block) -> Units:
        bands, depth = block.values.shape[:2]
        noise = self.noise._for_bands(np.tile(np.arange(bands), depth)) if depth > 1 else self.noise
        return Units.of(noise._even, bands * depth, self.typical)

    def find(self, block: Block, origin: tuple[int, ...]) -> Finding:
        (z, y, x), (height, width) = origin, block.values.shape[2:]
        parts = zip(self.lines.get(z, ()), np.s_[x : x + width, y : y + height], strict=False)
        known = [Stripes(own.offset[..., part], own.gain[..., part]) for own, part in parts]
        scale = self.noise._for_window(*np.s_[y : y + height, x : x + width])._scale
        units = replace(self.units(block), pixel_scale=None if scale is None else np.asarray(scale))
        with single_threaded_blas():
            return examine(_layers(block), units, known, thorough=self.repair)

    def __call__(self, block: Block, origin: tuple[int, ...]) -> Array:
        return _unlayered(self.find(block, origin).values, len(block.values))

    def agree(self, seen: Sequence[tuple[Tile, Sequence[Stripes]]], extent: Sequence[int]) -> None:
        """Give each column and each row the median of what the tiles along it found."""
        votes = defaultdict(list)
        for tile, lines in seen:
            for turn, own in enumerate(lines):
                both = np.array([own.offset, own.gain])[..., tile.inner[2 - turn]]
                votes[tile.origin[0], turn, tile.window[2 - turn].start].append(both)
        for (z, turn, start), all_seen in votes.items():
            offset, gain = np.median(all_seen, axis=0)
            if z not in self.lines:
                empty = (np.zeros((2, len(gain), 1, n), np.float32) for n in extent[:0:-1])
                self.lines[z] = [Stripes(*both) for both in empty]
            part = np.s_[..., start : start + gain.shape[2]]
            self.lines[z][turn].offset[part], self.lines[z][turn].gain[part] = offset, gain


class _Inspection:
    """Goes through a scene tile by tile, and keeps the mended values if they fit in memory."""

    def __init__(
        self,
        scene: Scene,
        noises: Sequence[NoiseModel],
        samples: Mapping[int, Sample],
        *,
        repair: bool,
    ) -> None:
        self.scene, self.whole = scene, not scene.lazy or prod(scene.shape) <= _HELD_VALUES
        self.samples = [
            samples.get(channel) or take_sample(scene, scene.planes_of(channel))
            for channel in range(len(noises))
        ]
        typical = [layer_medians(s.values.reshape(1, -1)).item() for s in self.samples]
        channels = {plane: scene.axes.channel_of(plane) for plane in scene.planes}
        self.menders = {
            plane: _Mender(noises[c], typical[c], repair) for plane, c in channels.items()
        }
        depth = 1 if scene.bands >= MANY_LAYERS else scene.extent[0]
        self.shape = tile_shape(scene.bands if depth > 1 else _COPIES * scene.bands, depth)
        self.tiles = tiles(tuple(slice(0, n) for n in scene.extent), self.shape, _HALO)
        # For each tile and kind: the layers that have lines or impulses, or the pixels with others.
        self._layers: dict[Any, dict[str, set[Any]]] = {}
        self._points: dict[Any, Counter[str]] = {}
        self._striped: dict[Any, float] = {}  # the share of each tile's values
        self.alarms, self.gaps = set[str](), False

    def is_suspect(self) -> bool:
        """Take a first look at some tiles of a scene in memory, and otherwise at its sample."""

        def look(job: tuple[Plane, Window, Array | None]) -> bool:
            plane, window, sampled = job
            block = self.scene.read(plane, window) if sampled is None else Block(sampled, None)
            mender, origin = self.menders[plane], tuple(part.start for part in window)
            # A straight edge can pass the first look, so a full search of the tile must confirm it.
            suspected = suspect(_layers(block), mender.units(block))
            return suspected and (len(jobs) == 1 or bool(mender.find(block, origin).alarms))

        jobs: list[tuple[Plane, Window, Array | None]]
        if self.scene.lazy:
            jobs = [
                (*at, values)
                for s in self.samples
                for at, values in zip(s.windows, s.values, strict=True)
            ]
        else:
            starts = scattered(sorted({tile.origin[0] for tile in self.tiles}))[:_RUNS]
            some = self.tiles if len(self.tiles) <= _FEW_TILES else self._diagonal()
            windows = [tile.window for tile in some if tile.origin[0] in starts]
            jobs = [(plane, window, None) for plane in self.menders for window in windows]
        report(0, STAGE)
        with closing(reported_map(look, jobs, STAGE)) as found:
            return any(found)

    def _diagonal(self) -> list[Tile]:
        """Return, for each run of slices, the fewest tiles that cross every row and column."""
        ys, xs = (sorted({tile.origin[axis] for tile in self.tiles}) for axis in (1, 2))
        places = {(ys[i % len(ys)], xs[i % len(xs)]) for i in range(max(len(ys), len(xs)))}
        return [tile for tile in self.tiles if tile.origin[1:] in places]

    def _tile(self, plane: Plane, tile: Tile, out: Array | None, seen: dict[Any, Any]) -> None:
        block = self.scene.read(plane, tile.outer)
        found, bands = self.menders[plane].find(block, tile.origin), len(block.values)
        values, kinds = (_unlayered(a, bands) for a in (found.values, found.kinds))
        if out is not None:
            axes = self.scene.axes
            axes.cube(out[axes.index(plane, tile.window)])[...] = values[:, *tile.inner]
        marks = {name: kinds[:, *tile.inner] == i for i, name in enumerate(KINDS, 1)}
        self._layers[plane, tile.origin] = {
            name: {
                (plane, band, tile.window[0].start + z)
                for band, z in np.argwhere(marks[name].any(axis=(2, 3))).tolist()
            }
            for name in _BY_LAYER
        }
        own = self._points[plane, tile.origin] = Counter(
            {"spikes": int(marks["spikes"].any(axis=0).sum())}
        )
        if tile.window[0].start == 0:  # The same pixels are hot in every run of slices.
            own["hot pixels"] = int(marks["hot pixels"].any(axis=(0, 1)).sum())
        if block.valid is not None:
            missing = ~block.valid & block.valid.any(axis=(1, 2, 3), keepdims=True)
            known, rank = ~np.isnan(values), max(bands // 8, 1) if bands > 1 else None
            filled = fill_gaps(np.zeros_like(values), known, missing, rank)
            own["missing values"], self.gaps = int(filled[:, *tile.inner].sum()), True
        self._striped[plane, tile.origin] = float(marks["stripes"].mean())
        self.alarms |= found.alarms
        seen[plane, tile.origin] = tile, found.lines

    @property
    def only_pervasive_stripes(self) -> bool:
        """Whether stripes are all that matters, and they cover much of a stack.

        They are then part of the noise, and taking them out only to put them back would keep more.
        """
        cover = sum(self._striped.values()) / len(self._striped)
        return self.alarms == {"stripes"} and self._total >= MANY_LAYERS and cover > _PERVASIVE

    @property
    def _total(self) -> int:
        return len(self.scene.planes) * self.scene.bands * self.scene.extent[0]

    def _with(self, kind: str) -> set[Any]:
        """Return the layers that have a kind of defect."""
        return set[Any]().union(*(own[kind] for own in self._layers.values()))

    def summary(self, *, only_alarms: bool) -> str:
        """Put what was found in a user's terms, such as "stripes in 12 of 162 bands"."""
        scene, total, parts = self.scene, self._total, {}
        unit = "bands" if total == scene.bands else "images"
        for name in _BY_LAYER:
            if layers := self._with(name):
                parts[name] = (
                    f"{name} in {len(layers):,} of {total:,} {unit}" if total > 1 else name
                )
        for name, count in sum(self._points.values(), Counter[str]()).items():
            parts[name] = f"{count:,} {name if count > 1 else name[:-1]}"
        return ", ".join(
            text for name, text in parts.items() if name in self.alarms or not only_alarms
        )

    def run(self) -> Array | None:
        """Examine the tiles, and once more if they have to agree on their stripes."""
        out = np.empty(self.scene.shape, self.scene.layout.dtype) if self.whole else None
        some, seen = self.tiles, dict[Any, Any]()
        if not self.whole:  # A few rows and columns of tiles cross every line.
            ys, xs = (scattered(sorted({t.origin[a] for t in some}))[:_VOTES] for a in (1, 2))
            some = [tile for tile in some if tile.origin[1] in ys or tile.origin[2] in xs]
        with portion(0, 0.6):
            run_each([partial(self._tile, p, t, out, seen) for p in self.menders for t in some])
        if all(tile.origin[1:] == (0, 0) for tile in some):
            return out
        again = []
        for plane, mender in self.menders.items():
            votes = [seen[plane, tile.origin] for tile in some]
            mender.agree(votes, self.scene.extent)
            if self.whole and any(own.any() for _, lines in votes for own in lines):
                again += [partial(self._tile, plane, tile, out, seen) for tile in some]
        with portion(0.6, 1):
            run_each(again)
        return out


def without_defects(
    scene: Scene, noises: Sequence[NoiseModel], samples: Mapping[int, Sample], *, repair: bool
) -> Mended | None:
    """Look for defects, and return the scene without them. None if that changes nothing."""
    inspection = _Inspection(scene, noises, samples, repair=repair)
    with portion(0, 0.1):
        if not (repair or inspection.is_suspect()):
            return None
    with portion(0.1, 1):
        array: Any = inspection.run()
    summary = inspection.summary(only_alarms=not repair)
    if not (summary or (repair and (inspection.gaps or array is None))):
        return None
    if not repair and inspection.only_pervasive_stripes:
        array = scene.array
    elif array is None:
        from napari_lowrank.image.lazy import lazy_image

        array = lazy_image(scene, inspection.menders, inspection.shape, _HALO)
    return Mended(scene, array, summary, repair=repair, whole=inspection.whole)


def _restored(raw: Array, mended: Array, image: Array, layout: Layout, repair: bool) -> Array:
    given, image = layout.floats(raw), np.ma.getdata(image)
    filled = np.isfinite(image)
    with np.errstate(invalid="ignore"):
        image = image if repair else image + (given - np.ma.getdata(mended))
    image = np.where(np.isfinite(image), image, given).astype(layout.dtype, copy=False)
    if np.ma.isMaskedArray(raw):
        return np.ma.array(image, mask=np.ma.getmaskarray(raw) & ~filled)
    return image


def _replaced(raw: Array, mended: Array, image: Array, layout: Layout) -> Mask:
    given, image = layout.floats(raw).astype(layout.dtype), np.ma.getdata(image)
    return np.asarray((np.ma.getdata(mended) != given) & (image != given) & ~np.isnan(image))


def _with_inputs(function: Callable[..., Array], scene: Mended, image: Any, *fixed: Any) -> Any:
    """Apply a function to the user's values, the mended ones and an image: lazily, if that is."""
    arrays = scene.given.array, scene.array
    if isinstance(image, np.ndarray):
        return function(*(computed(array[...]) for array in arrays), image, scene.layout, *fixed)
    import dask.array as da

    raw, mended = (in_chunks(array, image.chunks) for array in arrays)
    meta = function(raw._meta, mended._meta, image._meta, scene.layout, *fixed)
    return da.map_blocks(function, raw, mended, image, scene.layout, *fixed, meta=meta)


def restored(scene: Scene, image: Any, index: Window | None = None) -> Any:
    """Give what was not repaired back as it came, in a scene's estimate or in a part of it."""
    if not isinstance(scene, Mended) or scene.array is scene.given.array:
        return image
    if index is None:
        return _with_inputs(_restored, scene, image, scene.repair)
    raw, mended = (computed(array[index]) for array in (scene.given.array, scene.array))
    return _restored(np.ma.getdata(raw), mended, image, scene.layout, scene.repair)


def replaced(scene: Scene, image: Any) -> Any:
    """Mark the values of a finished image that a repair replaced."""
    if isinstance(scene, Mended) and scene.repair:
        return _with_inputs(_replaced, scene, image)
    if isinstance(image, np.ndarray):
        return np.zeros(image.shape, bool)
    import dask.array as da

    return da.zeros(image.shape, dtype=bool, chunks=image.chunks)


def with_defects(fit: FitCheck, scene: Scene, *, repair: bool) -> FitCheck:
    """Add to a check what was repaired, or what should be."""
    options = getattr(fit.verdict, "options", {})
    if not (isinstance(scene, Mended) and scene.summary):
        text = f"{fit.verdict} There was nothing to repair."
        return replace(fit, verdict=Advice(text, **options)) if repair else fit
    found = scene.summary + ("" if scene.whole else ", in the parts that were examined")
    if repair:
        return replace(fit, verdict=Advice(f"{fit.verdict} Repaired: {found}.", **options))
    text = f"The detector left {found}. Choose repair=True to mend that."
    text = text if fit.ok else f"{text} {fit.verdict}"
    return replace(fit, ok=False, verdict=Advice(text, **options, repair=True))
