"""Measure `fit_noise` against known noise, on scikit-image's bundled pictures and simulated cubes.

python benchmarks/noise_estimates.py          the table in docs/noise.md
python benchmarks/noise_estimates.py --misses also list each case beyond its target
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import color, data

from napari_lowrank import Gamma, Gaussian, Poisson
from napari_lowrank.noise.estimate import fit_noise
from napari_lowrank.noise.models import NoiseModel

PICTURES = (
    "astronaut", "brick", "camera", "cell", "chelsea", "coffee", "coins", "grass", "gravel",
    "hubble_deep_field", "immunohistochemistry", "moon", "rocket",
)  # fmt: skip
COLOUR = ("astronaut", "chelsea", "coffee", "immunohistochemistry", "rocket")
# The quantity judged for each family, and the relative error it should stay within.
TARGETS = {"gaussian": ("sigma", 0.10), "gamma": ("looks", 0.15), "poisson": ("gain", 0.10)}

Draw = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, NoiseModel]]


def picture(name: str, *, rgb: bool = False) -> np.ndarray:
    """Return the central 256 x 256 of a picture as (bands, y, x), from 0.02 to 1."""
    image = getattr(data, name)() / 255
    if image.ndim == 3 and not rgb:
        image = color.rgb2gray(image)
    top, left = ((n - 256) // 2 for n in image.shape[:2])
    image = np.atleast_3d(image[top : top + 256, left : left + 256])
    return 0.02 + 0.98 * np.moveaxis(image, -1, 0) / image.max()


def cube(bands: int, size: int, materials: int, rng: np.random.Generator) -> np.ndarray:
    """Return pictures mixed through smooth random spectra."""
    maps = [picture(name)[0, :size, :size] ** 2 for name in rng.permutation(PICTURES)[:materials]]
    centre, width = rng.uniform([[0], [0.04]], [[1], [0.4]], (2, materials))
    spectra = 0.05 + np.exp(-(((np.linspace(0, 1, bands)[:, None] - centre) / width) ** 2))
    mixed = np.tensordot(spectra, maps, 1)
    return mixed / mixed.max()


def gaussian(low: float, high: float | None = None) -> Draw:
    """Add one sigma, or one per band spread evenly in the logarithm."""

    def draw(scene, rng):
        sigma = low * ((high or low) / low) ** rng.random(len(scene))
        return scene + sigma[:, None, None] * rng.standard_normal(scene.shape), Gaussian(sigma)

    return draw


def clipped(sigma: float) -> Draw:
    """Add Gaussian noise to an 8-bit picture, and store it in 8 bits again."""

    def draw(scene, rng):
        return np.clip(np.rint(rng.normal(255 * scene, sigma)), 0, 255), Gaussian(sigma)

    return draw


def speckle(looks: int, scale: str = "intensity", band: float = 1.0) -> Draw:
    """Multiply by speckle, correlated if it passed only this share of the spectrum."""

    def draw(scene, rng):
        if band < 1:
            fy, fx = (np.fft.fftfreq(n) / band for n in scene.shape[1:])
            window = np.outer(*(np.cos(2 * f) * (abs(f) <= 0.5) for f in (fy, fx)))
            field = rng.standard_normal((looks, *scene.shape, 2)) @ [1, 1j]
            field = np.fft.ifft2(np.fft.fft2(field) * window)
            factor = np.mean(abs(field) ** 2, axis=0) / (2 * np.mean(window**2))
        else:
            factor = rng.gamma(looks, 1 / looks, scene.shape)
        model = Gamma(looks, scale)
        return model._from_working(scene**2 * factor), model

    return draw


def counts(peak: float, gain: float = 1, offset: float = 0, read_noise: float = 0) -> Draw:
    """Count photons, `peak` of them on average at the brightest place."""

    def draw(scene, rng):
        noisy = gain * rng.poisson(peak * scene) + rng.normal(offset, read_noise, scene.shape)
        return noisy, Poisson(gain, offset, read_noise)

    return draw


def smoothed(sigma: float, blur: tuple[float, float, float]) -> Draw:
    """Add Gaussian noise that was blurred by so much along the bands, y and x."""

    def draw(scene, rng):
        widths = np.where(np.array(scene.shape) > 1, blur, 0)
        noise = ndimage.gaussian_filter(rng.standard_normal(scene.shape), widths, mode="wrap")
        return scene + sigma * noise / noise.std(), Gaussian(sigma)

    return draw


def regridded(draw: Draw, zoom: float) -> Draw:
    """Enlarge noisy data by repeating rows and columns."""

    def enlarged(scene, rng):
        noisy, model = draw(scene, rng)
        return ndimage.zoom(noisy, (1, zoom, zoom), order=0), model

    return enlarged


def calibrated(peak: float) -> Draw:
    """Count photons, and give each band a gain of its own."""

    def draw(scene, rng):
        gain = rng.uniform(0.2, 2, len(scene))
        return gain[:, None, None] * rng.poisson(peak * scene), Poisson(gain)

    return draw


def on_floor(looks: int, floor: float) -> Draw:
    """Subtract a floor from speckle, and set what is then negative to zero."""

    def draw(scene, rng):
        noisy = (scene**2 + floor) * rng.gamma(looks, 1 / looks, scene.shape) - floor
        return np.maximum(noisy, 0), Gamma(looks, floor=floor)

    return draw


def in_grey_levels(looks: int) -> Draw:
    """Store speckle as an 8-bit logarithm."""

    def draw(scene, rng):
        noisy, model = speckle(looks, "db")(scene, rng)
        return np.clip(np.rint(220 + 4 * noisy), 0, 255), model

    return draw


NOISES = {
    "Gaussian, sigma 0.02": gaussian(0.02),
    "Gaussian, sigma 0.05": gaussian(0.05),
    "Gaussian, sigma 0.2": gaussian(0.2),
    "Gaussian, sigma 0.01 to 0.1 by band": gaussian(0.01, 0.1),
    "Gaussian, sigma 15, clipped to 8 bits": clipped(15),
    "Speckle, 1 look": speckle(1),
    "Speckle, 4 looks": speckle(4),
    "Speckle, 16 looks": speckle(16),
    "Speckle, 1 look, correlated": speckle(1, band=0.8),
    "Speckle, 5 looks, correlated": speckle(5, band=0.7),
    "Speckle, 1 look, amplitude": speckle(1, "amplitude"),
    "Speckle, 4 looks, amplitude": speckle(4, "amplitude"),
    "Speckle, 4 looks, dB": speckle(4, "db"),
    "Counts, peak 0.1": counts(0.1),
    "Counts, peak 10": counts(10),
    "Counts, peak 300": counts(300),
    "Counts, peak 30, gain 3.7": counts(30, 3.7),
    "Camera, peak 20, gain 2, offset 100, read noise 3": counts(20, 2, 100, 3),
    "Camera, peak 200, gain 2, offset 100, read noise 3": counts(200, 2, 100, 3),
    "Gaussian, sigma 0.08, correlated 0.45": smoothed(0.08, (0, 0.6, 0.6)),
    "Gaussian, sigma 0.08, correlated 0.78": smoothed(0.08, (0, 1, 1)),
    "Gaussian, sigma 0.08, correlated 0.78 along x": smoothed(0.08, (0, 0, 1)),
    "Gaussian, sigma 0.05, bands correlated 0.45": smoothed(0.05, (0.6, 0, 0)),
    "Gaussian, sigma 0.05, regridded": regridded(gaussian(0.05), 1.5),
    "Speckle, 5 looks, correlated and regridded": regridded(speckle(5, band=0.7), 1.25),
    "Speckle, 4 looks, less a floor and clipped": on_floor(4, 0.03),
    "Speckle, 1 look, 8-bit logarithm": in_grey_levels(1),
    "Counts, peak 100, a gain for each band": calibrated(100),
}


@dataclass
class Outcome:
    """One estimate beside the truth."""

    scene: str
    found: NoiseModel
    truth: NoiseModel
    warned: bool

    @property
    def right_family(self) -> bool:
        """Whether the family, and the scale of speckle, are the true ones."""
        found, truth = ((m.family, getattr(m, "scale", None)) for m in (self.found, self.truth))
        return found == truth

    @property
    def error(self) -> float:
        """The relative error of the level; for per-band sigmas, that of the worst band."""
        name = TARGETS[self.truth.family][0]
        errors = np.ravel(np.divide(getattr(self.found, name), getattr(self.truth, name)) - 1)
        return float(errors[np.argmax(np.abs(errors))])

    @property
    def on_target(self) -> bool:
        """Whether the family is right and the level close enough."""
        return self.right_family and abs(self.error) <= TARGETS[self.truth.family][1]


def outcomes(scenes: dict[str, np.ndarray], draw: Draw) -> Iterator[Outcome]:
    """Estimate the noise of each scene with nothing given."""
    rng = np.random.default_rng(0)
    for name, scene in scenes.items():
        noisy, truth = draw(scene, rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = fit_noise(noisy[None].astype(np.float32), "auto", report_all_doubts=True)
        yield Outcome(name, found, truth, bool(caught))


def main() -> None:
    """Print a Markdown table, with a row for each noise."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--misses", action="store_true", help="list each case beyond its target")
    parser.add_argument("match", nargs="?", default="", help="only noises whose name has this")
    args = parser.parse_args()
    rng = np.random.default_rng(1)
    shapes = ((200, 64, 8), (100, 100, 5), (30, 128, 6), (10, 128, 3), (5, 128, 4), (400, 16, 4))
    kinds = {
        "grey": {name: picture(name) for name in PICTURES},
        "colour": {name: picture(name, rgb=True) for name in COLOUR},
        "spectral": {f"{b} x {n} x {n}": cube(b, n, rank, rng) for b, n, rank in shapes},
    }
    print("| Noise | Right family | Right level too | Typical error | The scenes that fail |")
    print("|---|---|---|---|---|")
    for label, draw in NOISES.items():
        if args.match not in label:
            continue
        rows = [list(outcomes(scenes, draw)) for scenes in kinds.values()]
        found = [o for row in rows for o in row if o.right_family]
        failed = zip(kinds, (sum(not o.on_target for o in row) for row in rows), strict=True)
        cells = (
            len(found),
            sum(o.on_target for o in found),
            f"{np.median([abs(o.error) for o in found] or np.nan):.0%}",
            ", ".join(f"{count} {kind}" for kind, count in failed if count) or "None",
        )
        print("|", " | ".join(map(str, (label, *cells))), "|", flush=True)
        if args.misses:
            for kind, row in zip(kinds, rows, strict=True):
                for o in row:
                    if o.warned or not o.on_target:
                        print(f"    {kind}, {o.scene}: {o.found}{' (warned)' * o.warned}")


if __name__ == "__main__":
    main()
