"""A numba that cannot build the kernels is named, with what to install."""

import importlib
import sys

import numba
import pytest

from napari_lowrank.patches import kernels
from napari_lowrank.patches.kernels.simd import kernel

ADVICE = rf'numba {numba.__version__} .* pip install "numba=='


def test_a_kernel_that_does_not_compile():
    @kernel
    def broken(value):
        return value.removed_in_this_release

    with pytest.raises(RuntimeError, match=ADVICE):
        broken(1)


def test_internals_that_have_moved(monkeypatch):
    monkeypatch.delitem(sys.modules, f"{kernels.__name__}.simd")
    monkeypatch.setitem(sys.modules, "numba.core.registry", None)
    with pytest.raises(RuntimeError, match=ADVICE):
        importlib.reload(kernels)
