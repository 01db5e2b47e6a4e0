"""Strata, their labels, and the notation `I[old, dosed]`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import plain
from stochepi.model.fields import ParameterValue

# For some strata, by name, one label of each.
Labels = Mapping[str, str]
# The names of some strata, in the order of their declaration.
Dims = tuple[str, ...]
_LABELLED = re.compile(r"(.*?)\s*\[([^\[\]]*)\]\s*", re.S)


def split_labels(text: str) -> tuple[str, str | None]:
    """A name, and the text in its brackets if it has any."""
    match = _LABELLED.fullmatch(text) if "]" in text else None
    return (match[1].strip(), match[2]) if match else (text, None)


class Cell(NamedTuple):
    """A declared compartment or transition, with one label of each of its strata."""

    name: str
    labels: Labels


class Selection(NamedTuple):
    """What `I[old, strain]` says: the labels that it names, and the strata that it names without one."""

    name: str
    labels: Labels
    in_hand: frozenset[str]


@dataclass(frozen=True, eq=False)
class Stratum:
    name: str
    labels: tuple[str, ...]
    compartments: tuple[str, ...]
    sizes: tuple[float, ...] | None
    mixing: Mapping[str, FloatArray]  # by layer
    scale: Mapping[str, ParameterValue]
    ageing: tuple[float | str, ...]  # empty, or a rate for each label
    is_ordered: bool
    sizes_by_age: Mapping[str, float]  # where the sizes were given by finer ages than the labels; else empty

    def share(self, label: str) -> str:
        """The parameter that holds a label's share of N0. Its spaces keep it apart from a user's names."""
        return f"share of {self.name} {label}"

    def layer_scale(self, layer: str) -> str:
        """Likewise, the parameter that scales a layer."""
        return f"scale of {self.name} {layer}"

    def shares(self) -> dict[str, float]:
        sizes = self.sizes or (1.0, *[0.0] * (len(self.labels) - 1))
        everyone = sum(sizes)
        return {self.share(label): size / everyone for label, size in zip(self.labels, sizes, strict=True)}


class Strata:
    """The strata of one model, in the order of their declaration."""

    def __init__(self, strata: Iterable[Stratum] = ()) -> None:
        self._strata = {stratum.name: stratum for stratum in strata}
        self._owners: dict[str, list[str]] = {}
        for stratum in self:
            for label in stratum.labels:
                self._owners.setdefault(label, []).append(stratum.name)
        self._selections: dict[str, Selection] = {}

    def __iter__(self) -> Iterator[Stratum]:
        return iter(self._strata.values())

    def __len__(self) -> int:
        return len(self._strata)

    def __contains__(self, name: object) -> bool:
        return name in self._strata

    def __getitem__(self, name: str) -> Stratum:
        if name not in self._strata:
            raise StochepiError(f"Unknown stratum {shorten(name)}. {suggestion(name, self._strata)}")
        return self._strata[name]

    def of(self, compartment: str) -> Dims:
        return tuple(stratum.name for stratum in self if compartment in stratum.compartments)

    def in_order(self, names: Collection[str]) -> Dims:
        return tuple(name for name in self._strata if name in names)

    def shape(self, dims: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self[name].labels) for name in dims)

    def cells(self, dims: Dims) -> Iterator[dict[str, str]]:
        """Each combination of labels. The last stratum changes fastest."""
        for labels in itertools.product(*(self[name].labels for name in dims)):
            yield dict(zip(dims, labels, strict=True))

    def name(self, base: str, labels: Labels) -> str:
        """The one way in which a name with these labels is written."""
        parts = [
            labels[name] if len(self._owners[labels[name]]) == 1 else f"{name}={labels[name]}"
            for name in self.in_order(labels)
        ]
        return f"{base}[{', '.join(parts)}]" if parts else base

    def select(self, text: str) -> tuple[str, Labels]:
        """The name and the labels in a text such as `I[old]`."""
        name, labels, in_hand = self.read(text)
        for stratum in self.in_order(in_hand):
            raise StochepiError(
                f"{shorten(text)} names the stratum {stratum}, but no label is in hand here. Name a label, "
                f"as in {self.name(name, {stratum: self[stratum].labels[-1]})}."
            )
        return name, labels

    def read(self, text: str) -> Selection:
        if text not in self._selections:
            self._selections[text] = self._read(text)
        return self._selections[text]

    def _read(self, text: str) -> Selection:
        name, inside = split_labels(text)
        if inside is not None and not self:
            raise StochepiError(f"{shorten(text)} names a label, but the model has no strata.")
        found: dict[str, str | None] = {}
        for part in [] if inside is None else plain(inside).split(","):
            stratum, label = self._part(" ".join(part.split()), text)
            if stratum in found:
                raise StochepiError(
                    f"{shorten(text)} names two labels of {stratum}. For both, write each in a term of its "
                    "own, and add them."
                )
            found[stratum] = label
        labels = {stratum: label for stratum, label in found.items() if label is not None}
        return Selection(name, labels, frozenset(found.keys() - labels.keys()))

    def _part(self, part: str, text: str) -> tuple[str, str | None]:
        owners = self._owners.get(part, [])
        if len(owners) == 1:
            return owners[0], part
        if owners:
            raise StochepiError(
                f"In {shorten(text)}, {part!r} is ambiguous: it is a label of {listing(owners)}. "
                f"Write {owners[0]}={part}."
            )
        if part in self:
            return part, None
        stratum, _, label = (word.strip() for word in part.partition("="))
        if stratum in self._owners.get(label, ()):
            return stratum, label
        wrong, known = (label, self[stratum].labels) if stratum in self else (part, tuple(self._owners))
        raise StochepiError(f"Unknown label {shorten(wrong)} in {shorten(text)}. {suggestion(wrong, known)}")

    def covered(self, name: str, dims: Dims, labels: Labels) -> list[str]:
        """The cells of a name with these strata that agree with `labels`."""
        check_named(name, dims, labels)
        rest = tuple(stratum for stratum in dims if stratum not in labels)
        return [self.name(name, {**labels, **cell}) for cell in self.cells(rest)]


def check_named(name: str, dims: Collection[str], named: Iterable[str]) -> None:
    for stratum in named:
        if stratum not in dims:
            has = f"only by {listing(dims)}" if dims else "nor by anything else"
            raise StochepiError(f"{name} is not divided by {stratum}, {has}. Leave that label out.")
