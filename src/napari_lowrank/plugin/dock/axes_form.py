"""A menu for the role of each axis."""

from functools import partial

from magicgui.widgets import Label, LineEdit
from napari.layers import Image

from napari_lowrank._options import AXIS_ROLES
from napari_lowrank.image.axes import has_names
from napari_lowrank.image.scene import axes_of
from napari_lowrank.plugin.dock.controls import Menu, Stack, row
from napari_lowrank.plugin.dock.labels import label
from napari_lowrank.plugin.layer_input import as_raster

_LONGEST_NAME = 12  # characters; more would crowd the menu out
_TOOLTIP = (
    "Along depth and time, neighbouring slices are alike. Bands see one scene at many "
    "wavelengths or arrival times. Each channel has its own noise. Unrelated images are "
    "denoised one by one. For a table of spectra, choose Bands for one of its two axes. For a "
    "scan of patterns, choose Bands for both of the last two."
)


class AxesForm(Stack):
    """Shows each axis by name and length. `letters` holds the roles, or nothing for automatic."""

    def __init__(self) -> None:
        super().__init__([Label(value=label("axes"), tooltip=_TOOLTIP)])
        self.letters = LineEdit(tooltip=_TOOLTIP)  # never shown
        self.menus: list[Menu] = []
        self._names: list[str] = []
        self._found = ""
        self.letters.changed.connect(self._show_roles)

    def follow(self, layer: Image | None) -> None:
        """List the axes of a layer as they are now."""
        names, self._found = [], ""
        if layer is not None:
            raster = as_raster(layer)
            given = getattr(raster.data, "dims", layer.axis_labels)
            given = layer.axis_labels if has_names(layer.axis_labels) else given
            for axis, (name, size) in enumerate(
                zip([*given, "colour"], raster.shape, strict=False)
            ):
                name = f"{axis}: {name[:_LONGEST_NAME]}" if has_names([name]) else f"Axis {axis}"
                names.append(f"{name} ({size})")
            self._found = axes_of(raster).letters
        if names != self._names:
            del self[1:]
            roles = [("Automatic", ""), *((v.capitalize(), k) for k, v in AXIS_ROLES.items())]
            self._names = names
            self.menus = [Menu(label=name, choices=roles, tooltip=_TOOLTIP) for name in names]
            for axis, menu in enumerate(self.menus):
                menu.changed.connect(partial(self._choose, axis))
                self.append(row(menu))
        if len(self.letters.value) != len(names):
            self.letters.value = ""
        self._show_roles()

    def show_found(self, letters: str) -> None:
        """Show the roles that the data chose."""
        if not self.letters.value:
            self._found = letters
            self._show_roles()

    def _choose(self, axis: int, letter: str) -> None:
        """Give an axis a role. Another that had it takes this one's, and the rest are fixed too."""
        letters = list(self.letters.value or self._found)
        before = letters[axis]
        last = {len(letters) - 2, len(letters) - 1}
        # Bands on both of the last two axes are the patterns of a scan, as in 4D-STEM.
        joins = letter == "b" and len(letters) > 3 and {axis, "".join(letters).rfind("b")} == last
        if letter in letters and letter != "n" and not joins:
            letters[letters.index(letter)] = before
        letters[axis] = letter
        if len(letters) == 2 and letter in ("b", "n"):
            # A table: the other axis has the other role.
            letters[1 - axis] = "n" if letter == "b" else "b"
        elif (len(letters) == 2 and letter == "y") or letters in (["x", "n"], ["n", "x"]):
            letters[1 - axis] = "x" if letter == "y" else "y"
        elif letter not in "yx" and before in "yx":
            # The image moves to the last axes that are left.
            others = (a for a in range(len(letters)) if a != axis and not (joins and a in last))
            plane = sorted(others, key=lambda a: letters[a] in "yx")[-2:]
            for place, own in zip(sorted(plane), "yx", strict=False):
                letters[place] = own
        self.letters.value = "".join(letters) if letter else ""

    def _show_roles(self) -> None:
        for axis, (menu, found) in enumerate(zip(self.menus, self._found, strict=True)):
            with menu.changed.blocked():
                menu.value = self.letters.value[axis : axis + 1]
            menu.native.setItemText(0, f"Automatic ({AXIS_ROLES[found]})")
