"""What the dock calls the keywords of `denoise` and their values, and where their controls are."""

import re

_ENTRIES: dict[str, dict[object, str]] = {
    "noise": {
        "auto": "Detect automatically",
        "gaussian": "Gaussian",
        "gamma": "Speckle (Gamma)",
        "poisson": "Photon counts (Poisson)",
    },
    "scale": {"auto": "Detect", "db": "Decibels"},
    "unfolding": {"bands+patches": "Bands, then patches"},
    "shrinker": {
        "weights": "Optimal weights",
        "soft": "Soft threshold",
        "pca": "Truncated PCA",
        "optimal": "Asymptotically optimal",
    },
    "active_set": {
        "bulk_edge": "Above the noise edge",
        "aic": "AIC",
        "hard_threshold": "Optimal hard threshold",
        "all": "All components",
        "rank": "A given rank",
    },
}
_LABELS = {
    "scale": "Stored as",
    "db_per_unit": "dB per unit",
    "band_axis": "Axes",
    "keep_rare": "Keep rare signal",
    "repair": "Repair defects",
    "nodata": "No data",
    "mask": "Region",
    "whiten": "Whiten the noise first",
}
SECTIONS = {
    "Noise level": (
        *("sigma", "looks", "gain", "offset", "read_noise", "scale"),
        *("floor", "db_per_unit", "correlation", "band_correlation"),
    ),
    "Options": ("axes", "band_axis", "unfolding", "repair", "nodata", "mask"),
    "Advanced": (
        *("keep_rare", "shrinker", "risk", "active_set", "whiten"),
        *("patch_size", "group_size", "steps"),
    ),
}
"""The keywords whose controls unfold under each heading."""
_PLACES = {"noise": "", "effort": ""} | {k: f"{s} > " for s in SECTIONS for k in SECTIONS[s]}
# A keyword with its value, such as noise="auto". After a space only, so not within a path.
_KEYWORD = re.compile(rf"""(?<!\S)({"|".join(_PLACES)})=(["'][\w+]+["']|True|False|\d+(?!\.?\d))""")


def label(keyword: str) -> str:
    """Return the label of the control that sets a keyword."""
    return _LABELS.get(keyword, keyword.replace("_", " ").capitalize())


def entry(keyword: str, value: object) -> str:
    """Return what a keyword's control shows for a value."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if keyword == "band_axis" and isinstance(value, int):
        return f"Bands for axis {value}"
    plain = str(value).upper() if keyword == "risk" else str(value).capitalize()
    return _ENTRIES.get(keyword, {}).get(value, "Automatic" if value == "auto" else plain)


def _in_words(keyword: re.Match[str]) -> str:
    name, text = keyword[1], keyword[2].strip("'\"")
    value = int(text) if text.isdecimal() else {"True": True, "False": False}.get(text, text)
    return f"“{_PLACES[name]}{label(name)}: {entry(name, value)}”"


def with_pointers(message: object) -> str:
    """Return a text, an error or a warning with the dock's controls in place of Python's keywords.

    Any other control that it says to change is named at the end.

    Examples
    --------
    >>> from napari_lowrank._warnings import Advice
    >>> with_pointers(ValueError(Advice("Choose band_axis=2.", "nodata", band_axis=2)))
    'Choose “Options > Axes: Bands for axis 2”. See Options > No data.'
    """
    text = message.args[0] if isinstance(message, BaseException) and message.args else message
    plain = _KEYWORD.sub(_in_words, str(message))
    places = [
        _PLACES[name] + label(name) + ("" if value is ... else f" (try {entry(name, value)})")
        for name, value in getattr(text, "options", {}).items()
        if name in _PLACES
        and f"{label(name)}: " + ("" if value is ... else entry(name, value)) not in plain
    ]
    return f"{plain} See {'; '.join(dict.fromkeys(places))}." if places else plain
