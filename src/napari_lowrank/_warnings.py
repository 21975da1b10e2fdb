"""The one category of warning that this package gives."""

import warnings


class DenoiseWarning(UserWarning):
    """The result may not be what was wanted. The message says what to change."""


def warn(message: str) -> None:
    """Give a `DenoiseWarning`."""
    warnings.warn(message, DenoiseWarning, stacklevel=2)
