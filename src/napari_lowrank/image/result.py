"""What `denoise` returns, and the run that makes it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from napari_lowrank._progress import portion
from napari_lowrank._typing import Array, Window
from napari_lowrank._warnings import Advice, held_back, warn
from napari_lowrank.image import checking, repairs, residuals
from napari_lowrank.image.components import component_of, spectrum_of
from napari_lowrank.image.denoiser import Denoiser
from napari_lowrank.image.errors.error_map import error_map
from napari_lowrank.image.errors.improvement import improvement_of
from napari_lowrank.image.errors.reruns import Reruns
from napari_lowrank.image.preparing import as_cube
from napari_lowrank.image.scene import Scene, in_chunks
from napari_lowrank.image.spectra.factors import factors_of
from napari_lowrank.image.words.methods import methods_text
from napari_lowrank.matrix.spectrum import Spectrum
from napari_lowrank.noise.check import FitCheck
from napari_lowrank.noise.models import NoiseModel
from napari_lowrank.rare.boxes import Peak


@dataclass(frozen=True, eq=False)
class Result:
    """A denoised image and the evidence for it.

    The residuals, errors and components are computed from the input when first asked for, so read
    them before you change the input or `image` in place.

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
    # The estimate before its defects were put back, if there were any.
    _without_defects: Any = field(default=None, repr=False)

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

    def factors(self) -> tuple[Array, Array]:
        """Return maps and spectra whose product is the result, apart from rare signal.

        ``np.tensordot(spectra.T, maps, 1)`` is that product, with the bands first.

        Returns
        -------
        maps : (k, y, x) ndarray
            With every axis of the image but the bands, so (k, n) for a table. NaN at empty pixels.
        spectra : (k, bands) ndarray
            Orthonormal, so they are no pure materials. Several band axes count as one. NaN in a
            band that was not denoised, unless it is all zeros.

        Raises
        ------
        ValueError
            If the image was not unfolded by bands, or is speckle stored as amplitude or in dB.
        """
        return factors_of(self._denoiser, self._estimate)

    @cached_property
    def error(self) -> Any:
        """Each value's root mean square error, with the input's shape and units.

        It holds if the noise model does, and takes four more runs. It is NaN where the input came
        back as it came for want of data, and 0 in a band that has no noise.
        """
        return self._like_image(error_map(Reruns(self._denoiser, self._estimate)))

    @cached_property
    def improvement(self) -> float:
        """The input's mean squared error over the result's, in dB, as estimated on a sample."""
        return improvement_of(self._denoiser, self._estimate)

    @property
    def methods(self) -> str:
        """A paragraph for a paper: the version, the noise and the route, and then references."""
        return methods_text(self._denoiser)

    def resample(self, count: int, seed: int = 0) -> Iterator[Any]:
        """Yield images like `image`, each denoised from the estimate under fresh noise.

        Analyse each as you did `image`. The root mean square of the differences from that first
        answer is its error. Each takes about as long as the run did.

        Parameters
        ----------
        count : int
            How many. With 20, an error is known to about a sixth.
        seed : int
            The same seed gives the same images.

        Examples
        --------
        >>> from napari_lowrank import denoise
        >>> table = np.random.default_rng(0).normal(np.outer(np.arange(60), np.ones(40)), 1)
        >>> result = denoise(table, axes="nb")
        >>> means = [image.mean() for image in result.resample(20)]
        >>> print(f"{np.std(means):.2f}")
        0.02
        """
        for name, value in (("count", count), ("seed", seed)):
            if not isinstance(value, Integral) or value < 0:
                raise ValueError(f"{name} is {value!r}. Give a whole number that is 0 or more.")
        reruns, scene = Reruns(self._denoiser, self._estimate), self._denoiser.scene

        def image(number: int) -> Any:
            again = reruns.resampled(seed, number)
            again = self._chunked(np.where(np.isnan(again), reruns.estimate, again))
            return _finished(scene, again)

        return map(image, range(count))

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
        return self._like_image(repairs.replaced(self._denoiser.scene, self._folded))

    @property
    def _folded(self) -> Any:
        """The image with the scene's shape."""
        return self._denoiser.axes.folding.fold(self.image)

    @property
    def _estimate(self) -> Any:
        """The same without defects and without a mask."""
        image = self._folded if self._without_defects is None else self._without_defects
        lazy = not isinstance(image, np.ndarray)
        return image.map_blocks(np.ma.getdata) if lazy else np.ma.getdata(image)

    def _chunked(self, array: Any) -> Any:
        """Return an array with the scene's shape as a lazy one, if the image is."""
        return (
            array if isinstance(self.image, np.ndarray) else in_chunks(array, self._folded.chunks)
        )

    def _like_image(self, array: Any) -> Any:
        """Return an array with the scene's shape in the form of `image`."""
        return self._denoiser.axes.folding.unfold(self._chunked(array))

    @cached_property
    def _losses(self) -> list[Peak]:
        """The places where signal was lost, strongest first."""
        scene, noises = repairs.as_judged(self._denoiser.scene), self._denoiser.noises
        found = self._found
        if found is None:
            found = checking.all_losses(scene, noises, self._folded, self._denoiser.tile)
        own_box = scene.axes.folding.own_box
        return checking.strongest_first([replace(loss, box=own_box(loss.box)) for loss in found])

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
        image, fixed = self._folded, fixed | {"layout": scene.layout}
        if isinstance(image, np.ndarray):
            return self._like_image(function(np.asanyarray(scene.array[...]), image, **fixed))
        meta = image._meta if as_given else np.ma.getdata(image._meta)
        noisy = self._chunked(scene.array)
        return self._like_image(noisy.map_blocks(function, image, meta=meta, **fixed))


def _finished(scene: Scene, estimate: Any) -> Any:
    """Return an estimate with the input's mask, shape, and defects that are not to be repaired."""
    if scene.masked and isinstance(estimate, np.ndarray):
        estimate = np.ma.array(estimate, mask=scene.own_mask())
    return scene.axes.folding.unfold(repairs.restored(scene, estimate))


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
        if not lazy and denoiser.axes.band is not None and not denoiser.axes.blocks:
            spectrum = spectrum_of(denoiser, image=image)
    given = (_finished(scene, image), denoiser.noise, denoiser.axes.unfolded.letters)
    mended = image if isinstance(scene, repairs.Mended) else None
    result = Result(*given, denoiser, fit, losses, not lazy, spectrum, mended)
    if not result.check.ok:
        warn(result.check.verdict)
    if lazy and not denoiser.options.keeps_rare:
        return replace(result, _found=None, _whole=True)
    return result
