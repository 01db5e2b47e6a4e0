"""The model as its author declared it."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import tomli_w

from stochepi import limits
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.model import fields
from stochepi.model.additions import check_additions
from stochepi.model.by_label import ByLabel, check_start, labelled_entries, read_parameters
from stochepi.model.by_node import DeclaredByNode, is_by_node, read_by_node
from stochepi.model.event_declaration import read_event
from stochepi.model.events import DeclaredEvent
from stochepi.model.fields import REST, ParameterValue, at, fault, section
from stochepi.model.resolution import Resolution
from stochepi.model.strata import Strata, split_labels
from stochepi.model.strata_declaration import DeclaredStratum, check_order_kept, make_strata, read_strata
from stochepi.model.table import Table, as_date, days_since
from stochepi.model.transitions import name_transitions
from stochepi.model.vanishing_rates import check_sources

FORMAT = 1
SECTIONS = ("parameters", "initial", "transitions", "noise", "outputs")
KEYS = (
    *("name", "description", "citation", "population", "until", "start_date", "infected", "hosts", "immune"),
    *("incidence", "strata", *SECTIONS, "events"),
)


class Model:
    """A compartmental model, checked when made and immutable afterwards.

    Parameters:
        initial: Each compartment with its count at the start. One may be "rest". Required.
        transitions: Texts such as "I -> R : gamma * I", in a list or by name. Required.
        parameters: Numbers, dates, expressions or tables, by name; or {"by": "age", "values": [...]}.
        strata: For each, by name: its `labels`, and any of `sizes`, `mixing`, `scale`, `ageing`,
            `compartments`, `ordered`, `bands` and `reciprocal`. Sizes and matrices may be files.
        noise: For a transition, by name, the intensity sigma of gamma white noise on its rate.
        outputs: Further quantities to record, as expressions by name.
        events: Dicts such as {"when": "I > 100", "set": {"beta": 0.2}}.
        name, description, citation: Text for readers.
        population, until: The default size and end of a run.
        start_date: The date of t = 0.
        infected: The compartments that carry the infection.
        hosts: The compartments that count in N. Default: all.
        immune: The compartment of those who are immune at the start.
        incidence: "frequency" or "density", for whether contact() divides by N or by N0.
        format: The version of the model file format.
        **unknown: Refused, with the key that was probably meant.

    Examples:
        >>> se.Model(initial={"I": 10, "R": 0}, transitions=["I -> R : 0.2 * I"])
        <Model 'model': I, R; 1 transitions>
    """

    name: str
    description: str
    citation: str
    population: float | None
    until: float | None
    start_date: dt.datetime | None
    infected: tuple[str, ...]
    hosts: tuple[str, ...]  # empty where every compartment counts
    immune: str | None
    incidence: str
    strata: Mapping[str, DeclaredStratum]
    parameters: Mapping[str, ParameterValue | ByLabel]
    initial: Mapping[str, float | str]  # by compartment: the count that is given no label
    transitions: Mapping[str, str]
    noise: Mapping[str, float | str]
    outputs: Mapping[str, float | str]
    events: tuple[DeclaredEvent, ...]
    _strata: Strata
    # The values by node. `parameters` has that of the other nodes.
    _by_node: Mapping[str, DeclaredByNode]
    _initial_by_label: Mapping[str, float | str]
    _resolution: Resolution
    # What has been derived from this model, kept so that a repeated call does not derive it again.
    _derived: dict[Any, Any]
    # The parameters that `replace` brought in and that no formula mentions.
    _added: tuple[str, ...] = ()

    def __init__(
        self,
        /,
        *,
        initial: Mapping[str, object] | None = None,
        transitions: Mapping[str, str] | Sequence[str] | None = None,
        parameters: Mapping[str, object] | None = None,
        strata: Mapping[str, Mapping[str, object]] | None = None,
        noise: Mapping[str, float | str] | None = None,
        outputs: Mapping[str, str] | None = None,
        events: Sequence[Mapping[str, object]] = (),
        name: str = "model",
        description: str = "",
        citation: str = "",
        population: float | None = None,
        until: float | dt.date | str | None = None,
        start_date: dt.date | str | None = None,
        infected: Sequence[str] = (),
        hosts: Sequence[str] = (),
        immune: str | None = None,
        incidence: str = "frequency",
        format: int = FORMAT,
        **unknown: object,
    ) -> None:
        if format != FORMAT:
            found = shorten(format)
            raise fault(f"This version reads model format {FORMAT}, not {found}. Upgrade stochepi.", "format")
        fields.check_keys(unknown, KEYS)
        named = name_transitions(transitions)
        for title, entries, example in (
            ("initial", initial, 'S = "rest"'),
            ("transitions", named, 'recovery = "I -> R : gamma * I"'),
        ):
            if entries is None or (isinstance(entries, Mapping) and not entries):
                raise fault(f"A model needs this section, with entries such as {example}.", title)
        own = vars(self)
        for key, value, read in (
            ("name", name, fields.text),
            ("description", description, fields.text),
            ("citation", citation, fields.text),
            ("incidence", incidence, lambda value: fields.choice(value, ("frequency", "density"))),
        ):
            with at(key):
                own[key] = read(value)
        for key, optional, convert in (
            ("population", population, fields.size),
            ("start_date", start_date, fields.date),
            ("until", until, self._time),
            ("immune", immune, fields.symbol),
        ):
            with at(key):
                own[key] = None if optional is None else convert(optional)
        parameters, outputs = {} if parameters is None else parameters, {} if outputs is None else outputs
        counts = section("initial", initial, lambda entry: entry, limits.COMPARTMENTS, fields.labelled)
        values = section("parameters", parameters, lambda entry: entry, limits.PARAMETERS, fields.labelled)
        own["strata"] = read_strata({} if strata is None else strata)
        compartments = list(dict.fromkeys(split_labels(key)[0] for key in counts))
        own["_strata"] = make_strata(self.strata, compartments)
        own["initial"], own["_initial_by_label"] = self._read_initial(counts, compartments)
        own["_by_node"] = {name: read_by_node(name, x) for name, x in values.items() if is_by_node(x)}
        values = {**values, **{name: each.others for name, each in self._by_node.items()}}
        own["parameters"] = MappingProxyType(read_parameters(values, self._strata))
        own["outputs"] = section("outputs", outputs, fields.formula, limits.OUTPUTS)
        own["transitions"] = section("transitions", named, fields.text, limits.TRANSITIONS, fields.text)
        sigmas = {} if noise is None else noise
        own["noise"] = section("noise", sigmas, fields.formula, limits.TRANSITIONS, fields.text)
        with at("events"):
            if len(fields.sequence(events, "events, each under [[events]]")) > limits.EVENTS:
                raise StochepiError(f"There are {len(events):,} events; the limit is {limits.EVENTS:,}.")
        declared = {"pi", *fields.RESERVED, *self.initial, *self.parameters, *self.outputs, *self.transitions}
        own["events"] = tuple(
            read_event(index, entry, declared, self.strata) for index, entry in enumerate(events)
        )
        for key, group in (("infected", infected), ("hosts", hosts)):
            with at(key):
                names = [group] if isinstance(group, str) else fields.sequence(group, "compartments")
                own[key] = tuple(dict.fromkeys(map(fields.symbol, names)))
        self._check_names()
        own["_resolution"] = Resolution(self, {})
        own["_derived"] = {}
        check_sources(self._resolution)

    def _time(self, value: object) -> float:
        date = as_date(value)
        return fields.number(value) if date is None else days_since(self.start_date, date)

    def _read_initial(
        self, given: Mapping[str, object], compartments: list[str]
    ) -> tuple[Mapping[str, float | str], Mapping[str, float | str]]:
        """The counts without labels, and those with."""
        plain: dict[str, float | str] = dict.fromkeys(compartments, 0.0)
        by_label: dict[str, float | str] = {}
        for key, value in given.items():
            with at("initial", key):
                for entry, amount in (labelled_entries(key, value, self._strata) or {key: value}).items():
                    (by_label if check_start(self._strata, entry, amount) else plain)[entry] = fields.count(
                        amount
                    )
        return MappingProxyType(plain), MappingProxyType(by_label)

    def _check_names(self) -> None:
        for later, earlier in (
            *(("parameters", "initial"), ("outputs", "initial"), ("outputs", "parameters")),
            *(("transitions", "initial"), ("transitions", "outputs")),
            *(("strata", title) for title in ("initial", "parameters", "outputs", "transitions")),
        ):
            for name in sorted(getattr(self, later).keys() & getattr(self, earlier).keys()):
                raise fault(f"{name!r} is already declared in {earlier}. Rename one of them.", later, name)
        for name in [name for name, amount in self.initial.items() if amount == REST][1:]:
            raise fault('Only one compartment can be "rest". Give this one a count.', "initial", name)
        immune = () if self.immune is None else (self.immune,)
        for key, names in (("infected", self.infected), ("hosts", self.hosts), ("immune", immune)):
            for name in [name for name in names if name not in self.initial]:
                raise fault(f"Unknown compartment {name!r}. {suggestion(name, self.initial)}", key)
        for name in immune:
            if name in self.infected or name not in (self.hosts or self.initial):
                message = f"The immune must be uninfected hosts, and {name} is not. Choose another."
                raise fault(message, "immune")
        with at("hosts"):
            fields.check_rest(self.initial, self.hosts)

    def _check_unused(self, name: str, remedy: str) -> None:
        if any(
            name in names
            for names in (self.initial, self.parameters, self.outputs, self.transitions, self.strata)
        ):
            raise StochepiError(f"The model already uses the name {name!r}. {remedy}")

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.initial)

    def replace(self, **keys: object) -> Model:
        """A copy with some keys changed.

        Parameters:
            **keys: Those of `Model`. `parameters`, `initial`, `transitions`, `noise` and `outputs` are merged
                entry by entry, and an entry of None is removed. So are `strata`, and the keys of each.
                Others, such as `events`, are replaced whole.

        Returns:
            The new model.

        Examples:
            >>> slower = se.load("sir").replace(parameters={"beta": 0.3}, until=400)
        """
        declaration = self.to_dict()
        for key, value in keys.items():
            value = name_transitions(value) if key == "transitions" else value
            if key in (*SECTIONS, "strata") and isinstance(value, Mapping):
                value = _merged(key, declaration.get(key, {}), value)
            declaration[key] = value
        changed = Model(**declaration)
        vars(changed)["_added"] = check_additions(self, changed, "hosts" in keys)
        return changed

    def to_dict(self) -> dict[str, Any]:
        """The declaration as plain data: `Model(**model.to_dict())` equals the model."""
        given = {key: getattr(self, key) for key in KEYS}
        given["parameters"] = {**self.parameters, **{name: x.declared() for name, x in self._by_node.items()}}
        given["initial"] = {**self.initial, **self._initial_by_label}
        stated = [key for key in KEYS if given[key] not in (None, "", (), {}) or key == "name"]
        return {"format": FORMAT} | {key: _plain(given[key]) for key in stated}

    def to_toml(self) -> str:
        """The text of a model file. Tables are written into it, so it stands alone."""
        return tomli_w.dumps(self.to_dict())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A model is immutable. Use model.replace({name}=...) for a changed copy.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_toml() == other.to_toml()

    def __hash__(self) -> int:
        return hash(tuple(self.transitions.values()))

    def __reduce__(self) -> tuple[partial[Model], tuple[()]]:
        return partial(Model, **self.to_dict()), ()

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self.initial)}; {len(self.transitions)} transitions>"


def _merged(title: str, old: Mapping[str, Any], new: Mapping[str, object]) -> dict[str, object]:
    if title == "initial":
        # Counts for a compartment replace all that it had, with labels or without.
        names = {split_labels(str(key))[0] for key in new}
        old = {
            key: 0 if key in names and count != REST else count
            for key, count in old.items()
            if key in names or split_labels(key)[0] not in names
        }
    merged = {**old, **new}
    for name, keys in new.items() if title == "strata" else ():
        if isinstance(keys, Mapping):
            with at("strata", name, "labels"):
                check_order_kept(old.get(name, {}), keys)
            merged[name] = _merged("stratum", old.get(name, {}), keys)
    return {name: entry for name, entry in merged.items() if entry is not None}


def _plain(value: object) -> object:
    if isinstance(value, ByLabel):
        value = value.declared()
    if isinstance(value, Table):
        value = {"times": value.times, "values": value.values, "interpolate": value.interpolate}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date()
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value
