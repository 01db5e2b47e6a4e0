"""An analysis as data, as text and as a notebook table."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from stochepi.analysis import notes
from stochepi.analysis.equilibria import Equilibrium
from stochepi.analysis.infected_period import InfectedPeriod
from stochepi.analysis.notes import percent
from stochepi.analysis.outbreak_probability import MAJOR, first_cases
from stochepi.analysis.snapshot import Snapshot
from stochepi.arrays import FloatArray
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem
from stochepi.results.contents import Contents

if TYPE_CHECKING:
    import xarray as xr

    from stochepi.analysis.analysis import Analysis

TITLES = {
    "r0": "R0",
    "r0_at_start": "R0 at the start",
    "r0_at_rest": "R0 at rest",
    "r0_by_strain": "R0 by strain",
    "r0_formula": "R0 formula",
    "growth_rate": "Growth rate",
    "generation_time": "Generation time",
    "infected_period": "Time infected",
    "transmission_shares": "Transmission from",
    "herd_immunity": "Herd immunity",
    "outbreak_probability": "Outbreak probability",
    "final_size": "Final size",
    "disease_free": "Disease-free state",
    "equilibria": "Equilibria",
}
_WIDTH = 100


class Reasons(Mapping[str, str]):
    """Looking one property up computes that property alone."""

    def __init__(self, analysis: Analysis, reasons: dict[str, str]) -> None:
        self._analysis, self._reasons = analysis, reasons

    def __getitem__(self, name: str) -> str:
        if name in TITLES:
            getattr(self._analysis, name)
        return self._reasons[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in TITLES if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(dict(self))


def over_time(problem: Problem, values: Mapping[str, FloatArray]) -> xr.Dataset:
    """Totals, labelled as results are, so that the two line up."""
    return Contents(replace(problem, population=None), values, "ode", None).dataset


def as_data(analysis: Analysis) -> dict[str, object]:
    data = {"model": analysis.model.name} | {name: _plain(getattr(analysis, name)) for name in TITLES}
    return data | {"notes": list(analysis.notes), "undefined": dict(analysis.undefined)}


def _plain(value: object) -> object:
    if isinstance(value, Equilibrium):
        value = asdict(value)
    elif isinstance(value, InfectedPeriod):
        value = {"mean": value.mean, "sd": value.sd}
    elif isinstance(value, complex):
        value = {"real": value.real, "imaginary": value.imag}
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, bool) else str(value)


def _amounts(state: Mapping[str, float]) -> str:
    shown = [f"{name} = {x:,.0f}" if x >= 1e5 else f"{name} = {x:,.6g}" for name, x in state.items() if x]
    return ", ".join(shown) or "empty"


def _when(analysis: Analysis, snapshot: Snapshot) -> str:
    """The state or the moment that R0 is for, wherever there is a choice."""
    if notes.states_differ(analysis) and snapshot.basis == "rest":
        return " at rest"
    return f" {notes.moment(snapshot)}" if notes.states_differ(analysis) or snapshot.is_changing else ""


def _lines(name: str, value: Any, analysis: Analysis, snapshot: Snapshot) -> list[str]:
    match name:
        case "r0":
            text = f"{value:.6g}{_when(analysis, snapshot)}"
            text += ", from host to host" * (not snapshot.invasion.hosts.all())
            is_sparse = isinstance(snapshot.problem.population, ContactNetwork)
            return [text + " in the mean field, which overestimates on a sparse graph" * is_sparse]
        case "r0_by_strain":
            return [", ".join(f"{strain} {r0:.6g}" for strain, r0 in value.items())]
        case "growth_rate" if abs(value) > 1e-12:
            kind = "doubling" if value > 0 else "halving"
            return [f"{value:.6g} ({kind} time {math.log(2) / abs(value):.4g})"]
        case "r0_formula":
            from sympy import sstr

            where = [
                f"where {symbol} = {sstr(meaning, full_prec=False)}"
                for symbol, meaning in value.definitions.items()
            ]
            return [line.replace("**", "^") for line in (str(value.named), *where)]
        case "infected_period":
            return [f"mean {value.mean:.6g}, sd {value.sd:.6g}"]
        case "transmission_shares":
            return [
                ", ".join(f"{source} {percent(share)}" for source, share in value.items() if share > 1e-12)
            ]
        case "herd_immunity":
            size = analysis.final_size
            none = "0, as R0 is not above 1" if size is not None and size > MAJOR else "none needed"
            return [(f"{percent(value)} immune" if value else none) + _when(analysis, snapshot)]
        case "outbreak_probability":
            cases = first_cases(snapshot).sum(axis=1)
            hosts, others = cases[snapshot.roles.is_host].sum(), cases * ~snapshot.roles.is_host
            beside = _amounts({name: float(x) for name, x in snapshot.roles.cells.totals(others).items()})
            return [
                f"{value:.6g} from {hosts:,.6g} case{'s' * bool(hosts != 1)}"
                + f" and {beside}" * bool(others.any())
            ]
        case "final_size" if snapshot.reinfecting:
            return [f"{100 * value:.4g} infections for every 100 people, reinfections included"]
        case "final_size":
            return [f"{percent(value)} ever infected"]
        case "disease_free":
            return [_amounts(value)]
        case "equilibria":
            return [f"{found._kind}: {_amounts(found.state)}" for found in value]
    return [f"{value:.6g}"]


def _heading(analysis: Analysis, snapshot: Snapshot) -> str:
    problem = snapshot.problem
    parts = [f"{analysis.model.name}: {problem.ode_start.sizes.sum():,.10g} people"]
    if isinstance(problem.population, Metapopulation):
        parts[0] += f" in {problem.nodes:,} nodes"
    if snapshot.immune:
        parts.append(
            "immune by label" if isinstance(snapshot.immune, tuple) else f"{percent(snapshot.immune)} immune"
        )
    if snapshot.given_time is not None:
        parts.append(f"rates as at t = {snapshot.time:g}")
    elif problem.structure.settable and not snapshot.is_forced:
        parts.append("rates as at the start, before later events")
    return ", ".join(parts)


def _rows(analysis: Analysis, snapshot: Snapshot) -> list[tuple[str, list[str]]]:
    """What is defined, then each reason once with all that it rules out."""
    rows, ruled_out = [], dict[str, list[str]]()
    for name, title in TITLES.items():
        value = analysis._formula if name == "r0_formula" else getattr(analysis, name)
        if _repeats_r0(name, analysis, snapshot):
            continue
        if value is None:
            ruled_out.setdefault(analysis.undefined[name], []).append(name)
        elif name != "disease_free" or snapshot.immune or analysis.equilibria is None:
            title = f"R0 {notes.moment(snapshot)}" if name == "r0_at_start" else title
            rows.append((title, _lines(name, value, analysis, snapshot)))
    reasons = [f"{', '.join(names)}: {reason}" for reason, names in ruled_out.items()]
    return rows + [row for row in (("Notes", list(analysis.notes)), ("Undefined", reasons)) if row[1]]


def _repeats_r0(name: str, analysis: Analysis, snapshot: Snapshot) -> bool:
    if name.startswith("r0_at_"):
        return not notes.states_differ(analysis) or name == f"r0_at_{snapshot.basis}"
    return name == "r0_by_strain" and len(analysis.r0_by_strain or ()) <= 1


def as_text(analysis: Analysis, snapshot: Snapshot) -> str:
    margin = max(map(len, TITLES.values())) + 2
    lines = [_heading(analysis, snapshot)]
    for title, entries in _rows(analysis, snapshot):
        wrapped = [
            line
            for entry in entries
            for line in textwrap.wrap(entry, _WIDTH - margin, subsequent_indent="  ", break_long_words=False)
        ]
        lines += [("" if k else title).ljust(margin) + line for k, line in enumerate(wrapped)]
    return "\n".join(lines)


def as_html(analysis: Analysis, snapshot: Snapshot) -> str:
    cell = 'style="text-align: left; vertical-align: top; padding: 0.2em 0.8em"'
    rows = [f"<caption {cell}>{html.escape(_heading(analysis, snapshot))}</caption>"]
    for title, entries in _rows(analysis, snapshot):
        text = "<br>".join(map(html.escape, entries))
        rows.append(f'<tr><th scope="row" {cell}>{title}</th><td {cell}>{text}</td></tr>')
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
