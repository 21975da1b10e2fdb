"""The kernels as other processors get them, each compiled in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# LLVM splits what is too wide for the processor, so the code for AVX-512 runs anywhere.
SCRIPT = """
import sys, pytest
from napari_lowrank.patches.kernels import simd
simd.WIDE_REGISTERS = {wide}
sys.exit(pytest.main(sys.argv[1:]))
"""
PROCESSORS = {
    "16 lanes": (True, {}),
    "8 lanes": (False, {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}),
    "4 lanes": (False, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}),
}


@pytest.mark.parametrize("processor", PROCESSORS)
def test_each_width_matches_numpy(processor, tmp_path):
    from numba.core.codegen import get_host_cpu_features

    from napari_lowrank.patches.kernels import simd

    if processor == "8 lanes" and not (simd.WIDE_REGISTERS and "+avx2" in get_host_cpu_features()):
        pytest.skip("this width is the processor's own, or beyond it")
    wide, variables = PROCESSORS[processor]
    tests = [Path(__file__).with_name("test_kernels.py"), "-qk", "matching or ridge or eigen"]
    command = [sys.executable, "-c", SCRIPT.format(wide=wide), *tests, "-p", "no:cacheprovider"]
    variables = os.environ | variables | {"NUMBA_CACHE_DIR": str(tmp_path)}
    variables["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # napari's and Qt's take seconds to load
    run = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
