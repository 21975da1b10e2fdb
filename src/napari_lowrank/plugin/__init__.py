"""The napari side: widgets, the worker and layers."""
