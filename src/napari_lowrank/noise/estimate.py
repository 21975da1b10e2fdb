"""From a sample of the data to a complete noise model."""

import numpy as np

from napari_lowrank._threads import single_threaded_blas
from napari_lowrank._typing import Array
from napari_lowrank._warnings import warn
from napari_lowrank.noise import counts, gaussian, speckle
from napari_lowrank.noise.blocks import FEWEST_VALUES
from napari_lowrank.noise.curve import PARAMETER_COST, misfit
from napari_lowrank.noise.evidence import Evidence
from napari_lowrank.noise.models import MODELS, Gamma, NoiseModel

# Each module has `validate`, `law` and `estimate`. The simplest family comes first.
_FAMILIES = {"gaussian": gaussian, "gamma": speckle, "poisson": counts}
# What a family must save in cost, beyond its own parameters, to displace a simpler one.
_HANDICAP = {"gaussian": 0.0, "gamma": PARAMETER_COST / 2, "poisson": PARAMETER_COST}


def fit_noise(
    sample: Array, noise: str | NoiseModel, *, for_its_own_sake: bool = False
) -> NoiseModel:
    """Complete a noise model from the data, and check the data against it.

    Parameters
    ----------
    sample : ndarray
        Floats of shape (blocks, bands, y, x) in the input's units, NaN where invalid.
    noise : str or NoiseModel
        "auto", a family's name, or a model whose missing fields are to be measured.
    for_its_own_sake : bool
        Also warn of doubts about the levels that make no difference to denoising.

    Returns
    -------
    NoiseModel
        A model with nothing left to estimate.

    Raises
    ------
    ValueError
        If the name is unknown, the data contradicts the model, or there is too little data.
    """
    if not isinstance(noise, NoiseModel) and not (
        isinstance(noise, str) and noise in ("auto", *MODELS)
    ):
        raise (ValueError if isinstance(noise, str) else TypeError)(
            f"noise is {noise!r}. Choose one of {('auto', *MODELS)}, or give a model such as "
            "Gaussian(sigma=0.1)."
        )
    evidence = Evidence(sample, for_its_own_sake=for_its_own_sake)
    if isinstance(noise, NoiseModel):
        _FAMILIES[noise.family].validate(evidence, noise)
        if noise._complete:
            return noise
    values = evidence.values
    if not values.size or (values.size < FEWEST_VALUES and np.ptp(values)):
        raise evidence.too_small()
    with single_threaded_blas():
        if noise == "auto":
            noise = _choose(evidence)
        if isinstance(noise, str):
            noise = (
                Gamma(scale=speckle.detect_scale(evidence)) if noise == "gamma" else MODELS[noise]()
            )
            _FAMILIES[noise.family].validate(evidence, noise)
        return noise if noise._complete else _FAMILIES[noise.family].estimate(evidence, noise)


def _choose(evidence: Evidence) -> str | NoiseModel:
    """Return the family whose law fits best, or a model where the data show more than that."""
    if (exact := counts.whole_counts(evidence)) is not None:
        return exact
    if evidence.noise_free:
        return "gaussian"
    if speckle.is_db(evidence):
        return Gamma(scale="db")
    fits = {name: fit for name, family in _FAMILIES.items() if (fit := family.law(evidence))}
    costs = {name: fit.cost + _HANDICAP[name] for name, fit in fits.items()}
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    factor = misfit(evidence.curve, fits[best])
    apart = np.ptp(np.log(fits[best].predicted / fits[second].predicted))
    tie = costs[second] - costs[best] < 3 and apart > 0.3
    if (best != "gamma" or tie or factor > 1.4) and speckle.is_evident(evidence):
        return "gamma"
    if speckle.resembles_backscatter(evidence):
        warn(
            "The values look like radar in dB, but do not clearly scatter like it. If they are, "
            'choose noise="gamma".'
        )
    elif factor > 1.4:
        warn(
            f"No noise model fits well. The closest, {MODELS[best]()}, misses the measured "
            f"variance by a factor of {factor:.1f} or more at some levels. Denoise the data before "
            "any gamma curve, compression or resampling, or choose the model yourself."
        )
    elif tie:
        warn(
            f"{MODELS[best]()} and {MODELS[second]()} fit the data about equally well, and the "
            f'first is used. If the detector gives the second, choose noise="{second}".'
        )
    elif (
        evidence.for_its_own_sake
        and best == "gaussian"
        and counts.cannot_be_ruled_out(evidence, fits[best])
    ):
        warn(
            f"{MODELS[best]()} and {MODELS['poisson']()} fit the data about equally well, as the "
            "image has too narrow a range of levels to tell them apart. The first is used, and "
            f"either serves for denoising. To measure a camera's gain, {counts.DARK_FRAME}."
        )
    return best
