"""The examples in the docs run, and their links lead somewhere."""

import re

import pytest
from manual import ROOT, pages, run_examples
from marks import with_long

import stochepi as se

SLOW = [
    ROOT / "docs" / f"{name}.md"
    for name in ("tutorial", "command-line", "networks", "methods", "ensembles", "comparison")
]


def every_page(long=()):
    return pytest.mark.parametrize(
        "page", with_long(pages(ROOT), long), ids=lambda page: str(page.relative_to(ROOT))
    )


@every_page(long=SLOW)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@every_page()
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in se.__all__ if f"`{name}" not in text] == []
    assert all(getattr(se, name) for name in se.__all__)
