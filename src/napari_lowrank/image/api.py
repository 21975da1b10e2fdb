"""`denoise` and `estimate_noise`."""

from numpy.typing import ArrayLike

from napari_lowrank._options import Options
from napari_lowrank._progress import portion
from napari_lowrank._typing import ActiveSet, BandAxis, Effort, Family, Risk, Shrinker, Unfolding
from napari_lowrank.image.preparing import measure_noise, prepare
from napari_lowrank.image.result import Result, run
from napari_lowrank.noise.models import NoiseModel


def denoise(
    image: ArrayLike,
    noise: NoiseModel | Family = "auto",
    *,
    axes: str | None = None,
    band_axis: BandAxis = "auto",
    unfolding: Unfolding = "auto",
    effort: Effort = "balanced",
    keep_rare: bool | None = None,
    repair: bool = False,
    mask: ArrayLike | None = None,
    nodata: float | None = None,
    shrinker: Shrinker = "weights",
    risk: Risk = "auto",
    active_set: ActiveSet = "auto",
    whiten: bool = True,
    patch_size: int | None = None,
    group_size: int | None = None,
    steps: int | None = None,
) -> Result:
    """Denoise an image, a cube, a volume, a movie or a table of spectra by low-rank shrinkage.

    Parameters
    ----------
    image : array-like or Raster
        Any integer, float or complex dtype; complex data gives intensity, and loses its phase.
        A dask or zarr array, or a lazily read file, gives a lazy result. It is never changed.
    noise : {"auto", "gaussian", "gamma", "poisson"} or Gaussian, Gamma or Poisson
        Whatever is not given is estimated.
    axes : str, optional
        A letter for each axis, such as "tczyx": y and x for the image, z and t for depth and time,
        b for bands, c for channels with noise of their own, n for unrelated images. By default
        the axes' labels decide, and otherwise the data does; y and x come last unless labelled.
        A table of spectra is "nb" or "bn", a line scan "xb", and several b count as one axis.
    band_axis : int, None or "auto"
        In place of `axes`: the axis of the bands, or None. Every other but y and x is a batch.
    unfolding : {"auto", "bands", "patches", "bands+patches", "blocks"}
        "auto" is "bands+patches" where there are bands, and otherwise "patches". A cube under
        8 pixels a side has no room for patches, and gets "bands". Without `axes`, any other value
        takes the axis named for bands or channels, or else axis -3, for the bands.
        "blocks" shrinks overlapping blocks of pixels by all the frames: along t, or else along
        the bands, z or the last unnamed axis. "auto" tries it on 240 frames or more.
    effort : {"balanced", "fast", "best"}
        How much work the patch groups get.
    keep_rare : bool, optional
        Put back what is too rare for a component or a group of patches, but is plainly not noise.
        By default it is on, unless a rank or another method asks for exactly that estimator.
    repair : bool
        Mend stripes, dead lines, impulses, hot pixels and spikes, and fill the missing values
        that other bands, slices or close neighbours determine. Otherwise they come back as they
        came, and the check names the defects.
    mask : array of bool, optional
        True where the data is valid, with the image's shape or that of y and x.
    nodata : float, optional
        A value that marks missing data. Like NaN, infinities and masked values, it is left out
        of every estimate and comes back as it came, unless `repair` fills it. So is a huge
        constant among ordinary values, such as 9.97e36, even if nothing declares it.
    shrinker, risk, active_set, whiten
        As for `denoise_matrix`. With "patches" they apply to each patch group, in one pass that
        takes the place of the descent. Otherwise they apply to the bands, and a shrinker other
        than "weights" also to the groups of the eigen-images.
    patch_size, group_size, steps : int, optional
        The side of a patch, the patches in a group, and the steps of descent. None lets them
        follow the signal-to-noise ratio and the effort.

    Returns
    -------
    Result

    Raises
    ------
    ValueError, TypeError
        If the image, the model or an option is unusable. The message says what to change.

    Warns
    -----
    DenoiseWarning
        If signal was lost, defects remain, the noise fits no model well, or the bands seem to be
        on another axis.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> clean = rng.random((40, 1, 1)) * np.linspace(0, 1, 48) * np.ones((48, 1))
    >>> result = denoise(clean + rng.normal(0, 0.1, clean.shape))
    >>> result.noise.family, bool(np.std(result.image - clean) < 0.01)
    ('gaussian', True)
    """
    options = Options(
        axes=axes,
        band_axis=band_axis,
        unfolding=unfolding,
        effort=effort,
        keep_rare=keep_rare,
        repair=repair,
        nodata=nodata,
        shrinker=shrinker,
        risk=risk,
        active_set=active_set,
        whiten=whiten,
        patch_size=patch_size,
        group_size=group_size,
        steps=steps,
    )
    with portion(0, 0.1):
        denoiser = prepare(image, noise, options, mask)
    with portion(0.1, 1):
        return run(denoiser, lazy=denoiser.scene.lazy)


def estimate_noise(
    image: ArrayLike,
    family: NoiseModel | Family = "auto",
    *,
    axes: str | None = None,
    band_axis: BandAxis = "auto",
    repair: bool = False,
    mask: ArrayLike | None = None,
    nodata: float | None = None,
) -> NoiseModel:
    """Find the family of an image's noise and its level.

    Parameters
    ----------
    image, axes, band_axis, mask, nodata
        As for `denoise`. A large image is sampled.
    repair : bool
        Leave out even the few defects that a plain run does not look for, as `denoise` would.
    family : {"auto", "gaussian", "gamma", "poisson"} or Gaussian, Gamma or Poisson
        A model keeps the levels that it has, and gets the others filled in.

    Returns
    -------
    Gaussian, Gamma or Poisson
        Printing it gives the finding in plain words.

    Warns
    -----
    DenoiseWarning
        If no family fits, two fit equally well, or the gain's standard error is above 10%.

    Examples
    --------
    >>> import numpy as np
    >>> rates = np.linspace(1, 20, 128) * np.ones((128, 1))
    >>> print(estimate_noise(np.random.default_rng(0).poisson(rates)))
    Photon counts (Poisson), gain 1
    """
    options = Options(axes=axes, band_axis=band_axis, repair=repair, nodata=nodata)
    return measure_noise(image, family, options, mask)
