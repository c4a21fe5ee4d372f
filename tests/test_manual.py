"""The manual's examples, run in the folder that `jaxprice demo` writes."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxprice_cli.app import app
from jaxprice_cli.settings import read_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    result = CliRunner().invoke(app, ["demo", "-o", str(folder)], catch_exceptions=False)
    assert "synthetic" in result.stdout
    assert "a synthetic city" in (folder / "report.html").read_text()
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, demo, cli, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    names = {}
    for language, code in re.findall(r"```(python|sh|toml)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / "city.toml").write_text(code)
            assert read_config(tmp_path / "city.toml")
        else:
            for line in code.splitlines():
                cli(*shlex.split(line)[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in [
                x.lower().replace(" ", "-")
                for x in re.findall(r"^#+ (.*)", target.read_text(), re.M)
            ]
