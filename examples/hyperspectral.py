"""Denoise a hyperspectral cube in napari, and save the result with its wavelengths."""

import napari

import napari_lowrank as lr

viewer = napari.Viewer()
(cube,) = viewer.open_sample("napari-lowrank", "indian_pines")

denoised = lr.denoise_layer(viewer, cube, repair=True, residual=True)
denoised.save("indian_pines_denoised.hdr", plugin="napari-lowrank")

viewer.layers["Indian Pines residual"].visible = True
viewer.canvas.grid.enabled, viewer.canvas.grid.shape = True, (1, 3)
viewer.fit_to_view()

if __name__ == "__main__":
    napari.run()
