"""The images under File > Open Sample. Their origins and licences are in sample_images/."""

from importlib.resources import files
from typing import Any

import numpy as np

from napari_lowrank._typing import Array

Sample = list[tuple[Array, dict[str, Any], str]]

NOISY_BAND = 103
"""A band of Indian Pines at the edge of water absorption, where little light is left."""


def _sample(file: str, bands: str | None = None, **settings: Any) -> Sample:
    """Return a layer's data. `bands` names the stored array that says where each band lies."""
    resource = files("napari_lowrank") / "sample_images" / f"{file}.npz"
    with resource.open("rb") as stream, np.load(stream) as archive:
        if bands:
            settings["metadata"]["wavelengths"] = archive[bands].tolist()
        return [(archive["image"], settings, "image")]


def indian_pines() -> Sample:
    """Return a real hyperspectral cube, whose noise differs from band to band."""
    credit = "Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, CC BY 3.0"
    return _sample(
        "indian_pines",
        "wavelengths",
        name="Indian Pines",
        axis_labels=("band", "y", "x"),
        auto_contrast=True,  # No one contrast suits bands whose ranges differ a hundredfold.
        metadata={"wavelength_units": "nm", "credit": credit},
    )


def hazelnut() -> Sample:
    """Return real photon counts against arrival time."""
    credit = "Zoccoler and Wetzker (2022), napari-flim-phasor-plotter, BSD-3-Clause"
    return _sample(
        "hazelnut",
        "times",
        name="Hazelnut",
        axis_labels=("time", "y", "x"),
        colormap="magma",
        contrast_limits=(0, 4),
        metadata={"wavelength_units": "ns", "credit": credit},
    )


def nuclei() -> Sample:
    """Return a real fluorescence z stack."""
    return _sample(
        "nuclei",
        name="Nuclei",
        axis_labels=("z", "y", "x"),
        scale=(0.29, 0.26, 0.26),
        units=("µm",) * 3,
        contrast_limits=(2000, 30000),
        metadata={"credit": "Allen Institute for Cell Science, CC0"},
    )


def speckle() -> Sample:
    """Return a simulated single-look radar scene."""
    look = {"contrast_limits": (0, 0.7), "gamma": 0.6}
    return _sample("speckle", None, name="Simulated speckle", axis_labels=("y", "x"), **look)
