"""Letting an estimate of the risk choose between bands, patches along z, and slice by slice.

A mosaic of crops is split into two copies with independent noise. Each route denoises
one, and is scored on the other. Differences between routes are then unbiased.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count, islice, product
from math import prod

import numpy as np
from scipy import ndimage

from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._subsets import scattered
from napari_lowrank._typing import Array, Window
from napari_lowrank._windows import middle, shifted
from napari_lowrank.image.axes import Axes
from napari_lowrank.image.denoiser import MOST_WEIGHT, Denoiser
from napari_lowrank.image.scene import Scene, computed
from napari_lowrank.image.survey import noises_for
from napari_lowrank.image.tiling import spans

# The variance of the copy that is denoised, over the data's. More would change which route wins,
# and less leaves the other copy too noisy to score on.
SEEN = 1.4
# A crop is scored on about so many values, which tells routes that are 1.5 dB apart.
_SCORED_VALUES, _SCORED_SLICES, _LEAST_SIDE = 20_000, 16, 32
_CROP_BANDS, _MOSAIC_VALUES = 512, 2**20  # at most, which bounds the time that it takes
_SCALE_SIDE = 11  # pixels: so wide that the scale does not follow any one value's noise
_NOISY_PIXEL = 1.7  # times the deviation beside it: the least that is found for a single pixel
_WILD = 6  # standard deviations from the data, which a sound estimate never is
_CANDIDATES = 3  # crops that are read for each one used: in a small stack, all of it
_ACTIVITY_SIDE = 4  # pixels: in sums over such squares, a change stands out from the noise
# Standard errors. One crop may hold something odd, such as a spike, so alone it must say more.
_SLIGHT, DECISIVE, _AT_ONCE = 0.5, 2.5, 3.5
# The trial's fast effort costs patches along z about 0.25 dB, and bands next to nothing.
# So in a tie patches get over half of a blend, and over `MOST_WEIGHT` even if they trail.
_TIED_WEIGHT, _WEIGHT_AN_ERROR = 0.56, 0.06
# Trials are added while routes are level: a few, or more up to this share of a large scene.
_FEWEST_TRIALS, _MOST_TRIALS, _SHARE_OF_SCENE = 4, 12, 0.1
_LEAST_WEIGHT = 0.1  # in a blend: less gains under 0.05 dB, and takes as long as any other route
MANY_BANDS = 48  # more are seldom slices or frames, unless they have one noise level


class _Trial(Options):
    """Spikes must be kept, or they would decide a trial. Refitted heights would only slow it."""

    refits_heights = False


_QUICK = _Trial(effort="fast")


@dataclass(frozen=True)
class Standing:
    """The route of least risk, and how far a blend moves towards each of some others in turn."""

    winner: Axes
    blend: Sequence[tuple[float, Axes]] = ()


def _crop_sizes(shape: Sequence[int], routes: Sequence[Axes]) -> tuple[list[int], list[int]]:
    """Return a crop's shape, and that of its middle, on which the routes are scored."""
    first, bands = routes[0], {route.band for route in routes}
    stacked = bands | {route.depth for route in routes}
    scored = [min(n, _SCORED_SLICES) if axis in stacked else 1 for axis, n in enumerate(shape)]
    layers = prod(n for axis, n in enumerate(scored) if axis not in (first.y, first.x))
    for axis in {axis for route in routes for axis in (route.y, route.x)}:
        side = max(int((_SCORED_VALUES / layers) ** 0.5), _LEAST_SIDE)
        scored[axis] = side if shape[axis] > 1.5 * side else shape[axis]
    sizes = [max(min(shape[a], _CROP_BANDS), n) if a in bands else n for a, n in enumerate(scored)]
    while prod(sizes) > _MOSAIC_VALUES and sizes != scored:
        axis = int(np.argmax(np.subtract(sizes, scored)))
        sizes[axis] = max(sizes[axis] * 3 // 4, scored[axis])
    return sizes, scored


def _crops(denoiser: Denoiser, channel: int, sizes: list[int]) -> Iterator[Window]:
    """Yield crops that are spread over the parts of a channel that hold data."""
    shape, places = denoiser.scene.shape, list[Window]()
    for plane, window in denoiser.channel_sample(channel).windows:
        index = zip(denoiser.axes.index(plane, window), shape, strict=True)
        places += product(*map(spans, (slice(*part.indices(n)[:2]) for part, n in index), sizes))
    for place in scattered(places):
        starts = [(part.start + part.stop - n) // 2 for part, n in zip(place, sizes, strict=True)]
        starts = np.clip(starts, 0, np.subtract(shape, sizes)).tolist()
        yield tuple(slice(start, start + n) for start, n in zip(starts, sizes, strict=True))


def _activity(values: Array) -> float:
    """Return how much the picture in a (band, z, y, x) crop changes from layer to layer."""
    layers = values.reshape(-1, *values.shape[2:])
    change = np.nan_to_num(layers - layers[len(layers) // 2])
    starts = (np.arange(0, n, _ACTIVITY_SIDE) for n in change.shape[1:])
    sums = np.add.reduceat(np.add.reduceat(change, next(starts), 1), next(starts), 2)
    return float(sums.var(axis=(1, 2), dtype=float).mean())


class _Mosaic:
    """Crops side by side along one axis, so that their basis is much like the whole scene's.

    The most active come first: most of a route's error is there, and on a calm crop all look good.
    """

    def __init__(self, denoiser: Denoiser, channel: int, routes: list[Axes]) -> None:
        scene, self._axes = denoiser.scene, denoiser.axes
        band, y, x = self._axes.band, self._axes.y, self._axes.x
        sizes, self._scored = _crop_sizes(scene.shape, routes)
        self._along = x if all(x in (route.y, route.x) for route in routes) else y
        affordable = int(_SHARE_OF_SCENE * prod(scene.shape) / prod(self._scored))
        self.trials = min(max(affordable, _FEWEST_TRIALS), _MOST_TRIALS)
        room = min(self.trials, max(_MOSAIC_VALUES // prod(sizes), 1))
        crops = list(islice(_crops(denoiser, channel, sizes), _CANDIDATES * room))
        self._order = sorted(range(len(sizes)), key=lambda a: (a == x, a == y, a != band))
        self._sizes, self._count = sizes, min(len(crops), room)

        parts = []
        for crop in crops:  # All have the first one's bands, for the sake of one basis.
            crop = tuple(
                crops[0][a] if a in {r.band for r in routes} else p for a, p in enumerate(crop)
            )
            raw, mask = computed(scene.array[crop]), scene.mask_at(crop)
            mask = None if mask is None else self._cube(np.broadcast_to(mask, raw.shape))
            layout = replace(scene.layout, axes=Axes("bzyx", 0, 1))
            parts.append(layout.block(self._cube(raw), mask))
        bands = np.arange(scene.bands)[slice(None) if band is None else crops[0][band]]
        noise = denoiser.noises[channel]._for_bands(bands)
        values = [part.working(noise).with_nans() for part in parts]
        used = sorted(range(len(values)), key=lambda i: -_activity(values[i]))[:room]
        side_by_side = partial(np.concatenate, axis=-1 if self._along == x else -2)
        self._values, self._noise = side_by_side([values[i] for i in used]), noise._even
        if noise._scale is not None and all((r.y, r.x) == (y, x) for r in routes):
            scales = [noise._scale[crops[i][y], crops[i][x]] for i in used]
            scale = side_by_side(scales)
            # A noisy pixel's scale is known too roughly to split its noise, so it is left out.
            usual = ndimage.median_filter(scale, 3)
            self._values = np.where(scale > _NOISY_PIXEL * usual, np.nan, self._values)
            self._noise = noise._with_scale(scale)

    def _cube(self, values: Array) -> Array:
        """Return values with the scene's axes as (band, everything else, y, x)."""
        values = values.transpose(self._order)
        bands = 1 if self._axes.band is None else len(values)
        return values.reshape(bands, -1, *values.shape[-2:])

    def _uncubed(self, values: Array) -> Array:
        shape = (*np.take(self._sizes, self._order[:-2]), *values.shape[-2:])
        return values.reshape(shape).transpose(np.argsort(self._order))

    def scorers(self) -> Iterator[Callable[[Axes], Array]]:
        """Yield a function for each trial: a crop, split anew once all have had their turn."""
        for seed in count():
            seen, unseen = self._noise._split(self._values, SEEN, np.random.default_rng(seed))
            seen, unseen = self._uncubed(self._noise._from_working(seen)), self._uncubed(unseen)
            denoisers = cache(partial(self._denoiser, seen))
            for i in range(self._count):
                index = [
                    middle(slice(0, n), m) for n, m in zip(self._sizes, self._scored, strict=True)
                ]
                shift = [i * n * (axis == self._along) for axis, n in enumerate(self._sizes)]
                yield partial(self._errors, denoisers, unseen, shifted(tuple(index), shift))

    def _denoiser(self, seen: Array, route: Axes) -> Denoiser:
        scene = Scene(seen, Options(axes=route.letters)).with_axes(route)
        noises = noises_for([self._noise._stronger_by(SEEN)], self._axes, scene)
        denoiser = Denoiser(scene, noises, _QUICK)
        denoiser.halo = (0, 0, 0)  # Beyond a crop lies another part of the scene.
        return denoiser

    def _errors(
        self, denoisers: Callable[[Axes], Denoiser], unseen: Array, index: Window, route: Axes
    ) -> Array:
        """Return a route's estimate less the unseen copy, over a scale that all routes share."""
        band = self._axes.band
        noise = self._noise if band is None else self._noise._for_bands(np.r_[index[band]])
        noise = noise._for_window(index[self._axes.y], index[self._axes.x])
        estimate = noise._estimate_to_working(self._cube(denoisers(route).estimate(index)))
        # Speckle is judged by its relative error, and other noise nearly by its absolute one.
        observed = np.nan_to_num(self._cube(self._uncubed(self._values)[index]))
        variance = noise._variance_estimate(observed)
        nearby = np.maximum(ndimage.uniform_filter(variance, _SCALE_SIDE, axes=(2, 3)), 0)
        scale = np.sqrt(nearby + np.median(nearby) + 1e-30)
        # A few wild estimates around a spike must not decide for the whole scene.
        estimate = np.clip(estimate, observed - _WILD * scale, observed + _WILD * scale)
        return np.nan_to_num((estimate - self._cube(unseen[index])) / scale).astype(float).ravel()


def lead(errors: Array, others: Array) -> float:
    """Return by how many standard errors the first route's risk is below the second's."""
    gains = np.square(others[: len(errors)]) - np.square(errors[: len(others)])
    return float(gains.sum() / (np.linalg.norm(gains) or 1))


def _blend(winner: Axes, errors: dict[Axes, Array]) -> list[tuple[float, Axes]]:
    """Return the steps towards other routes that clearly lower the risk, by least squares."""
    steps, own = [], errors[winner]
    for route, other in errors.items():
        change = other[: len(own)] - own[: len(other)]
        pulls = -change * own[: len(other)]
        weight = min(float(pulls.sum() / (change @ change or 1)), MOST_WEIGHT)
        if weight > _LEAST_WEIGHT and pulls.sum() > DECISIVE * np.linalg.norm(pulls):
            steps.append((weight, route))
            own = own[: len(other)] + weight * change
    return steps


def _related(errors: dict[Axes, Array], first: Axes, second: Axes) -> bool:
    """Return whether bands clearly beat patches along the same axis: then slices alone cannot."""
    bands, deep = (first, second) if first.band == second.depth else (second, first)
    return bands.band == deep.depth is not None and lead(errors[bands], errors[deep]) > DECISIVE


def contest(
    denoiser: Denoiser, channel: int, routes: list[Axes], *, unlikely: Sequence[Axes] = ()
) -> Standing:
    """Score some routes through one channel of a denoiser's scene.

    The first stands unless another leads it, and an `unlikely` one must lead it decisively.
    """
    # Patches along z take one level for all slices, and may lose for that reason alone.
    fair = not denoiser.noises[channel]._per_band or denoiser.scene.bands >= MANY_BANDS
    mosaic = _Mosaic(denoiser, channel, routes)
    errors: dict[Axes, Array] = {}
    running, leader, most = list(routes), routes[0], mosaic.trials
    for i, score in enumerate(islice(mosaic.scorers(), most)):
        for j, route in enumerate(list(running)):
            if j == 2 and fair and _related(errors, *running[:2]):
                del running[2:]
                break
            with (
                nth_portion(i, most),
                nth_portion(j, len(running)),
                portion(0, 1, "Choosing a route"),
            ):
                errors[route] = np.r_[errors.get(route, []), score(route)]
        leader = min(running, key=lambda route: float(errors[route] @ errors[route]))
        bar = DECISIVE if i else _AT_ONCE
        running = [route for route in running if lead(errors[leader], errors[route]) < bar]
        if len(running) == 1:
            break
    deep = next((r for r in running if r.depth == routes[0].band is not None), None)
    speckle = denoiser.noises[channel].family == "gamma"  # A ship would show on other dates.
    if deep and routes[0] in running and not speckle:
        # Where the trial cannot part the two, their errors differ, and a blend beats both.
        ahead = lead(errors[deep], errors[routes[0]])
        if deep not in unlikely or (ahead > 0 and denoiser.scene.bands >= MANY_BANDS):
            return Standing(routes[0], [(_TIED_WEIGHT + _WEIGHT_AN_ERROR * ahead, deep)])
    margin = DECISIVE if leader in unlikely else _SLIGHT
    if routes[0] in running and lead(errors[leader], errors[routes[0]]) <= margin:
        leader = routes[0]
    return Standing(leader, _blend(leader, errors))
