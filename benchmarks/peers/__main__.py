"""Compare with BM3D, MuLoG, MNF and others, and draw a side-by-side picture.

    pip install pywavelets    # for two of the pictures
    python -m benchmarks.peers

The peers get an environment of their own, .venv-peers. Run it on a quiet machine.
"""

import argparse
import subprocess
import tempfile
import time
import venv
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import napari_lowrank as lr
from benchmarks.peers.cases import Case, cases

HERE = Path(__file__).parent
EFFORTS = ("fast", "balanced", "best")
# For each pictured row, which image or band and which part of it.
PICTURED = {
    "Cube, sigma 0.05": np.s_[0, 30, :, :],
    "Sigma 50/255": np.s_[1, 72:184, 72:184],
    "Counts, peak 1": np.s_[1, 72:184, 72:184],
    "Speckle, 1 look, correlated": np.s_[0, 72:184, 72:184],
}
Outcome = tuple[np.ndarray, float]  # the images, and the seconds for each


def peers_python(folder: Path) -> Path:
    """Return the interpreter of the peers' environment, which is made on first use."""
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
        install = [python, "-m", "pip", "install", "-q", "-r", HERE / "requirements.txt"]
        subprocess.run(install, check=True)
    return python


def theirs(python: Path, peer: str, case: Case) -> Outcome:
    """Run a peer in its own process."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, noisy=case.noisy, level=case.level, truth=case.truth)
        command = [python, HERE / "others.py", peer, source, target]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with np.load(target) as result:
            return result["images"], float(result["seconds"])


def ours(effort: str, case: Case) -> Outcome:
    """Run `denoise`, after a small run that loads the kernels."""
    denoise = partial(lr.denoise, noise=case.noise, effort=effort, repair=case.repair)
    denoise(case.noisy[0, ..., :64, :64])
    start = time.perf_counter()
    images = [denoise(image).image for image in case.noisy]
    return np.array(images), (time.perf_counter() - start) / len(images)


def draw(rows: list[tuple[Case, np.ndarray, np.ndarray]], path: Path) -> None:
    """Show the truth, the noisy image, the first peer's result and ours."""
    figure = Figure(figsize=(9, 2.45 * len(rows)), layout="constrained")
    for axes, (case, *results) in zip(figure.subplots(len(rows), 4), rows, strict=False):
        index = PICTURED[case.name]
        low, high = np.percentile(case.shown(case.truth)[index], [0.5, 99.5])
        titles = ("Truth", case.name, case.peers[0], "napari-lowrank")
        for ax, title, images in zip(axes, titles, (case.truth, case.noisy, *results), strict=True):
            ax.imshow(case.shown(images)[index], cmap="gray", vmin=low, vmax=high)
            ax.set_title(title, fontsize=10)
            ax.set_axis_off()
    figure.savefig(path, dpi=100)
    Image.open(path).convert("L").save(path, optimize=True)


def main() -> None:
    """Print a Markdown table of mean PSNR and seconds for each image."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--environment", type=Path, default=Path(".venv-peers"))
    parser.add_argument("--picture", type=Path, default=Path("docs/images/peers.png"))
    parser.add_argument("--only", default="", help="the rows whose name holds this; no picture")
    parser.add_argument(
        "--skip", nargs="*", default=(), metavar="PEER", help="unless first in its row"
    )
    arguments = parser.parse_args()
    python, pictured = peers_python(arguments.environment), []
    print("| Noise | Peer | Its result | Fast | Balanced | Best | Images that the peer wins |")
    print("|---|---|---|---|---|---|---|")
    for case in (case for case in cases() if arguments.only in case.name):
        mine = [ours(effort, case) for effort in EFFORTS]
        for peer in case.peers:
            if peer in arguments.skip and peer != case.peers[0]:
                continue
            other = theirs(python, peer, case)
            cells = [f"{case.psnr(z).mean():.2f} dB, {t:.2f} s" for z, t in (other, *mine)]
            if peer != case.peers[0]:
                cells[1:] = [""] * len(mine)
            wins = f"{np.sum(case.psnr(other[0]) > case.psnr(mine[1][0]))} of {len(case.noisy)}"
            print("|", " | ".join([case.name, peer, *cells, wins]), "|", flush=True)
            if case.name in PICTURED and peer == case.peers[0]:
                pictured.append((case, other[0], mine[1][0]))
    if not arguments.only:
        draw(pictured, arguments.picture)


if __name__ == "__main__":
    main()
