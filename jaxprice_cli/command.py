"""What every command shares: groups of flags, warnings on stderr, and exit code 2 for bad input."""

import dataclasses
import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer

from jaxprice import cache, limits
from jaxprice.errors import DataWarning, InputError, for_command, require
from jaxprice.terms import DECLARED
from jaxprice_cli.display import Summary, say
from jaxprice_cli.unused import unused

_TABLE_BY_DEFAULT = ("price", "offer", "simulate", "optimize", "prepare", "risk", "sensitivity")
"""Commands whose table goes to stdout without -o, which moves their summary to stderr."""

_CACHE_TROUBLE = r"Error (?P<step>\w+) persistent compilation cache entry for '(?P<program>[^']+)'"
_JSON = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]


def _is_group(kind: type) -> bool:
    return dataclasses.is_dataclass(kind)


def _on_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Show a warning. Trouble with JAX's cache only costs time, and is mended in silence."""
    if not (trouble := re.match(_CACHE_TROUBLE, str(message))):
        say(f"warning: {for_command(message)}")
    elif trouble["step"] == "reading":
        cache.discard_from_jax_folder(trouble["program"])


@contextmanager
def _last_programs_loading(name: str) -> Iterator[None]:
    """A context in which the programs that this command last used are loaded in the background."""
    with cache.remembering(name) as programs, ExitStack() as stack:
        if programs:  # or else JAX may not be needed at all
            from jaxprice.compute import loading_ahead

            stack.enter_context(loading_ahead(programs))
        yield


def command(function: Callable[..., Summary]) -> Callable[..., None]:
    """`function` for Typer, with each dataclass parameter replaced by a flag for each field."""
    own = inspect.signature(function).parameters.values()
    groups: dict[str, type] = {p.name: p.annotation for p in own if _is_group(p.annotation)}
    flags = [p for p in own if p.name not in groups]
    flags += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]
    keyword = inspect.Parameter.KEYWORD_ONLY
    flags.append(inspect.Parameter("as_json", keyword, default=False, annotation=_JSON))
    flags.append(inspect.Parameter("context", keyword, annotation=typer.Context))

    @functools.wraps(function)
    def run(context: typer.Context, as_json: bool, **given: Any) -> None:
        sources = {name: context.get_parameter_source(name) for name in given}
        typed = [name for name, source in sources.items() if source and source.name != "DEFAULT"]
        for name in given.keys() - DECLARED.keys():  # as terms have their own ranges
            if isinstance(x := given[name], int | float) and not abs(x) <= limits.LARGEST_NUMBER:
                flag = name.replace("_", "-")
                say(f"error: --{flag} must be a number of at most {limits.LARGEST_NUMBER:g}")
                raise typer.Exit(2)
        for message in unused(function.__name__, given, typed):
            say(f"warning: {message}")
        for name, group in groups.items():
            given[name] = group(**{f.name: given.pop(f.name) for f in dataclasses.fields(group)})
        to_stdout = given.get("output", ...) is None and function.__name__ in _TABLE_BY_DEFAULT
        with warnings.catch_warnings():
            warnings.simplefilter("default", DataWarning)
            warnings.filterwarnings("always", _CACHE_TROUBLE)
            warnings.showwarning = _on_warning
            try:
                require(not (as_json and to_stdout), "--json needs -o, as the table takes stdout")
                with _last_programs_loading(function.__name__):
                    summary = function(**given)
                summary.show(as_json=as_json, stream=sys.stderr if to_stdout else sys.stdout)
            except BrokenPipeError:  # as after `| head`
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            except (InputError, OSError) as error:
                say(f"error: {for_command(error)}")
                raise typer.Exit(2) from None

    signature = inspect.Signature([p.replace(kind=keyword) for p in flags])
    run.__signature__ = signature  # type: ignore[attr-defined]  # which `inspect` reads
    run.__annotations__ = {p.name: p.annotation for p in flags}
    return run
