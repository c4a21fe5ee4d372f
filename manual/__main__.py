"""`python -m manual [PAGE ...]`: rerun examples, and write their output and plots into the docs."""

import argparse
import shutil
import tempfile
from pathlib import Path

from manual.examples import PAGES, plots, rerun, run_command


def main() -> None:
    """Refresh the pages named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, metavar="PAGE")
    pages = [page.resolve() for page in parser.parse_args().pages]
    with tempfile.TemporaryDirectory() as demo:
        if any(page.parent.name != "tutorials" for page in pages):
            run_command("demo", "-o", demo)
        for page in pages:
            print(page.name, flush=True)
            with tempfile.TemporaryDirectory() as folder:
                page.write_text(rerun(page, Path(folder), Path(demo)))
                for name in plots(page):
                    shutil.copy(Path(folder, name), page.parent)


if __name__ == "__main__":
    main()
