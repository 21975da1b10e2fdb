"""The measurements that the families' estimators share, each made at most once."""

from functools import cached_property

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.noise.bands import FEWEST_BANDS, BandNoise, band_curve, measure_bands
from napari_lowrank.noise.blocks import (
    FEWEST_VALUES,
    Blocks,
    cut_blocks,
    is_noise_free,
    measure_curve,
)
from napari_lowrank.noise.curve import Curve, fit_bands
from napari_lowrank.noise.sampling import occupied, pick, some_values, spectra

# Noise-free data is given this much noise, as a share of its range.
NEGLIGIBLE = 1e-6


class Evidence:
    """What a (blocks, bands, y, x) sample shows about its noise."""

    def __init__(self, sample: Array) -> None:
        self.sample = sample
        self.bands = sample.shape[1]

    @cached_property
    def values(self) -> Array:
        """Some of the valid values, sorted."""
        return np.sort(some_values(self.sample, 16_384))

    @cached_property
    def span(self) -> float:
        """A positive size for the data: its range, or failing that its level."""
        low, high = self.values[[0, -1]]
        return float(high - low or abs(high) or 1.0)

    @cached_property
    def clips(self) -> tuple[float | None, float | None]:
        """The lowest and the highest value, each only if the data piles up there."""

        def pile(values: Array) -> float | None:
            count = np.count_nonzero(values == values[0])
            beside = np.count_nonzero(values == values[min(count, len(values) - 1)])
            return float(values[0]) if count > 2 * beside + 4 else None

        return pile(self.values), pile(self.values[::-1])

    def too_small(self) -> ValueError:
        """Return the error for a sample in which nothing can be measured."""
        rows, columns = self.sample.shape[2:]
        return ValueError(
            f"The noise cannot be estimated from {np.isfinite(self.sample).sum()} valid values in "
            f"{rows} x {columns} pixels: that takes at least {FEWEST_VALUES} side by side (4 x 4, "
            "or one row). Give more data, or the noise level, as in Gaussian(sigma=...)."
        )

    def _cut(self, most: int) -> Blocks:
        blocks = cut_blocks(self.sample, most)
        if blocks is None and self.bands > 1:
            # Pixels with no valid neighbour still have their spectra, measured like rows.
            blocks = cut_blocks(
                spectra(self.sample, pick(occupied(self.sample), most)).T[None, None], most
            )
        if blocks is None or len(self.values) < FEWEST_VALUES:
            raise self.too_small()
        return blocks

    @cached_property
    def _rounding(self) -> float:
        """The scatter that the storage format alone explains."""
        return float(max(1e-7 * self.span, 1e-15 * np.abs(self.values).max()))

    @cached_property
    def _all_blocks(self) -> Blocks:
        return self._cut(6144)

    def _usable(self, blocks: Blocks) -> Blocks:
        keep = blocks.fine > 1e-24 * (blocks.coarse + blocks.level**2)
        for clip in self.clips:
            if clip is not None:
                unclipped = keep & ((blocks.values == clip).mean(axis=1) < 0.04)
                keep = unclipped if unclipped.sum() > 0.1 * keep.sum() else keep
        return blocks.where(keep)

    @cached_property
    def blocks(self) -> Blocks:
        """Blocks that are neither constant nor clipped."""
        return self._usable(self._all_blocks)

    @cached_property
    def noise_free(self) -> bool:
        """Whether the data is constant, drawn without noise, or exactly low-rank."""
        if (
            self.values.size
            and np.ptp(self.values) == 0
            and np.nanmin(self.sample) == np.nanmax(self.sample)
        ):
            return True
        if is_noise_free(self._all_blocks, self._rounding) or not len(self.blocks.band):
            return True
        across = self._across_bands
        return across is not None and bool(np.nanmedian(across.variance) <= self._rounding**2)

    @cached_property
    def _across_bands(self) -> BandNoise | None:
        if self.bands < FEWEST_BANDS:
            return None
        # A larger image resolves weaker components, so it needs its sigmas more exactly.
        most = int(np.clip(self.sample[:, 0].size // 3, 3072, 16_384))
        most = min(most, max(2_000_000 // self.bands, 512))
        data = spectra(self.sample, pick(occupied(self.sample), most))
        keep = np.fmax.reduce(data, axis=0) > np.fmin.reduce(data, axis=0)
        if self.clips[1] is not None:
            saturated = data == self.clips[1]
            unclipped = keep & ~saturated[saturated.mean(axis=1) < 0.9].any(axis=0)
            keep = unclipped if unclipped.sum() > 0.1 * keep.sum() else keep
        if keep.sum() < 8:
            return None
        return measure_bands(data if keep.all() else data[:, keep])

    @cached_property
    def _block_curve(self) -> Curve:
        return measure_curve(self.blocks)

    @cached_property
    def across_bands(self) -> BandNoise | None:
        """The noise that other bands cannot explain, unless the scene itself is part of that."""
        across = self._across_bands
        if across is None:
            return None
        curve = self._block_curve
        ratio = across.variance[curve.band] / fit_bands(curve).predicted
        ratio = ratio[np.isfinite(ratio)]
        return across if not ratio.size or np.median(ratio) < 1.5 else None

    @cached_property
    def band_blocks(self) -> Blocks:
        """Enough usable blocks to measure each band on its own."""
        most = min(256 * self.bands, 32_768)
        return self._usable(self._cut(most)) if most > 6144 else self.blocks

    @cached_property
    def curve(self) -> Curve:
        """The noise's variance against level, by the method that suits the data."""
        if self.across_bands is not None:
            curve = band_curve(self.across_bands, self.clips[0])
            if len(curve.band):
                return curve
        blocks = self.band_blocks
        return self._block_curve if blocks is self.blocks else measure_curve(blocks)
