"""A denoised cube as the product of a few maps and as many spectra."""

from typing import Any

import numpy as np

from napari_lowrank._progress import report
from napari_lowrank._threads import single_threaded_blas
from napari_lowrank._typing import Array
from napari_lowrank._warnings import Advice
from napari_lowrank.bands.basis import coordinates_from_some
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.plans import BandPlan
from napari_lowrank.image.scene import computed
from napari_lowrank.image.tiling import tiles

_INDEPENDENT = 1e-6  # of a shape's length: with less outside those before it, it only repeats them


def _shapes(denoiser: Denoiser, plane: tuple[int, ...]) -> Array:
    """Return (band, k) shapes that span a plane's estimate: its components, and then its offset."""
    plan = denoiser.plan(plane)
    if not isinstance(plan, BandPlan) or denoiser.by_channel or denoiser.blend:
        text = "The image was not unfolded by bands alone, so it has no factors. "
        raise ValueError(Advice(text + "Choose unfolding='bands+patches'.", "unfolding"))
    if (scale := getattr(plan.noise, "scale", "intensity")) != "intensity":
        raise ValueError(
            f"The speckle is stored with scale={scale!r}, and only its intensity is a product of "
            "maps and spectra. Convert it to intensity, and denoise that."
        )
    basis, noise = plan.basis, plan.noise._for_bands(plan.live)
    components = basis.synthesis(np.ones(len(basis.kept))) * np.c_[[getattr(noise, "gain", 1)]].T
    offset = noise._from_working(basis.centre) - (getattr(noise, "floor", 0) or 0)
    shapes = np.zeros((denoiser.scene.bands, len(basis.kept) + 1))
    shapes[plan.live] = np.c_[components, offset]
    for band, twin in plan.twins.items():
        shapes[band] = shapes[twin]
    return shapes


def factors_of(denoiser: Denoiser, estimate: Any) -> tuple[Array, Array]:
    """Return the maps and the orthonormal spectra of an estimate that has the scene's shape."""
    scene, axes = denoiser.scene, denoiser.axes
    shapes = np.hstack([_shapes(denoiser, plane) for plane in scene.planes])
    used, shapes = shapes.any(axis=1), shapes[:, shapes.any(axis=0)]
    spectra, lengths = np.linalg.qr(shapes)
    new = abs(lengths.diagonal()) > _INDEPENDENT * np.linalg.norm(shapes, axis=0)[: len(lengths)]
    spectra = spectra[:, : np.flatnonzero(new).max(initial=0) + 1]
    spectra *= np.where(spectra.sum(axis=0) < 0, -1, 1)

    count, other = spectra.shape[1], np.zeros(len(spectra), bool)
    maps = np.empty(
        [count if a == axes.band else n for a, n in enumerate(scene.shape)], estimate.dtype
    )
    parts = tiles(tuple(slice(0, size) for size in scene.extent), denoiser.tile)
    for i, (plane, tile) in enumerate(jobs := [(p, t) for p in scene.planes for t in parts]):
        report(i / len(jobs), "Projecting spectra")
        index = axes.index(plane, tile.window)
        values = axes.cube(computed(estimate[index])).reshape(scene.bands, -1)
        known = np.isfinite(scene.read(plane, tile.window).with_nans()).reshape(values.shape)
        other |= ~used & (values != 0).any(axis=1)
        with single_threaded_blas():
            own = spectra.T @ np.where(known, values, 0)
            if (gaps := ~known[used].all(axis=0)).any():  # Fit the bands that are there.
                free = np.full(count, np.inf), np.zeros(gaps.sum())
                own[:, gaps] = coordinates_from_some(
                    values[:, gaps], known[:, gaps], spectra, *free
                )
        own[:, known[used].sum(axis=0) < count] = np.nan
        part = axes.cube(maps[index])
        part[...] = own.reshape(part.shape)
    spectra[other] = np.nan
    dropped = (*axes.folding.bands[:-1], *(axes.y,) * (axes.folding.along is not None))
    maps = np.moveaxis(maps, axes.band or 0, 0)
    return maps.squeeze(tuple(a + (a < (axes.band or 0)) for a in dropped)), spectra.T
