"""Reading the options that describe a model, its population and its times."""

import datetime as dt
import re
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

from stochepi.cli import values
from stochepi.cli.options import Many, ModelOptions, TimeOptions
from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import plain
from stochepi.formats import load
from stochepi.model import Model
from stochepi.model.by_label import ByLabel, read_by_label
from stochepi.model.fields import ParameterValue
from stochepi.model.table import as_date
from stochepi.model.table_files import checked_path, names_table, read_table
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.tabular.dialect import Dialect

_NEED_A_NETWORK = (
    *("nodes", "coupling", "size", "directed", "away", "immobile", "scale", "normalize", "bands"),
    *("source", "target", "weight", "unweighted", "label", "layout", "label_sizes"),
)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


class ModelInputs(NamedTuple):
    """The fields are keywords of the library. None leaves one at the library's default."""

    model: Model
    population: Metapopulation | ContactNetwork | None
    parameters: Mapping[str, object]
    initial: Mapping[str, object]
    start: float | dt.datetime | None
    until: float | dt.datetime | None
    every: float | None
    times: list[float | dt.datetime] | None
    record: list[str] | None


class _Given(NamedTuple):
    everywhere: object  # from NAME=VALUE
    by_node: dict[Hashable, object]  # from NAME@NODE=VALUE

    def on(self, network: Metapopulation | ContactNetwork | None) -> object:
        if self.by_node and self.everywhere is not None and isinstance(network, Metapopulation):
            return dict.fromkeys(network.labels, self.everywhere) | self.by_node
        return self.by_node or self.everywhere


def keywords(*records: NamedTuple, **others: object) -> dict[str, Any]:
    """For a call of the library: those that were set, so that its own defaults hold for the rest."""
    found = {name: value for record in records for name, value in record._asdict().items()} | others
    return {name: value for name, value in found.items() if value is not None}


def read_inputs(source: str, options: ModelOptions, times: TimeOptions, record: Many = None) -> ModelInputs:
    size = None if options.population is None else values.number(options.population, "--population")
    if size is not None and options.network is not None:
        raise StochepiError(
            "A network has its own sizes. In place of --population, give --nodes FILE or --size N."
        )
    listed = None if times.times is None else values.with_ranges(times.times, "--times")
    if listed is not None and times.every is not None:
        raise StochepiError("--times and --every both choose the output times. Give one of them.")
    model, network = load(source, population=size), _network(options)
    parameters = _given(options.set, "--set", "beta=0.4", partial(setting, model=model, options=options))
    return ModelInputs(
        model,
        network,
        parameters={name: given.on(network) for name, given in parameters.items()},
        initial=_initial(options, network),
        start=None if options.start is None else values.moment(options.start, "--start"),
        until=None if times.until is None else values.moment(times.until, "--until"),
        every=times.every,
        times=None if listed is None else [values.moment(text, "--times") for text in listed],
        record=values.items(record) or None,
    )


def read_dialect(options: ModelOptions) -> Dialect:
    separator = _SEPARATORS.get(options.separator or "", options.separator)
    return Dialect(options.encoding, separator, options.decimal, options.dayfirst)


def parameter(name: str, text: str, options: ModelOptions) -> ParameterValue:
    if names_table(text):
        return read_table(checked_path(text), read_dialect(options), options.interpolate, name)
    return as_date(text) or values.number_or_text(text)


def setting(name: str, text: str, model: Model, options: ModelOptions) -> object:
    """As `parameter`, but a table without times holds values by label."""
    if not model._strata or not names_table(text):
        return parameter(name, text, options)
    from stochepi.tabular.grid import make_grid, read_content
    from stochepi.tabular.headings import fold, with_own_header
    from stochepi.tabular.time_series import is_schedule

    dialect = read_dialect(options)
    grid = make_grid(read_content(text), text, dialect, (name.casefold(), "schedule"))
    if is_schedule(grid):
        return parameter(name, text, options)
    header = set(map(fold, with_own_header(grid).header or ()))
    default = model.parameters.get(name)
    by = [stratum.name for stratum in model._strata if fold(stratum.name) in header]
    by = by or (list(default.by) if isinstance(default, ByLabel) else [])
    if not by:
        return parameter(name, text, options)
    keys = {key: getattr(dialect, key) for key in ("encoding", "separator", "decimal")}
    return read_by_label({"by": by, "values": {"table": text, **keys}}, model._strata, name).declared()


def _given(texts: Many, option: str, example: str, read: Callable[[str, str], object]) -> dict[str, _Given]:
    at_node = [re.fullmatch(rf"({values.NAME})@(.+)=([^=]+)", text) for text in texts or ()]
    others = [text for text, match in zip(texts or (), at_node, strict=True) if match is None]
    pairs = values.assignments(others, option, example)
    found = {name: _Given(read(name, text), {}) for name, text in pairs.items()}
    for match in filter(None, at_node):
        from stochepi.tabular.grid import clean

        name, node = plain(match[1]).strip(), clean(match[2])
        by_node = found.setdefault(name, _Given(None, {})).by_node
        if node in by_node:
            raise StochepiError(f"{option} gives {shorten(name)} at {shorten(node)} twice. Remove one.")
        by_node[node] = read(name, match[3].strip())
    return found


def _initial(options: ModelOptions, network: Metapopulation | ContactNetwork | None) -> dict[str, object]:
    people = isinstance(network, ContactNetwork)
    texts = [
        text + "=1" * (people and bool(re.fullmatch(rf"{values.NAME}@[^=]*", text)))
        for text in options.initial or ()
    ]
    counts, initial = _given(texts, "--initial", "I=20", lambda _, text: values.number_or_text(text)), {}
    for name, given in counts.items():
        if given.by_node and network is None:
            raise StochepiError(f"--initial {name}@NODE needs a --network. Without one, write {name}=COUNT.")
        if given.by_node and people and (given.everywhere is not None or set(given.by_node.values()) != {1}):
            raise StochepiError(
                f"Each node of this network is one person. Name each with --initial {name}@PERSON, or draw "
                f"some with --initial {name}=COUNT. For places, give --nodes FILE or --size N."
            )
        initial[name] = list(given.by_node) if given.by_node and people else given.on(network)
    return initial


def _size(options: ModelOptions) -> float | str | list[str] | None:
    size = options.size
    if size is not None and options.label_sizes:
        raise StochepiError("--size and --label-sizes both give the sizes. Give one of them.")
    if size and re.fullmatch(r"[-+0-9.,_]+([eE].*)?", size):
        return values.number(size, "--size")
    return values.items(options.label_sizes) or size


def _network(options: ModelOptions) -> Metapopulation | ContactNetwork | None:
    if options.network is None:
        for name in _NEED_A_NETWORK:
            if getattr(options, name) != getattr(ModelOptions, name):
                raise StochepiError(
                    f"--{name.replace('_', '-')} describes a network. Give --network FILE as well."
                )
        return None
    from stochepi.formats import read_network

    if options.unweighted and options.weight is not None:
        raise StochepiError("--weight and --unweighted contradict each other. Give one of them.")
    if options.away is not None and options.coupling != "commuting":
        raise StochepiError("--away applies to commuters. Give --coupling commuting as well.")
    dialect = read_dialect(options)
    bands = [values.number(age, "--bands") for age in values.items([options.bands or ""])]
    chosen = keywords(
        directed=options.directed,
        layout=options.layout,
        source=values.column(options.source),
        target=values.column(options.target),
        weight=False if options.unweighted else values.column(options.weight),
        label=values.column(options.label),
        size=_size(options),
        bands=bands[0] if len(bands) == 1 else bands or None,
        away=None if options.away is None else values.number(options.away, "--away"),
        immobile=values.items(options.immobile),
        scale=None if options.scale is None else parameter("scale", options.scale, options),
        normalize=options.normalize,
        encoding=dialect.encoding,
        separator=dialect.separator,
        decimal=dialect.decimal,
    )
    return read_network(options.network, options.nodes, options.coupling, **chosen)
