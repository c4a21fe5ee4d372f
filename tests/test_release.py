"""What a release promises: the names, arguments and flags that its manual shows."""

import enum
import inspect
import re
from pathlib import Path

import typer

import jaxprice
from jaxprice_cli.app import app
from manual.python_reference import PACKAGES, methods, public

PINNED = Path(__file__).parent / "released" / "interface.txt"


def parameters(name, function):
    """One line for each, so that adding an optional one changes no other line."""
    yield name
    for position, own in enumerate(inspect.signature(function).parameters.values()):
        place = position if own.kind is own.POSITIONAL_OR_KEYWORD else own.kind.description
        plain = isinstance(own.default, int | float | str | None | jaxprice.Tariff)
        default = "" if own.default is own.empty else f"={own.default!r}" if plain else "=..."
        yield f"{name}({place}: {own.name}{default})"


def members(name, value):
    if isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name}={member.value}" for member in value)
    elif isinstance(value, type) and issubclass(value, Exception):
        yield f"{name}({value.__base__.__name__})"
    else:
        yield from parameters(name, value)
        for key in methods(value) if isinstance(value, type) else ():
            own = getattr(value, key)
            yield from parameters(f"{name}.{key}", own) if callable(own) else [f"{name}.{key}"]


def flags(name, command):
    for own in command.params:
        yield from (f"{name} {flag}" for flag in (*own.opts, *own.secondary_opts))
    for key, own in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {key}", own)


def interface():
    for package in PACKAGES:
        for name, value in public(package).items():
            yield from members(f"{package}.{name}", value)
    yield from flags("$ jaxprice", typer.main.get_command(app))


def test_the_public_interface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), set(interface())
    # A required argument may gain a default.
    kept = found | {re.sub(r"=.*\)$", ")", line) for line in found}
    assert not pinned - kept, "these were promised"
    assert not found - pinned, "add these to interface.txt"
