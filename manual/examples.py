"""Run the examples on a page of the manual.

A `python` block is run as code, an `sh` block as `jaxprice` commands, and a `toml` block is saved
as city.toml. A `text` block straight after one of those shows what it printed. Other blocks are
only shown. Tutorials start in an empty folder, and other pages in the one that `demo` writes.
"""

import io
import re
import shlex
import shutil
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

import jax
from typer.testing import CliRunner

from jaxprice_cli.app import app
from jaxprice_cli.settings import read_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(
    r"```(?P<language>python|sh|toml)\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S
)


def run_command(*words: str, may_fail: bool = False) -> str:
    """What `jaxprice` prints for these arguments, on both its streams."""
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    if result.exit_code and not may_fail:
        raise RuntimeError(f"jaxprice {shlex.join(words)} failed: {result.output}")
    return result.output


def _output_of(example: re.Match[str], page: Path, variables: dict[str, Any]) -> str:
    if example["language"] == "toml":
        Path("city.toml").write_text(example["code"])
        read_config(Path("city.toml"))
        return ""
    if example["language"] == "sh":
        may_fail = (example["output"] or "").startswith("error:")
        lines = map(shlex.split, example["code"].replace("\\\n", "").splitlines())
        return "".join(run_command(*words[1:], may_fail=may_fail) for words in lines)
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(example["code"], page.name, "exec"), variables)
    return printed.getvalue()


def rerun(page: Path, folder: Path, demo: Path) -> str:
    """The page's text, with the output that its examples give now when run in `folder`."""
    if page.parent.name != "tutorials":
        shutil.copytree(demo, folder, dirs_exist_ok=True)
    variables: dict[str, Any] = {}

    def with_new_output(example: re.Match[str]) -> str:
        printed = _output_of(example, page, variables)
        if example["output"] is None:
            return example[0]
        output = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        return example.string[example.start() : example.start("output")] + f"{output}```\n"

    had_x64 = jax.enable_x64.value
    try:
        with chdir(folder):
            return EXAMPLE.sub(with_new_output, page.read_text())
    finally:
        jax.config.update("jax_enable_x64", had_x64)


def plots(page: Path) -> list[str]:
    """The files of the pictures that the page's own examples draw."""
    return re.findall(r'savefig\("(.*?)"', page.read_text())
