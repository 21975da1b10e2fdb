"""What a denoiser does to a plane's singular values, and the components that they belong to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_lowrank._progress import portion, report
from napari_lowrank._threads import single_threaded_blas
from napari_lowrank._typing import Array
from napari_lowrank._windows import middle
from napari_lowrank.bands.block import Block
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.movies import BlockPlan
from napari_lowrank.image.plans import BandPlan, PatchPlan, by_band
from napari_lowrank.matrix.spectrum import Spectrum

_COMPONENT_VALUES = 2**26  # read to show one component: a second or so
_WEIGHED_SIDE = 64  # pixels over which the weights are measured: to about 2%


def spectrum_of(
    denoiser: Denoiser, plane: Sequence[int] = (), image: Array | None = None
) -> Spectrum:
    """Return the spectrum of one plane, with the weights that the result really has.

    Where patch groups shrink the eigen-images, those are measured: on the finished `image` if it
    is given, and otherwise on a window that is denoised for the purpose.
    """
    plane = tuple(plane) or (0,) * len(denoiser.axes.batch)
    with portion(0, 0.5):
        plan = denoiser.plan(plane)
    if isinstance(plan, PatchPlan):
        return _patch_spectrum(denoiser, plane, plan)
    if isinstance(plan, BlockPlan):
        return plan.spectrum
    assert isinstance(plan, BandPlan)
    basis = plan.basis
    if not (plan.patches and len(basis.kept)):
        return basis.spectrum
    window = tuple(middle(part, _WEIGHED_SIDE) for part in denoiser.sample(plane).windows[0][1])
    index, noisy = denoiser.axes.index(plane, window), denoiser.scene.read(plane, window)
    if image is not None and image.shape != denoiser.scene.shape:
        image = denoiser.axes.folding.fold(image)
    with portion(0.5, 1):
        denoised = denoiser.estimate(index) if image is None else np.ma.getdata(image[index])
    sizes = []
    for block in (noisy, Block(denoiser.axes.cube(denoised), noisy.valid)):
        block = block.working(plan.noise).bands(plan.live)
        with single_threaded_blas():
            sizes.append(np.linalg.norm(basis.project(*basis.columns(block)), axis=1))
    weights = basis.spectrum.weights.copy()
    weights[basis.kept] = np.minimum(sizes[1] / np.maximum(sizes[0], np.finfo(np.float32).tiny), 1)
    return replace(basis.spectrum, weights=weights)


def _patch_spectrum(denoiser: Denoiser, plane: tuple[int, ...], plan: PatchPlan) -> Spectrum:
    """Return a summary over groups of the middle band."""
    from napari_lowrank.patches.spectrum import summary

    if not len(plan.live):
        return Spectrum(np.zeros(1), np.zeros(1), np.zeros(1, bool), 0.0)
    i = len(plan.live) // 2
    blocks = by_band(denoiser.sample(plane), plan.noise)[plan.live[i]]
    noise = plan.noise._for_bands(plan.live[i : i + 1])
    with single_threaded_blas():
        return summary(blocks, noise, plan.recipes[i], plan.options.method)


def component_of(denoiser: Denoiser, k: int, plane: Sequence[int] = ()) -> tuple[Array, Array]:
    """Return eigen-image k, thinned out if the scene is large, and its spectral shape.

    Of a stack, it is the middle slice. Of a table, it has one value for each spectrum.
    """
    with portion(0, 0.5):
        plan = denoiser.plan(plane)
    if not isinstance(plan, BandPlan):
        raise ValueError("Patches and blocks have no eigen-images. Use a band unfolding on a cube.")
    basis, scene = plan.basis, denoiser.scene
    if not 0 <= k < (count := basis.vectors.shape[1]):
        raise IndexError(f"There is no component {k}. Give a number from 0 to {count - 1}.")
    depth, height, width = scene.extent
    step = int(np.ceil(np.sqrt(scene.bands * height * width / _COMPONENT_VALUES)))
    plane = tuple(plane) or scene.planes[0]
    tall = step * max(denoiser.tile[1] ** 2 // width // step, 1)
    analysis, shape = basis.component(k)
    strips = []
    for top in range(0, height, tall):
        window = middle(slice(0, depth), 1), slice(top, top + tall, step), slice(None, None, step)
        values = scene.read(plane, window).working(plan.noise).bands(plan.live).with_nans()
        strips.append((analysis @ basis.centred(values)).reshape(values.shape[2:]))
        report(0.5 + 0.5 * top / height, "Projecting spectra")
    every_band = np.full(scene.bands, np.nan)
    every_band[plan.live] = shape / np.linalg.norm(shape)
    return np.concatenate(strips)[... if scene.axes.folding.along is None else 0], every_band
