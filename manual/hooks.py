"""MkDocs hooks, which add the pages that are generated."""

import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # MkDocs loads this file by its path, and not as part of a package

from manual import command_reference, python_reference  # noqa: E402


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, and a page for each public package."""
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    pages |= {f"reference/{x}.md": python_reference.page(x) for x in python_reference.PACKAGES}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point links to the README at the home page, and complete the two references."""
    markdown = markdown.replace("../README.md", "index.md")
    rest = {
        "reference/commands.md": command_reference.sections,
        "reference/python.md": python_reference.overview,
    }.get(page.file.src_uri)
    return f"{markdown}\n{rest()}" if rest else markdown
