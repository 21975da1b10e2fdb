"""Put honest error bars on the height of a peak that is fitted to denoised spectra."""

import matplotlib.pyplot as plt
import numpy as np

import napari_lowrank as lr

# A simulated map of two overlapping peaks on a background, so that the truth is known.
shift = np.linspace(-1, 1, 80)
peaks = [np.exp(-(((shift - centre) / 0.15) ** 2)) for centre in (-0.1, 0.15)]
design = np.column_stack([*peaks, np.ones_like(shift)])
y, x = np.mgrid[:40, :48]
truth = np.array([1 + 0.4 * np.sin(y / 3) * np.cos(x / 4), 0.5 + (x > y), 0.3 + y / 100])
measured = np.random.default_rng(0).normal(np.tensordot(design, truth, 1), 0.2)


def height(cube: np.ndarray) -> np.ndarray:
    """Fit every spectrum by least squares, and return the first peak's height."""
    return np.tensordot(np.linalg.pinv(design)[0], cube, 1)


result = lr.denoise(measured, axes="byx")
found = height(result.image)

# The fit's own error comes from its residual, of which denoising has left next to nothing.
residual = result.image - np.tensordot(design @ np.linalg.pinv(design), result.image, 1)
own_error = residual.std(axis=0, ddof=3) * np.linalg.norm(np.linalg.pinv(design)[0])

# The honest error is how far the same analysis moves under other noise.
error = np.sqrt(np.mean([(height(cube) - found) ** 2 for cube in result.resample(20)], axis=0))

own_cover, cover = (np.mean(abs(found - truth[0]) < 1.96 * e) for e in (own_error, error))
print(f"Height at (20, 20): {found[20, 20]:.2f} +/- {1.96 * error[20, 20]:.2f}")
print(f"95% intervals hold the truth in {cover:.0%} of pixels; the fit's own in {own_cover:.0%}.")

ax = plt.figure(figsize=(6, 3.5), layout="constrained").add_subplot()
ax.errorbar(x[20], found[20], 1.96 * error[20], fmt=".", label="Fitted, with its 95% interval")
ax.plot(truth[0, 20], label="Truth")
ax.set(xlabel="Column", ylabel="Height of the first peak")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)

if __name__ == "__main__":
    plt.show()
