"""The command reference, from the declarations that `--help` reads."""

import html
from collections.abc import Iterator
from typing import Any

import typer

from jaxprice_cli.app import app


def commands() -> Iterator[tuple[str, Any]]:
    """Each command that does some work, with its full name."""

    def within(name: str, command: Any) -> Iterator[tuple[str, Any]]:
        if not hasattr(command, "commands"):
            yield name, command
        for word, inner in getattr(command, "commands", {}).items():
            yield from within(f"{name} {word}", inner)

    return within("jaxprice", typer.main.get_command(app))


def sections() -> str:
    """A section for each command, with a definition of each of its arguments and flags."""
    lines = []
    for name, command in commands():
        context = typer.Context(command, info_name=name)
        usage = " ".join([name, *command.collect_usage_pieces(context)])
        lines += [f"## {name.removeprefix('jaxprice ')}", "", command.help, ""]
        lines += ["```console", f"$ {usage}", "```", ""]
        for spelling, meaning in (x.get_help_record(context) for x in command.params):
            lines += [f"`{spelling}`", f":   {html.escape(meaning, quote=False)}", ""]
    return "\n".join(lines)
