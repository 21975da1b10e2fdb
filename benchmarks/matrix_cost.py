"""Time `denoise_matrix` beside NumPy's thin SVD on a 200 x 100,000 matrix.

    python benchmarks/matrix_cost.py [--aic] [--cpu-time] [--columns N]

Prints a Markdown table. The aims are a default path at least 5 times faster than the SVD, and
no risk more than 10 times slower. Run it on a quiet machine with 2 GB of memory to spare.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import napari_lowrank as lr

ROWS, RANK = 200, 9


def measure(call: Callable[[], object], clock: Callable[[], float]) -> tuple[float, float]:
    """Return the best time of up to three calls, and the first one's peak memory in MB."""
    times, peak = [], 0
    while len(times) < 3 and sum(times) < 8:
        if not times:
            tracemalloc.start()
        start = clock()
        call()
        times.append(clock() - start)
        peak = max(peak, tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return min(times), peak / 1e6


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--aic", action="store_true", help="add the slow greedy active set")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU, not wall, seconds")
    args = parser.parse_args()
    clock = time.process_time if args.cpu_time else time.perf_counter

    rng = np.random.default_rng(0)
    signal = rng.gamma(0.7, size=(ROWS, RANK)) @ rng.gamma(0.7, size=(RANK, args.columns))
    cases = [
        (lr.Gaussian(1), (), lambda: rng.normal(signal)),
        (lr.Gamma(10), ("sukls", "gsure"), lambda: rng.gamma(10, signal / 10)),
        (lr.Poisson(1), ("pure", "pukla"), lambda: rng.poisson(signal).astype(float)),
    ]
    print("| Noise | Call | Seconds | Times the SVD | Peak MB |\n|---|---|---|---|---|")
    for noise, risks, draw in cases:
        matrix = draw()
        svd, _ = measure(partial(np.linalg.svd, matrix, full_matrices=False), clock)
        print(f"| {noise.family} | `numpy.linalg.svd` | {svd:.2f} | 1 | |", flush=True)
        calls: list[dict[str, object]] = [{}, {"shrinker": "soft"}]
        calls += [{"risk": risk, **shrinker} for risk in risks for shrinker in calls[:2]]
        calls += [{"risk": risk, "probes": 1} for risk in risks[-1:]]
        if args.aic and risks:
            calls.append({"active_set": "aic"})
        for options in calls:
            seconds, peak = measure(partial(lr.denoise_matrix, matrix, noise, **options), clock)
            name = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "default"
            print(
                f"| {noise.family} | {name} | {seconds:.2f} | {seconds / svd:.2f} | {peak:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
