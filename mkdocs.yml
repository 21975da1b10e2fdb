site_name: napari-lowrank
strict: true
use_directory_urls: false
theme: readthedocs
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
nav:
  - Start: index.md
  - Walk-throughs: [hyperspectral.md, radar.md, photon-counts.md, microscopy.md, calcium.md, tables.md]
  - Gallery: gallery.md
  - Using it: [widget.md, errors.md, files.md, command-line.md, large-scenes.md]
  - What it does: [noise.md, rare-signal.md, defects.md, images.md, patches.md, method.md, paper.md]
  - Reference: [glossary.md, benchmarks.md, api.md, CONTRIBUTING.md, src/napari_lowrank/sample_images/README.md]
