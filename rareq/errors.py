"""The errors and the warning that rareq raises."""


class RareqError(Exception):
    """Base class of every error that rareq raises on purpose."""


class ModelError(RareqError, ValueError):
    """The input makes no sense."""


class UnsupportedError(RareqError):
    """The input is valid, but the method or question does not cover it."""


class TooLargeError(RareqError):
    """The input is valid, but past a limit on size."""


class RareqWarning(UserWarning):
    """An answer came back that should not be taken at face value."""
