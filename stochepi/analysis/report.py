"""An analysis as data, as text and as a notebook table."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from stochepi.analysis.period import InfectedPeriod
from stochepi.analysis.setting import Setting
from stochepi.analysis.steady import Equilibrium
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem
from stochepi.results import Result

if TYPE_CHECKING:
    import xarray as xr

    from stochepi.analysis.quantities import Analysis

TITLES = {
    "r0": "R0",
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


def over_time(problem: Problem, values: Mapping[str, Any], by_node: bool) -> xr.Dataset:
    """Labelled as results are, so that the two line up."""
    return Result(problem if by_node else replace(problem, population=None), values, method="ode").data


def as_data(analysis: Analysis) -> dict[str, Any]:
    data = {name: _plain(getattr(analysis, name)) for name in TITLES}
    return {"model": analysis.model.name, **data, "undefined": dict(analysis.undefined)}


def _plain(value: Any) -> Any:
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


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _lines(name: str, value: Any, setting: Setting) -> list[str]:
    match name:
        case "r0" if isinstance(setting.problem.population, ContactNetwork):
            return [f"{value:.6g} in the mean field, which overestimates on a sparse graph"]
        case "growth_rate" if abs(value) > 1e-12:
            return [
                f"{value:.6g} ({'doubling' if value > 0 else 'halving'} time {math.log(2) / abs(value):.4g})"
            ]
        case "r0_formula":
            where = [f"where {symbol} = {meaning}" for symbol, meaning in value.definitions.items()]
            return [line.replace("**", "^") for line in (str(value.named), *where)]
        case "infected_period":
            return [f"mean {value.mean:.6g}, sd {value.sd:.6g}"]
        case "transmission_shares":
            return [
                ", ".join(f"{source} {_percent(share)}" for source, share in value.items() if share > 1e-12)
            ]
        case "herd_immunity":
            return [f"{_percent(value)} immune" if value else "none needed"]
        case "outbreak_probability":
            cases = setting.problem.amounts.amounts[..., setting.roles.is_infected].sum()
            return [f"{value:.6g} from {cases:,.6g} case{'s' * bool(cases != 1)}"]
        case "final_size":
            return [f"{_percent(value)} ever infected"]
        case "disease_free":
            return [_amounts(value)]
        case "equilibria":
            return [f"{found._kind}: {_amounts(found.state)}" for found in value]
    return [f"{value:.6g}"]


def _heading(analysis: Analysis, setting: Setting) -> str:
    problem = setting.problem
    parts = [f"{analysis.model.name}: {problem.amounts.sizes.sum():,.10g} people"]
    if isinstance(problem.population, Metapopulation):
        parts[0] += f" in {problem.nodes:,} nodes"
    if setting.immune:
        parts.append(f"{_percent(setting.immune)} immune")
    if setting.given_time is not None:
        parts.append(f"rates as at t = {setting.time:g}")
    elif problem.structure.settable:
        parts.append("rates as at the start, before later events")
    return ", ".join(parts)


def _rows(analysis: Analysis, setting: Setting) -> list[tuple[str, list[str]]]:
    """What is defined, then each reason once with all that it rules out."""
    rows, ruled_out = [], dict[str, list[str]]()
    for name, title in TITLES.items():
        value = analysis._formula if name == "r0_formula" else getattr(analysis, name)
        if value is None:
            ruled_out.setdefault(analysis.undefined[name], []).append(name)
        elif name != "disease_free" or setting.immune or analysis.equilibria is None:
            rows.append((title, _lines(name, value, setting)))
    reasons = [f"{', '.join(names)}: {reason}" for reason, names in ruled_out.items()]
    return rows + [("Undefined", reasons)] * bool(reasons)


def as_text(analysis: Analysis, setting: Setting) -> str:
    margin = max(map(len, TITLES.values())) + 2
    lines = [_heading(analysis, setting)]
    for title, entries in _rows(analysis, setting):
        wrapped = [
            line
            for entry in entries
            for line in textwrap.wrap(entry, _WIDTH - margin, subsequent_indent="  ", break_long_words=False)
        ]
        lines += [("" if k else title).ljust(margin) + line for k, line in enumerate(wrapped)]
    return "\n".join(lines)


def as_html(analysis: Analysis, setting: Setting) -> str:
    cell = 'style="text-align: left; vertical-align: top; padding: 0.2em 0.8em"'
    rows = [f"<caption {cell}>{html.escape(_heading(analysis, setting))}</caption>"]
    for title, entries in _rows(analysis, setting):
        text = "<br>".join(map(html.escape, entries))
        rows.append(f'<tr><th scope="row" {cell}>{title}</th><td {cell}>{text}</td></tr>')
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
