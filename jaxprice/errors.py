"""What jaxprice raises and warns."""

import warnings


class InputError(ValueError):
    """A file, table or term that cannot be used. The message says where and why."""


class DataWarning(UserWarning):
    """The work went ahead, but something in the input deserves a look."""


def warn(message: str) -> None:
    """Issue a `DataWarning`."""
    warnings.warn(message, DataWarning, stacklevel=2)


def require(condition: object, message: str) -> None:
    """Raise an `InputError` unless `condition` holds."""
    if not condition:
        raise InputError(message)
