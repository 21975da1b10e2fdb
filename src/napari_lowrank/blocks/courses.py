"""Filtering courses where they are quiet, and finding their spikes. Arrays are (course, frame)."""

import numpy as np
from scipy import ndimage, special

from napari_lowrank._neighbours import running_median
from napari_lowrank._typing import Array
from napari_lowrank.blocks.frames import inverse
from napari_lowrank.noise.correlation import Correlation

_LEVELS = 5  # of Haar wavelets, so the longest spans 32 frames. A sixth gains nothing.
REACH = 40  # frames: what lies further off changes a value by under 1% of the noise
# The pilot keeps details whose power, over a few of their lengths, is so many times the noise's.
# The bar falls with each level, as slow signal is likelier than fast, which gains 0.1 dB.
_LENGTHS, _BAR, _BAR_FALLS = 4, 3.2, 0.83
# The pilot is dimmer than the truth, so its power is multiplied by this. At the same PSNR,
# transients then keep 3% more of their height.
_PILOT_GAIN = 2
_BASELINE = 7  # frames: their median follows a step, and ignores a spike of up to three frames
# How often noise may pass for a spike: in any mixture of a block's footprints, and in those that
# are known to have brief changes. Spikes of 5 sigma then keep over 90% of their height, for 0.1 dB.
_CHANCE, _CHANCE_IF_BRIEF = 1e-4, 1e-3


def _haar(courses: Array) -> list[Array]:
    """Return the undecimated Haar details from fine to coarse, and last what is left."""
    parts = []
    for level in range(_LEVELS):
        parts.append((courses - np.roll(courses, -(2**level), 1)) / 2)
        courses = courses - parts[-1]
    return [*parts, courses]


def _from_haar(parts: list[Array]) -> Array:
    """Undo `_haar`, as the mean over all shifts."""
    courses = parts[-1]
    for level in reversed(range(_LEVELS)):
        courses = (courses + parts[level] + np.roll(courses - parts[level], 2**level, 1)) / 2
    return courses


def filtered(courses: Array, variance: Array, weights: Array, correlation: Correlation) -> Array:
    """Remove the noise from courses wherever nothing stands out of it.

    A pilot is made by shrinking Haar wavelets, and gives the power for a Wiener filter. The slowest
    part of a course keeps at least the weight of its singular value.
    """
    margins = ((0, 0), (REACH, REACH))
    courses, variance = (np.pad(a, margins, "symmetric") for a in (courses, variance))
    # The variance of the mean of 1, 2, 4... frames, and from those that of each part.
    means = [correlation.inflation(1, 1, 2**j) / 2**j for j in range(_LEVELS + 1)]
    shares = np.maximum(-np.diff(means, append=0), 0).tolist()
    parts, noises, pilot, kept = _haar(courses), [], [], []
    for level, part in enumerate(parts):
        variance = (
            (variance + np.roll(variance, -(2**level), 1)) / 2 if level < _LEVELS else variance
        )
        noises.append(shares[level] * variance)
        power = ndimage.uniform_filter1d(part * part, min(_LENGTHS * 2**level, REACH) + 1)
        bar = _BAR * _BAR_FALLS**level * (level < _LEVELS)
        pilot.append(part * np.maximum(1 - bar * noises[-1] * inverse(power), 0))
    for part, guide, noise in zip(parts, _haar(_from_haar(pilot)), noises, strict=True):
        power = _PILOT_GAIN * guide * guide
        kept.append(part * power * inverse(power + noise))
    kept[-1] += weights[:, None].astype(courses.dtype) * (parts[-1] - kept[-1])
    return _from_haar(kept)[:, REACH:-REACH]


def spikes(courses: Array, variance: Array, brief: Array) -> list[tuple[Array, Array]]:
    """Find the frames in which one block's courses leave their baseline by more than noise does.

    Returns pairs of orthonormal mixtures of the courses, and the frames in which those spike.
    """
    sigmas = (courses - running_median(courses, _BASELINE)) * np.sqrt(inverse(variance))
    found = []
    for mixtures, chance in (
        (np.eye(len(courses), dtype=brief.dtype), _CHANCE),
        (brief, _CHANCE_IF_BRIEF),
    ):
        energy = np.square(mixtures.T @ sigmas).sum(0)
        found.append((mixtures, np.flatnonzero(energy > special.chdtri(mixtures.shape[1], chance))))
    return found
