"""A window of a cube, and where it is valid."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_lowrank._subsets import strips
from napari_lowrank._typing import Array, Mask, Window
from napari_lowrank.noise.models import NoiseModel


@dataclass(frozen=True)
class Block:
    """A (band, z, y, x) window in the input's units, as floats, and where it is valid.

    `values` may be a view of the user's array. `valid` is None where all of it is valid.
    """

    values: Array
    valid: Mask | None

    def working(self, noise: NoiseModel) -> "Block":
        """Convert to the model's working units, and drop what the model takes for no data."""
        with np.errstate(over="ignore", invalid="ignore"):  # nodata values can be huge
            values = noise._to_working(self.values)
        border = noise._no_data(values)
        if border is None or not border.any():
            return Block(values, self.valid)
        return Block(values, ~border if self.valid is None else self.valid & ~border)

    def part(self, window: Window) -> "Block":
        """Return a view of a window, with all its bands."""
        valid = None if self.valid is None else self.valid[:, *window]
        return Block(self.values[:, *window], valid)

    def bands(self, bands: Array) -> "Block":
        """Return the bands with these rising indices."""
        if len(bands) == len(self.values):
            return self
        valid = None if self.valid is None else self.valid[bands]
        return Block(self.values[bands], None if valid is None or valid.all() else valid)

    def strips(self) -> list[Window]:
        """Return runs of rows that are small enough to stay in the processor's cache."""
        bands, depth, height, width = self.values.shape
        # With fewer pixels than twice the bands, a product would mostly wait for its matrix.
        rows = strips(height, bands * width, multiple=-(-2 * bands // width))
        slabs = strips(depth, bands * height * width)
        return [(z, y, slice(0, width)) for z, y in product(slabs, rows)]

    def with_nans(self) -> Array:
        """Return the values, with NaN where they are not valid."""
        return self.values if self.valid is None else np.where(self.valid, self.values, np.nan)
