"""PNG and JPEG pictures, which are decoded whole."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageOps

from napari_lowrank.io.stored_array import Wrapped
from napari_lowrank.io.values import Opened, calibrated


def open_file(path: Path, variable: None) -> list[Opened]:
    """Open a picture as (y, x), or with its colours and its alpha band first."""
    with Image.open(path, formats=("PNG", "JPEG")) as picture:
        if picture.format != "PNG":  # A photograph is turned upright, as viewers show it.
            upright = ImageOps.exif_transpose(picture)
            values = np.asarray(upright.convert("L" if picture.mode == "L" else "RGB"))
        elif getattr(picture, "is_animated", False):
            raise ValueError(f"{path} is an animation. Save its frames as a TIFF stack.")
        else:  # Pillow would cut 16-bit colour to 8 bits.
            values = imagecodecs.png_decode(path.read_bytes())
    if values.ndim == 2:
        return [(Wrapped(values), {})]
    bands = values.shape[-1]
    metadata = {"rgb": bands > 2 or None, "alpha_band": None if bands == 3 else bands - 1}
    return [calibrated(Wrapped(values.transpose(2, 0, 1)), metadata)]
