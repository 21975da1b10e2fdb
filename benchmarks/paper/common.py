"""Seeded data, tables and figures shared by the experiments."""

from collections.abc import Iterable, Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import napari_lowrank as lr
from napari_lowrank.evaluation import nmse
from napari_lowrank.noise.models import NoiseModel

# Okabe and Ito's colours, by the first word of a curve's name.
COLOURS = {
    "weights": "#0072B2",
    "soft": "#CC79A7",
    "pca": "#009E73",
    "optimal": "#E69F00",
    "oracle": "#000000",
    "default": "#D55E00",
}


class Run:
    """One experiment's random numbers and output."""

    def __init__(self, name: str, draws: float, figures: Path) -> None:
        self.rng = np.random.default_rng(0)
        self._draws, self._path = draws, figures / f"paper-{name}.png"

    def draw(self, truth: np.ndarray, noise: NoiseModel, count: int) -> np.ndarray:
        """Return a stack of noisy copies: `count` of them, times the factor asked for."""
        shape = (max(2, round(count * self._draws)), *truth.shape)
        if isinstance(noise, lr.Gaussian):
            return self.rng.normal(truth, noise.sigma, shape)
        if isinstance(noise, lr.Gamma):
            return self.rng.gamma(noise.looks, truth / noise.looks, shape)
        return self.rng.poisson(truth, shape).astype(float)

    def save(self, figure: Figure) -> None:
        """Write the experiment's figure as a small palette PNG."""
        figure.savefig(buffer := BytesIO(), dpi=90)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        palette = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        palette.save(self._path, optimize=True)


def rank_nine_signal(mean: float) -> np.ndarray:
    """Return a positive 100 x 200 matrix of rank 9. The paper does not give its own."""
    rng = np.random.default_rng(9)
    product = rng.gamma(0.7, size=(100, 9)) @ rng.gamma(0.7, size=(9, 200))
    return mean * product / product.mean()


def decibels(estimates: Iterable[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """Return each estimate's NMSE in dB."""
    return 10 * np.log10([nmse(estimate, truth) for estimate in estimates])


def denoise_each(stack: np.ndarray, noise: NoiseModel, **options: object) -> list[np.ndarray]:
    """Return the estimate of each matrix of a stack."""
    return [lr.denoise_matrix(matrix, noise, **options).matrix for matrix in stack]


def grid(rows: int, columns: int = 3, **options: object) -> tuple[Figure, np.ndarray]:
    """Return a figure and its 2-D array of axes."""
    figure = Figure((3.7 * columns, 2.8 * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def band(ax: Axes, x: Sequence[float], samples: Sequence[np.ndarray], name: str) -> None:
    """Draw the median over draws at each x, and the band that holds 80% of them."""
    low, middle, high = np.transpose([np.percentile(draws, [10, 50, 90]) for draws in samples])
    colour = COLOURS[name.split()[0]]
    dashed = name.endswith(("gsure", "pure", "oracle soft", "optimal"))
    ax.plot(x, middle, "--" if dashed else "-", color=colour, label=name, linewidth=1.3)
    ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)


def table(title: str, rows: Sequence[dict[str, object]]) -> None:
    """Print rows that share their keys as Markdown. Arrays are shown by their median."""

    def cell(value: object) -> str:
        return f"{np.median(value):.2f}" if isinstance(value, np.ndarray | float) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
