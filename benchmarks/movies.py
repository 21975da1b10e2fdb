"""Long calcium movies by local blocks: quality and time beside the peers, and a large file.

    python benchmarks/movies.py                     the table; peers that are installed take part
    python benchmarks/movies.py --traces out.png    also draw some cells' traces
    python benchmarks/movies.py --gigabytes 4       a TIFF to zarr; needs three times that on disk

The peers are dipy's MP-PCA (`pip install dipy`) and PMD (`pip install localmd`). The table's times
are processor time, with the noise estimate and the check. The large run is a process of its own,
and its time by the clock includes start-up, reading and writing. It needs Linux or macOS.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from large_scenes import apart
from scipy import ndimage, signal, sparse
from threadpoolctl import threadpool_limits

import napari_lowrank as lr

PHOTONS, SPACING, LARGE_SIDE = 5, 13, 512


class Culture:
    """Cells on a jumbled grid that fire now and then, over a background that swells and fades."""

    def __init__(self, side, frames):
        rng = np.random.default_rng(0)
        y, x = np.indices((side, side))
        grid = np.arange(SPACING // 2, side - 4, SPACING)
        cells = []
        for row in grid:
            for column in grid:
                distance = np.hypot(y - row - rng.uniform(-2, 2), x - column - rng.uniform(-2, 2))
                body = np.exp(-((distance / rng.uniform(3.5, 5)) ** 6)) * rng.uniform(0.5, 1.5)
                nucleus = 1 - 0.5 * np.exp(-(distance**2) / 5)
                cells.append(sparse.csr_array((body * nucleus * (body > 0.01)).reshape(1, -1)))
        self.cells = sparse.vstack(cells).astype("f4")
        self.onsets = rng.random((len(cells), frames)) < rng.uniform(0.001, 0.01, (len(cells), 1))
        events = self.onsets * rng.uniform(0.4, 1.4, self.onsets.shape)
        self.courses = 1 + signal.lfilter([1], [1, -0.92], events).astype("f4")
        self.background = 0.5 + ndimage.gaussian_filter(rng.normal(0, 0.4, (side, side)), 1.5)
        self.swell = 1 + ndimage.gaussian_filter1d(rng.normal(size=frames), 20)

    def rates(self, frames=slice(None)):
        """Return the expected photons in some frames."""
        cells = (self.courses[:, frames].T @ self.cells).reshape(-1, *self.background.shape)
        return PHOTONS * (cells + self.swell[frames, None, None] * self.background)

    def traces(self, movie):
        """Return each cell's mean, weighted by its shape, as (cell, frame)."""
        return self.cells @ movie.reshape(len(movie), -1).T / self.cells.sum(1)[:, None]


def mp_pca(counts):
    """Denoise by dipy on a patch of 11 x 11 around each pixel, after the Anscombe transform."""
    from dipy.denoise.localpca import mppca

    even = 2 * np.sqrt(counts.transpose(1, 2, 0)[:, :, None] + 3 / 8)
    denoised = mppca(even, patch_radius=np.array([5, 5, 0]), suppress_warning=True)
    return (denoised[:, :, 0].transpose(2, 0, 1) / 2) ** 2 - 1 / 8


def pmd(counts):
    """Denoise by localmd on blocks of 20 x 20 that overlap by half."""
    from localmd.dataset import PMDDataset
    from localmd.decomposition import localmd_decomposition

    class InMemory(PMDDataset):
        shape = (*counts.shape[1:], len(counts))

        def get_frames(self, frames):
            return counts[frames].transpose(1, 2, 0).astype("f4")

    movie = InMemory()
    with contextlib.redirect_stdout(sys.stderr):
        parts = localmd_decomposition(movie, (20, 20), (10, 10), len(counts), max_components=20)
    footprints, mixing, values, courses, deviation, mean, shape, order = parts
    change = (footprints @ (mixing * values) @ courses).reshape(shape, order=order)
    return mean + deviation * change.transpose(2, 0, 1)


def compare(side, frames, figure):
    """Print the table, and draw the traces if a file is named for them."""
    culture = Culture(side, frames)
    rates = culture.rates()
    counts = np.random.default_rng(1).poisson(rates).astype("u2")
    methods = {
        "Input": lambda movie: movie,
        "Default": lambda movie: lr.denoise(movie).image,
        "Default, fast": lambda movie: lr.denoise(movie, effort="fast").image,
        "Bands, then patches": lambda movie: lr.denoise(movie, unfolding="bands+patches").image,
    }
    peers = {"dipy": ("MP-PCA (dipy)", mp_pca), "localmd": ("PMD (localmd)", pmd)}
    for package, (name, method) in peers.items():
        if find_spec(package):
            methods[name] = method
        else:
            print(f"{name} is left out, as {package} is not installed.", file=sys.stderr)
    lr.denoise(counts[:250, :32, :32])  # loads the kernels
    true, traces = culture.traces(rates), {}
    rest = np.median(true, axis=1, keepdims=True)
    print(
        "| Method | PSNR, dB | Correlation of traces | Height of transients | Seconds a megavoxel |"
    )
    print("|---|---|---|---|---|")
    for name, method in methods.items():
        start = time.process_time()
        with threadpool_limits(1):
            result = method(counts)
        seconds = (time.process_time() - start) / counts.size * 1e6
        found = traces[name] = culture.traces(result)
        psnr = 10 * np.log10(rates.max() ** 2 / np.mean((result - rates) ** 2))
        alike = np.mean([np.corrcoef(*pair)[0, 1] for pair in zip(found, true, strict=True)])
        height = np.median((found - rest)[culture.onsets] / (true - rest)[culture.onsets])
        print(f"| {name} | {psnr:.1f} | {alike:.3f} | {height:.2f} | {seconds:.2f} |", flush=True)
    if figure:
        draw({"Input": traces["Input"], "Truth": true, "Default": traces["Default"]}, figure)


def draw(traces, path):
    """Draw the first frames of three cells that are neighbours."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(8, 4.5), layout="constrained")
    for cell, ax in enumerate(drawing.subplots(3, sharex=True)):
        for (name, trace), colour in zip(traces.items(), ("0.8", "k", "C1"), strict=True):
            ax.plot(trace[cell, :600], color=colour, linewidth=1, label=name)
        ax.set(ylabel="Photons")
    ax.set(xlabel="Frame")
    drawing.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    drawing.savefig(path, dpi=100)


def simulate(frames, path):
    """Write a large movie as a TIFF, frame by frame."""
    import tifffile

    culture, rng = Culture(LARGE_SIDE, frames), np.random.default_rng(1)
    pages = (rng.poisson(culture.rates(slice(t, t + 1))[0]).astype("u2") for t in range(frames))
    shape, names = (frames, LARGE_SIDE, LARGE_SIDE), {"axes": "TYX"}
    tifffile.imwrite(path, pages, shape=shape, dtype="u2", bigtiff=True, metadata=names)


def improvement(frames, noisy, denoised):
    """Return by how many dB the squared error fell, in the middle frames."""
    some = slice(frames // 2, frames // 2 + 50)
    rates = Culture(LARGE_SIDE, frames).rates(some)
    parts = (np.asarray(lr.read(path, lazy=True).data[some]) for path in (noisy, denoised))
    before, after = (np.mean((part - rates) ** 2) for part in parts)
    return 10 * np.log10(before / after)


def large(gigabytes, effort, parent):
    """Run the command on a TIFF of this size, and print its time and its peak memory."""
    frames = round(gigabytes * 1e9 / 2 / LARGE_SIDE**2)
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        noisy, denoised = Path(folder, "noisy.tif"), Path(folder, "denoised.zarr")
        apart(simulate, frames, noisy)
        command = [sys.executable, "-m", "napari_lowrank", "denoise", noisy, "-o", denoised]
        start = time.perf_counter()
        with subprocess.Popen([*command, "--effort", effort], stdout=sys.stderr) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"Denoising failed with status {os.waitstatus_to_exitcode(status)}.")
        gain = apart(improvement, frames, noisy, denoised)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        "| Frames | Effort | Seconds | CPU seconds | Frames a second | Peak memory, GB | Gain, dB |"
    )
    print("|---|---|---|---|---|---|---|")
    print(
        f"| {frames:,} | {effort} | {seconds:.0f} | {usage.ru_utime + usage.ru_stime:.0f} "
        f"| {frames / seconds:.0f} | {peak / 1e9:.2f} | {gain:.1f} |"
    )


def main():
    """Run what the flags ask for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=40, help="of the table's movie")
    parser.add_argument("--frames", type=int, default=600, help="of the table's movie")
    parser.add_argument("--traces", type=Path, help="where to save a figure of traces")
    parser.add_argument("--gigabytes", type=float, help="run a TIFF of this size instead")
    parser.add_argument(
        "--effort", choices=("fast", "balanced"), default="fast", help="of that run"
    )
    parser.add_argument("--folder", type=Path, help="where to keep its files while they are used")
    arguments = parser.parse_args()
    if arguments.gigabytes:
        large(arguments.gigabytes, arguments.effort, arguments.folder)
    else:
        compare(arguments.side, arguments.frames, arguments.traces)


if __name__ == "__main__":
    main()
