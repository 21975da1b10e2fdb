name: napari-lowrank
display_name: Low-rank denoising
contributions: {}
