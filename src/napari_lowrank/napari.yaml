name: napari-lowrank
display_name: Low-rank denoising
icon: napari_lowrank:icon.svg
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: napari-lowrank.denoise
      title: Denoise
      python_name: napari_lowrank.plugin.dock.widget:DenoiseWidget
    - id: napari-lowrank.indian_pines
      title: Open the hyperspectral sample
      python_name: napari_lowrank.plugin.samples:indian_pines
    - id: napari-lowrank.hazelnut
      title: Open the photon-count sample
      python_name: napari_lowrank.io.samples:hazelnut
    - id: napari-lowrank.nuclei
      title: Open the z stack sample
      python_name: napari_lowrank.io.samples:nuclei
    - id: napari-lowrank.speckle
      title: Open the speckle sample
      python_name: napari_lowrank.io.samples:speckle
    - id: napari-lowrank.get_reader
      title: Open scientific images and tables of spectra
      python_name: napari_lowrank.plugin.reader_writer:get_reader
    - id: napari-lowrank.write_envi
      title: Save as ENVI
      python_name: napari_lowrank.plugin.reader_writer:write_envi
    - id: napari-lowrank.write_geotiff
      title: Save as GeoTIFF
      python_name: napari_lowrank.plugin.reader_writer:write_by_ending
    - id: napari-lowrank.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_lowrank.plugin.reader_writer:write_by_ending
    - id: napari-lowrank.write_channels
      title: Save as the channels of one OME-TIFF
      python_name: napari_lowrank.plugin.reader_writer:write_channels
    - id: napari-lowrank.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_lowrank.plugin.reader_writer:write_by_ending
    - id: napari-lowrank.write_table
      title: Save as a table of spectra
      python_name: napari_lowrank.plugin.reader_writer:write_by_ending
    - id: napari-lowrank.open_hdf5
      title: Open HDF5, NetCDF or text file...
      python_name: napari_lowrank.plugin.reader_writer:open_hdf5
  widgets:
    - command: napari-lowrank.denoise
      display_name: Denoise
  menus:
    napari/layers/filter:
      - command: napari-lowrank.denoise
    napari/file/io_utilities:
      - command: napari-lowrank.open_hdf5
  sample_data:
    - command: napari-lowrank.indian_pines
      key: indian_pines
      display_name: Indian Pines (hyperspectral)
    - command: napari-lowrank.hazelnut
      key: hazelnut
      display_name: Hazelnut (FLIM photon counts)
    - command: napari-lowrank.nuclei
      key: nuclei
      display_name: Nuclei (fluorescence z stack)
    - command: napari-lowrank.speckle
      key: speckle
      display_name: Radar speckle (simulated)
  readers:
    - command: napari-lowrank.get_reader
      # Our formats, then any name that no other reader takes, as ENVI data can have any
      # extension or none. tests/io/reader_patterns.py prints this list.
      filename_patterns:
        ["*.hdr", "*.img", "*.dat", "*.raw", "*.bil", "*.bip", "*.bsq", "*.tif", "*.tiff", "*.mat",
         "*.nc", "*.nc4", "*.hspy", "*.csv", "*.tsv", "*.lsm", "*.nd2", "*.czi", "*.lif", "*.mrc",
         "*.mrcs", "*.rec", "*.st", "*.dm3", "*.dm4", "*.ptu", "*.sdt", "*zarr.json", "*.zarray",
         "*.zgroup", "?", "??", "?:*/?", "?:*/??", "*_[!.]??",
         "*[!./][!./][!./][!./][!./][!./][!./][!./]",
         "*[!/][!/][!/123458abcdefghijklmnopqrstuvwxyz]", "*[!/][!/s]1", "*[!/c]s1",
         "*[!/][!/cdfprw]2", "*[!/dkn]c2", "*[!/n]d2", "*[!/t]f2", "*[!/j]p2", "*[!/cs]r2",
         "*[!/r]w2", "*[!/][!/gm]3", "*[!/.]g3", "*[!/d]m3", "*[!/][!/6mp]4", "*[!/2]64",
         "*[!/d]m4", "*[!/m]p4", "*[!/][!/2fhn]5", "*[!/k]25", "*[!/d]f5", "*[!/.]h5", "*[!/.]n5",
         "*[!/][!/f]8", "*[!/t]f8", "*[!/][!/bghio]a", "*[!/g]ba", "*[!/rt]ga", "*[!/m]ha",
         "*[!/.n]ia", "*[!/k]oa", "*[!/][!/giw]b", "*[!/r]gb", "*[!/or]ib", "*[!/n]wb",
         "*[!/][!/2deilnprstw]c", "*[!/j]2c", "*[!/kmr]dc", "*[!/r]ec", "*[!/mp]ic", "*[!/f]lc",
         "*[!/.m]nc", "*[!/j]pc", "*[!/m]rc", "*[!/d]sc", "*[!/f]tc", "*[!/s]wc",
         "*[!/][!/abchmrs]d", "*[!/5]ad", "*[!/f]bd", "*[!/p]cd", "*[!/m]hd", "*[!/e]md",
         "*[!/r]rd", "*[!/p]sd", "*[!/][!/np]e", "*[!/i]ne", "*[!/js]pe", "*[!/][!/abdefimprtw]f",
         "*[!/r]af", "*[!/o]bf", "*[!/hps]df", "*[!/mnp]ef", "*[!/fio]ff", "*[!/bfgjlostz]if",
         "*[!/ew]mf", "*[!/j]pf", "*[!/deos]rf", "*[!/b]tf", "*[!/s]wf", "*[!/][!/emnpv]g",
         "*[!/p]eg", "*[!/i]mg", "*[!/djp]ng", "*[!/jm]pg", "*[!/s]vg", "*[!/][!/g]h", "*[!/m]gh",
         "*[!/][!/gilprstvz]i", "*[!/s]gi", "*[!/n]ii", "*[!/f]li", "*[!/dq]pi", "*[!/m]ri",
         "*[!/v]si", "*[!/s]ti", "*[!/a]vi", "*[!/c]zi", "*[!/][!/b]j", "*[!/o]bj",
         "*[!/][!/2crt]k", "*[!/j]2k", "*[!/t]ck", "*[!/t]rk", "*[!/qsv]tk", "*[!/][!/emptw]l",
         "*[!/g]el", "*[!/axy]ml", "*[!/i]pl", "*[!/s]tl", "*[!/r]wl", "*[!/][!/bcfgiops]m",
         "*[!/elpwx]bm", "*[!/d]cm", "*[!/p]fm", "*[!/p]gm", "*[!/.i]im", "*[!/c]om", "*[!/px]pm",
         "*[!/l]sm", "*[!/][!/cox]n", "*[!/s]cn", "*[!/s]on", "*[!/p]xn", "*[!/][!/cp]o",
         "*[!/i]co", "*[!/m]po", "*[!/][!/abdfhims]p", "*[!/cw]ap", "*[!/e]bp", "*[!/hw]dp",
         "*[!/l]fp", "*[!/s]hp", "*[!/z]ip", "*[!/b]mp", "*[!/m]sp", "*[!/][!/eim]q", "*[!/s]eq",
         "*[!/i]iq", "*[!/b]mq", "*[!/][!/abcdefirsux]r", "*[!/t]ar", "*[!/g]br", "*[!/d]cr",
         "*[!/h]dr", "*[!/e]er", "*[!/3lu]fr", "*[!/o]ir", "*[!/a]rr", "*[!/m]sr", "*[!/c]ur",
         "*[!/ejp]xr", "*[!/][!/acdmnoptvx]s", "*[!/lr]as", "*[!/ir]cs", "*[!/d]ds", "*[!/i]ms",
         "*[!/c]ns", "*[!/m]os", "*[!/.e]ps", "*[!/fi]ts", "*[!/as]vs", "*[!/r]xs",
         "*[!/][!/cdeisux]t", "*[!/.ip]ct", "*[!/s]dt", "*[!/u]et", "*[!/f]it", "*[!/.]st",
         "*[!/c]ut", "*[!/t]xt", "*[!/][!/t]u", "*[!/fp]tu", "*[!/][!/dkmos]v", "*[!/.]dv",
         "*[!/m]kv", "*[!/w]mv", "*[!/m]ov", "*[!/ct]sv", "*[!/][!/abcr]w", "*[!/r]aw", "*[!/.]bw",
         "*[!/e]cw", "*[!/acmns]rw", "*[!/][!/cpt]x", "*[!/dp]cx", "*[!/fj]px", "*[!/p]tx",
         "*[!/][!/alp]y", "*[!/b]ay", "*[!/p]ly", "*[!/.ns]py", "*[!/][!/fgpw]z", "*[!/.]fz",
         "*[!/.]gz", "*[!/n]pz", "*[!/r]wz"]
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
    - command: napari-lowrank.write_ome_tiff
      display_name: OME-TIFF
      layer_types: ["image"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-lowrank.write_channels
      display_name: OME-TIFF, a channel for each layer
      layer_types: ["image{2,999}"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-lowrank.write_ome_zarr
      display_name: OME-Zarr
      layer_types: ["image"]
      filename_extensions: [".ome.zarr"]
    - command: napari-lowrank.write_table
      display_name: Table of spectra
      layer_types: ["image"]
      filename_extensions: [".csv", ".tsv"]
