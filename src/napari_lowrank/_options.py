"""The settings of one run."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NoReturn, get_args

import numpy as np

from napari_lowrank._typing import ActiveSet, BandAxis, Effort, Risk, Shrinker, Unfolding
from napari_lowrank._warnings import Advice
from napari_lowrank.matrix.method import Method

AXIS_ROLES = {
    "y": "rows",
    "x": "columns",
    "z": "depth",
    "t": "time",
    "b": "bands",
    "c": "channels",
    "n": "unrelated images",
}
UNFOLDINGS = get_args(Unfolding)
EFFORTS = get_args(Effort)
LIMITS = {"patch_size": (2, 16), "group_size": (4, 256), "steps": (0, 50)}


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `denoise`, apart from the mask, checked once."""

    axes: str | None = None
    band_axis: BandAxis = "auto"
    unfolding: Unfolding = "auto"
    effort: Effort = "balanced"
    keep_rare: bool | None = None
    repair: bool = False
    nodata: float | None = None
    shrinker: Shrinker = "weights"
    risk: Risk = "auto"
    active_set: ActiveSet = "auto"
    whiten: bool = True
    patch_size: int | None = None
    group_size: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        def refuse(name: str, fix: str, kind: type[Exception] = ValueError) -> NoReturn:
            raise kind(Advice(f"{name} is {getattr(self, name)!r}. {fix}", name))

        if not (self.band_axis in ("auto", None) or _is_integer(self.band_axis)):
            refuse("band_axis", "Give an axis number, None for an image without bands, or 'auto'.")
        if self.axes is not None:
            letters = self.axes.lower() if isinstance(self.axes, str) else "?"
            used = set(letters)
            once = all(letters.count(letter) == 1 for letter in used - {"n", "b"})
            placed = {"y", "x"} <= used or ("b" in used and used - {"b", "c"})
            if not (once and placed and used <= set(AXIS_ROLES)):
                roles = ", ".join(f"{letter} ({role})" for letter, role in AXIS_ROLES.items())
                refuse(
                    "axes",
                    f"Give y, x and a letter for each other axis, only n and b twice: {roles}. "
                    "A table with a spectrum in each row is 'nb', and a line scan 'xb'.",
                )
            if self.band_axis != "auto":
                refuse("band_axis", "Give either that or axes, which names the bands with a b.")
            object.__setattr__(self, "axes", letters)
        if not isinstance(self.keep_rare, bool | np.bool_ | None):
            refuse("keep_rare", "Give True, False or None.", TypeError)
        if not isinstance(self.repair, bool | np.bool_):
            refuse("repair", "Give True or False.", TypeError)
        for name, allowed in (("unfolding", UNFOLDINGS), ("effort", EFFORTS)):
            if getattr(self, name) not in allowed:
                refuse(name, f"Choose one of {allowed}.")
        if self.nodata is not None and not isinstance(self.nodata, Real):
            refuse("nodata", "Give one number, or none.", TypeError)
        for name, (low, high) in LIMITS.items():
            value = getattr(self, name)
            if value is not None and not (_is_integer(value) and low <= value <= high):
                refuse(name, f"Give a whole number from {low} to {high}, or leave it out.")
        _ = self.method  # validates itself

    @property
    def method(self) -> Method:
        """How singular values are shrunk."""
        return Method(self.shrinker, self.risk, self.active_set, self.whiten)

    @property
    def keeps_rare(self) -> bool:
        """Whether rare signal is put back: unless a method asks for exactly that estimator."""
        return self.method.is_standard if self.keep_rare is None else bool(self.keep_rare)

    @property
    def refits_heights(self) -> bool:
        """Whether lone features that patches dimmed are refitted."""
        return self.keeps_rare

    @property
    def allows_table(self) -> bool:
        """Whether a 2-D array may turn out to be a table: nothing here asks for patches."""
        sizes = (getattr(self, name) for name in LIMITS)
        return self.unfolding in ("auto", "bands") and all(size is None for size in sizes)

    @property
    def names_its_route(self) -> bool:
        """Whether the user has said how to unfold the image, so that the data has no say."""
        return self.band_axis != "auto" or self.unfolding != "auto" or not self.method.is_standard
