"""Section 5.3: equal singular values at a rising rank, under Gaussian noise."""

import numpy as np

import napari_lowrank as lr
from napari_lowrank.evaluation import oracle

from .common import Run, band, decibels, denoise_each, grid, table

RANKS = [1, 5, 10, 20, 40, 60, 80, 100]


def main(run: Run) -> None:
    """Compare the shrinkers where the weights' 1 / (σₖ² − σₗ²) is at its worst."""
    noise = lr.Gaussian(200**-0.5)
    left, right = (np.linalg.qr(run.rng.normal(size=(n, 100))).Q for n in (100, 200))
    figure, axes = grid(1)
    for gamma, ax in zip((2, 4, 6), axes[0], strict=True):
        rows = []
        for rank in RANKS:
            truth = gamma * 0.5**0.25 * left[:, :rank] @ right[:, :rank].T
            stack = run.draw(truth, noise, 30)
            estimates = {
                shrinker: denoise_each(stack, noise, shrinker=shrinker)
                for shrinker in ("pca", "soft", "weights", "optimal")
            }
            for shrinker in ("weights", "soft"):
                ideal = [oracle(y, truth, noise, shrinker=shrinker).matrix for y in stack[::3]]
                estimates[f"oracle {shrinker}"] = ideal
            rows.append({"rank": rank} | {k: decibels(v, truth) for k, v in estimates.items()})
        for name in estimates:
            band(ax, RANKS, [row[name] for row in rows], name)
        ax.set(title=f"strength {gamma}", xlabel="true rank", ylabel="NMSE (dB)")
        table(f"Equal singular values, strength {gamma}: median NMSE in dB", rows)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    run.save(figure)
