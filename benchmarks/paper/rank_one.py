"""Section 5.1: a 100 x 100 signal of rank one, under each family of noise."""

import numpy as np

import napari_lowrank as lr

from .common import Run, band, decibels, grid, table

PROFILE = 1 - (np.arange(1, 101) / 100 - 0.5) ** 2
UNIT_SIGNAL = np.outer(PROFILE, PROFILE) / (PROFILE @ PROFILE)
CASES = [
    ("Gaussian", lr.Gaussian(0.1), [0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5], ["sure"], 100),
    ("Gamma, 3 looks", lr.Gamma(3), [0.1, 1, 2.5, 5], ["gsure", "sukls"], 30),
    ("Poisson", lr.Poisson(1), [25, 50, 100, 200, 400], ["pure", "pukla"], 30),
]


def main(run: Run) -> None:
    """Compare the weight and the error of each shrinker as the signal grows."""
    figure, axes = grid(2, sharex="col")
    for (title, noise, strengths, risks, draws), (top, bottom) in zip(CASES, axes.T, strict=True):
        gaussian = isinstance(noise, lr.Gaussian)
        methods = {"pca": {"shrinker": "pca"}}
        for shrinker in ("soft", "weights"):
            methods |= {f"{shrinker} {r}": {"shrinker": shrinker, "risk": r} for r in risks}
        if gaussian:
            methods["optimal"] = {"shrinker": "optimal"}
        weights, errors = ({name: [] for name in methods} for _ in range(2))
        for strength in strengths:
            truth = strength * UNIT_SIGNAL
            stack = run.draw(truth, noise, draws)
            for name, options in methods.items():
                results = [
                    lr.denoise_matrix(y, noise, active_set=1, whiten=False, **options)
                    for y in stack
                ]
                # The paper's Gaussian weight also needs its singular value above the edge.
                kept = [
                    name != "weights sure" or r.spectrum.singular_values[0] > r.spectrum.edge
                    for r in results
                ]
                pairs = list(zip(kept, results, strict=True))
                weights[name].append([keep * r.spectrum.weights[0] for keep, r in pairs])
                errors[name].append(decibels((keep * r.matrix for keep, r in pairs), truth))
        for name in methods:
            band(top, strengths, weights[name], name)
            band(bottom, strengths, errors[name], name)
        top.set(title=title, ylabel="weight")
        bottom.set(xlabel="true singular value", ylabel="NMSE (dB)")
        bottom.legend(fontsize=8, ncols=2)
        rows = [{"σ": s} | {k: v[i] for k, v in errors.items()} for i, s in enumerate(strengths)]
        table(f"Rank one, {title}: median NMSE in dB", rows)
    run.save(figure)
