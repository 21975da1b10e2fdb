"""Tables of spectra as text: from bytes to cells and back. `table_layout` gives them meaning."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from napari_lowrank._warnings import warn
from napari_lowrank.io.formats.envi_header import decoded
from napari_lowrank.io.formats.npy import read_sidecar, staged_with_sidecar
from napari_lowrank.io.geometry import letter_of
from napari_lowrank.io.metadata import Metadata, check_describes
from napari_lowrank.io.stored_array import Wrapped
from napari_lowrank.io.streaming import stream
from napari_lowrank.io.table_layout import Row, number, spectra
from napari_lowrank.io.values import Opened, calibrated

_SEPARATORS = "\t;|, "  # The later ones also occur within cells.
_SAMPLED_LINES = 50  # Not tuned: enough to see both the separator and the decimal mark.
# What a spreadsheet would take for a formula, a date, a truth value or a number to reformat.
_NOT_TEXT = re.compile(
    r"(?!-?(0|[1-9]\d{0,10})([.,]\d+)?$)"  # A plain number comes to no harm.
    r"(\s*[=+\-@']|(true|false)$|(?=.*\d)"
    r"([\d\s.,:/%e+-]|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sept?(ember)?|oct(ober)?|nov(ember)?|dec(ember)?)+$)",
    re.IGNORECASE,
)
_IN_THE_CELLS = ("wavelengths", "band_names", "sample_names", "table")


def _split(lines: Iterable[str], separator: str) -> list[Row]:
    """Return the rows that are not empty, each with its line number."""
    lines = map(str.lstrip, lines) if separator == " " else lines
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _count_numbers(rows: list[Row], *marks: str) -> int:
    cells = (cell for _, cells in rows for cell in cells if cell)
    return sum(any(number(cell, mark) is not None for mark in marks) for cell in cells)


def _dialect(lines: list[str], path: Path) -> tuple[str, str]:
    """Return the separator and the decimal mark under which the most cells are numbers."""
    filled = [line for line in lines if re.search(r"\d", line)]
    sample = filled[:: len(filled) // _SAMPLED_LINES + 1]
    counts = {each: _count_numbers(_split(sample, each), ".", ",") for each in _SEPARATORS}
    separator = next(each for each in _SEPARATORS if 2 * counts[each] >= max(counts.values()))
    rows = _split(sample, separator)
    points, commas = (_count_numbers(rows, mark) for mark in ".,")
    values = [cell for _, cells in rows[1:] for cell in cells[1:]]
    marked = next((cell for cell in values if re.fullmatch(r"[+-]?[\d.,]+[.,]\d+", cell)), "")
    if points != commas or not marked or ("." in marked and separator != ";"):
        return separator, "," if commas > points else "."
    # Every mark has three digits after it, as in 1,234.
    text = f"In {path}, the mark in {marked!r} may be a decimal mark or may group thousands."
    if any(cell.isdecimal() for cell in values):
        raise ValueError(f"{text} Save the table without thousands separators.")
    warn(f"{text} It is read as a decimal mark. If that is wrong, save the table without it.")
    return separator, marked[-4]


def open_file(path: Path, variable: None) -> list[Opened]:
    """Open a table as it lies in the file, with a spectrum in each row or in each column."""
    text = decoded(raw := path.read_bytes())
    # In Western words, letters beyond ASCII seldom stand together. In other scripts they do.
    if b"\0" not in raw and re.search(r"[\udc80-\udcff]{2}", raw.decode(errors="surrogateescape")):
        warn(f"{path} is read as Windows-1252. If its names come out garbled, save it as UTF-8.")
    lines = re.findall(r"[^\r\n]*(?:\r\n?|\n|$)", text)
    # NumPy and many instruments write "# " before the header.
    lines = [line.removeprefix("# ").replace("\x1a", "") for line in lines]
    separator, decimal = _dialect(lines, path)
    values, metadata = spectra(_split(lines, separator), decimal, path)
    metadata["table"] |= {"separator": separator, "decimal": decimal}
    return [calibrated(Wrapped(values), read_sidecar(path) | metadata)]


def _as_text(name: object) -> str:
    """Put an apostrophe, the spreadsheets' sign for text, before a name that they would change."""
    return f"'{name}" if _NOT_TEXT.match(str(name)) else str(name)


def write_file(path: Path, array: Any, metadata: Metadata, *, overwrite: bool) -> None:
    """Write a table in UTF-8, laid out and punctuated as the one that it was read from."""
    if array.ndim != 2 or np.dtype(array.dtype).kind == "c":
        raise ValueError(
            f"A table holds real numbers along two axes, and the image is {array.dtype} with shape "
            f"{array.shape}. Reshape it to a spectrum a row, or save as ENVI, TIFF or zarr."
        )
    first_axis = metadata.get("axis_labels", ["n"])[0]
    in_columns = first_axis in ("band", "b") or letter_of(first_axis) in "EH"
    count, bands = array.shape[:: -1 if in_columns else 1]
    check_describes(metadata, (bands, count, 1))
    table = metadata.get("table", {})
    separator = "\t" if path.suffix.lower() == ".tsv" else table.get("separator")
    separator = separator or ("\t" if path.suffix.lower() == ".txt" else ",")

    def spelled(numbers: Iterable[Any]) -> list[str]:
        decimal = table.get("decimal", ".")
        return [str(each).removesuffix(".0").replace(".", decimal) for each in numbers]

    # Each label is a heading, followed by a cell for each spectrum.
    labels = table.get("other_labels", [])
    headings = [*map(_as_text, metadata.get("band_names", ()))]
    headings = spelled(metadata["wavelengths"]) if "wavelengths" in metadata else headings
    if in_columns and "sample_names" in metadata:  # Names across the top need a first column.
        headings = headings or spelled(range(1, bands + 1))
    if "sample_names" in metadata or (headings and not table):
        corner = table.get("corner", "wavelength" if in_columns else "sample")
        labels = [[corner, *metadata.get("sample_names", range(1, count + 1))], *labels]
    if wrong := [len(label) - 1 for label in labels if len(label) != count + 1]:
        raise ValueError(
            f"The metadata labels {wrong[0]} spectra, and the table has {count}. Give one of "
            "sample_names a spectrum, and remove the key 'table' if you have dropped some."
        )
    # What the cells cannot say goes beside them.
    said = {"axis_labels": ["band", "n"] if in_columns else ["n", "band"]}
    rest = {k: v for k, v in metadata.items() if k not in _IN_THE_CELLS and said.get(k) != v}
    rest |= (
        {} if labels or "axis_labels" not in metadata else {"axis_labels": metadata["axis_labels"]}
    )
    with staged_with_sidecar(path, rest, overwrite=overwrite) as draft:
        values = np.empty(array.shape, np.result_type(array.dtype, np.uint8))
        stream(array, values.__setitem__)
        top, *sides = ([_as_text(label[at]) for label in labels] for at in range(count + 1))
        body = zip(sides, values.T if in_columns else values, strict=True)
        rows = [top + headings] * bool(headings) + [side + spelled(row) for side, row in body]
        # Without the byte-order mark, Excel takes the file for a Windows code page.
        plain = all(cell.isascii() for row in (top, headings, *sides) for cell in row)
        with draft.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
            writer = csv.writer(file, delimiter=separator)
            writer.writerows(zip(*rows, strict=True) if in_columns else rows)
