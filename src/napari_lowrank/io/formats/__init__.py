"""One module a format, named as in `files.SUFFIXES` and imported only when it is used.

Each has ``open_file(path, variable)``, which returns the image's levels, finest first, without
reading values where the format allows. Those that are written also have
``write_file(path, array, metadata, *, overwrite)``.
"""
