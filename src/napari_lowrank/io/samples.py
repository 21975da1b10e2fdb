"""The images under File > Open Sample. Their origins and licences are in sample_images/."""

from importlib.resources import files
from typing import Any

import numpy as np

from napari_lowrank._typing import Array

Sample = list[tuple[Array, dict[str, Any], str]]


def _load(name: str) -> dict[str, Array]:
    resource = files("napari_lowrank") / "sample_images" / f"{name}.npz"
    with resource.open("rb") as stream, np.load(stream) as archive:
        return dict(archive)


def indian_pines() -> Sample:
    """Return a real hyperspectral cube, whose noise differs from band to band."""
    stored = _load("indian_pines")
    settings = {
        "name": "Indian Pines",
        "axis_labels": ("band", "y", "x"),
        # No one contrast suits bands whose ranges differ a hundredfold.
        "auto_contrast": True,
        "metadata": {
            "wavelengths": stored["wavelengths"].tolist(),
            "wavelength_units": "nm",
            "credit": "Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, CC BY 3.0",
        },
    }
    return [(stored["image"], settings, "image")]


def hazelnut() -> Sample:
    """Return real photon counts against arrival time."""
    stored = _load("hazelnut")
    settings = {
        "name": "Hazelnut",
        "axis_labels": ("time", "y", "x"),
        "colormap": "magma",
        "contrast_limits": (0, 4),
        "metadata": {
            "wavelengths": stored["times"].tolist(),
            "wavelength_units": "ns",
            "credit": "Zoccoler and Wetzker (2022), napari-flim-phasor-plotter, BSD-3-Clause",
        },
    }
    return [(stored["image"], settings, "image")]


def speckle() -> Sample:
    """Return a simulated single-look radar scene."""
    settings = {
        "name": "Simulated speckle",
        "axis_labels": ("y", "x"),
        "contrast_limits": (0, 0.7),
        "gamma": 0.6,
    }
    return [(_load("speckle")["image"], settings, "image")]
