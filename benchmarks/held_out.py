"""Judge the default on real samples, to which no noise is added and for which no truth is known.

Every other layer is hidden. The rest are denoised, and each hidden layer is regressed on the two
beside it, before and after. Removing noise lowers the error of that prediction, and removing signal
raises it. The hidden layer's own noise stays, so the gain cannot pass 1.76 dB.
"""

import time
import warnings
from collections.abc import Callable
from importlib.resources import as_file, files

import numpy as np
from scipy import ndimage

import napari_lowrank as lr

SAMPLES = ("indian_pines", "hazelnut", "nuclei")


def sample(name: str) -> np.ndarray:
    """Return a sample that the package ships, as (layer, y, x)."""
    with as_file(files(lr) / "sample_images" / f"{name}.npz") as path, np.load(path) as archive:
        return max((archive[key] for key in archive.files), key=np.size)


def prediction_errors(shown: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Return the variance of each hidden layer that the shown layers beside it do not explain."""
    errors = []
    for before, after, target in zip(shown, shown[1:], hidden, strict=False):
        covariance = np.cov([before.ravel(), after.ravel(), target.ravel()])
        slopes = np.linalg.pinv(covariance[:2, :2]) @ covariance[:2, 2]
        errors.append(covariance[2, 2] - slopes @ covariance[:2, 2])
    return np.array(errors)


def held_out_gain(layers: np.ndarray, denoise: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the mean dB by which denoised layers predict hidden ones better than raw layers do."""
    shown, hidden = layers[::2], layers[1::2]
    raw, denoised = (prediction_errors(values, hidden) for values in (shown, denoise(shown)))
    return float(np.mean(10 * np.log10(raw[raw > 0] / denoised[raw > 0])))


def principal_components(layers: np.ndarray, rank: int = 10) -> np.ndarray:
    """Keep the first few principal components."""
    matrix = layers.reshape(len(layers), -1).astype(float)
    mean = matrix.mean(axis=1, keepdims=True)
    vectors = np.linalg.svd(matrix - mean, full_matrices=False)[0][:, :rank]
    return (mean + vectors @ (vectors.T @ (matrix - mean))).reshape(layers.shape)


def main() -> None:
    """Print a Markdown table, with a row for each sample."""
    warnings.simplefilter("ignore", lr.DenoiseWarning)
    methods = {
        "Default": lambda layers: lr.denoise(layers).image,
        "10 principal components": principal_components,
        "Blur of 0.5 pixels": lambda layers: ndimage.gaussian_filter(1.0 * layers, (0, 0.5, 0.5)),
    }
    print("| Sample | Shape |", " | ".join(methods), "| Time for the whole sample |")
    print("|---" * (len(methods) + 3) + "|")
    for name in SAMPLES:
        layers = sample(name)
        gains = [f"{held_out_gain(layers, method):.2f} dB" for method in methods.values()]
        start = time.perf_counter()
        lr.denoise(layers)
        seconds = time.perf_counter() - start
        shape = " × ".join(map(str, layers.shape))
        print("|", " | ".join([name, shape, *gains, f"{seconds:.1f} s"]), "|", flush=True)


if __name__ == "__main__":
    main()
