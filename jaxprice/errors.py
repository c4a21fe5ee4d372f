"""What jaxprice raises and warns.

A message often says which setting would mend the problem. That is a keyword in Python and a flag on
the command line, so the message is written with both, by `either` or one of its short forms.
`str(error)` has the keywords, and `for_command(error)` has the flags.
"""

import re
import shlex
import warnings
from collections.abc import Mapping

# Unicode reserves these three code points for a program's own use, so no user's text has them.
_OPEN, _DIVIDE, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"
_EITHER = re.compile(f"{_OPEN}(?P<python>.*?){_DIVIDE}(?P<command>.*?){_CLOSE}", re.S)


def either(in_python: str, in_command: str) -> str:
    """A part of a message that has one wording in Python and another on the command line."""
    return f"{_OPEN}{in_python}{_DIVIDE}{in_command}{_CLOSE}"


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def keyword(name: str) -> str:
    """A keyword argument, or the flag of the same name."""
    return either(f"`{name}`", _flag(name))


def read_option(name: str, value: Mapping[str, str] | str | bool | None = None) -> str:
    """A field of `ReadOptions` with any value for it, or the same as a flag.

    >>> error = InputError(f"pass {read_option('units', {'distance_m': 'mi'})}")
    >>> print(error, for_command(error), sep="\\n")
    pass options=ReadOptions(units={'distance_m': 'mi'})
    pass --unit distance_m=mi
    """
    flag = {"columns": "column", "units": "unit"}.get(name, name)
    words = [_flag(f"no_{flag}" if value is False else flag)]
    if isinstance(value, Mapping):
        words += [f"{key}={entry}" for key, entry in value.items()]
    elif isinstance(value, str):
        words.append(value)
    shown = "..." if value is None else repr(value)
    return either(f"options=ReadOptions({name}={shown})", shlex.join(words))


A_MODEL = either("pass one as `law`", "give one with -m")
A_NEW_FIT = either("`calibrate.fit`", "`jaxprice fit`")


def _in_python(message: object) -> object:
    return _EITHER.sub(r"\g<python>", message) if isinstance(message, str) else message


class InputError(ValueError):
    """A file, table or term that cannot be used. The message says where and why."""

    def __init__(self, *args: object) -> None:
        super().__init__(*map(_in_python, args))
        self._wordings = args


class DataWarning(UserWarning):
    """The work went ahead, but something in the input deserves a look."""

    def __init__(self, *args: object) -> None:
        super().__init__(*map(_in_python, args))
        self._wordings = args


def for_command(problem: Exception | str) -> str:
    """The message of any error or warning, as the command line shows it."""
    if isinstance(problem, InputError | DataWarning):
        return _EITHER.sub(r"\g<command>", " ".join(map(str, problem._wordings)))
    return str(problem)


def warn(message: str) -> None:
    """Issue a `DataWarning`."""
    warnings.warn(DataWarning(message), stacklevel=2)


def require(condition: object, message: str) -> None:
    """Raise an `InputError` unless `condition` holds."""
    if not condition:
        raise InputError(message)
