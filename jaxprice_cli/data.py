"""Commands that get data ready."""

from typing import Annotated, Literal

from typer import Argument, Option

from jaxprice_cli.display import Summary


def fetch(
    name: Annotated[Literal["quebec"], Argument(help="The data set.")],
    url: Annotated[str | None, Option(help="A mirror to use. The hash must still match.")] = None,
) -> Summary:
    """Download a public data set to the cache and check its hash."""
    from jaxprice.data import fetch as downloads

    dataset = downloads.DATASETS[name]
    path = downloads.fetch(dataset._replace(url=url or dataset.url))
    return Summary({"path": str(path), "sha256": dataset.sha256, "credit": dataset.credit})
