"""Reading the keys of a stratum into their checked, canonical form."""

import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import TypedDict, TypeVar, cast

import numpy as np

from stochepi import limits
from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import plain
from stochepi.model import fields
from stochepi.model.fields import ParameterValue, at
from stochepi.model.rebinning import reciprocal, summed_sizes
from stochepi.model.strata import Strata, Stratum
from stochepi.tabular.age_bands import are_bands, spans

T = TypeVar("T")
Matrix = tuple[tuple[float, ...], ...]
# The name of the layer when `mixing` is one matrix.
ONLY_LAYER = "all"
# A stratum becomes a dimension of results and a column of their tables, beside these.
_TAKEN = (
    *("run", "time", "node", "date", "statistic", "scenario", "point"),
    *("events", "history", "network", "peaks", "variable", "measure", "height"),
    *("mean", "error", "sd", "low", "high", "runs", "exact", "quantile_error"),
)


class DeclaredStratum(TypedDict, total=False):
    labels: tuple[str, ...]
    sizes: tuple[float, ...] | Mapping[str, float]  # a dict if they are by finer ages than the labels
    mixing: Mapping[str, Matrix]
    reciprocal: bool
    scale: Mapping[str, ParameterValue]
    ageing: tuple[float | str, ...]
    compartments: tuple[str, ...]
    ordered: bool


def read_strata(entries: object) -> Mapping[str, DeclaredStratum]:
    given = fields.section("strata", entries, lambda entry: entry, limits.STRATA)
    return MappingProxyType({name: read_stratum(name, entry) for name, entry in given.items()})


def read_stratum(name: str, entry: object) -> DeclaredStratum:
    from stochepi.model.strata_files import with_tables_read

    with at("strata", name):
        if not isinstance(entry, Mapping):
            raise StochepiError(
                f'A stratum has keys such as labels = ["young", "old"], not {shorten(entry)}.'
            )
        fields.check_keys(entry, (*DeclaredStratum.__annotations__, "bands"), "strata", name)
    with at("strata", name, "labels"):
        stated = () if entry.get("labels") is None else _labels(entry["labels"])
    entry = with_tables_read(name, entry, stated)
    if entry.get("labels") is None:
        raise fields.fault('A stratum needs its labels, such as labels = ["young", "old"].', "strata", name)
    with at("strata", name, "labels"):
        labels = _labels(entry["labels"])
    readers: dict[str, Callable[[object], object]] = {
        "sizes": lambda value: _sizes(value, labels),
        "mixing": lambda value: _layers(value, labels),
        "reciprocal": fields.flag,
        "scale": lambda value: _scales(value, checked.get("mixing", {})),
        "ageing": lambda value: _ageing(value, labels),
        "compartments": _compartments,
        "ordered": fields.flag,
    }
    stratum: dict[str, object] = {"labels": labels}
    checked = cast(DeclaredStratum, MappingProxyType(stratum))
    for key, read in readers.items():
        if entry.get(key) is not None:
            with at("strata", name, key):
                stratum[key] = read(entry[key])
    return checked


def make_strata(declared: Mapping[str, DeclaredStratum], compartments: Sequence[str]) -> Strata:
    strata = []
    for name, entry in declared.items():
        labels = entry["labels"]
        with at("strata", name):
            if name in _TAKEN:
                raise StochepiError(f"Results use the name {name!r} already. Give the stratum another name.")
            for label in declared.keys() & labels:
                raise StochepiError(f"The label {label!r} is also the name of a stratum. Rename one.")
        with at("strata", name, "compartments"):
            for unknown in [each for each in entry.get("compartments", ()) if each not in compartments]:
                raise StochepiError(f"Unknown compartment {unknown!r}. {suggestion(unknown, compartments)}")
        given = entry.get("sizes")
        by_age = given if isinstance(given, Mapping) else {}
        sizes = tuple(summed_sizes(by_age, labels).tolist()) if isinstance(given, Mapping) else given
        mixing = {layer: np.array(matrix) for layer, matrix in entry.get("mixing", {}).items()}
        if entry.get("reciprocal") and mixing:
            with at("strata", name, "reciprocal"):
                if sizes is None:
                    raise StochepiError("Contacts are balanced by the sizes of the labels. Give sizes.")
            mixing = {layer: reciprocal(matrix, sizes) for layer, matrix in mixing.items()}
        looks_ordered = name == "age" or "ageing" in entry or all(re.match(r"[<>]?=? ?\d", x) for x in labels)
        strata.append(
            Stratum(
                name=name,
                labels=labels,
                compartments=entry.get("compartments", tuple(compartments)),
                sizes=sizes,
                mixing=mixing,
                scale=entry.get("scale", {}),
                ageing=entry.get("ageing", ()),
                is_ordered=entry.get("ordered", looks_ordered),
                sizes_by_age=by_age,
            )
        )
    return Strata(strata)


def check_order_kept(old: Mapping[str, object], changes: Mapping[str, object]) -> None:
    """Refuse to move a label from under the lists and matrices that go by its place."""
    before, after = (as_list(keys.get("labels")) for keys in (old, changes))
    stale = [
        key for key in ("sizes", "mixing", "ageing") if isinstance(old.get(key), list) or key == "mixing"
    ]
    stale = [key for key in stale if key in old and key not in changes]
    if stale and isinstance(before, list) and isinstance(after, list | tuple):
        labels = list(map(label_text, after))
        if are_bands(before) and are_bands(labels) and spans(before) != spans(labels):
            raise StochepiError(f"These are other ages than those of {listing(stale)}. Give those again.")
        for place, label in enumerate(labels):
            if label in before and before.index(label) != place:
                raise StochepiError(
                    f"{label!r} has moved, but not its entries in {listing(stale)}. Give those again."
                )


def label_text(label: object) -> str:
    """A label as the notation writes it. Whole numbers stand for their digits."""
    if isinstance(label, numbers.Integral) and not isinstance(label, bool):
        return str(label)
    if not isinstance(label, str):
        raise StochepiError(f"A label is text or a whole number, not {shorten(label)}.")
    return " ".join(plain(label).split())


def as_list(value: object) -> object:
    return (
        value.tolist() if isinstance(value, np.ndarray) else [*value] if isinstance(value, range) else value
    )


def for_labels(value: object, labels: Sequence[str], read: Callable[[object], T]) -> tuple[T, ...]:
    """One value for each label, from a list or a dict by label."""
    if isinstance(value, Mapping):
        given = {label_text(label): entry for label, entry in value.items()}
        for label in [label for label in given if label not in labels]:
            raise StochepiError(f"Unknown label {shorten(label)}. {suggestion(label, labels)}")
        if missing := [label for label in labels if label not in given]:
            raise StochepiError(f"There is no value for {listing(missing)}. Give one for each label.")
        value = [given[label] for label in labels]
    entries = fields.sequence(as_list(value), "values, one for each label")
    if len(entries) != len(labels):
        raise StochepiError(
            f"There are {len(entries):,} values for {len(labels):,} labels ({listing(labels, 4)}). "
            "Give one for each."
        )
    return tuple(map(read, entries))


def _labels(value: object) -> tuple[str, ...]:
    labels = tuple(map(label_text, fields.sequence(as_list(value), "labels")))
    if not 1 <= len(labels) <= limits.LABELS:
        raise StochepiError(f"A stratum has from 1 to {limits.LABELS:,} labels, not {len(labels):,}.")
    for place, label in enumerate(labels):
        if not label or not label.isprintable() or re.search(r"[\[\],:]", label):
            raise StochepiError(f"{shorten(label)} cannot be a label. Use any text without [ ] , or :")
        if label in labels[:place]:
            raise StochepiError(f"The label {label!r} is given twice. Remove one.")
    return labels


def _amount(value: object, what: str) -> float:
    number = fields.number(value, what)
    if number < 0:
        raise StochepiError(f"{what} must not be negative, and one is {number:g}.")
    return number


def _sizes(value: object, labels: Sequence[str]) -> tuple[float, ...] | Mapping[str, float]:
    keys = list(value) if isinstance(value, Mapping) else labels
    sizes = for_labels(value, keys, lambda size: _amount(size, "A size"))
    if not any(sizes):
        raise StochepiError("Every size is 0. Give the labels' sizes, in proportion.")
    return MappingProxyType(dict(zip(keys, sizes, strict=True))) if isinstance(value, Mapping) else sizes


def _layers(value: object, labels: Sequence[str]) -> Mapping[str, Matrix]:
    layers = value if isinstance(value, Mapping) else {ONLY_LAYER: value}
    if not layers:
        raise StochepiError("There are no layers. Give a matrix, or leave mixing out.")
    matrices = {}
    for layer, matrix in layers.items():
        try:
            matrices[fields.text(layer)] = _matrix(matrix, len(labels))
        except StochepiError as error:
            raise StochepiError(f"The layer {layer!r}: {error}" if layers is value else str(error)) from None
    return MappingProxyType(matrices)


def _matrix(value: object, size: int) -> Matrix:
    rows = [
        fields.sequence(as_list(row), "numbers, as a row") for row in fields.sequence(as_list(value), "rows")
    ]
    widths = sorted({len(row) for row in rows})
    if len(rows) != size or widths != [size]:
        raise StochepiError(
            f"The matrix has {len(rows):,} rows of {' or '.join(map(str, widths or [0]))} numbers, but the "
            f"stratum has {size:,} labels. Give a matrix of shape {size} x {size}."
        )
    return tuple(
        tuple(x if type(x) is float and 0 <= x < np.inf else _amount(x, "A number of contacts") for x in row)
        for row in rows
    )


def _scales(value: object, layers: Collection[str]) -> Mapping[str, ParameterValue]:
    is_by_layer = isinstance(value, Mapping) and not ({"table", "times"} & value.keys()) - set(layers)
    if not layers and not is_by_layer:
        raise StochepiError("scale multiplies the layers of mixing, and the stratum has none. Give mixing.")
    scales = value if isinstance(value, Mapping) and is_by_layer else dict.fromkeys(layers, value)
    # Layers may be named before `replace` brings their matrices, which a run insists on.
    for layer in [layer for layer in scales if layers and layer not in layers]:
        raise StochepiError(f"Unknown layer {shorten(layer)}. {suggestion(layer, layers)}")
    return MappingProxyType({layer: fields.parameter_value(each, layer) for layer, each in scales.items()})


def _ageing(value: object, labels: Sequence[str]) -> tuple[float | str, ...]:
    def rate(entry: object) -> float | str:
        formula = fields.formula(entry)
        return formula if isinstance(formula, str) else _amount(formula, "A rate of ageing")

    # The last label's rate may be left out.
    if isinstance(value, Mapping):
        value = {labels[-1]: 0} | {label_text(label): entry for label, entry in value.items()}
    elif isinstance(value, Sequence | np.ndarray) and len(value) == len(labels) - 1:
        value = [*value, 0]
    rates = for_labels(value, labels, rate)
    if rates[-1] != 0:
        raise StochepiError(
            f"There is no label after {labels[-1]!r} to move on to, so its rate must be 0. For deaths, add a "
            f"transition such as 'S[{labels[-1]}] -> : mu * S'."
        )
    return rates


def _compartments(value: object) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else fields.sequence(value, "compartments")
    if not names:
        raise StochepiError("The list is empty. Name the compartments, or leave it out for all of them.")
    return tuple(dict.fromkeys(map(fields.symbol, names)))
