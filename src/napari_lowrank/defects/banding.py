"""Banding that repeats across the image, and differs from layer to layer.

A scanner with several detectors leaves it in some bands, and mains hum rolls through a movie.
It is strong enough to become a component, so the other layers would predict it. Arrays are as in
`lines`.
"""

import numpy as np
from scipy import ndimage

from napari_lowrank._subsets import thinned
from napari_lowrank._typing import Array
from napari_lowrank.defects.layers import quantile
from napari_lowrank.defects.lines import SEGMENTS, segments

_FEWEST_PERIODS = 4  # across the image: with fewer it may be shading
_FINER = 8  # frequencies that are tried for each one that the image resolves
# A peak's power over that of the frequencies around it, and over what the segments of a line
# disagree by. A scene's spectrum, which scatters exponentially, gets there once in 10,000 places.
_PEAK = 14.0
_AROUND = 15  # resolved frequencies, whose median is the level around a peak
_CHANGING = 0.3  # of its power, between neighbouring layers: a grating in the scene changes less
_MOST_WAVES = 16  # the harmonics of 32 detectors
_NEARBY = 31  # layers: most of so many are sound, or have the banding in other places
_AGREED = 0.8  # of a layer's power at those frequencies: chance gives that to one in 100
_DENSE = 0.1  # a typical line's offset over the largest
_SOUND = 0.01  # of the strongest banding's power: a layer with less has none
_COMPONENTS, _PIXELS = 3, 4096  # on three airborne cubes, weaker components only added noise
_DETECTORS = 10  # about as many as scanners have, whose mean offset has that much less variance


def banding(values: Array) -> Array | None:
    """Return the (layer, 1, x) offsets of periodic banding, or None if there is none."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = segments(np.where(known, values, 0)) / segments(known)
    means = np.nan_to_num(means - quantile(means))  # (layer, segment, x)
    size, waves = means.shape[2], list[Array]()
    # Steps along x take out the scene's slopes, and steps between layers most of the rest.
    steps, places = np.diff(means).astype(float), np.arange(size)
    left, frequencies = steps, np.fft.rfftfreq(_FINER * size)
    while len(waves) < 2 * _MOST_WAVES:
        own = np.fft.rfft(left.mean(axis=1), _FINER * size)
        power = np.mean(np.abs(np.diff(own, axis=0)) ** 2, axis=0)
        around = ndimage.median_filter(power[::_FINER], _AROUND, mode="mirror").repeat(_FINER)
        peaks = power / (around[: len(power)] + 1e-30) * (frequencies * size >= _FEWEST_PERIODS)
        best = int(np.argmax(peaks * (power > _CHANGING * np.mean(np.abs(own) ** 2, axis=0))))
        wave = np.exp(2j * np.pi * frequencies[best] * places)
        disagreement = np.var(np.diff(left @ wave[:-1], axis=0), axis=1).mean() / (SEGMENTS - 1)
        # Once there is one peak, a weaker one is likelier its harmonic than chance.
        bar = _PEAK / 3 if waves else _PEAK
        if peaks[best] < bar or power[best] < bar * disagreement:
            break
        waves += [wave.real, wave.imag]
        heights = steps @ np.linalg.pinv(np.diff(waves), 1e-6)
        left = steps - heights @ np.diff(waves)
    if not waves:
        return None
    # What most layers nearby have is the scene. Each keeps the share that its segments agree on.
    heights -= ndimage.median_filter(heights, (_NEARBY, 1, 1), mode="wrap")
    found, errors = heights.mean(axis=1), heights.var(axis=1).sum(axis=1) / (SEGMENTS - 1)
    share = 1 - errors / (np.square(found).sum(axis=1) + 1e-30)
    offsets = ((share * (share > _AGREED))[:, None] * found) @ waves
    # A few lines that repeat are better found one by one, which leaves the others as they are.
    sizes = np.abs(offsets - quantile(offsets))
    offsets *= quantile(sizes) > _DENSE * sizes.max(axis=1, keepdims=True)
    return np.asarray(offsets[:, None], np.float32) if offsets.any() else None


def common_offsets(values: Array, offsets: Array, origin: float | None) -> Array:
    """Return what the detectors of each banded layer are off by together, as (layer, 1, 1).

    The pattern cannot show that. But a scene's mean spectrum is a mixture of its components, so the
    layers without banding say where each other layer's mean should be. `origin` is the value of no
    light, or None for a logarithm, which is no such mixture.
    """
    power = np.mean(np.square(offsets), axis=(1, 2))
    sound = power < _SOUND * power.max()
    if origin is None or sound.sum() < 4 * _COMPONENTS:
        return np.zeros((len(values), 1, 1), np.float32)
    spectra = thinned(values - offsets, _PIXELS).astype(float) - origin
    means = np.nan_to_num(np.ma.masked_invalid(spectra).mean(axis=1).filled(0))
    spectra = np.nan_to_num(spectra - means[:, None])
    images = np.linalg.svd(spectra[sound], full_matrices=False)[2][:_COMPONENTS]
    design = spectra @ images.T
    excess = means - design @ np.linalg.lstsq(design[sound], means[sound], rcond=None)[0]
    # What the mixture misses changes slowly from band to band.
    places = np.flatnonzero(sound)
    usual = np.mean(np.square(np.diff(excess[sound], 2))) / 4  # the error of interpolating it
    excess -= np.interp(np.arange(len(means)), places, excess[sound])
    expected = np.where(sound, 0, power / _DETECTORS)
    return np.asarray(excess * expected / (expected + usual + 1e-30), np.float32)[:, None, None]
