"""How a result shows itself, in a terminal and in a notebook."""

from html import escape

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.plotting import curves
from stochepi.plotting.labels import plain_number
from stochepi.populations.network import Network
from stochepi.results import statistics
from stochepi.results.contents import Contents

# A display must be instant, so it draws nothing larger than this.
_PREVIEW_VALUES = 5_000_000
_PREVIEW_VARIABLES = 10


def headline(contents: Contents) -> str:
    runs, name = contents.runs, contents.problem.model.name
    what = "ODE solution" if runs is None else f"{runs:,} {contents.method} run{'s' * (runs != 1)}"
    return f"{'Summary of ' * bool(contents.statistics)}{what} of {name!r}"


def facts(contents: Contents) -> dict[str, str]:
    problem = contents.problem
    times, population = problem.times, problem.population
    ends = times[[0, -1]]
    first, last = map("{:g}".format, ends) if problem.origin is None else contents.dates(ends).astype("M8[D]")
    if isinstance(population, Network):
        people = repr(population).strip("<>")
    else:
        people = f"{problem.ode_start.sizes[0].sum() if population is None else population:,.0f}"
    sweep = zip(contents.sweep, contents.sweep_shape, strict=True)
    found = {
        "population": people,
        "strata": listing(f"{stratum.name} ({len(stratum.labels):,})" for stratum in problem.model._strata),
        "times": f"{len(times):,}, from {first} to {last}",
        "step": f"{contents.options['step']:g}" if "step" in contents.options else "",
        "initial": "" if problem.carried is None else f"carried on from t = {problem.start:g}",
        "variables": listing(contents.values),
        "measures": listing(contents.measures),
        "sweep": listing(f"{name} ({size:,})" for name, size in sweep),
        "drawn": listing(contents.draws),
        "seed": "" if contents.seed is None else str(contents.seed),
    }
    return {title: fact for title, fact in found.items() if fact}


def as_text(contents: Contents) -> str:
    return "\n".join([headline(contents), *(f"  {key:<11}{fact}" for key, fact in facts(contents).items())])


def as_html(contents: Contents) -> str:
    row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    rows = "".join(row.format(key, escape(fact)) for key, fact in facts(contents).items())
    parts = [f"<p><strong>{escape(headline(contents))}</strong></p>", f"<table>{rows}</table>"]
    names = contents.plotted(None)[:_PREVIEW_VARIABLES]
    size = sum(np.prod(contents.values[name].shape, dtype=float) for name in names)
    if names and not contents.sweep and size <= _PREVIEW_VALUES:
        try:
            parts += _preview(contents, names)
        except StochepiError as error:
            parts.append(f"<p>{escape(str(error))}</p>")
    return f"<div>{''.join(parts)}</div>"


def _preview(contents: Contents, names: list[str]) -> list[str]:
    parts = [curves.preview(contents, names)]
    if contents.measures or not contents.statistics:
        table = statistics.estimates(contents, list(contents.measures) or [contents.main_variable()], 0.95)
        shown = ["measure", "mean", "error", "sd"] if contents.has_several_runs else ["measure", "mean"]
        table = table[shown + [dim for dim in ("node", *contents.problem.model.strata) if dim in table]]
        parts.append(table.to_html(index=False, border=0, max_rows=12, na_rep="", float_format=plain_number))
    return parts
