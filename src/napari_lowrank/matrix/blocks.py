"""Work on wide matrices in blocks of columns, which fit the cache and spread over threads."""

from collections.abc import Callable, Sequence

from napari_lowrank._threads import ordered_map
from napari_lowrank._typing import Array

_ENTRIES = 2**16


def column_blocks(shape: Sequence[int]) -> list[slice]:
    """Cut the last axis into slices that depend only on the last two lengths."""
    rows, columns = shape[-2:]
    # No narrower than tall, or the rows x rows product of each block would outweigh the block.
    width = max(_ENTRIES // rows, rows)
    return [slice(start, start + width) for start in range(0, columns, width)]


def sum_blocks(function: Callable[[slice], Sequence[Array]], shape: Sequence[int]) -> list[Array]:
    """Add up, in order, each of the arrays that `function` returns for a block of columns."""
    parts = ordered_map(function, column_blocks(shape))
    totals = list(next(parts))
    for part in parts:
        totals = [total + term for total, term in zip(totals, part, strict=True)]
    return totals


def fill_blocks(function: Callable[[slice, Array], object], out: Array) -> Array:
    """Have `function(block, out[..., block])` write each block of columns, and return `out`."""
    for _ in ordered_map(lambda block: function(block, out[..., block]), column_blocks(out.shape)):
        pass
    return out
