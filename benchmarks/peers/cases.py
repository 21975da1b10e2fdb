"""Noisy images with a known truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pywt.data
import skimage.data
from scipy import ndimage

import napari_lowrank as lr
from napari_lowrank.io import samples


@dataclass(frozen=True)
class Case:
    """A stack of images with one kind of noise, and what each side is told about it."""

    name: str
    truth: np.ndarray
    noisy: np.ndarray
    noise: object
    level: float
    peers: tuple[str, ...]
    repair: bool = False

    def shown(self, images: np.ndarray) -> np.ndarray:
        """Return images on the scale on which they are scored: amplitude, for speckle."""
        return np.sqrt(np.maximum(images, 0)) if isinstance(self.noise, lr.Gamma) else images

    def psnr(self, images: np.ndarray) -> np.ndarray:
        """Return each image's peak signal-to-noise ratio in dB."""
        truth = self.shown(self.truth)
        errors = np.square(self.shown(images) - truth).reshape(len(truth), -1).mean(axis=1)
        return 10 * np.log10(truth.max() ** 2 / errors)


def pictures(side: int = 256) -> np.ndarray:
    """Return the middles of four pictures, which reach 1."""
    whole = (pywt.data.aero(), pywt.data.ascent(), skimage.data.moon(), skimage.data.gravel())
    middle = slice(256 - side // 2, 256 + side // 2)
    crops = np.array([picture[middle, middle] for picture in whole], float)
    return np.maximum(crops, 1) / crops.max(axis=(1, 2), keepdims=True)


def volume() -> np.ndarray:
    """Return the z stack sample, smoothed so that its own noise does not count, up to 1."""
    stack = ndimage.gaussian_filter(samples.nuclei()[0][0].astype(float), 0.8)
    return ((stack - stack.min()) / np.ptp(stack))[None]


def movie(frames: int = 28, side: int = 112) -> np.ndarray:
    """Return a picture that turns by a degree a frame."""
    picture = pictures()[1]
    turned = (ndimage.rotate(picture, i, reshape=False, order=1) for i in range(frames))
    middle = slice((len(picture) - side) // 2, (len(picture) + side) // 2)
    return np.array([frame[middle, middle] for frame in turned])[None]


def correlated_speckle(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return single-look speckle whose neighbours are correlated by 0.3."""
    taps = np.array([0.335, 1, 0.335])
    parts = rng.standard_normal((2, *shape))
    for axis in (-2, -1):
        parts = ndimage.correlate1d(parts, taps / np.linalg.norm(taps), axis, mode="wrap")
    return np.square(parts).mean(axis=0)


def mixed_noise(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add a sigma for each band, and stripes, dead columns and impulses to a third of them each."""
    bands, _, width = cube.shape
    noisy = rng.normal(cube, rng.uniform(0.02, 0.2, (bands, 1, 1)))

    def some(shape: tuple[int, ...], share: float | np.ndarray) -> np.ndarray:
        return (rng.random((bands, 1, 1)) < 1 / 3) & (rng.random(shape) < share)

    columns = (bands, 1, width)
    noisy += some(columns, 0.1) * rng.uniform(-0.25, 0.25, columns)
    noisy *= ~some(columns, 0.05)
    impulses = some(cube.shape, rng.uniform(0.05, 0.3, (bands, 1, 1)))
    return np.where(impulses, rng.integers(0, 2, cube.shape), noisy)


def cases() -> Iterator[Case]:
    """Yield the rows of the comparison."""
    rng, grey = np.random.default_rng(1), pictures()
    cube = samples.indian_pines()[0][0][None].astype(float)
    cube /= cube.max()
    peers = ("Subspace + BM3D", "MNF, best rank", "MP-PCA", "BM4D")
    yield Case("Cube, sigma 0.05", cube, rng.normal(cube, 0.05), "gaussian", 0.05, peers)
    noisy = rng.normal(cube, rng.uniform(0.01, 0.1, (cube.shape[1], 1, 1)))
    yield Case("Cube, sigma 0.01 to 0.1", cube, noisy, "gaussian", 0, peers[:2])
    peers = ("Anscombe + subspace + BM3D",)
    yield Case("Cube, peak 10 counts", 10 * cube, rng.poisson(10 * cube), lr.Poisson(1), 1, peers)
    for level in (25, 50):
        sigma = level / 255
        noisy = rng.normal(grey, sigma)
        yield Case(f"Sigma {level}/255", grey, noisy, lr.Gaussian(sigma), sigma, ("BM3D",))
    for peak in (1, 10):
        name, rates = f"Counts, peak {peak}", peak * grey
        yield Case(name, rates, rng.poisson(rates), lr.Poisson(1), 1, ("Anscombe + BM3D",))
    for name, looks, speckle in (
        ("Speckle, 1 look", 1, rng.exponential(1, grey.shape)),
        ("Speckle, 4 looks", 4, rng.gamma(4, 1 / 4, grey.shape)),
        ("Speckle, 1 look, correlated", 1, correlated_speckle(grey.shape, rng)),
    ):
        yield Case(name, grey**2, grey**2 * speckle, lr.Gamma(looks), looks, ("MuLoG",))
    for name, stack in (("Volume", volume()), ("Movie", movie())):
        noisy = rng.normal(stack, 0.15)
        yield Case(f"{name}, sigma 0.15", stack, noisy, lr.Gaussian(0.15), 0.15, ("BM4D",))
        name, rates = f"{name}, peak 5 counts", 5 * stack
        yield Case(name, rates, rng.poisson(rates), lr.Poisson(1), 1, ("Anscombe + BM4D",))
    whole, sigma = pictures(512), 25 / 255
    noisy = rng.normal(whole, sigma)
    yield Case("512 x 512, sigma 25/255", whole, noisy, lr.Gaussian(sigma), sigma, ("BM3D",))
    noisy = mixed_noise(cube[0], np.random.default_rng(2))[None]
    peers = ("Robust PCA", "Robust PCA, best rank")
    yield Case("Cube, mixed noise", cube, noisy, "auto", 0, peers, repair=True)
