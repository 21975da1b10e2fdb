"""Compare the error that a result states with the error that it has.

    python benchmarks/error_bars.py [--seed N]

Prints a Markdown table. No constant was chosen on these scenes. The photographs are binned, which
takes out most of their own noise. Times are processor time over that of the run, on one thread.
"""

import argparse
import os
import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage import color, data, transform

import napari_lowrank as lr


def binned(image: np.ndarray, factor: int = 2) -> np.ndarray:
    """Return a photograph in grey from 0 to 1, with fewer pixels."""
    grey = color.rgb2gray(image) if image.ndim == 3 else image / image.max()
    return transform.downscale_local_mean(grey, factor)[:-1, :-1]


def cases(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray, str]]:
    """Yield each case's name, input, truth and axes."""
    coffee, tissue = binned(data.coffee()), binned(data.immunohistochemistry())
    brick, rocket = binned(data.brick()), binned(data.rocket())
    yield "Photograph, Gaussian", rng.normal(coffee, 0.08), coffee, "yx"
    yield "Texture, Gaussian", rng.normal(brick, 0.05), brick, "yx"
    grain = ndimage.gaussian_filter(rng.normal(size=rocket.shape), 0.7)
    yield "Photograph, correlated", rocket + 0.06 * grain / grain.std(), rocket, "yx"
    yield "Tissue, 10 photons", rng.poisson(10 * tissue), 10 * tissue, "yx"
    phantom = 0.1 + data.shepp_logan_phantom()
    yield "Phantom, 4 looks", phantom * rng.gamma(4, 1 / 4, phantom.shape), phantom, "yx"
    yield "Photograph, 1 look", rng.exponential(0.02 + coffee**2), 0.02 + coffee**2, "yx"

    maps = np.array([image[50:178, 60:188] for image in (coffee, tissue, brick, rocket)])
    spectra = np.exp(-((np.subtract.outer(np.linspace(0, 4, 100), np.arange(4))) ** 2))
    cube = np.tensordot(spectra, maps, 1)
    yield "Cube, Gaussian", rng.normal(cube, 0.1), cube, "byx"
    yield "Cube, 2 photons", rng.poisson(2 * cube), 2 * cube, "byx"
    movie = np.array([20 * tissue[t : t + 128, 2 * t : 2 * t + 128] for t in range(16)])
    yield "Panning movie, 20 photons", rng.poisson(movie), movie, "tyx"
    table = rng.gamma(2, 0.5, (300, 4)) @ spectra.T
    yield "Table, Gaussian", rng.normal(table, 0.1), table, "nb"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    os.environ["NAPARI_LOWRANK_THREADS"] = "1"
    warnings.simplefilter("ignore", lr.DenoiseWarning)
    columns = "Gain, dB | Stated | Stated over true error | Covered | Time: figure | Time: map"
    print(f"| Scene | {columns} |\n|---" + "|---" * 6 + "|")
    for name, noisy, truth, axes in cases(rng):
        lr.denoise(noisy, axes=axes)  # which loads the kernels
        clock = [time.process_time()]
        result = lr.denoise(noisy, axes=axes)
        for asked in ("image", "improvement", "error"):
            getattr(result, asked)
            clock.append(time.process_time())
        run, figure, whole = np.diff(clock)
        miss = result.image - truth
        gain = 10 * np.log10(np.mean((noisy - truth) ** 2) / np.mean(miss**2))
        ratio = np.sqrt(np.nanmean(result.error**2) / np.mean(miss**2))
        covered = np.mean(abs(miss) < 1.96 * result.error)
        print(
            f"| {name} | {gain:.1f} | {result.improvement:.1f} | {ratio:.2f} | {covered:.0%} "
            f"| {figure / run:.2f} | {whole / run:.1f} |"
        )


if __name__ == "__main__":
    main()
