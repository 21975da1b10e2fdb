"""Starting matplotlib behind the window. Its first start can take seconds, to list the fonts."""

from importlib import import_module
from typing import TypeVar

from napari_lowrank._progress import Steps

T = TypeVar("T")


def with_plots_loaded(steps: Steps[T]) -> Steps[T]:
    """Run `steps`, and then import matplotlib on the same thread."""
    value = yield from steps
    import_module("matplotlib.figure")
    import_module("matplotlib.backends.backend_agg")
    return value
