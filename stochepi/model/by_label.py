"""Values that differ by label."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from stochepi.errors import StochepiError, listing, shorten
from stochepi.model import fields
from stochepi.model.by_node import is_by_node
from stochepi.model.fields import ParameterValue, at
from stochepi.model.strata import Dims, Strata, check_named, split_labels
from stochepi.model.strata_declaration import for_labels, label_text
from stochepi.tabular.frames import is_pandas

T = TypeVar("T")


@dataclass(frozen=True)
class ByLabel:
    """A parameter with a value for each combination of labels, in the order of `Strata.cells`."""

    by: Dims
    labels: tuple[tuple[str, ...], ...]
    values: tuple[ParameterValue, ...]

    def entries(self, name: str, strata: Strata) -> dict[str, ParameterValue]:
        """Each value under its own key, such as ifr[old]."""
        return {
            strata.name(name, cell): x for cell, x in zip(strata.cells(self.by), self.values, strict=True)
        }

    def declared(self) -> dict[str, object]:
        """As a model file has it. Values stand under their labels, so that they follow a change of order."""
        nested: list[object] = list(self.values)
        for labels in reversed(self.labels):
            starts = range(0, len(nested), len(labels))
            nested = [dict(zip(labels, nested[k : k + len(labels)], strict=True)) for k in starts]
        return {"by": self.by[0] if len(self.by) == 1 else self.by, "values": nested[0]}


def is_by_label(value: object) -> bool:
    return isinstance(value, ByLabel) or (
        isinstance(value, Mapping) and "by" in value and not is_by_node(value)
    )


def stratum_of_keys(value: object, strata: Strata) -> str | None:
    """The one stratum whose labels are the keys of a dict or Series, if there is such."""
    if not strata or not (isinstance(value, Mapping) or fields.is_series(value)):
        return None
    keys = list(value.keys())  # type: ignore[attr-defined]
    if not keys or not all(
        isinstance(key, str) or (type(key) is int and isinstance(value, dict)) for key in keys
    ):
        return None
    texts = set(map(label_text, keys))
    owners = [stratum.name for stratum in strata if texts <= set(stratum.labels)]
    if len(owners) > 1:
        raise StochepiError(
            f"The keys are ambiguous: they are labels of {listing(owners)}. Say which, as in "
            f'{{"by": "{owners[0]}", "values": ...}}.'
        )
    return owners[0] if owners else None


def with_strata_named(value: object, strata: Strata) -> object:
    """A Series whose index is named after strata is by their labels, even if it holds numbers."""
    is_named = is_pandas(value) and value.ndim == 1 and all(name in strata for name in value.index.names)
    if not is_pandas(value) or not is_named or stratum_of_keys(value, strata):
        return value
    return {"by": list(value.index.names), "values": value}


def labelled_entries(name: str, value: object, strata: Strata) -> dict[str, object] | None:
    """A dict by label, or one with `by` and `values`, as entries such as I[old]. None for anything else."""
    value = with_strata_named(value, strata)
    if is_by_label(value):
        return dict(read_by_label(value, strata, name).entries(name, strata))
    stratum = stratum_of_keys(value, strata)
    if stratum is None:
        return None
    items = value.items()  # type: ignore[attr-defined]
    return {strata.name(name, {stratum: label_text(label)}): entry for label, entry in items}


def check_start(strata: Strata, key: str, amount: object) -> bool:
    """Whether an entry of `initial` names any label."""
    name, labels = strata.select(key)
    check_named(name, strata.of(name), labels)
    if labels and isinstance(amount, str) and fields.count(amount) == fields.REST:
        raise StochepiError(f'"rest" fills every label, so give it to {name} itself.')
    return bool(labels)


def read_by_label(value: object, strata: Strata, key: str) -> ByLabel:
    """`key` is that of the parameter or compartment."""
    from stochepi.model.strata_files import read_values

    value = value.declared() if isinstance(value, ByLabel) else value
    if not isinstance(value, Mapping) or set(value) != {"by", "values"}:
        found = f"the keys {listing(value)}" if isinstance(value, Mapping) else shorten(value)
        raise StochepiError(f'A value by label is {{ by = "age", values = [...] }}; found {found}.')
    by = [value["by"]] if isinstance(value["by"], str) else fields.sequence(value["by"], "strata")
    names = [strata[fields.text(name)].name for name in by]
    if not names or len(set(names)) < len(names):
        raise StochepiError(f"by must name one or more different strata, not {shorten(by)}.")

    def read(entry: object, depth: int) -> list[ParameterValue]:
        if depth == len(names):
            return [fields.parameter_value(entry)]
        parts = for_labels(entry, strata[names[depth]].labels, lambda part: read(part, depth + 1))
        return [x for part in parts for x in part]

    base = split_labels(key)[0]
    values = read_values(
        value["values"], [strata[name] for name in names], base, counts=bool(strata.of(base))
    )
    given = zip(strata.cells(tuple(names)), read(values, 0), strict=True)
    return _gathered(strata, names, {strata.name("", cell): x for cell, x in given}.__getitem__)


def _gathered(strata: Strata, names: Iterable[str], value_of: Callable[[str], ParameterValue]) -> ByLabel:
    by = strata.in_order(set(names))
    values = tuple(value_of(strata.name("", cell)) for cell in strata.cells(by))
    return ByLabel(by, tuple(strata[name].labels for name in by), values)


def group_by_name(entries: Mapping[str, T]) -> dict[str, dict[str, T]]:
    """Entries such as ifr and ifr[old] together, under ifr."""
    groups: dict[str, dict[str, T]] = {}
    for key, value in entries.items():
        groups.setdefault(split_labels(key)[0], {})[key] = value
    return groups


def named_strata(keys: Iterable[str], strata: Strata) -> set[str]:
    return {stratum for key in keys for stratum in strata.select(key)[1]}


def deciding_keys(keys: Iterable[str], dims: Dims, strata: Strata) -> dict[str, str]:
    """For each cell that these keys of one name cover, the key that names the most of its labels."""
    chosen: dict[str, tuple[str, set[str]]] = {}
    selected = {key: strata.select(key) for key in keys}
    for key, (name, labels) in sorted(selected.items(), key=lambda item: -len(item[1][1])):
        for cell in strata.covered(name, dims, labels):
            other, named = chosen.setdefault(cell, (key, set(labels)))
            if other != key and not named > set(labels):
                raise StochepiError(f"{other} and {key} both give {cell}. Give that one a value of its own.")
    return {cell: key for cell, (key, _) in chosen.items()}


def read_parameters(entries: Mapping[str, object], strata: Strata) -> dict[str, ParameterValue | ByLabel]:
    """A model's parameters. Entries such as ifr[old] are folded into the parameter that they change."""
    values: dict[str, ParameterValue | ByLabel] = {}
    for key, entry in entries.items():
        with at("parameters", key):
            value = with_strata_named(entry, strata)
            if split_labels(key)[1] is None and (stratum := stratum_of_keys(value, strata)):
                value = {"by": stratum, "values": dict(value.items())}  # type: ignore[attr-defined]
            values[key] = (
                read_by_label(value, strata, key) if is_by_label(value) else fields.parameter_value(value)
            )
    if not any("[" in key for key in values):
        return values
    return {name: _folded(name, group, strata) for name, group in group_by_name(values).items()}


def _folded(
    name: str, group: Mapping[str, ParameterValue | ByLabel], strata: Strata
) -> ParameterValue | ByLabel:
    base = group.get(name)
    if base is not None and len(group) == 1:
        return base
    changes: dict[str, ParameterValue] = {}
    for key, value in group.items():
        with at("parameters", key):
            if key != name and isinstance(value, ByLabel):
                raise StochepiError(f"A key with labels takes one value. Give the values by label to {name}.")
            if key != name and not isinstance(value, ByLabel):
                changes[strata.name(*strata.select(key))] = value
    defaults = (
        base.entries(name, strata) if isinstance(base, ByLabel) else {} if base is None else {name: base}
    )
    with at("parameters", name):
        by = strata.in_order(named_strata([*defaults, *changes], strata))
        cells = {
            cell: part[key]
            for part in (defaults, changes)
            for cell, key in deciding_keys(part, by, strata).items()
        }
        if missing := [cell for cell in strata.covered(name, by, {}) if cell not in cells]:
            raise StochepiError(f"There is no value for {listing(missing)}. Give {name} one for the rest.")
    return _gathered(strata, by, lambda labels: cells[name + labels])
