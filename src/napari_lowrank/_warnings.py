"""The one category of warning that this package gives."""

import inspect
import warnings


class DenoiseWarning(UserWarning):
    """The result may not be what was wanted. The message says what to change."""


def warn(message: str) -> None:
    """Give a `DenoiseWarning` that points at the line which called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DenoiseWarning, stacklevel=level)
