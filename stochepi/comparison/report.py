"""A comparison in words and tables: as text, and as one self-contained page."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from stochepi.libraries import pd
from stochepi.plotting.comparison import draw, percent
from stochepi.plotting.drawing import html_image
from stochepi.version import __version__

if TYPE_CHECKING:
    from stochepi.comparison.comparison import Comparison

_WIDTH = 100
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0; }
main { max-width: 66rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: 0.2rem; }
h2 { font-size: 1.15rem; margin: 2rem 0 0.2rem; }
.verdict { background: #eaf3f9; border-left: 4px solid #0072b2; padding: 0.8rem 1rem; font-size: 1.1rem; }
.aside { color: #555; margin-top: 0; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { text-align: right; padding: 0.25rem 0.7rem; border-bottom: 1px solid #ddd; }
pre { background: #f6f6f6; padding: 1rem; font-size: 0.85rem; }
"""


class Section(NamedTuple):
    title: str
    explanation: str
    cells: pd.DataFrame  # of text


def _cell(row: Mapping[str, float], column: str, as_percent: bool) -> str:
    value, error = row[column], row.get(f"{column}_error")
    factor, unit = (100, "%") if as_percent else (1, "")
    if not math.isfinite(value):
        return "-"
    if not error or not math.isfinite(error):
        return (percent(value) if value > 1e-6 else "0%") if as_percent else f"{value:.6g}"
    digits = min(max(0, 1 - math.floor(math.log10(error * factor))), 10)
    return f"{value * factor:.{digits}f} ± {error * factor:.{digits}f}{unit}"


def sections(found: Comparison) -> list[Section]:

    table, name = found.table, found.variable
    who = "major outbreak, aligned in time," if found.aligned else "run"
    among = "major outbreaks" if "minor" in table else "all runs"
    plans = [
        (
            "Distance from the ODE",
            f"As shares of the ODE's peak of {name}. Distance is the largest gap of a {who} on average; bias "
            "is the largest gap of their mean, and is noise unless over four times its error.",
            {"distance": "distance", "bias": "bias", "within": f"runs within {percent(found.within)}"}
            | {"unaligned_bias": "bias, not aligned", "node_distance": "node by node"},
        ),
        (
            "Spread and early extinction",
            "The sd over all runs (root mean square over time, as a share of the peak) beside the linear "
            "noise approximation; the share of runs that die out early beside the branching process.",
            {"spread": "spread", "spread_predicted": "linear noise"}
            | {"minor": "minor outbreaks", "minor_predicted": "branching process"},
        ),
        (
            "Peak and final size",
            f"Means over {among}, each beside the ODE's value. Counts are divided by N. The top of a "
            "noisy curve lies above the smooth one, by a share that fades as N grows.",
            {"peak": "peak", "peak_ode": "ODE", "peak_time": "peak time", "peak_time_ode": "ODE"}
            | {"final_size": "final size", "final_size_ode": "ODE"},
        ),
        (
            "Tau-leaping against exact runs",
            "The largest gap between their means, which is noise unless over four times its error, and "
            "their spreads.",
            {"leap_gap": "gap", "leap_spread": "spread, leaping", "spread": "spread, exact"},
        ),
    ]
    made = []
    for title, explanation, headings in plans:
        columns = [column for column in headings if column in table]
        if next(iter(headings)) in columns:
            rows = [
                [f"{row['size']:,}", *(_cell(row, column, "peak" not in headings) for column in columns)]
                for row in table.to_dict("records")
            ]
            cells = pd.DataFrame(rows, columns=["N", *map(headings.get, columns)])
            made.append(Section(title, explanation, cells))
    made[0].cells.insert(1, "seeded", table["seeded"].map("{:,}".format))
    return made


def _title(found: Comparison) -> str:
    return f"{found.model.name} against its ODE"


def _settings(found: Comparison) -> str:
    return f"{found.runs:,} {found.method} runs at each size, seed {found.seed}; ± is one standard error."


def _findings(found: Comparison) -> list[str]:
    slope = found.slope
    if slope is None:
        return list(found.notes)
    interval = f"95% interval {slope.low:.3f} to {slope.high:.3f}"
    return [f"Slope of log distance in log N: {slope:.3f} ({interval}; theory -0.5).", *found.notes]


def text(found: Comparison) -> str:
    blocks = [f"{_title(found)}\n{_settings(found)}"]
    for title, explanation, cells in sections(found):
        spaced = cells.rename(columns="  {}".format).map("  {}".format).to_string(index=False)
        blocks.append(f"{textwrap.fill(f'{title}. {explanation}', _WIDTH)}\n{spaced}")
    blocks += [textwrap.fill(line, _WIDTH) for line in [*_findings(found), f"Verdict: {found.verdict}"]]
    return "\n\n".join(blocks)


def body(found: Comparison) -> str:
    parts = [
        f"<h1>{escape(_title(found))}</h1>",
        f'<p class="aside">{escape(_settings(found))}</p>',
        f'<p class="verdict">{escape(found.verdict)}</p>',
        f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in _findings(found))}</ul>",
        html_image(draw(found._figure, False), "The tables below, plotted against population size", dpi=160),
    ]
    for title, explanation, cells in sections(found):
        parts += [f"<h2>{title}</h2>", f'<p class="aside">{escape(explanation)}</p>']
        parts.append(f'<div class="scroll">{cells.to_html(index=False, border=0)}</div>')
    return "\n".join(parts)


def page(found: Comparison) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(_title(found))}</title>
<style>{_STYLE}</style>
</head>
<body><main>
{body(found)}
<h2>Inputs</h2>
<pre>{escape(found._inputs)}</pre>
<h2>The model</h2>
<pre>{escape(found.model.to_toml())}</pre>
<p class="aside">Made by stochepi {__version__}.</p>
</main></body>
</html>
"""
