"""The commands that look at models without running them."""

import shutil
import textwrap
from functools import partial
from typing import Annotated

import numpy as np

from stochepi import catalog
from stochepi.cli import printing
from stochepi.cli.destinations import PICTURE, check_destinations
from stochepi.cli.options import Json, Source, output_option
from stochepi.errors import StochepiError, listing
from stochepi.formats import load
from stochepi.model import Model
from stochepi.model.by_label import ByLabel
from stochepi.model.declaration import SECTIONS
from stochepi.model.events import DeclaredEvent
from stochepi.model.strata import Stratum, split_labels

_MOST_LISTED = 20


def models(json: Json = False) -> None:
    """List the built-in models.

    stochepi models
    stochepi show seir --toml > mine.toml
    """
    found = {name: load(name) for name in catalog.files()}
    if json:
        keys = ("description", "citation", "compartments")
        printing.say_json([{"name": name} | {k: getattr(m, k) for k in keys} for name, m in found.items()])
        return
    indent = max(map(len, found)) + 2
    width = max(shutil.get_terminal_size((120, 0)).columns, indent + 40)
    wrap = partial(textwrap.fill, width=width, subsequent_indent=" " * indent)
    lines = [wrap(model.description, initial_indent=name.ljust(indent)) for name, model in found.items()]
    printing.say("\n".join(lines))


def show(
    model: Source,
    toml: Annotated[bool, output_option(None, "Print a model file to copy and edit.", "--toml")] = False,
    latex: Annotated[bool, output_option(None, "Print only the equations, in LaTeX.", "--latex")] = False,
    diagram: Annotated[str | None, output_option("FILE", "Draw the flows: .png, .pdf or .svg.")] = None,
    json: Json = False,
) -> None:
    """Check a model, and print it with its equations.

    stochepi show seir
    stochepi show seir --toml > mine.toml
    stochepi show mine.toml --latex --diagram flows.pdf
    """
    if toml + latex + json > 1:
        raise StochepiError("--toml, --latex and --json each choose what is printed. Give one of them.")
    check_destinations([(diagram, PICTURE)])
    declared = load(model)
    if diagram is not None:
        from stochepi.analysis import flow_diagram

        flow_diagram(declared, path=diagram)
    if toml:
        # The catalog's own files have comments, which are worth copying.
        file = catalog.files().get(model)
        printing.say((file.read_text(encoding="utf-8") if file else declared.to_toml()).rstrip())
    elif json:
        printing.say_json(declared.to_dict())
    else:
        from stochepi.analysis import equations

        text = equations(declared, latex=latex)
        sections = [text] if latex else [*_sections(declared), f"equations\n{textwrap.indent(text, '  ')}"]
        printing.say(*sections)


def _sections(model: Model) -> list[str]:
    settings = {
        "population": model.population,
        "start_date": model.start_date and model.start_date.date(),
        "until": model.until,
        "infected": ", ".join(model.infected) or None,
        "hosts": ", ".join(model.hosts) or None,
        "immune": model.immune,
        "incidence": model.incidence,
    }
    heading = "\n".join(filter(None, [model.name, model.description, model.citation]))
    sections: dict[str, list[tuple[str, object]]] = {heading: list(settings.items())}
    sections |= {f"stratum {stratum.name}": _stratum(stratum, model) for stratum in model._strata}
    for key in SECTIONS:
        sections[key] = list(getattr(model, key).items())
    # A compartment that is given only by label has no count of its own.
    given = {split_labels(key)[0] for key in model._initial_by_label}
    counts = [(name, count) for name, count in model.initial.items() if count or name not in given]
    sections["initial"] = [*counts, *model._initial_by_label.items()]
    sections["events"] = [(_occasion(event), _action(event)) for event in model.events]
    return [
        f"{title}\n"
        + printing.table([(k, _in_full(v)) for k, v in rows if v is not None], left=2, indent="  ")
        for title, rows in sections.items()
        if rows
    ]


def _stratum(stratum: Stratum, model: Model) -> list[tuple[str, object]]:
    """A matrix is given by its mean number of contacts; --toml prints it in full."""
    rows: list[tuple[str, object]] = [("labels", stratum.labels), ("sizes", stratum.sizes)]
    for layer, matrix in stratum.mixing.items():
        contacts = printing.as_text(float(np.average(matrix.sum(axis=1), weights=stratum.sizes)))
        scale = f", times {_in_full(stratum.scale[layer])}" if layer in stratum.scale else ""
        rows.append((f"mixing {layer}", f"{contacts} contacts on average{scale}"))
    is_partial = set(stratum.compartments) != set(model.compartments)
    rows += [("reciprocal", model.strata[stratum.name].get("reciprocal")), ("ageing", stratum.ageing or None)]
    return [*rows, ("compartments", stratum.compartments if is_partial else None)]


def _in_full(value: object) -> str:
    if isinstance(value, ByLabel):
        return f"by {' and '.join(value.by)}: {_in_full(value.values)}"
    if isinstance(value, tuple):
        return listing((f"{x:.15g}" if isinstance(x, float) else _in_full(x) for x in value), _MOST_LISTED)
    return f"{value:,.15g}" if isinstance(value, float) else printing.as_text(value)


def _occasion(event: DeclaredEvent) -> str:
    return f"when {event['when']}" if "when" in event else f"on {len(event['table']['time']):,} dated rows"


def _action(event: DeclaredEvent) -> str:
    settings = [f"set {name} = {_in_full(value)}" for name, value in event.get("set", {}).items()]
    settings += [f"move {move}" for move in event.get("move", ())]
    others = [(key, value) for key, value in event.items() if key not in ("when", "table", "set", "move")]
    return ", ".join([*settings, *(key if value is True else f"{key} = {value}" for key, value in others)])
