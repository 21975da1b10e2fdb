"""From an image and options to a `Denoiser`: the noise, the defects, and the roles of the axes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_lowrank._memory import reuse_freed_memory
from napari_lowrank._options import Options
from napari_lowrank._progress import nth_portion, portion
from napari_lowrank._threads import pooled
from napari_lowrank._warnings import Advice, warn
from napari_lowrank.image.axes import FEW_CHANNELS, MOST_BANDS, Axes
from napari_lowrank.image.band_axis import likelier_band_axis
from napari_lowrank.image.denoiser import Denoiser, resolve_unfolding
from napari_lowrank.image.movies import LONG, blocks_win
from napari_lowrank.image.plans import by_band, live_bands
from napari_lowrank.image.repairs import Mended, without_defects
from napari_lowrank.image.routes import MANY_BANDS, bands_suffice, contest
from napari_lowrank.image.scene import Scene
from napari_lowrank.image.survey import Measured, Survey, surveyed
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.patches.tuning import SMALLEST_SIDE

_ALIKE = 2  # slices: where so many resemble each slice, patches along z beat slice by slice


def _suggested_band_axis(now: Measured, *, only_if_clear: bool) -> int | None:
    """Return the axis that is taken for y or x but looks more like the bands, if there is one."""
    axes = now.scene.axes
    if not now.scene.order_assumed or axes.band is None or axes.depth is not None:
        return None
    likelier = likelier_band_axis(now.samples[0].values[0, :, 0], only_if_clear=only_if_clear)
    return None if likelier is None else (axes.y, axes.x)[likelier - 1]


def _warn_of_band_axis(now: Measured) -> None:
    if (axis := _suggested_band_axis(now, only_if_clear=True)) is not None:
        text = (
            f"Axis {now.scene.axes.band} is taken for the bands, but in this {now.scene.shape} "
            f"array they seem to be on axis {axis}. If so, choose band_axis={axis}."
        )
        warn(Advice(text, band_axis=axis))


def _mended(survey: Survey, now: Measured) -> tuple[Survey, Measured] | None:
    """Look for defects. If there are any, measure the noise again without them."""
    with portion(0, 0.8):
        scene = without_defects(now.scene, now.noises, now.samples, repair=now.options.repair)
    if scene is None:
        return None
    if scene.array is now.scene.array:  # Defects are reported, but no value has changed.
        return survey.of(scene), replace(now, scene=scene)
    survey = survey.of(scene)
    with portion(0.8, 1):
        return survey, surveyed(survey, survey.scene, now.options)


def measure_noise(image: Any, noise: NoiseModel | str, options: Options, mask: Any) -> NoiseModel:
    """Return the noise model alone, and warn of every doubt about it."""
    scene = Scene(image, options, mask)
    survey = Survey(scene, noise, options, report_all_doubts=True)
    now = surveyed(survey, scene, options)
    if _suggested_band_axis(now, only_if_clear=True) is None and (mended := _mended(survey, now)):
        now = mended[1]
    _warn_of_band_axis(now)
    for doubt in now.doubts:
        warn(doubt)
    if (stacked := now.noises[0]._stacked(now.noises)) is None:
        each = "; ".join(map(str, now.noises))
        warn(
            f"No one model holds for all the channels, and the first's is given. They have: {each}."
        )
    return stacked or now.noises[0]


def _routes(survey: Survey, now: Measured, axis: int, roles: str) -> list[Axes]:
    """Return the axes as they are, and with each other role that one of them can take."""
    axes, length = now.scene.axes, now.scene.shape[axis]
    if axis == axes.channel:
        return [axes]
    if (axes.band not in (None, axis)) or length > MOST_BANDS:
        roles = roles.replace("b", "")
    if survey.per_band and axis == axes.band:
        roles = roles.replace("z", "")
    own_noise = length <= FEW_CHANNELS or now.noises[0]._per_band
    if axis == axes.band and "z" in roles:
        values = by_band(now.denoiser.channel_sample(0), now.noises[0])
        if len(live_bands(values)[0]) < length:
            roles = roles.replace("z", "").replace("n", "")  # Some are dead, or repeated.
        elif length >= MANY_BANDS and now.noises[0]._is_spectrum:
            return [axes]
        elif not own_noise and length < MANY_BANDS:
            from napari_lowrank.patches.spectrum import slices_alike

            alike = slices_alike(values.swapaxes(0, 1), now.noises[0]) or 0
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


def _decided(
    survey: Survey,
    now: Measured,
    undecided: Sequence[tuple[int, str]],
    channel: int | None = None,
) -> tuple[Measured, Denoiser]:
    """Let the data decide some axes in turn: for one channel, or for each on its own."""
    rivals: list[tuple[float, Denoiser]] = []
    for i, (axis, roles) in enumerate(undecided):
        if channel is None and 1 < (count := len(now.noises)) <= FEW_CHANNELS:
            each = []
            for own in range(count):
                with portion(i / len(undecided), 1), nth_portion(own, count):
                    each.append(_decided(survey, now, undecided[i:], own))
            if all(own.axes == each[0][1].axes and not own.blend for _, own in each):
                return each[0]
            denoiser = each[0][1].with_options(now.options)
            denoiser.by_channel = [own for _, own in each]
            return each[0][0], denoiser
        routes, spectral = _routes(survey, now, axis, roles), axis == now.scene.axes.band
        with nth_portion(i, len(undecided)):
            with portion(0, 0.3):
                if len(routes) == 1 or (spectral and bands_suffice(now.denoiser, channel or 0)):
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


def _settled(survey: Survey, first: Measured) -> tuple[Measured, Denoiser]:
    """Let the data decide each axis that is open to it, and which of them holds the bands."""
    scene, options = first.scene, first.options
    with portion(0, 0.7):
        now, denoiser = _decided(survey, first, scene.axes.undecided)
    roomy = min(scene.extent[1:]) >= SMALLEST_SIDE
    free = scene.order_free and roomy and options.unfolding == "auto" and not survey.per_band
    if not free and now is first:
        _warn_of_band_axis(now)
    elif free and (other := _suggested_band_axis(first, only_if_clear=False)) is not None:
        moved = scene.axes.with_bands_on(other)
        if min(scene.shape[moved.y], scene.shape[moved.x]) >= SMALLEST_SIDE:
            with portion(0.7, 1):
                standing = contest(first.denoiser, 0, [now.scene.axes, moved], unlikely=[moved])
            if standing.winner == moved:
                return survey.measure(moved), survey.measure(moved).denoiser
    return now, denoiser


def _or_blocks(survey: Survey, now: Measured, denoiser: Denoiser) -> Denoiser:
    """Let local blocks along a long axis challenge the route that was chosen."""
    axes, shape = now.scene.axes, now.scene.shape
    long = [axis for axis, roles in axes.undecided if "z" in roles and shape[axis] >= LONG]
    if not long or now.options.names_its_route:
        return denoiser
    axis, noise = max(long, key=shape.__getitem__), now.noises[0]
    banded = axis == axes.band
    own_noise = noise._per_band or bool(noise._correlation.bands)
    blocks = survey.moved(now, axes.by_blocks(axis, as_bands=banded and own_noise)).denoiser
    samples = [blocks.channel_sample(i) for i in range(min(len(blocks.noises), FEW_CHANNELS))]
    rival = denoiser.unfolding if banded else "patches"
    return blocks if blocks_win(blocks.scene, samples, blocks.noises, rival) else denoiser


@pooled()
def prepare(
    image: Any, noise: NoiseModel | str, options: Options, mask: Any = None, region: Any = None
) -> Denoiser:
    """Measure the noise, settle the axes, and return the denoiser, ready to run.

    A `region` is a mask within `mask`. Only that is denoised, with what the whole image showed.
    """
    reuse_freed_memory()
    scene = Scene(image, options, mask)
    if min(scene.extent[1:]) < SMALLEST_SIDE and options.unfolding == "auto":
        # With no room for patches, only bands are left.
        scene = Scene(image, replace(options, unfolding="bands"), mask)
    resolve_unfolding(scene, options)
    scene.order_free &= region is None  # It was drawn on y and x as they are.
    survey = Survey(scene, noise, options)
    with portion(0, 0.3):
        now, denoiser = surveyed(survey, scene, options), None
    # Settle the band axis first: along a wrong one, each band's offset looks like a stripe.
    if _suggested_band_axis(now, only_if_clear=False) is not None:
        with portion(0.3, 0.4):
            now, denoiser = _settled(survey, now)
    with portion(0.4, 0.6):
        if mended := _mended(survey, now):
            (survey, now), denoiser = mended, None
    if denoiser is None:
        with portion(0.6, 0.9):
            now, denoiser = _settled(survey, now)
    with portion(0.9, 1):
        denoiser = _or_blocks(survey, now, denoiser)
    for doubt in now.doubts:
        warn(doubt)
    if region is None:
        return denoiser
    part = Scene(image, options, region).with_axes(now.scene.axes)
    with portion(1, 1):
        if isinstance(now.scene, Mended):
            part = without_defects(part, now.noises, {}, repair=options.repair) or part
        return denoiser.on(part)


def as_cube(denoiser: Denoiser) -> Denoiser:
    """Return the denoiser of a 3-D array's band unfolding, if the data chose another route."""
    scene, axes, options = denoiser.scene, denoiser.axes, denoiser.options
    stays = max(scene.shape) > MOST_BANDS if axes.blocks else axes.band is not None
    if len(scene.shape) != 3 or stays or options.names_its_route:
        return denoiser
    (axis,) = {0, 1, 2} - {axes.y, axes.x}
    if scene.shape[axis] == 1:
        return denoiser
    cube = scene.with_axes(Axes(axes.letters.replace(axes.letters[axis], "b"), axis))
    noise = denoiser.noises[0]._stacked(denoiser.noises) or "auto"
    return Survey(cube, noise, replace(options, unfolding="bands")).measure(cube.axes).denoiser
