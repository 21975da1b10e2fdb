"""The values of many TIFF pages, in time that grows only with the part that is read."""

from collections.abc import Sequence
from itertools import groupby, product
from typing import Any

import numpy as np
import tifffile

from napari_lowrank._typing import Array
from napari_lowrank.io.stored_array import StoredArray, Window, window_shape

# With these, tifffile would visit every page each time that it opens the file.
_FIRST_PAGE_ONLY: dict[str, Any] = {"is_lsm": False, "is_scanimage": False, "is_ndpi": False}


class Pages(StoredArray):
    """Like pages, which may be compressed, scattered or in several files.

    The shape is `leading`, then the samples of a pixel, y and x.
    """

    def __init__(self, pages: Sequence[Any], leading: Sequence[int]):
        first = pages[0].keyframe
        self._planes, _, height, width, self._samples = first.shaped
        self._uncompressed = first.is_final
        # The strips or tiles. Uncompressed rows can be read one by one.
        piece = (first.tilelength or first.rowsperstrip or height, first.tilewidth or width)
        self._piece = (1, width) if self._uncompressed else piece
        shape = (*leading, self._planes * self._samples, height, width)
        super().__init__(shape, first.dtype, (*(1 for _ in leading), self._samples, *self._piece))
        self._numbers = np.arange(len(pages)).reshape(leading)
        self._first = first.parent.filehandle.path, first.offset
        self._pages = [
            (page.parent.filehandle.path, page.dataoffsets, page.databytecounts, page.jpegtables)
            for page in pages
        ]

    def read(self, window: Window) -> Array:
        """Return the values in a window."""
        numbers = np.ravel(self._numbers[window[:-3]])
        values = np.empty((len(numbers), *window_shape(window[-3:])), self.dtype)
        with tifffile.TiffFile(self._first[0], **_FIRST_PAGE_ONLY) as tiff:
            tiff.filehandle.seek(self._first[1])
            first = tifffile.TiffPage(tiff, 0)
            pages = zip(values, (self._pages[number] for number in numbers), strict=True)
            for path, group in groupby(pages, key=lambda pair: pair[1][0]):
                try:
                    with open(path, "rb") as file:  # noqa: PTH123
                        for out, (_, *layout) in group:
                            out[...] = self._read_page(file, first, window[-3:], *layout)
                except (ValueError, RuntimeError, IndexError) as error:  # as the codecs raise
                    raise ValueError(
                        f"{path} cannot be decoded ({error}). It may be damaged or cut short: "
                        "copy it again, or export it with another compression."
                    ) from error
        return values.reshape(window_shape(window))

    def _read_page(
        self, file: Any, first: Any, window: Window, offsets: Any, counts: Any, tables: Any
    ) -> Array:
        """Decode the pieces of one page that a (sample, y, x) window touches, and cut it out."""
        tall, wide = self._piece
        # Along each axis: the numbers of the pieces that are needed, and the window within them.
        spans, cuts = [], []
        for part, size in zip(window, (self._samples, tall, wide), strict=True):
            spans.append(range(part.start // size, (part.stop - 1) // size + 1))
            start = spans[-1].start * size
            cuts.append(slice(part.start - start, part.stop - start, part.step))
        planes, rows, columns = spans
        down, across = -(-self.shape[-2] // tall), -(-self.shape[-1] // wide)
        shape = (len(planes), len(rows) * tall, len(columns) * wide, self._samples)
        if self._uncompressed:
            area = np.empty(shape, self.dtype.newbyteorder(first.parent.byteorder))
            for plane, out in zip(planes, area, strict=True):
                file.seek(offsets[0] + (plane * down + rows.start) * out[0].nbytes)
                if file.readinto(out) != out.nbytes:
                    raise ValueError("a page ends early")
        else:
            area = np.full(shape, first.nodata, self.dtype)
            for (i, plane), (j, row), (k, column) in product(*map(enumerate, spans)):
                if counts[index := (plane * down + row) * across + column]:  # or it is left empty
                    file.seek(offsets[index])
                    piece = first.decode(file.read(counts[index]), index, jpegtables=tables)[0][0]
                    area[i, j * tall :, k * wide :][: len(piece), : piece.shape[1]] = piece
        return area.transpose(0, 3, 1, 2).reshape(-1, *shape[1:3])[tuple(cuts)]
