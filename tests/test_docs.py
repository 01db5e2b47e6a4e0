"""The examples in the docs run, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import stochepi as se

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w+) ?(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def examples(page):
    """Each block's language, the file that it is the content of (if any), and its text."""
    for skipped, language, name, text in BLOCK.findall(page.read_text()):
        titled = re.match(r"# (\S+\.toml)\n", text)
        if not skipped:
            yield language, titled[1] if titled else name, text


@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, name, text in examples(page):
        if name:
            Path(name).write_text(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "sh":
            for line in re.findall(r"^stochepi (.*)", text.replace("\\\n", ""), re.MULTILINE):
                command = f"{shlex.quote(sys.executable)} -m stochepi {line}"
                done = subprocess.run(command, shell=True, capture_output=True, text=True)
                assert done.returncode == 0, f"{line}\n{done.stderr}"


@every_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in se.__all__ if f"`{name}" not in text] == []
    assert all(getattr(se, name) for name in se.__all__)
