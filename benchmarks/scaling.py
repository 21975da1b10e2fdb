"""How time and memory grow with the image and shrink with the cores, and the cost of starting.

    python benchmarks/scaling.py [bands] [pines] [size] [start]

Each measurement is a process of its own. Run it on a quiet Linux machine with 4 GB to spare.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import napari_lowrank as lr


def seconds(call: Callable[[], object], repeats: int) -> float:
    """Return the best of some timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes() -> int:
    """Return the most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def time_bands() -> None:
    """Denoise a 200 x 1000 x 1000 cube by bands, beside the three products that it needs."""
    rng = np.random.default_rng(0)
    maps = rng.random((8, 1000, 1000), np.float32)
    cube = np.empty((200, 1000, 1000), np.float32)
    for band, weights in zip(cube, rng.random((200, 8), np.float32), strict=True):
        band[...] = np.tensordot(weights, maps, 1) + 0.1 * rng.standard_normal(band.shape, "f4")
    del maps
    matrix = cube.reshape(200, -1)

    def products() -> np.ndarray:
        basis = np.linalg.eigh(matrix @ matrix.T)[1][:, -8:]
        return basis @ (basis.T @ matrix)

    for noise in (lr.Gaussian(0.1), "auto"):
        taken = seconds(lambda noise=noise: lr.denoise(cube, noise, unfolding="bands"), 3)
        print(f"Bands, noise={noise!r}: {taken:.2f} s, {peak_bytes() / cube.nbytes:.2f} x the cube")
    print(f"The bare products: {seconds(products, 3):.2f} s")


def time_pines() -> None:
    """Denoise the Indian Pines sample as it was measured, whose rank is high."""
    from napari_lowrank.io import samples

    cube = samples.indian_pines()[0][0]
    warnings.simplefilter("ignore", lr.DenoiseWarning)  # It has stripes.
    for unfolding in ("bands", "auto"):
        taken = seconds(partial(lr.denoise, cube, unfolding=unfolding), 3)
        print(f"Indian Pines, unfolding={unfolding!r}: {taken:.1f} s")


def time_image(side: str) -> None:
    """Denoise a square image with Gaussian noise, and print the time and the added memory."""
    from skimage import data

    clean = np.tile(data.camera() / np.float32(255), (int(side) // 512,) * 2)
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape, "f4")
    lr.denoise(noisy[:64, :64], lr.Gaussian(0.1))
    before = peak_bytes()
    taken = seconds(lambda: lr.denoise(noisy, lr.Gaussian(0.1)), 3 if side == "512" else 1)
    threads = os.environ["NAPARI_LOWRANK_THREADS"]
    added = (peak_bytes() - before) / 1e6
    print(f"{side} x {side}, {threads} threads: {taken:.2f} s, {added:.0f} MB")


def first_result() -> None:
    """Denoise a 256 x 256 speckle image, as a script's first call."""
    from napari_lowrank.io import samples

    lr.denoise(samples.speckle()[0][0])


def apart(function: Callable, *arguments: str, **variables: str) -> None:
    """Call one of the functions above in a new process."""
    command = [sys.executable, __file__, "--call", function.__name__, *arguments]
    subprocess.run(command, env=os.environ | variables, check=True)


def main(parts: list[str]) -> None:
    """Run the named parts."""
    if "bands" in parts:
        apart(time_bands)
    if "pines" in parts:
        apart(time_pines)
    if "size" in parts:
        for side in ("512", "2048"):
            for threads in ("1", "2"):
                apart(time_image, side, NAPARI_LOWRANK_THREADS=threads)
    if "start" in parts:
        with tempfile.TemporaryDirectory() as cache:
            for name in ("First process, which compiles", "Later process"):
                taken = seconds(lambda: apart(first_result, NUMBA_CACHE_DIR=cache), 1)
                print(f"{name}: {taken:.1f} s", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        globals()[sys.argv[2]](*sys.argv[3:])
    else:
        main(sys.argv[1:] or ["bands", "pines", "size", "start"])
