"""A second look at half the resolution, where faint, wide structure stands out from the noise.

Groups that are matched on a very noisy image share some of its blotches. The same patches on
2 x 2 binned pixels cover four times the area, so their estimate has the better low frequencies.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_lowrank._typing import Array
from napari_lowrank.patches.descent import Frame
from napari_lowrank.patches.tuning import SMALLEST_SIDE


@dataclass(frozen=True)
class Bins:
    """The bins of a (z, y, x, channel) window, on a grid that is fixed to the scene.

    They pair neighbours along each of `axes`.
    """

    shape: tuple[int, ...]
    fine: Frame
    axes: tuple[int, ...]

    @property
    def fit(self) -> bool:
        """Whether there are enough of them for patches."""
        return min(self.shape[1:3]) >= 2 * SMALLEST_SIDE

    @property
    def independent(self) -> float:
        """How many independent pixels a bin is worth."""
        return float(2 ** len(self.axes) / self.fine.correlation.inflation(2, 2))

    @property
    def frame(self) -> Frame:
        """That of the binned image. A bin counts if any of its pixels does."""
        origin = tuple(at // 2 if i in self.axes else at for i, at in enumerate(self.fine.origin))
        if (valid := self.fine.valid) is not None:
            valid = self.means(valid[..., None].astype(np.float32))[..., 0] > 0
        if (scale := self.fine.scale) is not None:
            squares = np.broadcast_to(np.square(scale)[..., None], (*self.shape[:3], 1))
            scale = np.sqrt(self.means(squares)[0, ..., 0])
        return Frame(origin, valid, self.fine.correlation.binned(), scale)

    def means(self, image: Array) -> Array:
        """Return each bin's mean. A bin that overhangs the window borrows from the next one."""
        for axis in self.axes:
            first, last = self.fine.origin[axis] % 2, self.shape[axis] - 1
            starts = np.arange(-first, last + 1, 2)
            pair = (np.abs(last - np.abs(last - np.abs(starts + i))) for i in (0, 1))
            image = np.add(*(image.take(places, axis, mode="clip") for places in pair)) / 2
        return image

    def _enlarged(self, means: Array) -> Array:
        for axis in self.axes:
            places = (np.arange(self.shape[axis]) + self.fine.origin[axis] % 2) // 2
            means = ndimage.gaussian_filter1d(means.take(places, axis), 1, axis, truncate=3)
        return means

    def pulled(
        self, estimate: Array, target: Array | None, weight: float, by_ratio: bool = False
    ) -> Array:
        """Move an estimate's low frequencies towards those of a binned one, if there is one."""
        if target is None:
            return estimate
        own = self.means(estimate)
        if not by_ratio:
            return estimate + weight * self._enlarged(target - own)
        own, target = self._enlarged(own), self._enlarged(target)
        return estimate * np.divide(target, own, where=own > 0, out=np.ones_like(own)) ** weight
