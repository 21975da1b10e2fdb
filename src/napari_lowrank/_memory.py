"""Keeping NumPy's temporary arrays from costing a page fault for every 4 kB."""

from functools import cache

import numpy as np

_BLOCK = 30 * 2**20  # bytes: glibc adapts to blocks of up to 32 MiB


@cache
def reuse_freed_memory() -> None:
    """Free one large block, as most programs soon do of themselves.

    glibc hands memory back to the system until it has seen a block of this size freed, and keeps up
    to twice as much for reuse from then on (see M_MMAP_THRESHOLD in mallopt(3)). That saves a
    quarter of a fast run. The block is never touched, and other allocators ignore it.
    """
    np.empty(_BLOCK, np.uint8)
