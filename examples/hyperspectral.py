"""Denoise a hyperspectral cube in napari, and save the result with its wavelengths."""

import napari

import napari_lowrank as lr

viewer = napari.Viewer()
(cube,) = viewer.open_sample("napari-lowrank", "indian_pines")
viewer.dims.set_current_step(0, 103)  # a band with little light

denoised = lr.denoise_layer(viewer, cube, residual=True)
denoised.save("indian_pines_denoised.hdr", plugin="napari-lowrank")

if __name__ == "__main__":
    napari.run()
