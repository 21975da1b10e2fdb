"""A bounded, repeatable sample of a scene, from which its noise and its settings are fixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, product
from math import isqrt

import numpy as np

from napari_lowrank._progress import report
from napari_lowrank._subsets import scattered
from napari_lowrank._typing import Array, Window
from napari_lowrank.image.scene import Plane, Scene
from napari_lowrank.image.tiling import tile_shape, tiles

_MOST_VALUES, _MOST_PIXELS = 2**22, 2**20  # a noise level is then known to well under 1%
_BLOCKS = 16  # spread over the scene, so that no one kind of ground decides
_MOST_TRIES = 20 * _BLOCKS  # finds data that covers a few percent of a scene
_MOST_DECOMPOSED = 2**28  # values: 1 GB, a few seconds of reading
_SAMPLED_SLICES = 16  # in a run: enough for neighbours to tell fine detail from noise
_PIXELS_PER_BAND = 4  # a regression between bands needs more pixels than bands


@dataclass(frozen=True)
class Sample:
    """Windows of one size and their (block, band, z, y, x) values, NaN where not valid."""

    windows: list[tuple[Plane, Window]]
    values: Array


def flattened(values: Array) -> Array:
    """Return (block, band, z, y, x) values as (block, band, y, x), with a block for each slice."""
    return values.swapaxes(1, 2).reshape(-1, values.shape[1], *values.shape[3:])


def _places(size: int, side: int) -> list[slice]:
    starts = np.linspace(0, size - side, -(-size // side)).astype(int).tolist()
    return [slice(start, start + side) for start in starts]


def take_sample(scene: Scene, planes: Sequence[Plane]) -> Sample:
    """Read the planes whole if they are small, and otherwise blocks spread over them.

    Blocks with little in them (a border, a masked area) are passed over while others remain.
    """
    depth, height, width = scene.extent
    depth = min(depth, max(_SAMPLED_SLICES // scene.bands, 1))
    layers = scene.bands * depth
    pixels = min(max(_MOST_VALUES // layers, _PIXELS_PER_BAND * min(layers, 2048)), _MOST_PIXELS)
    if height * width > pixels:
        height = min(height, max(isqrt(pixels // _BLOCKS), pixels // _BLOCKS // width))
        width = min(width, pixels // _BLOCKS // height)
    wanted = min(pixels // (height * width), 4 * _BLOCKS)
    places = list(product(*map(_places, scene.extent, (depth, height, width))))
    windows = list(product(planes, places))
    windows = scattered(windows)
    unmasked = (window for window in windows if not scene.masked_out(*window))

    found: list[tuple[float, tuple[Plane, Window], Array]] = []
    for tried, window in enumerate(chain([next(unmasked, windows[0])], unmasked), 1):
        values = scene.read(*window).with_nans()
        found.append((_filled(values), window, values))
        found = sorted(found, key=lambda entry: -entry[0])[:wanted]
        filled = sum(entry[0] for entry in found) / wanted
        report(max(filled, min(tried / _MOST_TRIES, 1)), "Sampling the image")
        if filled == 1 or (tried >= 4 * wanted and filled > 0):
            break
        if scene.lazy and tried == _MOST_TRIES < len(windows):
            raise ValueError(
                f"{tried} blocks spread over the image hold only zeros or missing values, so its "
                "noise cannot be measured. Crop it to the part that holds data, or give a mask."
            )
    found = [entry for entry in found if entry[0] > 0] or found[:1]
    blocks = [entry[2] for entry in found]
    values = np.stack(blocks) if len(blocks) > 1 else blocks[0][None]
    return Sample([entry[1] for entry in found], values)


def _filled(block: Array) -> float:
    """Rate a block from 0, nothing to learn from, to 1, at least half of it valid."""
    finite = np.isfinite(block)
    share = finite.any(axis=0).mean()
    if share == 0 or not (finite & (block != 0)).any():
        return 0.0
    return min(2 * float(share), 1.0)


def pieces_to_decompose(scene: Scene, sample: Sample) -> list[Window]:
    """Return windows that cover a plane, or that are spread over it if it is very large."""
    depth, side, _ = tile_shape(scene.bands, scene.extent[0])
    if (longest := max(scene.extent[1:])) < 2 * side:
        side = max(min(side, longest) // 2, 32)  # some for every core
    whole = tuple(slice(0, size) for size in scene.extent)
    pieces = [tile.window for tile in tiles(whole, (depth, side, side))]
    most = max(_MOST_DECOMPOSED // (scene.bands * depth * side**2), _BLOCKS)
    if len(pieces) <= most:
        return pieces

    def sampled(piece: Window) -> bool:
        return any(
            all(a.start < b.stop and b.start < a.stop for a, b in zip(piece, window, strict=True))
            for _, window in sample.windows
        )

    # Where the sample found data comes first: the rest of the scene may be empty.
    return sorted(scattered(pieces), key=sampled, reverse=True)[:most]
