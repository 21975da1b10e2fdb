"""Seeing a table, or a scan with several band axes, as the cube that a run expects.

Every axis keeps its number. The last band axis takes the values of all of them, and the others
stay behind with a length of 1. A table becomes one row of pixels, with a y of length 1 at the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._typing import Window


@dataclass(frozen=True)
class Folding:
    """The way from the user's array to the cube, and back. By default they are the same.

    Attributes
    ----------
    shape, letters
        Those of the user's array.
    bands : tuple of int
        The band axes.
    along : int or None
        In a table or a line scan, the axis that leads from one spectrum to the next.
    """

    shape: tuple[int, ...] = ()
    letters: str = ""
    bands: tuple[int, ...] = ()
    along: int | None = None

    @classmethod
    def of(cls, shape: Sequence[int], letters: str) -> "Folding":
        """Return the folding for an array whose axes have these letters."""
        bands = tuple(axis for axis, letter in enumerate(letters) if letter == "b")
        present = (letters.rindex(letter) for letter in "xyntz" if letter in letters)
        along = None if {"y", "x"} <= set(letters) else next(present)
        return cls(tuple(shape), letters, bands, along)

    def __bool__(self) -> bool:
        """Return whether the cube differs from the user's array."""
        return len(self.bands) > 1 or self.along is not None

    @property
    def cube_letters(self) -> str:
        """The letters of the cube."""
        changed = dict.fromkeys(self.bands[:-1], "n") | {self.along: "x"}
        letters = "".join(changed.get(axis, own) for axis, own in enumerate(self.letters))
        return letters + "y" * (self.along is not None)

    def own_letters(self, cube_letters: str) -> str:
        """Return the user's letters, with the roles that the data gave to the other axes."""
        if not self:
            return cube_letters
        pairs = enumerate(zip(self.letters, cube_letters, strict=False))
        return "".join(own if a in (*self.bands, self.along) else new for a, (own, new) in pairs)

    def cube_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape that an array has once it is folded."""
        sizes = [1 if axis in self.bands else size for axis, size in enumerate(shape)]
        for last in self.bands[-1:]:
            sizes[last] = prod(shape[axis] for axis in self.bands)
        return (*sizes, *(1,) * (self.along is not None))

    @property
    def _order(self) -> list[int]:
        """The user's axes, with the band axes moved next to the last of them."""
        return sorted(
            range(len(self.shape)), key=lambda a: self.bands[-1] if a in self.bands else a
        )

    def fold(self, array: Any) -> Any:
        """Return an array, or a mask that broadcasts to it, as a cube: a view where possible."""
        if not self:
            return array
        if not isinstance(array, np.ndarray):
            import dask.array as da

            array = da.asarray(array)
        if 1 < prod(array.shape[a] for a in self.bands) < prod(self.shape[a] for a in self.bands):
            array = np.broadcast_to(array, self._with_bands(array.shape))
        cube = array.transpose(self._order).reshape(self.cube_shape(array.shape))
        return cube if isinstance(cube, np.ndarray) else cube.rechunk({self.bands[-1]: -1})

    def _with_bands(self, shape: Sequence[int]) -> list[int]:
        return [size if a in self.bands else shape[a] for a, size in enumerate(self.shape)]

    def unfold(self, cube: Any) -> Any:
        """Undo `fold`, for the cube or for a part of it that has all the bands."""
        if not self:
            return cube
        sizes = self._with_bands(cube.shape)
        moved = cube.reshape([sizes[axis] for axis in self._order])
        return moved.transpose(np.argsort(self._order).tolist())

    def own_box(self, box: Window) -> Window:
        """Return the smallest box of the user's array that holds a box of the cube."""
        if not self:
            return box
        run, sizes = box[self.bands[-1]], [self.shape[axis] for axis in self.bands]
        places = zip(self.bands, np.unravel_index(np.r_[run], sizes), strict=True)
        spans = {axis: slice(int(own.min()), int(own.max()) + 1) for axis, own in places}
        return tuple(spans.get(axis, box[axis]) for axis in range(len(self.shape)))
