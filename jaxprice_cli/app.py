"""The commands, gathered."""

from typing import Annotated

import typer

from jaxprice_cli import data, demo, designing, fitting, pricing, quoting
from jaxprice_cli.command import command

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
for function in (quoting.scheduled, quoting.membership, quoting.discount):
    quote.command()(command(function))
for function in (
    *(demo.demo, data.fetch, data.prepare, fitting.fit, pricing.price, fitting.backtest),
    *(pricing.simulate, designing.optimize, designing.frontier, designing.abuse),
):
    app.command()(command(function))
app.add_typer(quote, name="quote")
