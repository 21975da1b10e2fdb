"""How patch size, group size and the number of steps follow from the signal-to-noise ratio."""

from dataclasses import dataclass, replace

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.image.options import Options
from napari_lowrank.noise.models import NoiseModel

SEARCH = 32  # side of the window in which similar patches are sought
SMALLEST_SIDE = 8
_MOST_TOGETHER = 14


@dataclass(frozen=True)
class Grouping:
    """Patch side, patches in a group, pixels between reference patches, and the filter's side."""

    patch: int
    members: int
    stride: int
    across_patches: bool = False

    def fitted(self, height: int, width: int) -> "Grouping":
        """Shrink to what an image of this size can supply, even in a corner."""
        patch = min(self.patch, height // 2, width // 2)
        candidates = min(height - patch + 1, SEARCH // 2) * min(width - patch + 1, SEARCH // 2)
        members = min(self.members, candidates)
        return replace(self, patch=patch, members=members, stride=min(self.stride, patch))


@dataclass(frozen=True)
class Recipe:
    """A pilot pass, then one step of descent for each grouping.

    Attributes
    ----------
    pilot : Grouping
    steps : tuple of Grouping
        Patches are matched anew whenever the grouping changes, and every `reuse` steps.
    reuse : int
    blur : float
        Sigma of the smoothing of the guide for the pilot pass.
    """

    pilot: Grouping
    steps: tuple[Grouping, ...]
    plain: Grouping = Grouping(8, 32, 4)
    reuse: int = 2
    blur: float = 0.0
    share: float = 0.75
    first: float = 0.3
    later: float = 0.7
    strength: float = 1.0


def _overridden(recipe: Recipe, options: Options) -> Recipe:
    def override(grouping: Grouping) -> Grouping:
        patch = options.patch_size or grouping.patch
        members = options.group_size or grouping.members
        stride = max(min(grouping.stride, patch - 1), 1)
        return replace(grouping, patch=patch, members=members, stride=stride)

    count = len(recipe.steps) if options.steps is None else options.steps
    steps = [recipe.steps[i * len(recipe.steps) // count] for i in range(count)]
    pilot = recipe.pilot if steps else override(recipe.pilot)
    return replace(
        recipe, pilot=pilot, steps=tuple(map(override, steps)), plain=override(recipe.plain)
    )


def image_recipe(snr: float, noise: NoiseModel, options: Options) -> Recipe:
    """Return the recipe for a single image."""
    count = {"fast": 1, "balanced": 4, "best": 8}[options.effort]
    if snr < 0.5:
        recipe = Recipe(Grouping(13, 16, 6), (Grouping(13, 64, 5, True),) * count, blur=1.3)
    else:
        recipe = Recipe(Grouping(11, 16, 6), (Grouping(7, 56, 4),) * count)
    return _overridden(recipe, options)


def cube_recipe(strengths: Array, options: Options) -> Recipe:
    """Return the recipe for eigen-images that are denoised together."""
    count = {"fast": 1, "balanced": 2, "best": 4}[options.effort]
    return _overridden(Recipe(Grouping(4, 16, 3), (Grouping(3, 96, 3),) * count), options)


def cube_parts(rank: int) -> list[Array]:
    """Split the eigen-images into the sets that are denoised together."""
    return np.array_split(np.arange(rank), -(-rank // _MOST_TOGETHER))
