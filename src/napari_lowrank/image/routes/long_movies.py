"""Letting local blocks along a long axis challenge the route that was chosen."""

from itertools import product

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._subsets import scattered
from napari_lowrank._typing import Array, Window
from napari_lowrank.image.axes import FEW_CHANNELS, Axes
from napari_lowrank.image.denoiser import Denoiser, plan_for
from napari_lowrank.image.routes.contest import DECISIVE, SEEN, lead
from napari_lowrank.image.sampling import Sample, take_sample
from napari_lowrank.image.scene import WHOLE, Plane, Scene
from napari_lowrank.image.survey import Measured, Survey
from napari_lowrank.image.tiling import spans
from napari_lowrank.noise.models import NoiseModel

_LONG = 240  # frames: with fewer, blocks seldom win. Most imaging spectrometers have fewer bands.
# The trial takes the busiest of some crops, and about a second. A crop half as wide is unfair to
# bands, whose basis gains from every pixel that shakes in step.
_CANDIDATES, _CROP_SIDE, _CROP_FRAMES = 6, 56, 512
_SCORED_RUNS, _SCORED_FRAMES = 3, 16  # for patches: tells routes 1 dB apart


def _busiest_crop(scene: Scene, sample: Sample, noise: NoiseModel) -> tuple[Array, NoiseModel]:
    """Return the (band, z, y, x) crop that changes most, in working units, and its noise."""
    depth, places = scene.extent[0], []
    frames = min(depth, _CROP_FRAMES)
    for plane, (run, *area) in sample.windows:
        first = min(run.start, depth - frames)
        squares = product(*(spans(part, _CROP_SIDE) for part in area))
        places += [(plane, (slice(first, first + frames), *square)) for square in squares]

    def read(plane: Plane, window: Window) -> tuple[Array, NoiseModel]:
        return scene.read(plane, window).working(noise).with_nans(), noise._for_window(*window[1:])

    def activity(crop: tuple[Array, NoiseModel]) -> float:
        some = crop[0].reshape(-1, *crop[0].shape[2:])[::_SCORED_FRAMES]
        return float(np.nansum(np.square(np.diff(some, axis=0))))

    return max((read(*place) for place in scattered(places)[:_CANDIDATES]), key=activity)


def _lead_of_blocks(crop: Array, noise: NoiseModel, rival: str) -> float:
    """Return by how many standard errors blocks beat another unfolding on a crop.

    The crop is split into two copies with independent noise. Both routes denoise one, and are
    scored on the other. Patches are slow, and get only a few runs of frames.
    """
    seen, unseen = noise._split(crop, SEEN, np.random.default_rng(0))
    seen, unseen = (a.reshape(-1, *crop.shape[2:]) for a in (noise._from_working(seen), unseen))
    stronger, errors = noise._stronger_by(SEEN), []
    starts = np.linspace(0, len(seen) - _SCORED_FRAMES, _SCORED_RUNS).astype(int)
    runs = [slice(t, t + _SCORED_FRAMES) for t in starts] if rival == "patches" else [slice(None)]
    for unfolding in ("blocks", rival):
        banded = len(crop) > 1 or "bands" in unfolding
        # The fast effort costs blocks little, but would handicap the others by a dB or more.
        options = Options(effort="fast" if unfolding == "blocks" else "balanced", keep_rare=False)
        scene = Scene(seen, options).with_axes(Axes("byx", 0) if banded else Axes("zyx", depth=0))
        plan = plan_for(scene, (), take_sample(scene, [()]), stronger, options, unfolding)
        windows = [(run, *WHOLE[1:]) for run in runs] if unfolding == "patches" else [WHOLE]
        estimate = np.concatenate([plan(scene.read((), w), (0, 0, 0)) for w in windows], axis=1)
        estimate = stronger._estimate_to_working(estimate).reshape(-1, *crop.shape[2:])
        scored = estimate if unfolding == "patches" else np.concatenate([estimate[r] for r in runs])
        error = scored - np.concatenate([unseen[run] for run in runs])
        errors.append(np.nan_to_num(error).astype(float).ravel())
    return lead(*errors)


def with_blocks(survey: Survey, now: Measured, denoiser: Denoiser) -> Denoiser:
    """Return the denoiser by blocks if they win on a long axis, and otherwise the one given.

    Patches take ten times as long, so they must be clearly better. Bands are as quick as blocks,
    and stay unless blocks are clearly better.
    """
    axes, shape = now.scene.axes, now.scene.shape
    long = [axis for axis, roles in axes.undecided if "z" in roles and shape[axis] >= _LONG]
    if not long or now.options.names_its_route:
        return denoiser
    axis, noise = max(long, key=shape.__getitem__), now.noises[0]
    banded = axis == axes.band
    own_noise = noise._per_band or bool(noise._correlation.bands)
    blocks = survey.moved(now, axes.by_blocks(axis, as_bands=banded and own_noise)).denoiser
    rival = denoiser.unfolding if banded else "patches"
    noises, total = blocks.noises[:FEW_CHANNELS], 0.0
    for i, noise in enumerate(noises):
        with nth_portion(i, len(noises)), portion(0, 1, "Choosing a route"):
            crop = _busiest_crop(blocks.scene, blocks.channel_sample(i), noise)
            total += _lead_of_blocks(*crop, rival)
    bar = -DECISIVE if rival == "patches" else DECISIVE
    return blocks if total / len(noises) ** 0.5 > bar else denoiser
