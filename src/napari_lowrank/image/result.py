"""What `denoise` returns, and the run that makes it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from napari_lowrank._progress import portion
from napari_lowrank._typing import Array, Window
from napari_lowrank._warnings import Advice, held_back, warn
from napari_lowrank.image import checking, repairs, residuals
from napari_lowrank.image.components import component_of, spectrum_of
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.preparing import as_cube
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.check import FitCheck
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.boxes import Peak


@dataclass(frozen=True, eq=False)
class Result:
    """A denoised image and the evidence for it.

    The residuals and components are computed from the input when first asked for, so read them
    before you change the input in place.

    Attributes
    ----------
    image : ndarray or dask array
        With the input's shape, axis order and units, as float32 (float64 stays float64).
    noise : Gaussian, Gamma or Poisson
        The model that was used, with every level filled in.
    axes : str
        The letter that each axis was given, such as "zyx".
    """

    image: Any = field(repr=False)
    noise: NoiseModel
    axes: str
    _denoiser: Denoiser = field(repr=False)
    _fit: FitCheck = field(repr=False)
    # What the run found to be lost, in all of the image or in a sample. None if not yet sought.
    _found: list[Peak] | None = field(repr=False)
    _whole: bool = field(repr=False)
    _spectrum: Spectrum | None = field(default=None, repr=False)

    @cached_property
    def check(self) -> FitCheck:
        """Whether the residual fits the model, and holds no signal.

        A lazy result is judged on a sample. Without `keep_rare` that would not do, so the first
        look at its check denoises every tile.
        """
        options = self._denoiser.options
        check = checking.with_losses(
            self._fit, self._losses, keeps_rare=options.keeps_rare, whole=self._whole
        )
        if self._denoiser.scene.is_complex:  # Worth knowing, but no fault: `ok` stays as it is.
            text = f"{check.verdict} The complex input gave its intensity: the phase is dropped."
            check = replace(check, verdict=Advice(text, **getattr(check.verdict, "options", {})))
        return repairs.with_defects(check, self._denoiser.scene, repair=options.repair)

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the band unfolding, or a summary over patch groups; of a batch's first image.

        A 3-D array gives that of its band unfolding, whichever route the data chose.
        """
        return self._spectrum or spectrum_of(self._cube)

    def component(self, k: int) -> tuple[Array, Array]:
        """Return eigen-image k of a band unfolding and its spectral shape, counting from 0."""
        return component_of(self._cube, k)

    @cached_property
    def residual(self) -> Any:
        """The input minus `image`: what was removed. NaN where the input is not finite."""
        return self._combine(residuals.difference, as_given=True)

    @cached_property
    def standardized_residual(self) -> Any:
        """The residual as even noise: over its standard deviation, or the ratio for speckle."""
        return self._combine(residuals.standardized, noises=self._denoiser.noises)

    @cached_property
    def lost_signal(self) -> Any:
        """0 where only noise was removed, and elsewhere the loss in sigmas; negative if dark."""
        if isinstance(self.image, np.ndarray):
            return residuals.painted(self.image.shape, self._losses)
        return self._combine(
            residuals.loss_marks, noises=self._denoiser.noises, values=prod(self.image.shape)
        )

    @cached_property
    def repaired(self) -> Any:
        """True where `repair` replaced a value or took a stripe out of it."""
        return repairs.replaced(self._denoiser.scene, self.image)

    @cached_property
    def _losses(self) -> list[Peak]:
        """The places where signal was lost, strongest first."""
        scene, noises = repairs.as_judged(self._denoiser.scene), self._denoiser.noises
        found = self._found
        found = checking.all_losses(scene, noises, self.image) if found is None else found
        return checking.strongest_first(found)

    @cached_property
    def _cube(self) -> Denoiser:
        with held_back():
            return as_cube(self._denoiser)

    def _stored_as(self, image: Any) -> "Result":
        """Return the result for a written copy of its lazy image, checked on every tile."""
        stored = replace(self, image=image.rechunk(self.image.chunks), _found=None, _whole=True)
        if not stored.check.ok and self._fit.ok and not self._found:
            warn(stored.check.verdict)
        return stored

    def _combine(self, function: Any, *, as_given: bool = False, **fixed: Any) -> Any:
        scene = (repairs.as_given if as_given else repairs.as_judged)(self._denoiser.scene)
        if isinstance(self.image, np.ndarray):
            return function(np.asanyarray(scene.array[...]), self.image, scene.layout, **fixed)
        import dask.array as da

        noisy = scene.array
        if not isinstance(noisy, da.Array):
            noisy = da.from_array(noisy, self.image.chunks, name=False)
        noisy = noisy.rechunk(self.image.chunks)
        meta = self.image._meta if as_given else np.ma.getdata(self.image._meta)
        return da.map_blocks(function, noisy, self.image, layout=scene.layout, meta=meta, **fixed)


def run(denoiser: Denoiser, *, lazy: bool) -> Result:
    """Denoise the whole image into memory, or fix every plan and return a dask array."""
    scene, losses, spectrum = denoiser.scene, list[Peak](), None
    denoised: Callable[[Window], Array]
    with portion(0, 0.7 if lazy else 1):
        if lazy:
            image, denoised = denoiser.lazy_image(), partial(denoiser.estimate, losses=losses)
        else:
            image = denoiser.estimate((slice(None),) * len(scene.shape), losses)
            denoised = image.__getitem__
    with portion(0.7 if lazy else 1, 1):
        fit = checking.fit_of(denoiser, denoised, lazy=lazy)
        if not lazy and denoiser.axes.band is not None:
            spectrum = spectrum_of(denoiser, image=image)
    if scene.masked and not lazy:
        image = np.ma.array(image, mask=scene.own_mask())
    image, letters = repairs.restored(scene, image), denoiser.axes.letters
    result = Result(image, denoiser.noise, letters, denoiser, fit, losses, not lazy, spectrum)
    if not result.check.ok:
        warn(result.check.verdict)
    if lazy and not denoiser.options.keeps_rare:
        return replace(result, _found=None, _whole=True)
    return result
