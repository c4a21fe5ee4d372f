"""The commands, gathered."""

from collections.abc import Callable
from typing import Annotated

import typer

from jaxprice_cli import (
    booking,
    data,
    demo,
    exploring,
    fitting,
    offering,
    optimizing,
    pricing,
    quoting,
)
from jaxprice_cli.command import command
from jaxprice_cli.display import Summary

app = typer.Typer(
    help="Price ride-fare guarantees as options. Start with `jaxprice demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"jaxprice {version('jaxprice')}")
        raise typer.Exit


@app.callback()
def _top(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


quote = typer.Typer(
    help="Price a scheduled ride, a membership or a discount.", no_args_is_help=True
)


def _register(group: typer.Typer, *functions: Callable[..., Summary]) -> None:
    for function in functions:
        group.command()(command(function))


_register(app, demo.demo, data.fetch, data.prepare, fitting.fit, fitting.update)
_register(app, pricing.price, fitting.backtest, booking.risk, booking.sensitivity)
_register(app, offering.demand, offering.offer, offering.evaluate)
_register(app, pricing.simulate, optimizing.optimize, exploring.frontier, exploring.abuse)
_register(quote, quoting.scheduled, quoting.membership, quoting.discount)
app.add_typer(quote, name="quote")
