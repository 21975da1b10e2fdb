"""Finding the spectra, their wavelengths and their names among the cells of a table."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.io.metadata import Metadata

Row = tuple[int, list[str]]
"""A line's number in the file, and its cells."""

_MISSING = re.compile(r"|-+|nan|#?n/?a|#nv|null|none|#(div/0|value|num)!", re.IGNORECASE)
_GROUPING = "' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
# By the decimal mark: a number, whose thousands may be grouped by the other mark or by spaces.
_NUMBERS = {
    mark: re.compile(
        rf"[+\-−]?(([1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[+\-−]?\d+)?|[+-]?inf",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}−", ".-", other + _GROUPING) for mark, other in (".,", ",.")
}
_UNIT = r"nm|[µμu]m|cm\^?-1|cm⁻¹|1/cm|[kM]?eV|[TGM]?Hz|[np]s|ppm"
# A heading such as "400 nm", or "X400" as R writes it.
_WAVELENGTH = re.compile(rf"(?:X|wl_?|nm_?)?([\d.,]+)[ _]?[(\[]?({_UNIT})?[)\]]?")
# What the corner cell may call the column below it.
_SPECTRAL_WORD = re.compile(
    rf"wave|welle|lambda|λ|shift|energ|freq|channel|pixel|band|m/z|\b({_UNIT})\b", re.IGNORECASE
)
_WAVELENGTH_WORD = re.compile(r"wave[ _]?(length|number)|raman[ _]?shift", re.IGNORECASE)
_SAMPLE_WORD = re.compile(r"sample|name|probe|specimen|spectrum|(\b|_)id\b", re.IGNORECASE)


def number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell, NaN if it is marked as missing, and None if it is text.

    >>> number("1.234,5", ","), number("n/a", ","), number("1,5", ".")
    (1234.5, nan, None)
    """
    if _NUMBERS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return np.nan if _MISSING.fullmatch(cell) else None


def _grid(rows: list[Row], decimal: str, path: Path) -> tuple[list[int], Array, int]:
    """Return the table's line numbers, its cells, and how many of its rows are headings in words.

    Titles, notes, footers and empty columns are left out.
    """
    # Dashes do not count, as they also fill a row of units.
    filled = ([cell for cell in cells if cell.strip("-")] for _, cells in rows)
    counts = [sum(number(cell, decimal) is not None for cell in cells) for cells in filled]
    most = max(counts, default=0)
    if most < 2 or sum(count > 0 for count in counts) < 2:
        raise ValueError(
            f"{path} holds no table of numbers. Give two or more rows and columns, separated by "
            "commas, semicolons, tabs or spaces."
        )
    first = next(at for at, count in enumerate(counts) if 2 * count > most)
    last = max(at for at, count in enumerate(counts) if count)
    used = {at for _, cells in rows[first : last + 1] for at, cell in enumerate(cells) if cell}
    width, start = max(used) + 1, first
    # A heading fills the row, apart from the corner. A title or a note does not.
    while start and len(above := rows[start - 1][1]) >= width - 1:
        # Only a row of units has another heading above it.
        is_title = start < first and not _are_units(rows[start][1])
        if is_title or any(above[width:]) or 2 * sum(map(bool, above)) < len(used):
            break
        start -= 1
    table = rows[start : last + 1]
    if len(table[0][1]) == width - 1:  # R leaves the corner out, and so do aligned columns.
        table[0][1].insert(0, "")
    for line, cells in table:
        if len(cells) < width:
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} cells, and others have {width}. "
                "Complete the line or delete it, and put names that hold the separator in quotes."
            )
    grid = np.array([cells[:width] for _, cells in table], object)
    return [line for line, _ in table], grid[:, (grid != "").any(axis=0)], first - start


def _are_units(cells: list[str]) -> bool:
    """Return whether a row gives units, which all spectra share, and not their names."""
    return len(set(cells[1:])) == 1


def _is_scale(values: Array, neighbour: Array) -> bool:
    """Return whether `values` run one way as wavelengths do, and a measurement would not.

    Spectrometers with several detectors step back where two overlap. Steps must be about even
    if the `neighbour` row or column runs one way too, as a decay does.
    """

    def runs_one_way(numbers: Array) -> bool:
        steps = np.diff(numbers)
        return len(steps) > 1 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)

    if not (np.isfinite(values).all() and runs_one_way(values)):
        return False
    small, large = np.percentile(np.abs(np.diff(values)), (10, 90))
    return bool(large < 3 * small or not runs_one_way(neighbour))


def _counts_up(values: Array) -> bool:
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _wavelengths(cells: Sequence[str], decimal: str) -> Array:
    """Return the number in each heading, or NaN."""
    bare = (found[1] if (found := _WAVELENGTH.fullmatch(cell)) else cell for cell in cells)
    # Headings that were typed as text can have the other decimal mark.
    other = "," if decimal == "." else "."
    numbers = ([number(cell, mark) for mark in (decimal, other)] for cell in bare)
    return np.array([own if own is not None else second for own, second in numbers], float)


def spectra(rows: list[Row], decimal: str, path: Path) -> tuple[Array, Metadata]:
    """Return a table's measurements as they lie, and the metadata that its other cells give."""
    lines, cells, worded = _grid(rows, decimal, path)
    parsed = np.frompyfunc(lambda cell: number(cell, decimal), 1, 1)(cells)
    values, text = parsed.astype(float), np.equal(parsed, np.array(None))
    corner = cells[0, 0]

    # Do wavelengths run across the top, or down the first column?
    top = max(worded - 1, 0)
    named = (text | (cells == ""))[worded:].mean(axis=0) > 0.5
    named &= text[worded:].any(axis=0)
    heading = _wavelengths(cells[top], decimal)
    numbered = np.isfinite(heading) & ~named
    across = 2 * numbered.sum() > (~named).sum() and _is_scale(
        heading[1:][numbered[1:]], values[min(top + 1, len(cells) - 1), 1:][numbered[1:]]
    )
    # The first row is also a heading if it has a word above numbers, or a gap above labels.
    labelled = named[0] or _is_scale(values[1:, 0], values[1:, 1])
    headed = bool(worded or across or (text[0, 0] and not named[0]) or (not corner and labelled))
    headed |= bool(_SAMPLE_WORD.fullmatch(corner))
    start = max(worded, int(headed))
    side = values[start:, 0]
    down = _is_scale(side, values[start:, 1])
    if down and (across or _counts_up(side)):
        # The first column may only number the samples.
        for_columns = bool(_SPECTRAL_WORD.search(corner))
        for_rows = bool(_SAMPLE_WORD.search(corner)) or (not corner and not across)
        if for_columns == for_rows or (for_columns and across and _counts_up(side)):
            for_columns = not across or _counts_up(heading[1:][numbered[1:]])
            for_rows = _counts_up(side) and (across or headed)
        if for_columns == for_rows:
            raise ValueError(
                f"In {path}, the spectra may be the rows or the columns: the first column "
                f"({side[0]:g}, {side[1]:g}, ...) could hold wavelengths, or number the samples. "
                "Head it 'wavelength' or 'sample'."
            )
        down, named[0] = for_columns, for_rows
    # Wavelengths that are few, unsorted or incomplete are known by their heading alone.
    titled = [at for at, cell in enumerate(cells[0]) if _WAVELENGTH_WORD.match(cell)]
    if not across and len(titled) == 1 and not named[titled[0]]:
        if titled != [0]:
            raise ValueError(
                f"In {path}, the wavelengths are in column {titled[0] + 1}. Make it the first "
                "column, and delete any column that only numbers the rows."
            )
        down = True

    # Bring both layouts to one: a spectrum a row, under at most one row of headings.
    if down:
        is_label = np.arange(len(cells)) < start
        places = np.repeat(np.array(lines)[None], cells.shape[1], 0)
        cells, values, text, headed = cells.T, values.T, text.T, True
        heading = np.where(is_label, np.nan, values[0])
    else:
        is_label, keep = named.copy(), slice(top, None)
        is_label[0] |= headed and (not corner or bool(_SAMPLE_WORD.search(corner)))
        # Beside wavelengths, a column under any other heading describes the samples.
        is_label |= headed and (across or not worded) and ~np.isfinite(heading)
        if aside := cells[top, 1:][(is_label & ~named)[1:]].tolist():
            warn(
                f"In {path}, the columns {aside} are not headed by a wavelength, so they are kept "
                "as they are, apart from the spectra. If they are bands, correct their headings."
            )
        places = np.repeat(np.array(lines)[:, None], cells.shape[1], 1)[keep]
        cells, values, text = cells[keep], values[keep], text[keep]
    body = slice(int(headed), None), ~is_label
    if text[body].any():
        raise ValueError(
            f"Line {places[body][text[body]][0]} of {path} has {cells[body][text[body]][0]!r} "
            f"among its numbers, whose decimal mark is {decimal!r}. Correct that cell, or empty it."
        )
    metadata = _described(cells, is_label, heading[~is_label] if headed else None)
    # With neither names nor wavelengths, the numbers may as well be a picture.
    if down or is_label.any() or "wavelengths" in metadata:
        metadata["axis_labels"] = ["band", "n"] if down else ["n", "band"]
    return values[body].T if down else values[body], metadata


def _described(cells: Array, is_label: Array, heading: Array | None) -> Metadata:
    """Return the labels of spectra in rows. `heading` has the numbers in the first row, if any."""

    def plain(words: Array) -> list[str]:
        return [word.removeprefix("'") for word in words]  # a spreadsheet's sign for text

    labels = [[""] * (heading is None) + plain(column) for column in cells.T[is_label]]
    metadata: Metadata = {"table": {}}
    if labels:
        (corner, *names), *others = labels
        metadata = {"sample_names": names, "table": {"corner": corner, "other_labels": others}}
    if heading is not None and np.isfinite(heading).all():
        # The unit stands after each wavelength, or in the corner.
        unit = re.search(rf"(?<![a-zA-Z])({_UNIT})(?![a-zA-Z])", f"{cells[0, -1]} {cells[0, 0]}")
        metadata |= {"wavelengths": heading.tolist(), "wavelength_units": unit[1] if unit else None}
    elif heading is not None:
        metadata["band_names"] = plain(cells[0, ~is_label])
    return {key: value for key, value in metadata.items() if value is not None}
