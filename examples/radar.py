"""Despeckle one region of a radar scene, and judge the result by its ratio image."""

import napari

import napari_lowrank as lr

viewer = napari.Viewer()
(scene,) = viewer.open_sample("napari-lowrank", "speckle")
box = viewer.add_shapes([[[16, 112], [144, 240]]], name="Region", face_color="transparent")

denoised = lr.denoise_layer(viewer, scene, lr.Gamma(looks=1), region=box, residual=True)

ratio = viewer.layers["Simulated speckle residual"].data[17:144, 113:240]
print(f"Ratio image: mean {ratio.mean():.2f}, variance {ratio.var():.2f}. Pure speckle gives 1, 1.")

if __name__ == "__main__":
    napari.run()
