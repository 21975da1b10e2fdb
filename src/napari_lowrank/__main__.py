"""`python -m napari_lowrank` is the `napari-lowrank` command."""

from napari_lowrank.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
