"""Print the reader's `filename_patterns` for napari.yaml.

An ENVI data file can have any extension or none. napari chooses readers by name alone, and asks
the user whenever two match, so "*" would put a dialog in front of every PNG. These patterns
match every name except those that end as another reader's files do.
"""

import json
import textwrap

from npe2 import PluginManifest

OURS = ["*.hdr", "*.img", "*.dat", "*.raw", "*.bil", "*.bip", "*.bsq", "*.tif", "*.tiff", "*.mat"]
OURS += ["*.nc", "*.nc4", "*.hspy", "*.csv", "*.tsv", "*.lsm"]
OURS += ["*.nd2", "*.czi", "*.lif", "*.mrc", "*.mrcs", "*.rec", "*.st", "*.dm3", "*.dm4"]
OURS += ["*.ptu", "*.sdt"]
# A store opens by these files. Accepting folders would bring the dialog for every folder.
# napari matches a path with a drive letter whole, and any other by its name alone.
STORE_FILES = ["*zarr.json", "*.zarray", "*.zgroup"]
OTHER_PLUGINS = (
    "czi dm3 dm4 dv emd geojson h5ad hspy ims json las lif mrc mrcs mrxs n5 nc nd2 off oib oif oir "
    "parquet pdf ply ptu rec sdt shp st star stl svg swc tck trk tsv txt vsi xml yaml yml zip "
    "fbd ics msr nwb obf sif spe"
)


def _patterns_avoiding(endings: set[str], tail: str = "") -> list[str]:
    """Match names that end in `tail`, but in none of the three-letter `endings`."""
    before = sorted({ending[-len(tail) - 1] for ending in endings if ending.endswith(tail)})
    # No slash near the end keeps out the levels of a remote store, such as x.zarr/0.
    patterns = ["*" + "[!/]" * (2 - len(tail)) + f"[!/{''.join(before)}]{tail}"]
    if len(tail) < 2:
        for letter in before:
            patterns += _patterns_avoiding(endings, letter + tail)
    return patterns


def reader_patterns() -> list[str]:
    """Return the patterns for the napari that is installed."""
    readers = PluginManifest.from_distribution("napari").contributions.readers
    taken = [pattern for reader in readers for pattern in reader.filename_patterns]
    taken += [f"*.{extension}" for extension in OTHER_PLUGINS.split()]
    endings = {pattern[-3:] for pattern in taken if not pattern.endswith("*")}
    no_extension = ["?", "??", "?:*/?", "?:*/??", "*_[!.]??", "*" + "[!./]" * 8]
    return OURS + STORE_FILES + no_extension + _patterns_avoiding(endings)


if __name__ == "__main__":
    text = json.dumps(reader_patterns())
    print(textwrap.fill(text, 100, initial_indent=" " * 8, subsequent_indent=" " * 9))
