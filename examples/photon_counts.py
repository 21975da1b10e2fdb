"""Denoise a FLIM image in the background, then plot one pixel's decay and the noise check."""

import napari

import napari_lowrank as lr

viewer = napari.Viewer()
(counts,) = viewer.open_sample("napari-lowrank", "hazelnut")


def report(result: lr.Result) -> None:
    """Save two plots once the denoised layer is in the viewer."""
    print(f"{result.noise}. {result.check.verdict}")
    times = counts.metadata["wavelengths"]
    decay = lr.plot_pixel_spectrum(
        counts.data[:, 90, 90], result.image[:, 90, 90], wavelengths=times, units="ns"
    )
    decay.figure.savefig("decay.png")
    lr.plot_noise_check(result.check)[0].figure.savefig("noise_check.png")


worker = lr.denoise_layer(viewer, counts, wait=False)
worker.returned.connect(report)

if __name__ == "__main__":
    napari.run()
