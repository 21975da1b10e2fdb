"""Small movies with a known truth."""

import numpy as np
from scipy import signal


def cell(shape, y, x, radius=2.2):
    rows, columns = np.indices(shape)
    return np.exp(-((np.hypot(rows - y, columns - x) / radius) ** 4) / 4)


def firing(rng, frames, rate=0.01):
    return signal.lfilter([1], [1, -0.9], rng.random(frames) < rate)


def movie(seed=0, frames=300, shape=(26, 31)):
    """Cells that fire now and then over a sloping background, from 0.5 to about 4."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(2, np.subtract(shape, 2), (np.prod(shape) // 130 + 1, 2))
    cells = [cell(shape, *centre) for centre in centres]
    courses = 0.6 + np.array([firing(rng, frames) for _ in cells])
    return np.tensordot(courses.T, cells, 1) + np.linspace(0.5, 0.8, shape[1])


def gain(result, noisy, clean):
    """By how many dB the squared error fell."""
    return 10 * np.log10(np.nanmean((noisy - clean) ** 2) / np.nanmean((result - clean) ** 2))
