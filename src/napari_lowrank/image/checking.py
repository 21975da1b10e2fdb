"""Judging a result: whether the residual fits the noise model, and whether it holds signal."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._progress import nth_portion
from napari_lowrank._subsets import scattered
from napari_lowrank._threads import run_each, single_threaded_blas
from napari_lowrank._typing import Array, Window
from napari_lowrank._warnings import Advice
from napari_lowrank._windows import middle, shifted
from napari_lowrank.bands.block import Block
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.sampling import flattened
from napari_lowrank.image.scene import Plane, Scene, computed
from napari_lowrank.image.tiling import tiles
from napari_lowrank.noise.check import FitCheck, check_fit
from napari_lowrank.noise.estimate import Misfit
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.boxes import Peak
from napari_lowrank.rare.scan import mark_threshold, scan

_CHECKED_CHANNELS = 8  # at most: with more, they are a spectrum and share a detector
_LAZY_BLOCKS, _LAZY_SIDE = 4, 128  # of a lazy scene: enough for the residual's statistics


def fit_of(denoiser: Denoiser, denoised: Callable[[Window], Array], *, lazy: bool) -> FitCheck:
    """Check each channel's model on its sample, and return the first that fails, or the first.

    `denoised` returns a part of the result. Of a lazy one, only a few small parts are asked for.
    """
    misfit = next((doubt for doubt in denoiser.doubts if isinstance(doubt, Misfit)), None)
    channels = sorted(scattered(range(len(denoiser.noises)))[:_CHECKED_CHANNELS])
    checks = []
    for i, channel in enumerate(channels):
        with nth_portion(i, len(channels)):
            checks.append(check := _channel_fit(denoiser, channel, denoised, lazy))
        if misfit:
            return replace(check, ok=False, verdict=misfit)
        if not check.ok and denoiser.axes.channel is not None:
            options = getattr(check.verdict, "options", {})
            return replace(check, verdict=Advice(f"Channel {channel}: {check.verdict}", **options))
    return checks[0]


def _channel_fit(
    denoiser: Denoiser, channel: int, denoised: Callable[[Window], Array], lazy: bool
) -> FitCheck:
    axes, noise, sample = denoiser.axes, denoiser.noises[channel], denoiser.channel_sample(channel)
    windows = sample.windows[: _LAZY_BLOCKS if lazy else None]
    sizes = sample.values.shape[2:]
    part = tuple(middle(slice(0, n), _LAZY_SIDE if lazy else n) for n in sizes)
    noisy, estimates = [], []
    for i, ((plane, window), values) in enumerate(zip(windows, sample.values, strict=False)):
        with nth_portion(i, len(windows)):
            index = axes.index(plane, shifted(part, [whole.start for whole in window]))
            estimate = axes.cube(np.ma.getdata(denoised(index)))
        valid = Block(values := values[:, *part], None).working(noise).valid
        live = np.isin(np.arange(len(values)), denoiser.plan(plane).live)[:, None, None, None]
        if valid is not None or not live.all():
            values = np.where(live if valid is None else live & valid, values, np.nan)
        if (scale := noise._for_window(index[axes.y], index[axes.x])._scale) is not None:
            # Judge the data as it would be with even noise.
            values = estimate + (values - estimate) / np.asarray(scale)
        noisy.append(values)
        estimates.append(estimate)
    pair = (flattened(np.stack(a) if len(a) > 1 else a[0][None]) for a in (noisy, estimates))
    with single_threaded_blas():
        return check_fit(next(pair), next(pair), noise._even)


def losses_in(block: Block, denoised: Array, noise: NoiseModel, values: int) -> list[Peak]:
    """Scan a block and its (band, z, y, x) estimate, as part of a scene of so many values."""
    block = block.working(noise)
    with np.errstate(all="ignore"):  # nodata values can be huge
        estimate = noise._estimate_to_working(denoised)
    return scan(block.values, estimate, block.valid, noise, mark_threshold(values))


def all_losses(
    scene: Scene, noises: Sequence[NoiseModel], image: Any, tile: Sequence[int]
) -> list[Peak]:
    """Scan a finished image against the scene, tile by tile."""
    axes, losses = scene.axes, []

    def scan_tile(plane: Plane, window: Window) -> None:
        denoised = axes.cube(np.ma.getdata(computed(image[axes.index(plane, window)])))
        noise = noises[axes.channel_of(plane)]._for_window(*window[1:])
        for loss in losses_in(scene.read(plane, window), denoised, noise, prod(scene.shape)):
            box = shifted(loss.box[1:], [part.start for part in window])
            losses.append(replace(loss, box=axes.index(plane, box, loss.box[0])))

    whole = tuple(slice(0, size) for size in scene.extent)
    parts = tiles(whole, tile)
    run_each([partial(scan_tile, plane, part.window) for plane in scene.planes for part in parts])
    return losses


def strongest_first(losses: Sequence[Peak]) -> list[Peak]:
    """Order losses in a way that does not depend on which tile finished first."""
    return sorted(losses, key=lambda loss: (-abs(loss.sigmas), centre_of(loss)))


def centre_of(loss: Peak) -> tuple[int, ...]:
    """Return the index of the middle of a loss."""
    return tuple((part.start + part.stop - 1) // 2 for part in loss.box)


def with_losses(
    fit: FitCheck, losses: Sequence[Peak], *, keeps_rare: bool, whole: bool
) -> FitCheck:
    """Add to a check whether signal was lost. `whole` says that all of the image was scanned."""
    if not losses:
        found = "Only noise was removed" + ("." if whole else " in the parts that were sampled.")
        return replace(fit, verdict=f"{fit.verdict} {found}") if fit.ok else fit
    places = "1 place" if len(losses) == 1 else f"{len(losses):,} places"
    text = (
        f"Signal was removed in {places}, most at index {centre_of(losses[0])}, by "
        f"{abs(losses[0].sigmas):.0f} sigma. "
    )
    if keeps_rare:
        text += "Check the noise model there, or try another unfolding."
        options: dict[str, object] = dict.fromkeys(("noise", "unfolding"), ...)
    else:
        text, options = text + "Choose keep_rare=True to keep it.", {"keep_rare": True}
    if not fit.ok:
        text, options = f"{text} {fit.verdict}", options | getattr(fit.verdict, "options", {})
    return replace(fit, ok=False, verdict=Advice(text, **options))
