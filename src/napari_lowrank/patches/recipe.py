"""What the patch filters are told to do: how patches are grouped, and in which steps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grouping:
    """How patches are grouped and filtered.

    Attributes
    ----------
    patch, members, stride : int
        The side of a patch, the patches in a group, and the pixels between reference patches.
    across_patches : bool
        Whether the filter mixes a group's patches, which suits large ones, or its pixels.
    search : {16, 32, 48, 64}
        The side of the window in which similar patches are sought.
    depth, depth_stride, reach : int
        Along z: the slices in a patch, those between reference patches, and how far to search.
    wider : int
        What is added to `patch` and `stride` along x, so that a patch fills whole vectors.
    """

    patch: int
    members: int
    stride: int
    across_patches: bool = False
    search: int = 32
    depth: int = 1
    depth_stride: int = 1
    reach: int = 0
    wider: int = 0

    @property
    def shape(self) -> tuple[int, int, int]:
        """A patch's sides along z, y and x."""
        return self.depth, self.patch, self.patch + self.wider

    @property
    def strides(self) -> tuple[int, int, int]:
        """The steps between reference patches."""
        return self.depth_stride, self.stride, max(self.stride + self.wider, 1)

    @property
    def window(self) -> tuple[int, int, int]:
        """The sides of the search window."""
        return 2 * self.reach + 1, self.search, self.search

    def fitted(self, slices: int, height: int, width: int) -> "Grouping":
        """Shrink to what an image of this size can supply, even in a corner."""
        patch = min(self.patch, height // 2, width // 2)
        wider = min(self.patch + self.wider, width // 2) - patch if self.wider else 0
        rows, columns = (
            min(n + 1, self.search // 2) for n in (height - patch, width - patch - wider)
        )
        depth = min(self.depth, slices)
        reach = min(self.reach, slices - depth)
        members = min(self.members, (reach + 1) * rows * columns)
        stride, depth_stride = min(self.stride, patch), min(self.depth_stride, depth)
        flat = patch, members, stride, self.across_patches, self.search
        return Grouping(*flat, depth, depth_stride, reach, wider)


@dataclass(frozen=True)
class Descent:
    """The steps from a pilot to an estimate.

    Attributes
    ----------
    steps : tuple of Grouping
    strength, last_strength : float
        Factors on the noise's variance. In the last step, noise looks most like signal (0.3 dB).
    first_share : float
        The share of the noise's amplitude that the steps keep falls evenly from this to 0.
    blur_weight : float
        Patches are matched on the guide plus so much of its blur.
    """

    steps: tuple[Grouping, ...]
    strength: float = 1.0
    last_strength: float = 1.5
    first_share: float = 0.75
    blur_weight: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """A pilot pass, and the descents from it.

    Attributes
    ----------
    pilot : Grouping
    descents : tuple of Descent
        The estimate is their mean, and each starts from the mean of those before it.
    blur : float
        Sigma of the smoothing of the guide for the pilot pass.
    specks_below : float
        The level below which a lone bright pixel in an estimate is taken for noise.
    coarse : Recipe or None
        For the image at half the resolution, if that is denoised too.
    pull : float
        How far the estimate's low frequencies move towards those of `coarse` (0.3 dB).
    plain : Grouping
        For the one pass of a method other than the default.
    binned : tuple of int
        The axes of (z, y, x) along which `coarse` has half the resolution.
    """

    pilot: Grouping
    descents: tuple[Descent, ...]
    blur: float = 0.0
    specks_below: float = 0.0
    coarse: "Recipe | None" = None
    pull: float = 0.5
    plain: Grouping = Grouping(8, 32, 4)
    binned: tuple[int, ...] = (1, 2)
