"""Which axis of an array is which: what its names say, and what they leave to the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_lowrank._options import Options
from napari_lowrank._typing import Array, Window
from napari_lowrank._warnings import Advice
from napari_lowrank.image.spectra.folding import Folding

# Beside the letters that users give: colours, which are bands or channels, and an unnamed axis.
_COLOUR, _UNNAMED = "s", "?"
_NAMES = {
    "y": "y row rows line lines lat latitude azimuth downtrack height",
    "x": "x col column columns samples lon longitude range crosstrack width",
    "z": "z depth slice slices plane planes",
    "t": "t time frame frames date dates",
    "b": "b band bands e energy h lifetime frequency lambda spectral spectrum wavelength "
    "wavelengths wavenumber wl pol polarisation polarization",
    "c": "c channel channels",
    _COLOUR: "s color colour rgb",
    "n": "n image images series scene position",
}
_LETTER_OF = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_ONE_OF_SEVERAL = re.compile(r"band \d+|[kq][xy]")  # band axes, such as a detector's in a scan
FEW_CHANNELS = 4  # as many as most microscopes and cameras have; more may be a spectrum
MOST_BANDS = 4096  # more than spectrometers have, and their decomposition takes many seconds


@dataclass(frozen=True)
class Axes:
    """The roles of an array's axes. A *plane* is one index along the batch axes.

    Attributes
    ----------
    letters : str
        One for each axis, as `denoise` takes them.
    band, depth : int or None
        The axis that is unfolded by bands, and that along which patches extend. A z or t axis
        can be either, or neither. Every other axis but y and x is in the batch.
    undecided : tuple of (int, str)
        The axes whose role the data may change, each with its possible roles, the likeliest first.
    folding : Folding
        How the user's array became one with y, x and at most one band axis, which the other
        attributes describe.
    blocks : bool
        Whether the band or depth axis, of which there is then one, is unfolded by local blocks.
    """

    letters: str
    band: int | None = None
    depth: int | None = None
    undecided: tuple[tuple[int, str], ...] = field(default=(), compare=False)
    folding: Folding = field(default=Folding(), compare=False)
    blocks: bool = False

    @property
    def unfolded(self) -> "Axes":
        """The roles in the user's own array. A table's y and x are those in which it is shown."""
        return replace(self, letters=self.folding.own_letters(self.letters), folding=Folding())

    @property
    def _is_picture(self) -> bool:
        return "y" in self.letters and "x" in self.letters

    @property
    def y(self) -> int:
        """The axis of the rows."""
        return self.letters.index("y") if self._is_picture else len(self.letters) - 2

    @property
    def x(self) -> int:
        """The axis of the columns."""
        return self.letters.index("x") if self._is_picture else len(self.letters) - 1

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes along which each image is denoised alone."""
        used = (self.band, self.depth, self.y, self.x)
        return tuple(axis for axis in range(len(self.letters)) if axis not in used)

    @property
    def channel(self) -> int | None:
        """The batch axis along which the noise may differ."""
        return next((axis for axis in self.batch if self.letters[axis] == "c"), None)

    def channel_of(self, plane: Sequence[int]) -> int:
        """Return the channel that a plane belongs to; 0 if there are none."""
        return 0 if self.channel is None else plane[self.batch.index(self.channel)]

    def index(self, plane: Sequence[int], window: Window, bands: slice = slice(None)) -> Window:
        """Return the index of a (z, y, x) window of one plane, which keeps every axis."""
        parts: dict[int | None, slice] = {
            axis: slice(i, i + 1) for axis, i in zip(self.batch, plane, strict=True)
        }
        parts |= dict(zip((self.band, self.depth, self.y, self.x), (bands, *window), strict=True))
        return tuple(parts[axis] for axis in range(len(self.letters)))

    def cube(self, window: Array) -> Array:
        """Return a (band, z, y, x) view of a window of one plane."""
        order = [axis for axis in (self.band, self.depth, self.y, self.x) if axis is not None]
        added = (None if axis is None else slice(None) for axis in (self.band, self.depth))
        return window.transpose(*self.batch, *order)[*(0,) * len(self.batch), *added]

    def given(self, axis: int, letter: str) -> "Axes":
        """Return the axes with one as bands (b), as depth (z), or in the batch (c or n)."""
        letters = list(self.letters)
        named = dict(self.undecided).get(axis, "z").startswith("z")
        if not (named and letters[axis] in "zt"):  # A name for z or t stays, whatever the route.
            letters[axis] = "n"
            own = "t" if letter == "z" and "z" in letters else letter
            letters = ["n" if other == own else other for other in letters]  # Each is given once.
            letters[axis] = own
        band, depth = (
            axis if letter == role else None if axis == before else before
            for role, before in (("b", self.band), ("z", self.depth))
        )
        return replace(self, letters="".join(letters), band=band, depth=depth)

    def by_blocks(self, axis: int, *, as_bands: bool) -> "Axes":
        """Return the axes with local blocks along one. Bands on another become channels."""
        axes = self
        if self.band not in (None, axis):
            axes = self.given(self.band, "c" if self.channel is None else "n")
        axes = axes.given(axis, "b" if as_bands else "z")
        return replace(axes, depth=None if as_bands else axis, blocks=True)

    def with_bands_on(self, axis: int) -> "Axes":
        """Return the axes with the bands on y or x, and the image on the two that are left."""
        assert self.band is not None
        letters, rest = list(self.letters), sorted({self.band, self.y, self.x} - {axis})
        for place, letter in zip((axis, *rest), "byx", strict=True):
            letters[place] = letter
        return Axes("".join(letters), axis)


def has_names(labels: Sequence[Any] | None) -> bool:
    """Return whether axis labels are more than the numbers that napari gives by default."""
    return labels is not None and any(str(label)[-1:].isalpha() for label in labels)


def _from_labels(shape: Sequence[int], labels: Sequence[Any] | None) -> list[str]:
    names = [str(label).lower() for label in labels or ()]
    known = _LETTER_OF | ({"h": "y", "w": "x"} if "w" in names else {})
    letters = [known.get(name, _UNNAMED) for name in names]
    letters += [_UNNAMED] * (len(shape) - len(letters))
    for letter in set(letters) - {"n", _UNNAMED}:  # The longest axis keeps a name that is repeated.
        same = sorted((a for a, own in enumerate(letters) if own == letter), key=shape.__getitem__)
        for axis in same[:-1]:
            letters[axis] = "n"
    if {"y", "x"} <= set(letters):
        for axis, name in enumerate(names):
            letters[axis] = "b" if _ONE_OF_SEVERAL.fullmatch(name) else letters[axis]
    return letters


def _checked_band_axis(shape: Sequence[int], band_axis: int) -> int:
    ndim = len(shape)
    if ndim == 2:
        fix = f"only y and x, {tuple(shape)}. Use band_axis=None, or axes='nb' for a table."
    elif -ndim <= band_axis < ndim:
        return int(band_axis) % ndim
    else:
        fix = f"{ndim} axes. Give a number from {-ndim} to {ndim - 1}, or None."
    raise ValueError(Advice(f"band_axis is {band_axis}, but the image has {fix}", "band_axis"))


def _letters(
    shape: Sequence[int], options: Options, labels: Sequence[Any] | None, rgb: bool | None
) -> list[str]:
    """Return what the options and the labels say of each axis. y and x come last unless named."""
    if options.axes is not None:
        if len(options.axes) != len(shape):
            text = (
                f"axes is {options.axes!r}, but the image has {len(shape)} axes, {tuple(shape)}. "
                "Give one letter for each."
            )
            raise ValueError(Advice(text, "axes"))
        return list(options.axes)
    letters = _from_labels(shape, labels)
    placed = {"y", "x"} <= set(letters)
    if isinstance(options.band_axis, str):
        if rgb is None:
            rgb = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4 and not placed
        if rgb and len(shape) > 2:
            letters[-1] = _COLOUR
    else:
        letters = [letter if letter in "yx" else "n" for letter in letters]
        if options.band_axis is not None:
            letters[_checked_band_axis(shape, options.band_axis)] = "b"
    # Bands against time may be a spectrogram, which is a picture.
    if len(shape) == 2 and "b" in letters and set(letters) & {"n", "y", "x", _UNNAMED}:
        return ["n" if letter == _UNNAMED else letter for letter in letters]
    if not {"y", "x"} <= set(letters):
        letters = [_UNNAMED if letter in "yx" else letter for letter in letters]
        # Bands are the last choice for the image. Before them comes the 1 of a (y, x, 1) array.
        free = [letter not in ("b", "c", _COLOUR) for letter in letters]
        long = [axis for axis, size in enumerate(shape) if size > 1 and free[axis]]
        end = long[-1] if len(long) > 1 else len(shape)
        *_, y, x = sorted(range(len(shape)), key=lambda axis: (free[axis], axis <= end))
        letters[min(y, x)], letters[max(y, x)] = "yx"
    return letters


def find_axes(
    shape: Sequence[int],
    options: Options,
    labels: Sequence[Any] | None = None,
    rgb: bool | None = None,
    spectral: bool = False,
) -> Axes:
    """Give the axes their likeliest roles, and list those that the data may change.

    A last axis of 3 or 4 is taken for colour unless `rgb` is False. `spectral` says that the image
    is known to have bands.
    """
    if len(shape) < 2:
        raise ValueError(
            f"The image has shape {tuple(shape)}, but needs at least two axes, (y, x). For one "
            "spectrum after another, stack them and give axes='nb'."
        )
    folding = Folding.of(shape, "".join(_letters(shape, options, labels, rgb)))
    names, shape = folding.cube_letters, folding.cube_shape(shape)

    def last(wanted: str) -> int | None:
        found = (axis for axis, name in enumerate(names) if name in wanted and shape[axis] > 1)
        return max(found, default=None)

    def first_of(*choices: str) -> int | None:
        return next((axis for axis in map(last, choices) if axis is not None), None)

    axes = Axes(names.replace(_UNNAMED, "n").replace(_COLOUR, "c"), folding=folding)
    if options.unfolding == "blocks":
        along = first_of("t", "b", "z", _UNNAMED, "c")
        if along is None:
            return axes
        bands = names[along] in "bc" or (spectral and last("b") is None)
        return replace(axes, band=last("b")).by_blocks(along, as_bands=bands)
    if options.names_its_route:
        if options.axes is not None and options.unfolding == "patches":
            return replace(axes, band=last("b"), depth=last("zt"))
        band = (
            first_of("b", _COLOUR, "c", "zt?") if options.axes is None else first_of("b", "zt", "c")
        )
        return axes if band is None else axes.given(band, "b")

    # A decay's bins are often labelled as time, and then come with their positions.
    band, undecided = first_of("b", _COLOUR, "c", _UNNAMED, "t") if spectral else last("b"), []
    many = [a for a, name in enumerate(names) if name == "c" and shape[a] > FEW_CHANNELS]
    unnamed = [a for a, name in enumerate(names) if name == _UNNAMED and shape[a] > 1 and a != band]
    if band is None and (band := last(_COLOUR)) is not None:
        undecided.append((band, "bc"))
    elif band is None and many and options.axes is None:
        undecided.append((band := many[0], "bc"))
    elif band is None and unnamed:
        undecided.append((band := unnamed.pop(), "bzn"))
    stacked = [
        axis for axis, name in enumerate(names) if name in "zt" and shape[axis] > 1 and axis != band
    ]
    undecided += [(axis, "zbn") for axis in reversed(stacked)]
    if unnamed and not stacked and band is not None and shape[band] <= FEW_CHANNELS:
        undecided.append((unnamed[-1], "nz"))  # a movie in colour, or a volume with its channels
    axes = replace(axes, depth=max(stacked, default=None), undecided=tuple(undecided))
    if band is None:
        return axes
    too_long = shape[band] > MOST_BANDS and (band, "bzn") in undecided and not stacked
    return axes.given(band, "z" if too_long else "b")
