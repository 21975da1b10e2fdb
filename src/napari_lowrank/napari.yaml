name: napari-lowrank
display_name: Low-rank denoising
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: napari-lowrank.denoise
      title: Denoise
      python_name: napari_lowrank.plugin.widget:DenoiseWidget
    - id: napari-lowrank.indian_pines
      title: Open the hyperspectral sample
      python_name: napari_lowrank.io.samples:indian_pines
    - id: napari-lowrank.hazelnut
      title: Open the photon-count sample
      python_name: napari_lowrank.io.samples:hazelnut
    - id: napari-lowrank.speckle
      title: Open the speckle sample
      python_name: napari_lowrank.io.samples:speckle
    - id: napari-lowrank.get_reader
      title: Open ENVI, GeoTIFF and MATLAB files
      python_name: napari_lowrank.plugin.files:get_reader
    - id: napari-lowrank.write_envi
      title: Save as ENVI
      python_name: napari_lowrank.plugin.files:write_envi
    - id: napari-lowrank.write_geotiff
      title: Save as GeoTIFF
      python_name: napari_lowrank.plugin.files:write_geotiff
  widgets:
    - command: napari-lowrank.denoise
      display_name: Denoise
  menus:
    napari/layers/filter:
      - command: napari-lowrank.denoise
  sample_data:
    - command: napari-lowrank.indian_pines
      key: indian_pines
      display_name: Indian Pines (hyperspectral)
    - command: napari-lowrank.hazelnut
      key: hazelnut
      display_name: Hazelnut (FLIM photon counts)
    - command: napari-lowrank.speckle
      key: speckle
      display_name: Radar speckle (simulated)
  readers:
    - command: napari-lowrank.get_reader
      filename_patterns:
        ["*.hdr", "*.img", "*.dat", "*.raw", "*.bil", "*.bip", "*.bsq", "*.tif", "*.tiff", "*.mat"]
      accepts_directories: false
  writers:
    - command: napari-lowrank.write_envi
      display_name: ENVI
      layer_types: ["image"]
      filename_extensions: [".hdr", ".img"]
    - command: napari-lowrank.write_geotiff
      display_name: GeoTIFF
      layer_types: ["image"]
      filename_extensions: [".tif", ".tiff"]
