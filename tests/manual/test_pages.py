"""The manual's examples run and print what their pages show, and its links lead somewhere."""

import re

import pytest

from manual.examples import EXAMPLE, PAGES, plots, rerun, run_command

NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)")


def assert_alike(printed, shown):
    """The same words, and numbers within 5% or two of their last digit, as fits vary a little."""
    new, old = (NUMBER.split(text) for text in (printed, shown))
    assert "".join(new[::2]).split() == "".join(old[::2]).split(), printed
    for ours, theirs in zip(new[1::2], old[1::2], strict=True):
        last_digit = 0 if "e" in theirs else 10 ** -len(theirs.partition(".")[2])
        ours, theirs = (float(x.replace(",", "")) for x in (ours, theirs))
        assert ours == pytest.approx(theirs, rel=0.05, abs=2 * last_digit), printed


def test_outputs_may_differ_only_a_little():
    assert_alike("premium  1.02 on 2,000 trips", "premium 1.00 on 2,000 trips")
    for other in ("premium 1.2 on 2,000 trips", "payout 1.00 on 2,000 trips", "premium 1.00"):
        with pytest.raises(AssertionError):
            assert_alike(other, "premium 1.00 on 2,000 trips")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    printed = run_command("demo", "-o", str(folder))
    assert "synthetic" in printed
    assert "warning" not in printed
    assert "a synthetic city" in (folder / "report.html").read_text()
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in PAGES if EXAMPLE.search(x.read_text())], ids=lambda page: page.name
)
def test_examples_print_what_the_page_shows(page, demo, tmp_path):
    new, old = (EXAMPLE.finditer(x) for x in (rerun(page, tmp_path, demo), page.read_text()))
    for printed, shown in zip(new, old, strict=True):
        assert_alike(printed["output"] or "", shown["output"] or "")
    assert all((tmp_path / name).stat().st_size for name in plots(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_in_the_repository(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
