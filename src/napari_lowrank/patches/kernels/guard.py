"""Say what to install when numba cannot build the kernels, which use its internals."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

TESTED_NUMBA = "0.68"
"""The newest series that the tests have passed with."""


@contextmanager
def explaining_numba() -> Iterator[None]:
    """Turn a failure to import or compile a kernel into an error that gives the fix."""
    try:
        yield
    except Exception as error:  # A change inside numba can raise anything.
        cause = str(error).strip().partition("\n")[0]
        raise RuntimeError(
            f"napari-lowrank's kernels do not compile with numba {version('numba')} "
            f"({type(error).__name__}: {cause}). Upgrade napari-lowrank, or run: "
            f'pip install "numba=={TESTED_NUMBA}.*"'
        ) from error
