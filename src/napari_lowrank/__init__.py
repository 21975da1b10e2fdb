"""Low-rank denoising of hyperspectral stacks, radar speckle and photon counts.

The names in ``__all__`` and in `napari_lowrank.evaluation` are public. Every other module is
private and may change.
"""

from importlib import import_module
from typing import Any

# Each name is imported on first use, so that scripts pay only for what they call.
_HOMES = {
    "DenoiseWarning": "_warnings",
    "Gamma": "noise.models",
    "Gaussian": "noise.models",
    "Poisson": "noise.models",
    "FitCheck": "noise.check",
    "MatrixResult": "matrix.denoise",
    "denoise_matrix": "matrix.denoise",
    "Spectrum": "matrix.spectrum",
    "Result": "image.result",
    "denoise": "image.api",
    "estimate_noise": "image.api",
    "Raster": "io.raster",
    "read": "io.files",
    "write": "io.files",
    "plot_component": "plots",
    "plot_noise_check": "plots",
    "plot_pixel_spectrum": "plots",
    "plot_spectrum": "plots",
    "denoise_layer": "plugin.scripting",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
