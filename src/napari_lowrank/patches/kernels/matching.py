"""Finding the patches most like a reference patch."""

from typing import Any

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank.patches.kernels.simd import (
    WIDE,
    below,
    fma,
    helper,
    inlined,
    kernel,
    load_wide,
    lowest_bit,
    repeat_wide,
    store,
    subtract,
)

RANK_BITS = 12  # low bits of a distance that are given over to breaking ties
FOLD = 256  # keys: every search window is a multiple, and no group is larger


@inlined
def _plus_square(total: Any, first: Any, second: Any) -> Any:
    difference = subtract(first, second)
    return fma(difference, difference, total)


@helper
def _measure(
    guide: Array,
    penalty: Array,
    reference: int,
    first: int,
    runs: Array,
    length: int,
    out: Array,
    at: int,
    columns: int,
) -> None:
    """Write the squared distances of 4 rows of WIDE candidates, plus their penalties."""
    width = penalty.shape[2]
    s0, s1 = load_wide(penalty, first), load_wide(penalty, first + width)
    s2, s3 = load_wide(penalty, first + 2 * width), load_wide(penalty, first + 3 * width)
    r = 0
    while r < len(runs):
        # A run and the one below it share most of their loads, which are what takes the time.
        paired = r + 1 < len(runs) and runs[r + 1] == runs[r] + width
        for pixel in range(runs[r], runs[r] + length):
            value, place = repeat_wide(guide, reference + pixel), first + pixel
            c1, c2 = load_wide(guide, place + width), load_wide(guide, place + 2 * width)
            c0, c3 = load_wide(guide, place), load_wide(guide, place + 3 * width)
            if paired:
                lower = repeat_wide(guide, reference + pixel + width)
                s0 = _plus_square(_plus_square(s0, value, c0), lower, c1)
                s1 = _plus_square(_plus_square(s1, value, c1), lower, c2)
                s2 = _plus_square(_plus_square(s2, value, c2), lower, c3)
                s3 = _plus_square(
                    _plus_square(s3, value, c3), lower, load_wide(guide, place + 4 * width)
                )
            else:
                s0, s1 = _plus_square(s0, value, c0), _plus_square(s1, value, c1)
                s2, s3 = _plus_square(s2, value, c2), _plus_square(s3, value, c3)
        r += 1 + paired
    store(out, at, s0)
    store(out, at + columns, s1)
    store(out, at + 2 * columns, s2)
    store(out, at + 3 * columns, s3)


@helper
def _threshold(keys: Array, wanted: int, guess: int) -> int:
    """Return a value that exactly `wanted` of the distinct keys lie below, by bisection."""
    low, high, reach = 0, 2**31 - 1, 2**20
    while high - low > 1:
        if not low < guess < high:
            guess = (low + high) // 2
        count = np.int32(0)
        for i in range(len(keys)):
            count = np.int32(count + np.int32(keys[i] < np.int32(guess)))
        if count == wanted:
            return guess
        if count < wanted:
            low, guess = guess, guess + reach
        else:
            high, guess = guess, guess - reach
        reach = min(2 * reach, 2**31)
    return high


@helper
def _select(keys: Array, lists: Array, guess: int, group: Array) -> int:
    """Write the places of the lowest keys into `group`, and return a bound for them.

    The least of every `FOLD`-th key bound them nearly, so that only a short list needs sorting out.
    """
    least, short, places = lists[0, :FOLD], lists[0], lists[1]
    for i in range(FOLD):
        least[i] = keys[i]
    for start in range(FOLD, len(keys), FOLD):
        some = keys[start:]
        for i in range(FOLD):
            least[i] = min(least[i], some[i])
    bound, count = _threshold(least, len(group), guess), np.intp(0)
    for start in range(0, len(keys), 64):
        bits = below(keys, start, bound)
        while bits:
            place = start + lowest_bit(bits)
            short[count], places[count] = keys[place], place
            count += 1
            bits &= bits - np.uint64(1)
    cut, found = _threshold(short[:count], len(group), bound), np.uintp(0)
    for i in range(count):
        places[found] = places[i]
        found += np.uintp(short[i] < cut)
    for m in range(len(group)):
        group[m] = places[m]
    return bound


@kernel
def match(
    guide: Array,
    penalty: Array,
    references: Array,
    runs: Array,
    length: int,
    ranks: Array,
    distances: Array,
    keys: Array,
    lists: Array,
    groups: Array,
) -> None:
    """Fill each row of `groups` with the places in the search window of the nearest patches.

    Parameters
    ----------
    guide : (channel, z, y, x) float32
        Padded by half a search window on every side.
    penalty : (z, y, x) float32
        Added to the distance of the patch with this corner; infinite where no patch fits.
    references : (group,) intp
        The flat offset at which each search window starts. Its middle is the reference patch,
        which is a member of its group.
    runs, length
        The patch: offsets in `guide` of stretches of `length` values.
    ranks : (slices, rows, columns) int32
        The search window, a multiple of 16 rows by a multiple of WIDE. Among equals the
        lowest rank wins.
    distances, keys, lists
        Scratch: float32 with the window's size, an int32 view of it, and two int32 rows as long.
    groups : (group, member) int32
        The output, as flat indices into `ranks`.
    """
    slices, rows, columns = ranks.shape
    _, height, width = penalty.shape
    cut = np.intp(2**30)
    for g in range(len(references)):
        start = references[g]
        reference = start + (slices // 2 * height + rows // 2) * width + columns // 2
        for z in range(slices):
            for y in range(0, rows, 4):
                for x in range(0, columns, WIDE):
                    first, at = start + (z * height + y) * width + x, (z * rows + y) * columns + x
                    _measure(guide, penalty, reference, first, runs, length, distances, at, columns)
        distances[(slices // 2 * rows + rows // 2) * columns + columns // 2] = 0
        # Non-negative floats sort as their bits do.
        flat_ranks = ranks.flat
        for i in range(len(keys)):
            keys[i] = (keys[i] & (2**31 - 2**RANK_BITS)) | flat_ranks[i]
        cut = _select(keys, lists, cut, groups[g])
