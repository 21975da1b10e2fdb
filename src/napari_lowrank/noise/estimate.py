"""From a sample of the data to a complete noise model."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from napari_lowrank._threads import single_threaded_blas
from napari_lowrank._typing import Array, Family
from napari_lowrank._warnings import Advice, held_back, warn
from napari_lowrank.noise import fit_gamma, fit_gaussian, fit_poisson, speckle_scale
from napari_lowrank.noise.absent import bands_without_noise
from napari_lowrank.noise.correlation import SLIGHT
from napari_lowrank.noise.measure.curve import PARAMETER_COST, misfit
from napari_lowrank.noise.measure.flat_blocks import FEWEST_VALUES
from napari_lowrank.noise.measure.measurements import Measurements
from napari_lowrank.noise.measure.regridding import resolution_steps, without_repeats
from napari_lowrank.noise.models import MODELS, Gamma, Gaussian, NoiseModel, check_name
from napari_lowrank.noise.whole_counts import whole_counts

# Each module has `law` and `estimate`. The simplest family comes first.
_FAMILIES = {"gaussian": fit_gaussian, "gamma": fit_gamma, "poisson": fit_poisson}
# What a family must save in cost, beyond its own parameters, to displace a simpler one.
_PENALTIES = {"gaussian": 0.0, "gamma": PARAMETER_COST / 2, "poisson": PARAMETER_COST}

# Chosen on the scenes of benchmarks/noise_estimates.py and tests/noise.
# Laws that are this close in cost fit equally well. The choice matters if the log ratio of their
# variances changes by this much over the curve.
_TIED_COST, _LAWS_DIFFER = 3, 0.3
_POOR_FIT = 1.4  # the `misfit` beyond which a law does not hold


class Misfit(Advice):
    """The warning that no model fits, after which no check may say that one does."""


def fit_noise(
    sample: Array,
    noise: str | NoiseModel,
    *,
    report_all_doubts: bool = False,
    one_detector: bool = False,
) -> NoiseModel:
    """Complete a noise model from the data, and check the data against it.

    `sample` holds floats of shape (blocks, bands, y, x) in the input's units, NaN where invalid.
    `noise` is "auto", a family's name, or a model whose missing fields are to be measured.
    `report_all_doubts` also warns of doubts that make no difference to denoising. `one_detector`
    says that the bands are slices or frames, which share one gain.
    """
    check_name(noise, get_args(Family))
    given = noise if isinstance(noise, NoiseModel) else None
    if given is not None:
        given._check_bands(sample.shape[1])
    if (smooth := bands_without_noise(sample.swapaxes(0, 1))).any():
        sample = np.where(smooth[:, None, None], np.nan, sample)
    repeats = np.zeros(2)
    if given is None or given.correlation is None:
        sample, repeats = without_repeats(sample)
        if _may_be_speckle(noise) and (speckle := _speckle_on_a_fine_grid(sample, noise)):
            return speckle
    measurements = Measurements(
        sample, given or Gaussian(), report_all_doubts=report_all_doubts, one_detector=one_detector
    )
    if _may_be_speckle(noise):
        fit_gamma.refuse_covariance(measurements)
    if given is not None:
        _validate(measurements, given)
    values = measurements.values
    too_small = not values.size or (values.size < FEWEST_VALUES and np.ptp(values))
    if too_small and (given is None or not given._complete):
        raise measurements.too_small()
    with single_threaded_blas():
        if noise == "auto":
            noise = _choose_family(measurements)
        if isinstance(noise, str):
            noise = fit_gamma.detect_storage(measurements) if noise == "gamma" else MODELS[noise]()
            _validate(measurements, noise)
        if not noise._complete or (isinstance(noise, Gamma) and noise.correlation is None):
            noise = _FAMILIES[noise.family].estimate(measurements, noise)
        return _with_correlation(measurements, noise, given, repeats)


def _may_be_speckle(noise: str | NoiseModel) -> bool:
    return noise in ("auto", "gamma") or isinstance(noise, Gamma)


def _speckle_on_a_fine_grid(sample: Array, noise: str | NoiseModel) -> Gamma | None:
    """Measure speckle that is many pixels wide on every few pixels, and return it for them all."""
    down, right = steps = resolution_steps(sample)
    if max(steps) == 1:
        return None
    sample = sample[:, :, ::down, ::right]
    with held_back() as doubts:
        found = fit_noise(sample, noise)
    # A smooth picture without noise looks much like this, but has no dark tail.
    if (
        doubts
        or not isinstance(found, Gamma)
        or (
            noise == "auto"
            and not speckle_scale.has_dark_tail(Measurements(sample), found.scale, errors=1.5)
        )
    ):
        return None
    # The correlation falls as a Gaussian of distance, which gives that between true neighbours.
    coarse = np.maximum(found._correlation, SLIGHT * (np.array(steps) > 1))
    return replace(found, correlation=tuple((coarse ** (1 / np.square(steps))).round(3).tolist()))


def _with_correlation(
    measurements: Measurements, noise: NoiseModel, given: NoiseModel | None, repeats: Array
) -> NoiseModel:
    """Add the correlations that the user has `given`, or else those that are found.

    `repeats` holds the shares of the rows and columns that were dropped as copies. Each of those is
    wholly correlated with its neighbour.
    """
    noisy = measurements.measurable and not measurements.noise_free
    found: dict[str, Any] = {"correlation": noise.correlation or (given and given.correlation)}
    if noisy and (given is None or given.correlation is None):
        own = np.array(noise.correlation or measurements.correlation)
        if (both := repeats + (1 - repeats) * own).any():
            found["correlation"] = tuple(both.round(2).tolist())
    if hasattr(noise, "band_correlation"):
        found["band_correlation"] = getattr(given, "band_correlation", None)
        unknown = found["band_correlation"] is None and noisy
        if unknown and len(measurements.band_lags) and measurements.across_bands is not None:
            found["band_correlation"] = tuple(measurements.band_lags.tolist())
    unchanged = all(getattr(noise, name) == value for name, value in found.items())
    return noise if unchanged else replace(noise, **found)


def _validate(measurements: Measurements, noise: NoiseModel) -> None:
    """Raise if the model cannot have given these values, and warn if its scale looks wrong."""
    if measurements.values.size:
        noise._check_values(measurements.lowest, measurements.values)
        if isinstance(noise, Gamma):
            speckle_scale.warn_if_db(measurements, noise)


def _choose_family(measurements: Measurements) -> str | NoiseModel:
    """Return the family whose law fits best, or the complete model for whole counts."""
    if exact := whole_counts(measurements):
        return exact
    if measurements.noise_free:
        return "gaussian"
    if speckle_scale.is_db(measurements) or speckle_scale.in_grey_levels(measurements):
        return "gamma"
    fits = {name: fit for name, family in _FAMILIES.items() if (fit := family.law(measurements))}
    costs = {name: fit.cost + _PENALTIES[name] for name, fit in fits.items()}
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    factor = misfit(measurements.curve, fits[best], by_area=True, excess_weight=0.5)
    difference = np.ptp(np.log(fits[best].predicted / fits[second].predicted))
    tie = costs[second] - costs[best] < _TIED_COST and difference > _LAWS_DIFFER
    # Where the laws cannot decide, other signs of speckle or of photons may.
    if (best != "gamma" or tie or factor > _POOR_FIT) and fit_gamma.has_speckle_signs(measurements):
        return "gamma"
    if best == "poisson" and fit_poisson.is_overfitted(measurements):
        return "gaussian"
    if best == "gaussian" and fit_poisson.has_photon_skew(measurements, fits[best]):
        return "poisson"
    if speckle_scale.resembles_backscatter(measurements):
        text = "The values look like radar in dB, but do not clearly scatter like it."
        warn(Advice(f'{text} If they are, choose noise="gamma".', noise="gamma"))
    elif factor > _POOR_FIT:
        text = (
            f"No noise model fits well. The closest, {MODELS[best]()}, misses the measured "
            f"variance by a factor of {factor:.1f} or more at some levels. Denoise the data before "
            "any gamma curve, compression or filtering."
        )
        warn(Misfit(text))
    elif tie:
        text = (
            f"{MODELS[best]()} and {MODELS[second]()} fit the data about equally well, and the "
            f'first is used. If the detector gives the second, choose noise="{second}".'
        )
        warn(Advice(text, noise=second))
    elif (
        measurements.report_all_doubts
        and best == "gaussian"
        and fit_poisson.cannot_be_ruled_out(measurements, fits[best])
    ):
        text = (
            f"{MODELS[best]()} and {MODELS['poisson']()} fit the data about equally well, as the "
            "image has too narrow a range of levels to tell them apart. The first is used, and "
            f"either serves for denoising. To measure a camera's gain, {fit_poisson.DARK_FRAME}."
        )
        warn(Advice(text, "offset", "read_noise", noise="poisson"))
    return best
