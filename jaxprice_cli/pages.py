"""Self-contained HTML pages, from the templates beside this file."""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from jaxprice.files import atomic


def pictures(draw: Callable[[int], Figure]) -> dict[str, str]:
    """A figure side by side for wide screens, and stacked for narrow ones."""
    found = {}
    for name, columns in (("wide", 2), ("narrow", 1)):
        stream = io.BytesIO()
        draw(columns).savefig(stream, format="png", dpi=130)
        found[name] = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    return found


def write_page(template: str, path: Path, **values: Any) -> None:
    """Fill in a template, in which users' text stays text."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxprice_cli", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    with atomic(path) as stream:
        stream.write(pages.get_template(template).render(**values).encode())
