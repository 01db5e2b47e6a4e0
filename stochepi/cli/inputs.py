"""From options to the library's keywords."""

import re
from collections.abc import Callable
from typing import Any

from stochepi.cli import values
from stochepi.cli.options import Inputs, Times
from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import plain
from stochepi.formats import load
from stochepi.model import Model
from stochepi.model.table import as_date
from stochepi.model.table_files import named_table, names_table
from stochepi.populations import ContactNetwork, Metapopulation

_NEED_A_NETWORK = (
    *("nodes", "coupling", "size", "directed", "away", "immobile", "scale", "normalize", "bands"),
    *("source", "target", "weight", "unweighted", "label", "layout"),
)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def given(**keywords: Any) -> dict[str, Any]:
    """Those that were set, so that the library's own defaults hold for the rest."""
    return {name: value for name, value in keywords.items() if value is not None}


def dialect(inputs: Inputs) -> dict[str, Any]:
    separator = _SEPARATORS.get(inputs.separator or "", inputs.separator)
    return given(encoding=inputs.encoding, separator=separator, decimal=inputs.decimal)


def read_request(source: str, inputs: Inputs) -> tuple[Model, dict[str, Any]]:
    """The model, and the keywords that every call takes."""
    size = None if inputs.population is None else values.number(inputs.population, "--population")
    if size is not None and inputs.network is not None:
        raise StochepiError(
            "A network has its own sizes. In place of --population, give --nodes FILE or --size N."
        )
    model, network = load(source, population=size), _network(inputs)
    parameters = _by_node(inputs.set, "--set", "beta=0.4", lambda name, text: parameter(name, text, inputs))
    for name, (everywhere, by_node) in parameters.items():
        if by_node and everywhere is not None and isinstance(network, Metapopulation):
            by_node = dict.fromkeys(network.labels, everywhere) | by_node
        parameters[name] = by_node or everywhere
    start = None if inputs.start is None else values.moment(inputs.start, "--start")
    return model, given(
        population=network, parameters=parameters, initial=_initial(inputs, network), start=start
    )


def read_times(times: Times) -> dict[str, Any]:
    listed = None if times.times is None else values.with_ranges(times.times, "--times")
    if listed is not None and times.every is not None:
        raise StochepiError("--times and --every both choose the output times. Give one of them.")
    return given(
        until=None if times.until is None else values.moment(times.until, "--until"),
        every=times.every,
        times=None if listed is None else [values.moment(text, "--times") for text in listed],
    )


def parameter(name: str, text: str, inputs: Inputs) -> Any:
    if names_table(text):
        entry = {"table": text, "interpolate": inputs.interpolate, "dayfirst": inputs.dayfirst}
        return named_table(entry | dialect(inputs), name)
    return as_date(text) or values.number_or_text(text)


def _by_node(
    texts: list[str] | None, option: str, example: str, read: Callable[[str, str], Any]
) -> dict[str, Any]:
    """For each name, its value from NAME=VALUE or None, and a dict of those from NAME@NODE=VALUE."""
    at_node = [re.fullmatch(r"([^=@]+)@(.+)=([^=]+)", text) for text in texts or ()]
    others = [text for text, match in zip(texts or (), at_node, strict=True) if match is None]
    pairs = values.assignments(others, option, example)
    found: dict[str, Any] = {name: (read(name, text), {}) for name, text in pairs.items()}
    for match in filter(None, at_node):
        from stochepi.tabular.grid import clean

        name, node = plain(match[1]).strip(), clean(match[2])
        by_node = found.setdefault(name, (None, {}))[1]
        if node in by_node:
            raise StochepiError(f"{option} gives {shorten(name)} at {shorten(node)} twice. Remove one.")
        by_node[node] = read(name, match[3].strip())
    return found


def _initial(inputs: Inputs, network: object) -> dict[str, Any]:
    people = isinstance(network, ContactNetwork)
    texts = [
        f"{text}=1" if people and "@" in text and "=" not in text else text for text in inputs.initial or ()
    ]
    initial = _by_node(texts, "--initial", "I=20", lambda _, text: values.number_or_text(text))
    for name, (everywhere, by_node) in initial.items():
        if by_node and network is None:
            raise StochepiError(f"--initial {name}@NODE needs a --network. Without one, write {name}=COUNT.")
        if by_node and people and (everywhere is not None or set(by_node.values()) != {1}):
            raise StochepiError(
                f"Each node of this network is one person. Name each with --initial {name}@PERSON, or draw "
                f"some with --initial {name}=COUNT. For places, give --nodes FILE or --size N."
            )
        if by_node and everywhere is not None and isinstance(network, Metapopulation):
            by_node = dict.fromkeys(network.labels, everywhere) | by_node
        initial[name] = (list(by_node) if people else by_node) or everywhere
    return initial


def _network(inputs: Inputs) -> Metapopulation | ContactNetwork | None:
    if inputs.network is None:
        for name in _NEED_A_NETWORK:
            if getattr(inputs, name) != getattr(Inputs, name):
                raise StochepiError(f"--{name} describes a network. Give --network FILE as well.")
        return None
    from stochepi.formats import read_network

    if inputs.unweighted and inputs.weight is not None:
        raise StochepiError("--weight and --unweighted contradict each other. Give one of them.")
    if inputs.away is not None and inputs.coupling != "commuting":
        raise StochepiError("--away applies to commuters. Give --coupling commuting as well.")
    size = inputs.size
    bands = [values.number(age, "--bands") for age in values.items([inputs.bands or ""])]
    options = given(
        directed=inputs.directed,
        layout=inputs.layout,
        source=values.column(inputs.source),
        target=values.column(inputs.target),
        weight=False if inputs.unweighted else values.column(inputs.weight),
        label=values.column(inputs.label),
        size=values.number(size, "--size") if size and re.fullmatch(r"[-+0-9.,_]+([eE].*)?", size) else size,
        bands=bands[0] if len(bands) == 1 else bands or None,
        away=None if inputs.away is None else values.number(inputs.away, "--away"),
        immobile=values.items(inputs.immobile),
        scale=None if inputs.scale is None else parameter("scale", inputs.scale, inputs),
        normalize=inputs.normalize,
    )
    return read_network(inputs.network, inputs.nodes, inputs.coupling, **options, **dialect(inputs))
