"""Deciding whether an axis holds bands, slices or unrelated images."""

from collections.abc import Sequence
from math import prod

import numpy as np

from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._windows import middle
from napari_lowrank.bands.project import Projection
from napari_lowrank.image.axes import FEW_CHANNELS, MOST_BANDS, Axes
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.plans import BandPlan, by_band, live_bands
from napari_lowrank.image.routes.contest import MANY_BANDS, contest
from napari_lowrank.image.survey import Measured, Survey
from napari_lowrank.rare.scan import scores

_ALIKE = 2  # slices: where so many resemble each slice, patches along z beat slice by slice
_SMALL_SCENE = 2**24  # values: in a larger scene, a contest is a small part of the run
_SIDE = 32  # pixels: a window whose residual gives a correlation to 0.003 in 96 bands
# In shares of the noise's variance: what patches leave in an eigen-image, at most, and in a stack.
# By this measure noisy cubes leave up to 0.018, and stacks on which patches win leave more.
_AFTER_PATCHES, _STACK_ERROR = 0.2, 0.018


def _bands_suffice(denoiser: Denoiser, channel: int) -> bool:
    """Return whether a small cube's bands leave so little error that no trial is worth its time.

    That error is the noise in the components that are kept, and the signal that they miss, which
    shows as correlation between neighbours in the residual.
    """
    scene = denoiser.scene
    if scene.bands < 2 * MANY_BANDS or prod(scene.shape) > _SMALL_SCENE:
        return False
    plane, window = denoiser.channel_sample(channel).windows[0]
    if not isinstance(plan := denoiser.plan(plane), BandPlan):
        return False
    window = tuple(middle(part, _SIDE) for part in window)
    block, basis = scene.read(plane, window).working(plan.noise).bands(plan.live), plan.basis
    with portion(1, 1):
        estimate = Projection(block, basis, np.ones(len(basis.kept))).estimate
    scale = plan.noise._for_window(*window[1:])._scale
    score, _ = scores(block.values, estimate, block.valid, basis.noise._with_scale(scale))
    along_y = np.vdot(score[:, :, 1:], score[:, :, :-1]) / (np.vdot(score, score) or 1)
    missed = max(along_y - plan.noise._correlation[0], 0)
    return bool(_AFTER_PATCHES * len(basis.kept) / len(plan.live) + missed < _STACK_ERROR)


def candidates(survey: Survey, now: Measured, axis: int, roles: str) -> list[Axes]:
    """Return the axes as they are, and with each other role that one of them may well have.

    `roles` has the letters that its name and its place allow.
    """
    axes, length, noise = now.scene.axes, now.scene.shape[axis], now.noises[0]
    if axis == axes.channel:
        return [axes]
    if axes.band not in (None, axis) or length > MOST_BANDS:
        roles = roles.replace("b", "")
    if survey.per_band and axis == axes.band:
        roles = roles.replace("z", "")
    own_noise = length <= FEW_CHANNELS or noise._per_band
    if axis == axes.band and "z" in roles:
        if length >= MANY_BANDS and noise._is_spectrum:
            return [axes]
        values = by_band(now.denoiser.channel_sample(0), noise)
        if len(live_bands(values)[0]) < length:
            roles = roles.replace("z", "").replace("n", "")  # Some are dead, or repeated.
        elif not own_noise and length < MANY_BANDS:
            from napari_lowrank.patches.spectrum import slices_alike

            alike = slices_alike(values.swapaxes(0, 1), noise) or 0
            roles = roles.replace("n", "") if alike >= _ALIKE else roles
        elif (
            FEW_CHANNELS < length < MANY_BANDS
            and 2 * (now.denoiser.plan()._rank or length) <= length
        ):
            roles = roles.replace("n", "")  # Bands that a few components explain belong together.
    if axis == axes.band and own_noise and axes.channel is None:
        roles = roles.replace("n", "c")
    if axes.channel is not None:
        roles = roles.replace("c", "n")
    return list(dict.fromkeys([axes, *(axes.given(axis, role) for role in roles)]))


def with_roles(
    survey: Survey,
    now: Measured,
    undecided: Sequence[tuple[int, str]],
    channel: int | None = None,
) -> tuple[Measured, Denoiser]:
    """Decide some axes in turn, each given with its possible roles.

    That is done for one `channel`, or else for each on its own. Returns the noise for the axes
    that won, and the denoiser.
    """
    rivals: list[tuple[float, Denoiser]] = []
    for i, (axis, roles) in enumerate(undecided):
        if channel is None and 1 < (count := len(now.noises)) <= FEW_CHANNELS:
            each = []
            for own in range(count):
                with portion(i / len(undecided), 1), nth_portion(own, count):
                    each.append(with_roles(survey, now, undecided[i:], own))
            if all(own.axes == each[0][1].axes and not own.blend for _, own in each):
                return each[0]
            denoiser = each[0][1].with_options(now.options)
            denoiser.by_channel = [own for _, own in each]
            return each[0][0], denoiser
        routes, spectral = candidates(survey, now, axis, roles), axis == now.scene.axes.band
        with nth_portion(i, len(undecided)):
            with portion(0, 0.3):
                if len(routes) == 1 or (spectral and _bands_suffice(now.denoiser, channel or 0)):
                    continue
            with portion(0.3, 1):
                # Many bands are seldom anything else, and a wrong model can mislead a trial. A few
                # are seldom slices.
                bands = now.scene.bands if spectral else FEW_CHANNELS + 1
                deep = [route for route in routes if route.depth == axis and bands <= FEW_CHANNELS]
                unlikely = routes if bands >= MANY_BANDS else deep
                standing = contest(now.denoiser, channel or 0, routes, unlikely=unlikely)
        rivals = [(weight, survey.moved(now, axes).denoiser) for weight, axes in standing.blend]
        now = survey.moved(now, standing.winner)
    denoiser = now.denoiser.with_options(now.options)
    denoiser.rivals = rivals
    return now, denoiser
