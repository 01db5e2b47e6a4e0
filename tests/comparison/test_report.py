import json
import os
import re
import shutil
import subprocess
from itertools import combinations

import pytest

import stochepi as se
from experiments import demo
from stochepi.plotting.comparison import draw

NAME = "<b>$a^$</b><script>alert(1)</script>"
# Run in a page beside the report, since the report itself allows no script.
PROBE = """<iframe src="report.html" width="{width}" onload="
const page = this.contentDocument, root = page.documentElement;
document.body.textContent = JSON.stringify({{
  title: page.querySelector('h1').textContent,
  verdict: page.querySelector('.verdict').textContent,
  markup: page.querySelectorAll('b, script, link, [src]:not([src^=data]), [href]').length,
  drawn: [...page.images].map(image => image.naturalWidth > 0),
  rows: [...page.querySelectorAll('tbody')].map(table => table.rows.length),
  overflows: root.scrollWidth > root.clientWidth,
}}).replace(/[<>&]/g, c => '\\\\u00' + c.charCodeAt(0).toString(16))"></iframe>"""


@pytest.fixture(scope="module")
def found():
    return se.compare(se.load("seir").replace(name=NAME), sizes=[1e3, 1e4], runs=32, seed=1, seeding="count")


def test_the_figure_shows_the_table(found, tmp_path):
    figure = found.plot(path=tmp_path / "figure.svg")
    assert len(figure.axes) == 6
    assert list(figure.axes[1].containers[0].lines[0].get_ydata()) == list(found.table["distance"])
    assert "<svg" in (tmp_path / "figure.svg").read_text(encoding="utf-8")


def test_the_labels_of_close_sizes_do_not_overlap():
    close = se.compare(se.load("sir"), sizes=[500, 2000], runs=4, seed=1, until=5, leaping=False)
    axes = draw(close._figure, on_screen=False).axes[1]
    axes.figure.draw_without_rendering()
    low, high = axes.get_xlim()
    labels = [
        x for x in axes.get_xticklabels(which="both") if x.get_text() and low <= x.get_position()[0] <= high
    ]
    assert len(labels) > 1
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in combinations(labels, 2))


def test_the_report_stands_alone_in_a_browser_on_a_narrow_screen(found, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    found.report(tmp_path / "report.html")
    (tmp_path / "probe.html").write_text(PROBE.format(width=400))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.check_output([*command, (tmp_path / "probe.html").as_uri()], text=True, timeout=120)
    assert json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]) == {
        "title": f"{NAME} against its ODE",
        "verdict": found.verdict,
        "markup": 0,
        "drawn": [True],
        "rows": [2, 2, 2, 2],
        "overflows": False,
    }


def test_the_demo_finds_the_papers_peak(tmp_path, capsys):
    demo.main(tmp_path / "out", sizes=[1e5, 2e5], runs=32)
    assert "I / N = 0.400192 on day 29.15" in capsys.readouterr().out
    assert sorted(os.listdir(tmp_path / "out")) == ["convergence.png", "report.html", "runs.png"]
