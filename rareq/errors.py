"""The errors and the warnings that rareq raises."""

import os
import sys
import warnings


class RareqError(Exception):
    """Base class of every error that rareq raises on purpose."""


class ModelError(RareqError, ValueError):
    """The input makes no sense."""


class NoLongRunError(ModelError):
    """A queue that the question is about grows without end."""


class UnsupportedError(RareqError):
    """The input is valid, but the method or question does not cover it."""


class TooLargeError(RareqError):
    """The input is valid, but past a limit on size."""


class RareqWarning(UserWarning):
    """An answer came back that should not be taken at face value."""


class ModelWarning(RareqWarning):
    """The model or the question is legal, but probably not what was meant. The answer is right for it as given."""


def warn(message: str, category: type[RareqWarning] = RareqWarning) -> None:
    """Raise a warning at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
