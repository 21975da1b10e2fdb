"""Section 5.4: size and signal-to-noise ratio, with a real image as the matrix."""

from skimage import color, data, transform

import napari_lowrank as lr

from .common import Run, band, decibels, denoise_each, grid, table

SIZES = [20, 50, 100, 150, 200, 250]


def main(run: Run) -> None:
    """Compare SURE's weights with the asymptotic rule, on two images that scikit-image ships."""
    images = {"camera": data.camera(), "astronaut": color.rgb2gray(data.astronaut())}
    figure, axes = grid(2, sharex=True)
    summary = []
    for (name, image), row in zip(images.items(), axes, strict=True):
        for ratio, ax in zip((5, 7, 10), row, strict=True):
            errors = {"weights": [], "optimal": []}
            for size in SIZES:
                truth = transform.resize(image, (size, size), anti_aliasing=True)
                noise = lr.Gaussian(truth.std() / ratio)
                stack = run.draw(truth, noise, 4000 // size)
                for shrinker, found in errors.items():
                    found.append(decibels(denoise_each(stack, noise, shrinker=shrinker), truth))
            for shrinker, found in errors.items():
                band(ax, SIZES, found, shrinker)
            ax.set(title=f"{name}, RSNR {ratio}", ylabel="NMSE (dB)")
            leads = zip(SIZES, errors["optimal"], errors["weights"], strict=True)
            summary.append(
                {"image": name, "RSNR": ratio} | {f"n = {n}": a - b for n, a, b in leads}
            )
    for ax in axes[-1]:
        ax.set_xlabel("size n")
    axes[0, 0].legend(fontsize=8)
    table("Real images: median lead of the weights over the asymptotic rule, in dB", summary)
    run.save(figure)
