"""A model as its author would write it in a paper: an index for each stratum, and sums over labels.

The trees are parsed trees with three more kinds of node: `label`, `labelled` (a name with labels) and `sum`.
An index stands where a label would, and begins with INDEX, which no label can hold.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

from stochepi.errors import listing
from stochepi.expressions.tree import Expr, rewrite, total, walk
from stochepi.model import Model, Table
from stochepi.model.by_label import ByLabel
from stochepi.model.expansion import parsed
from stochepi.model.label_binding import Binder, Scope, name_of
from stochepi.model.strata import Dims, Labels, Stratum

INDEX = ":"
_FEW = 6
_LETTERS = "abjklmnpqruvwxyz"


class Flow(NamedTuple):
    """A declared transition, at its rate for one label of each stratum over which it is repeated."""

    transition: str
    sides: tuple[list[Expr], list[Expr]]
    change: dict[Expr, int]  # by a compartment's cell, without zeros
    rate: Expr
    names_labels: bool


def labelled(name: str, labels: Iterable[str]) -> Expr:
    return Expr("labelled", value=(name, found)) if (found := tuple(labels)) else name_of(name)


def parts(node: Expr) -> tuple[str, tuple[str, ...]]:
    """The name and the labels of a node that has a name."""
    return (node.value, ()) if node.op == "name" else node.value


def _summed(indices: Labels, term: Expr) -> Expr:
    if not indices:
        return term
    inner, term = (term.value, term.args[0]) if term.op == "sum" else ((), term)
    return Expr("sum", (term,), (*indices.values(), *inner))


def _only_if(conditions: Iterable[tuple[str, str]], term: Expr) -> Expr:
    """The term where each index has its label, and 0 elsewhere."""
    tests = [Expr("eq", tuple(Expr("label", value=x) for x in pair)) for pair in conditions]
    return reduce(Expr.__mul__, [*tests, term])


class _IndexBinder(Binder):
    """It gives names the labels that the model's own binder does, but leaves each sum as a sum."""

    def __init__(self, binder: Binder, indices: Labels, share: str) -> None:
        vars(self).update(vars(binder), _enclosed={})
        self._indices, self._share = indices, share
        self._depth = Counter[str]()
        # The strata of each size by label that has been written.
        self.sizes: dict[Expr, Dims] = {}

    @contextmanager
    def over(self, dims: Iterable[str]) -> Iterator[dict[str, str]]:
        """Indices to sum over, with a prime more than any sum around them has."""
        self._depth.update(dims := tuple(dims))
        yield {stratum: self._indices[stratum] + "'" * self._depth[stratum] for stratum in dims}
        self._depth.subtract(dims)

    def _sum(self, term: Expr, dims: Dims, scope: Scope) -> Expr:
        with self.over(dims) as indices:
            return _summed(indices, self._bound(term, scope.summing(indices)))

    def _inside(self, node: Expr, scope: Scope, kept: frozenset[str]) -> Expr:
        # What was bound within other sums has other indices.
        self._enclosed.clear()
        return super()._inside(node, scope, kept)

    def _name(self, node: Expr, scope: Scope) -> Expr:
        named = self.strata.read(node.value).labels if self.is_count(node) else {}
        conditions = [(scope.labels[x], label) for x, label in named.items() if x in scope.summed]
        return _only_if(conditions, super()._name(node, scope._replace(summed=scope.summed - named.keys())))

    def _cells(self, op: str, name: str, dims: Dims, labels: Labels) -> Expr:
        with self.over(stratum for stratum in dims if stratum not in labels) as indices:
            return _summed(indices, labelled(name, ({**labels, **indices}[stratum] for stratum in dims)))

    def _size(self, name: str, labels: Labels) -> Expr:
        if name == "N0":
            return super()._size(name, labels)
        dims = self.strata.in_order(labels)
        size = labelled(name, (labels[stratum] for stratum in dims))
        self.sizes[size] = dims
        return size

    def share(self, labels: Labels) -> Expr:
        return reduce(Expr.__mul__, (labelled(self._share, [label]) for label in labels.values()))


class CompactModel:
    """`definitions` explains the names in its trees, by a formula or in words."""

    def __init__(self, model: Model) -> None:
        self.model, self._strata, self._expansion = model, model._strata, model._resolution.expansion
        self._taken = {"t", "N", "N0", *model.initial, *model.parameters, *model.outputs, *model.transitions}
        self._taken.update(label for stratum in self._strata for label in stratum.labels)
        self.indices = {
            x.name: INDEX + self._unused(x.name[0].lower(), *_LETTERS, x.name) for x in self._strata
        }
        self._share = self._unused("share")
        self._matrices = self._symbols("C", [x for x in self._strata if x.mixing])
        self._ageing = self._symbols("ageing", [x for x in self._strata if x.ageing])
        self._binder = _IndexBinder(self._expansion.binder, self.indices, self._share)
        self._hosts = [name for name in model.compartments if name in (model.hosts or model.initial)]

    def _unused(self, *choices: str) -> str:
        name = next((choice for choice in choices if choice not in self._taken), choices[-1])
        while name in self._taken:
            name += "0"
        self._taken.add(name)
        return name

    def _symbols(self, stem: str, strata: list[Stratum]) -> dict[str, str]:
        return {x.name: self._unused(*[stem] * (len(strata) == 1), f"{stem}_{x.name}") for x in strata}

    def cell(self, name: str, labels: Labels | None = None) -> Expr:
        """A compartment with these labels, and with its index for every other stratum."""
        return labelled(name, ({**self.indices, **(labels or {})}[x] for x in self._strata.of(name)))

    def _bound(self, formula: Expr, scope: Scope) -> Expr:
        """With contact() written out, as it is in one population."""
        bound = self._binder.bind(formula, scope) if self._strata else formula
        return rewrite([bound], lambda node: self._contact(node) if node.op == "contact_of" else node)[0]

    def _contact(self, node: Expr) -> Expr:
        person, size = dict(node.value or ()), "N0" if self.model.incidence == "density" else "N"

        def met(part: Expr) -> dict[str, str] | None:
            if part.op not in ("name", "labelled") or parts(part)[0] not in self.model.initial:
                return None
            labels = zip(self._strata.of(parts(part)[0]), parts(part)[1], strict=True)
            return {stratum: label for stratum, label in labels if stratum in person}

        def weighted(part: Expr) -> Expr:
            if (labels := met(part)) is None:
                return part
            entries = [labelled(self._matrices[x], (person[x], label)) for x, label in labels.items()]
            return reduce(Expr.__mul__, [*entries, part / (self._size(size, labels))])

        if any(map(met, walk(node.args))):
            return rewrite(node.args, weighted)[0]
        return Expr("div", (*node.args, name_of(size)))

    def _size(self, name: str, labels: Labels) -> Expr:
        return self._binder._size(name, labels) if labels else name_of(name)

    def _rate(self, transition: str, indices: Labels) -> Expr:
        rate, scope = self._expansion.rate_of(transition)
        shares = {Expr("share", value=x): self._binder.share({x: index}) for x, index in indices.items()}
        bound = self._bound(rate, scope._replace(labels={**scope.labels, **indices}))
        return rewrite([bound], lambda node: shares.get(node, node))[0]

    def flows(self) -> Iterator[Flow]:
        for transition in self.model.transitions:
            sides = self._expansion.sides[transition]
            ends, change = (list[Expr](), list[Expr]()), Counter[Expr]()
            for sign, cells, side in zip((-1, 1), ends, sides.terms, strict=True):
                for name, labels, count in side:
                    cells += [self.cell(name, {**sides.named, **labels})] * count
                    change[cells[-1]] += sign * count
            rate = self._rate(transition, {stratum: self.indices[stratum] for stratum in sides.repeated})
            names_labels = any(labels for side in sides.terms for _, labels, _ in side)
            yield Flow(transition, ends, {cell: x for cell, x in change.items() if x}, rate, names_labels)

    def terms(self, flows: list[Flow], compartment: str) -> Iterator[tuple[int, Expr]]:
        """What each flow adds to the compartment's cell, or takes from it: how many people, and how often."""
        for flow in flows:
            repeated = self._expansion.sides[flow.transition].repeated
            for cell, change in flow.change.items():
                if parts(cell)[0] != compartment:
                    continue
                own = dict(zip(self._strata.of(compartment), parts(cell)[1], strict=True))
                kept = {stratum: index for stratum, index in own.items() if index.startswith(INDEX)}
                with self._binder.over(x for x in repeated if x not in kept) as indices:
                    rate = self._rate(flow.transition, kept | indices) if indices else flow.rate
                conditions = [(self.indices[x], label) for x, label in own.items() if x not in kept]
                yield change, _only_if(conditions, _summed(indices, rate))
        for stratum, ageing in self.ageing():
            if compartment in ageing:
                yield 1, self.moving_on(stratum, compartment, self.indices[stratum] + " - 1")
                yield -1, self.moving_on(stratum, compartment, self.indices[stratum])

    def ageing(self) -> Iterator[tuple[str, list[str]]]:
        """Each stratum that has ageing, with the compartments in which people age."""
        for stratum in self._ageing:
            yield stratum, [name for name in self._hosts if stratum in self._strata.of(name)]

    def moving_on(self, stratum: str, compartment: str, index: str) -> Expr:
        return labelled(self._ageing[stratum], [index]) * self.cell(compartment, {stratum: index})

    def legend(self) -> Iterator[tuple[Stratum, Expr, str]]:
        """Each stratum with its index, and its labels in brief."""
        for stratum in self._strata:
            labels = stratum.labels
            shown = labels if len(labels) <= _FEW else [*labels[:3], "...", labels[-1]]
            yield stratum, Expr("label", value=self.indices[stratum.name]), listing(shown)

    def definitions(self, rates: list[Expr]) -> dict[Expr, Expr | str]:
        """The derived parameters, outputs and sizes that the rates use, directly or through one another."""
        found: dict[Expr, Expr | str] = {}
        pending = _named(rates)
        for node in pending:
            for name, meaning in self._meanings(node):
                if found.setdefault(name, meaning) is meaning and isinstance(meaning, Expr):
                    pending += [used for used in _named([meaning]) if used not in pending]
        return found

    def _meanings(self, node: Expr) -> Iterator[tuple[Expr, Expr | str]]:
        model, name = self.model, parts(node)[0]
        if name == "N":
            yield self._population(self._binder.sizes.get(node, ()))
        elif name == self._share:
            for stratum in self._strata:
                label, index = parts(node)[1][0], self.indices[stratum.name]
                if label.rstrip("'") == index or label in stratum.labels:
                    yield labelled(name, [index]), "that label's share of N0"
        elif name in model.parameters or name in model.outputs:
            yield from self._declared(name)
        elif name in model.transitions and name not in model.initial:
            yield name_of(name), "its transition's running count"
        for stratum in self._strata:
            if name == self._matrices.get(stratum.name):
                yield self._matrix(stratum)
            elif name == self._ageing.get(stratum.name):
                words = "the rate of moving on; 0 at the last label, and before the first"
                yield labelled(name, [self.indices[stratum.name]]), words

    def _declared(self, name: str) -> Iterator[tuple[Expr, Expr | str]]:
        value, dims = {**self.model.parameters, **self.model.outputs}[name], self._expansion.dims(name)
        by, values = (value.by, value.values) if isinstance(value, ByLabel) else ((), (value,))

        def is_formula(entry: object) -> bool:
            return isinstance(entry, str) and (name in self.model.outputs or parsed(entry).op != "const")

        # The numbers beside a formula are shown too, unless they are many.
        is_mixed = len(values) <= _FEW and any(map(is_formula, values))
        for cell, entry in zip(self._strata.cells(by), values, strict=True):
            labels, own = {x: self.indices[x] for x in dims} | cell, frozenset(dims)
            if isinstance(entry, Table):
                yield labelled(name, labels.values()), "a table over time"
            elif isinstance(entry, float | str) and (is_mixed or is_formula(entry)):
                formula = self._expansion.inlined(parsed(entry))
                yield labelled(name, labels.values()), self._bound(formula, Scope(labels, own, person=own))

    def _population(self, dims: Dims) -> tuple[Expr, Expr]:
        alike: dict[Dims, list[str]] = {}
        for host in self._hosts if self._strata else self.model.hosts or self._hosts:
            if set(dims) <= set(own := self._strata.of(host)):
                alike.setdefault(own, []).append(host)
        sums = []
        for own, hosts in alike.items():
            with self._binder.over(stratum for stratum in own if stratum not in dims) as indices:
                sums.append(_summed(indices, total(self.cell(host, indices) for host in hosts)))
        return labelled("N", (self.indices[stratum] for stratum in dims)), total(sums)

    def _matrix(self, stratum: Stratum) -> tuple[Expr, Expr | str]:
        pair = self.indices[stratum.name], self.indices[stratum.name] + "'"
        name, layers = self._matrices[stratum.name], []
        if len(stratum.mixing) == 1 and not stratum.scale:
            return labelled(name, pair), "the contacts of one person with the first label among the second"
        for layer in stratum.mixing:
            scale = stratum.scale.get(layer, 1.0)
            factor = labelled("scale", [layer])
            if isinstance(scale, float | str):
                factor = self._bound(parsed(scale), Scope({}))
            layers.append(factor * labelled(name, (layer, *pair)))
        return labelled(name, pair), total(layers)


def _named(exprs: list[Expr]) -> list[Expr]:
    return [node for node in walk(exprs) if node.op in ("name", "labelled")]
