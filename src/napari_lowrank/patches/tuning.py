"""The tuned constants of the patch filters, and the recipes that follow the signal-to-noise ratio.

They were chosen for PSNR on scikit-image's pictures, on cubes, and on simulated and real stacks.
A figure in dB is the most that one of the test scenes loses without that step.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_lowrank._options import Options
from napari_lowrank._typing import Array
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.patches.recipe import Descent, Grouping, Recipe
from napari_lowrank.patches.transforms import transform_for

Steps = tuple[Grouping, ...]

SMALLEST_SIDE = 8  # pixels: room for a group of 4 x 4 patches
SHARE_WINDOW = 11  # pixels over which the share that is still there is measured (0.3 dB)
# How much of what the pilot lacks goes into the image that patches are matched on (2 and 5 dB).
# The first pilot holds some noise, and matching on it would gather patches that share that noise.
FIRST_GUIDE, LATER_GUIDE = -0.2, 0.8
MOMENTUM = 0.4  # the next pilot runs ahead by this much of the last change (0.2 dB)
PILOT_PULL = 0.7  # towards the estimate at half the resolution (1.4 dB)
MATCH_BLUR = 1.0  # pixels, for `Descent.blur_weight` (2 does less well)
# Of correlated noise, the share that is taken to be white. Regridding and rounding leave more
# power at the highest frequencies than a blur does, and the filter would keep it as signal.
WHITE_SHARE = 0.02
# A group needs no filter but its mean if, summed over its pixels, the pilot's variance over the
# noise's is below this. At 2 some scenes lose 0.1 dB.
FLAT = 1.0
_LARGEST_GROUP, _MOST_STRENGTH = 96, 2.7  # to which correlated noise makes a recipe grow
_SLIGHT = 1.2  # growth in the variance of a 2 x 2 mean, up to which recipes for white noise serve
_MOST_TOGETHER = 14  # eigen-images: their 2 x 2 patches then hold 56 values
_CLEAR = 1.6  # the signal-to-noise ratio from which smaller patches do as well
_FAINT = 0.65  # the signal-to-noise ratio below which half the resolution helps
_FAINTEST = 0.2  # the same, below which the filter mixes whole patches
_GUIDE_BLUR = 1.3  # pixels, where the noise would otherwise decide the matches
_SHARED_PULL = 0.2  # more at best effort, as correlated noise leaves larger blotches (0.4 dB)
_OBLONG = 1.6  # a patch's long side over its short one, at best effort


def _steps(*steps: tuple[int, int, int]) -> Steps:
    """Return steps of this height, width and group size, whose reference patches do not overlap.

    Oblong patches fill whole vectors, and turning them from step to step hides their seams.
    """
    return tuple(Grouping(high, members, high, wider=wide - high) for high, wide, members in steps)


def _ramp(count: int, areas: tuple[int, int], members: tuple[int, int], **rest: Any) -> Steps:
    """Return such steps, whose patches and groups change evenly from one size to another."""
    steps = []
    start, stop = zip(areas, members, strict=True)
    for k, (area, size) in enumerate(np.geomspace(start, stop, count)):
        short = round((area / _OBLONG) ** 0.5)
        high, wide = (short, round(area / short))[:: 1 if k % 2 else -1]
        steps.append(Grouping(high, 8 * round(size / 8), high, wider=wide - high, **rest))
    return tuple(steps)


_FAINTEST_STEPS = (Grouping(12, 48, 9, True),) * 6
_IMAGE_STEPS = _steps((6, 8, 24), (8, 6, 32), (5, 8, 40), (8, 5, 48), (4, 8, 64), (8, 4, 64))
# From this signal-to-noise ratio up: the pilot and the steps.
_IMAGE_TIERS = (
    (_CLEAR, Grouping(8, 16, 7), _IMAGE_STEPS),
    (_FAINT, Grouping(11, 16, 9), _IMAGE_STEPS),
    (_FAINTEST, Grouping(14, 16, 10), _IMAGE_STEPS),
    (0.0, Grouping(13, 16, 8), _FAINTEST_STEPS),
)
# At best effort, for the tiers from this ratio up: `Recipe.pull`, and the descents. Each is about
# as good as the tier's own, but errs in other places: they differ in their patches, in what the
# filter mixes and in what is matched. They come from a search among several hundred descents.
_FIRST = partial(Descent, strength=1.5, last_strength=2, first_share=0.85, blur_weight=1 / 3)
_LATER = partial(Descent, strength=1.5, first_share=0.6)
_ACROSS = partial(_ramp, areas=(24, 48), members=(24, 48), across_patches=True, search=48)
_BLENDS = {
    _FAINT: (
        0.3,
        _FIRST(_ramp(8, (96, 16), (16, 48))),
        _LATER(_ACROSS(6)),
        _LATER(_ramp(7, (48, 16), (24, 96), search=64), strength=1.2),
    ),
    _FAINTEST: (
        0.5,
        _FIRST(_ramp(10, (96, 16), (16, 48))),
        _LATER(_ACROSS(8)),
        _LATER(_ramp(8, (96, 48), (32, 48), search=64), last_strength=2, blur_weight=1 / 3),
    ),
    0.0: (
        0.9,
        Descent(_FAINTEST_STEPS, first_share=0.6),
        Descent(_ramp(8, (96, 48), (64, 96)), strength=1.5, last_strength=2, blur_weight=1),
        _LATER(_ramp(8, (48, 96), (32, 64)), first_share=0.85, blur_weight=1 / 3),
    ),
}
# The same from this many eigen-images up. A patch holds about 50 values across them all.
_CUBE_TIERS = (
    (9, Grouping(4, 16, 4), _steps((2, 3, 24), (3, 2, 32), (2, 2, 32), (2, 2, 48), (2, 2, 48))),
    (5, Grouping(4, 16, 4), _steps((3, 3, 32), (3, 3, 32), (2, 3, 48), (2, 2, 48))),
    (3, Grouping(5, 16, 5), _steps((4, 4, 32), (4, 4, 32), (3, 4, 64), (3, 3, 64))),
    (2, Grouping(7, 16, 6), _steps((4, 7, 32), (7, 4, 32), (4, 6, 40), (5, 4, 64), (4, 4, 64))),
    (1, *_IMAGE_TIERS[1][1:]),
)
# In stacks, by a patch's depth: its side in the pilot, in the early steps and in the late steps.
_STACK_SIDES = {1: (11, 7, 6), 2: (10, 6, 5), 4: (8, 5, 4), 8: (6, 4, 3)}
# From this many following slices that resemble a slice: the depths that steps take in turn.
MOST_ALIKE = 7
_STACK_DEPTHS = ((MOST_ALIKE, (8, 4)), (3, (4, 4)), (2, (4, 2)), (1, (2, 2)), (0, (1, 1)))
_MOST_LAYERS = 16  # slices times eigen-images in a patch, which then holds 64 values at 2 x 2
_STACK_FAINT = 1.2  # the signal-to-noise ratio below which half the resolution helps a stack
# Below this ratio, at balanced and at fast effort, small patches keep single photons (1 and 2 dB).
_STACK_FAINTEST = 0.08, 0.16
_STACK_BLUR, _STACK_STRENGTH = 0.6, 2.5  # for `Recipe` (0.05 and 0.1 dB)
_CUBE_SNR = 1.0  # taken for a stack of eigen-images, of which the last are always faint


def _smaller(step: Grouping, members: int) -> Grouping:
    patch, stride, width = (
        max(round(0.75 * n), 2) for n in (step.patch, step.stride, step.shape[2])
    )
    return replace(step, patch=patch, members=members, stride=stride, wider=width - patch)


def _for_effort(pilot: Grouping, steps: Steps, effort: str) -> Recipe:
    first, last = steps[0], steps[-1]
    if effort == "fast":
        pilot = replace(pilot, members=10, stride=pilot.patch, search=16)
        steps = first, replace(last, members=48, search=16)
    elif effort == "best":  # Small groups of large patches first, and large groups of small last.
        wide = (replace(first, members=16), replace(steps[1], members=24), *steps[:-1])
        final = _smaller(last, last.members), _smaller(steps[-2], last.members * 3 // 2)
        pilot = replace(pilot, members=16, stride=pilot.patch * 2 // 3, search=64)
        steps = (*(replace(step, search=64) for step in wide), *final)
    return Recipe(pilot, (Descent(steps),))


def _overridden(recipe: Recipe, options: Options) -> Recipe:
    def override(grouping: Grouping) -> Grouping:
        patch = options.patch_size or grouping.patch
        members = options.group_size or grouping.members
        if options.patch_size:
            grouping = replace(grouping, stride=min(grouping.stride, patch - 1), wider=0)
        return replace(grouping, patch=patch, members=members)

    def counted(descent: Descent) -> Descent:
        known = len(descent.steps)
        count = known if options.steps is None else options.steps
        steps = (override(descent.steps[i * known // count]) for i in range(count))
        return replace(descent, steps=tuple(steps))

    pilot = override(recipe.pilot) if options.steps == 0 else recipe.pilot
    descents = tuple(map(counted, recipe.descents))
    return replace(recipe, pilot=pilot, descents=descents, plain=override(recipe.plain))


def _is_shared(noise: NoiseModel) -> bool:
    return noise._correlation.inflation(2, 2) > _SLIGHT


def _for_noise(recipe: Recipe, noise: NoiseModel, options: Options) -> Recipe:
    """Filter harder where neighbouring patches share their noise, or groups keep it as worms."""
    growth = noise._correlation.inflation(2, 2)

    def grown(step: Grouping) -> Grouping:
        members = min(8 * round(step.members * growth / 8), _LARGEST_GROUP)
        crowded = _is_shared(noise) and step.search == 16 and not step.reach
        across = step.across_patches and not _is_shared(noise)  # That takes the noise for white.
        search = 32 if crowded else step.search
        return replace(step, members=members, search=search, across_patches=across)

    def stronger(descent: Descent) -> Descent:
        strength = min(descent.last_strength * growth, _MOST_STRENGTH)
        descent = replace(descent, steps=tuple(map(grown, descent.steps)), last_strength=strength)
        # A blur would bring out shared noise as much as the signal.
        return replace(descent, blur_weight=0) if _is_shared(noise) else descent

    pilot = replace(grown(recipe.pilot), members=16) if _is_shared(noise) else recipe.pilot
    descents = tuple(map(stronger, recipe.descents))
    return _overridden(replace(recipe, pilot=pilot, descents=descents), options)


def stack_recipe(
    snr: float,
    noise: NoiseModel,
    options: Options,
    alike: int | None = 2,
    channels: int = 1,
    halvings: int = 0,
) -> Recipe:
    """Return the recipe for a volume or a movie, given `spectrum.slices_alike`."""
    if alike is None or (alike == 0 and snr >= _CLEAR):
        return image_recipe(snr, noise, options)
    fast = options.effort == "fast"
    faintest = snr < _STACK_FAINTEST[fast] and not halvings and not _is_shared(noise)

    def grouping(stage: int, depth: int, members: int, reach: int) -> Grouping:
        while depth * channels > _MOST_LAYERS:
            depth //= 2
        across = faintest and stage > 0
        side = _STACK_SIDES[depth][0 if across else stage] - (snr >= _CLEAR)
        side = max(round(side / channels**0.5), 2)
        stride = side - (side > 6) - (side > 9)
        return Grouping(side, 48 if across else members, stride, across, 16, depth, depth, reach)

    deep, shallow = next(depths for least, depths in _STACK_DEPTHS if alike >= least)
    early = grouping(1, deep, 32, 3), grouping(1, shallow, 32, 3)
    late = grouping(2, deep, 64, 2), grouping(2, shallow, 64, 2)
    steps: Steps = (*early, *late, late[0])  # More, or a wider search, gains nothing.
    if fast:
        steps = grouping(2, deep, 24, 2), grouping(2, shallow, 48, 1)
    elif halvings:  # Only its low frequencies are used, and these need no more.
        steps = early[0], late[1], late[0]
    pilot = grouping(0, deep, 16, 1 if fast else 2)
    recipe = Recipe(pilot, (Descent(steps, last_strength=_STACK_STRENGTH),), plain=early[0])
    if snr < _STACK_FAINT:
        specks = transform_for(noise).specks_below if channels == 1 else 0
        recipe = replace(recipe, blur=_STACK_BLUR, specks_below=specks)
        if halvings < (1 if fast and not faintest else 2):
            coarse = stack_recipe(2 * snr, noise, options, alike, channels, halvings + 1)
            binned = (0, 1, 2) if faintest and alike > 1 else (1, 2)
            recipe = replace(recipe, coarse=coarse, binned=binned)
    return _for_noise(recipe, noise, options)


def image_recipe(snr: float, noise: NoiseModel, options: Options, halvings: int = 0) -> Recipe:
    """Return the recipe for a single image."""
    # The filter across patches takes the noise for white.
    tiers = _IMAGE_TIERS[:-1] if _is_shared(noise) else _IMAGE_TIERS
    least, pilot, steps = next((tier for tier in tiers if snr >= tier[0]), tiers[-1])
    if options.effort == "best":
        pull, *descents = _BLENDS[min(least, _FAINT)]
        recipe = Recipe(pilot, tuple(descents))
        if not halvings:
            recipe = replace(recipe, pull=pull + _SHARED_PULL * _is_shared(noise))
    else:
        recipe = _for_effort(pilot, steps, options.effort)
    if _is_shared(noise) and snr < _FAINTEST * 2**halvings:
        recipe = replace(recipe, pull=1)  # In a flat image, what this scale adds is blotches.
    specks = np.inf if snr < _FAINT else transform_for(noise).specks_below
    blur = _GUIDE_BLUR if steps[0].across_patches else 0.0
    recipe = replace(recipe, blur=blur, specks_below=specks)
    if snr < _FAINT and halvings < (1 if options.effort == "fast" else 2):
        recipe = replace(recipe, coarse=image_recipe(2 * snr, noise, options, halvings + 1))
    elif options.effort == "best" and not halvings:  # It gains too little here for more effort.
        balanced = replace(options, effort="balanced")
        recipe = replace(recipe, coarse=image_recipe(2 * snr, noise, balanced))
    return _for_noise(recipe, noise, options)


def cube_recipe(
    rank: int, alike: int | None, noise: NoiseModel, options: Options, *, among_many: bool
) -> Recipe:
    """Return the recipe for so many eigen-images, denoised together.

    For a set `among_many` at the fast effort, half the resolution gains nothing.
    """
    if alike is not None:
        return stack_recipe(_CUBE_SNR, noise, options, alike, rank)
    _, pilot, steps = next(tier for tier in _CUBE_TIERS if rank >= tier[0])
    recipe = replace(_for_effort(pilot, steps, options.effort), plain=steps[1])
    recipe = _for_noise(recipe, noise, options)
    coarse = _is_shared(noise) and not (among_many and options.effort == "fast")
    return replace(recipe, coarse=recipe) if coarse else recipe


def cube_parts(rank: int, options: Options) -> list[tuple[Array, Options]]:
    """Split the eigen-images into the sets that are denoised together, each with its options.

    Where there are many, the weak ones gain under 0.02 dB from more than the fast effort. With
    over 42, neither do the first, which are then far above the noise.
    """
    first, *others = np.array_split(np.arange(rank), -(-rank // _MOST_TOGETHER))
    quick = len(others) > 1 and options.effort == "balanced"
    later = replace(options, effort="fast") if quick else options
    return [(first, later if len(others) > 2 else options), *((part, later) for part in others)]
