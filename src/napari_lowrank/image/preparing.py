"""From an image and options to a `Denoiser`: the noise, the defects, and the roles of the axes."""

from dataclasses import replace
from typing import Any

from napari_lowrank._memory import reuse_freed_memory
from napari_lowrank._options import Options
from napari_lowrank._progress import portion
from napari_lowrank._threads import pooled
from napari_lowrank._warnings import warn
from napari_lowrank.image.axes import MOST_BANDS, Axes
from napari_lowrank.image.denoiser import Denoiser, resolve_unfolding
from napari_lowrank.image.repairs import Mended, without_defects
from napari_lowrank.image.routes import band_axis
from napari_lowrank.image.routes.long_movies import with_blocks
from napari_lowrank.image.routes.roles import with_roles
from napari_lowrank.image.scene import Scene
from napari_lowrank.image.survey import Measured, Survey
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.patches.tuning import SMALLEST_SIDE


@pooled()
def prepare(
    image: Any, noise: NoiseModel | str, options: Options, mask: Any = None, region: Any = None
) -> Denoiser:
    """Measure the noise, look for defects, choose the route, and return the denoiser.

    The basis that a route is judged by is the one that the denoiser then uses.
    A `region` is a mask within `mask`. Only that is denoised, with what the whole image showed.
    """
    reuse_freed_memory()
    scene = _scene(image, options, mask)
    scene.order_free &= region is None  # It was drawn on y and x as they are.
    survey = Survey(scene, noise, options)
    with portion(0, 0.3):
        now = survey.first()
    # Settle the band axis first: along a wrong one, each band's offset looks like a stripe.
    with portion(0.3, 0.4):
        survey, now = _with_band_axis(survey, now)
    with portion(0.4, 0.6):
        survey, now = _without_defects(survey, now)
    with portion(0.6, 0.9):
        chosen, denoiser = with_roles(survey, now, survey.scene.axes.undecided)
    with portion(0.9, 1):
        denoiser = with_blocks(survey, chosen, denoiser)
    if chosen is now and not band_axis.may_move_bands(survey):
        band_axis.warn_of_band_axis(now)
    for doubt in chosen.doubts:
        warn(doubt)
    if region is None:
        return denoiser
    with portion(1, 1):
        return denoiser.on(_region(Scene(image, options, region), chosen))


def _scene(image: Any, options: Options, mask: Any) -> Scene:
    """Return the scene, or raise if the unfolding that was asked for cannot serve it."""
    scene = Scene(image, options, mask)
    if min(scene.extent[1:]) < SMALLEST_SIDE and options.unfolding == "auto":
        # With no room for patches, only bands are left.
        scene = Scene(image, replace(options, unfolding="bands"), mask)
    resolve_unfolding(scene, options)
    return scene


def _with_band_axis(survey: Survey, now: Measured) -> tuple[Survey, Measured]:
    """Move the bands to another axis if they belong there, and measure their noise."""
    if (axes := band_axis.better_band_axis(survey, now)) is None:
        return survey, now
    survey = survey.of(survey.scene, axes)
    return survey, survey.measure(axes)


def _without_defects(survey: Survey, now: Measured) -> tuple[Survey, Measured]:
    """Look for defects. If any are taken out, measure the noise again without them."""
    with portion(0, 0.8):
        scene = without_defects(now.scene, now.noises, now.samples, repair=now.options.repair)
    if scene is None:
        return survey, now
    survey = survey.of(scene, survey.scene.axes)
    if scene.array is now.scene.array:  # Defects are reported, but no value has changed.
        return survey, replace(now, scene=scene)
    with portion(0.8, 1):
        return survey, survey.first()


def _region(part: Scene, now: Measured) -> Scene:
    """Give a scene under a narrower mask the axes and the repairs of the whole."""
    part = part.with_axes(now.scene.axes)
    if isinstance(now.scene, Mended):
        return without_defects(part, now.noises, {}, repair=now.options.repair) or part
    return part


def measure_noise(image: Any, noise: NoiseModel | str, options: Options, mask: Any) -> NoiseModel:
    """Return the noise model alone, and warn of every doubt about it."""
    survey = Survey(Scene(image, options, mask), noise, options, report_all_doubts=True)
    now = survey.first()
    if band_axis.suggested_band_axis(now, only_if_clear=True) is None:
        now = _without_defects(survey, now)[1]
    band_axis.warn_of_band_axis(now)
    for doubt in now.doubts:
        warn(doubt)
    if (stacked := now.noises[0]._stacked(now.noises)) is None:
        each = "; ".join(map(str, now.noises))
        warn(
            f"No one model holds for all the channels, and the first's is given. They have: {each}."
        )
    return stacked or now.noises[0]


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
