"""Compiled inner loops. Importing any of these modules loads numba."""

from napari_lowrank.patches.kernels.guard import explaining_numba

with explaining_numba():  # Only this module reaches into numba's internals.
    import napari_lowrank.patches.kernels.simd  # noqa: F401
