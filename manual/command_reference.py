"""The command reference, from the declarations that `--help` reads."""

import html
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import typer

from jaxprice_cli.app import app
from jaxprice_cli.flags import ReadFlags, TermFlags

# Groups of flags that most commands take, by the title of the one section that defines each.
SHARED = {"Contract flags": TermFlags, "Input flags": ReadFlags}


def commands() -> Iterator[tuple[str, Any]]:
    """Each command that does some work, with its full name."""

    def within(name: str, command: Any) -> Iterator[tuple[str, Any]]:
        if not hasattr(command, "commands"):
            yield name, command
        for word, inner in getattr(command, "commands", {}).items():
            yield from within(f"{name} {word}", inner)

    return within("jaxprice", typer.main.get_command(app))


def _definitions(command: Any, context: typer.Context) -> dict[str, str]:
    """Each of a command's arguments and flags in Markdown, by its name in Python."""
    found = {}
    for parameter in command.params:
        spelling, meaning = parameter.get_help_record(context)
        found[parameter.name] = f"`{spelling}`\n:   {html.escape(meaning, quote=False)}"
    return found


def sections() -> str:
    """A section for each command, then one for each group of flags that they share."""
    paragraphs, shared = [], {}
    for name, command in commands():
        context = typer.Context(command, info_name=name)
        own, links = _definitions(command, context), []
        for title, group in SHARED.items():
            names = [x.name for x in fields(group)]
            if own.keys() >= set(names):
                shared[title] = [own.pop(x) for x in names]
                links.append(f"the [{title.lower()}](#{title.lower().replace(' ', '-')})")
        usage = " ".join([name, *command.collect_usage_pieces(context)])
        paragraphs += [f"## {name.removeprefix('jaxprice ')}", command.help]
        paragraphs += [f"```console\n$ {usage}\n```", *own.values()]
        if links:
            paragraphs.append(f"It also takes {' and '.join(links)}.")
    for title in SHARED:
        paragraphs += [f"## {title}", *shared[title]]
    return "\n\n".join(paragraphs) + "\n"
