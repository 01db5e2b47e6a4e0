"""Who starts where on a contact network with strata.

Named people come first. Then each count in `initial` is drawn from those still free who have its labels, by
their attributes, the most particular first. Last, the labels of each stratum without an attribute are dealt
at random to those whose entry names none, so as to fill its sizes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import BoolArray, FloatArray, IntArray
from stochepi.errors import StochepiError, shorten
from stochepi.model.fields import REST
from stochepi.model.strata import Labels
from stochepi.populations import ContactNetwork
from stochepi.problem.initial_by_label import Placed, apportion
from stochepi.problem.person_labels import attribute_labels

if TYPE_CHECKING:
    from stochepi.problem.problem import Problem

# Random numbers over (run, count), given their purpose and count.
Uniforms = Callable[[int, int], FloatArray]


class Kinds:
    """People are of one kind if the start treats them alike: by their attributes, and the key naming them."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.population, ContactNetwork)
        labels = attribute_labels(problem.model, problem.population)
        _check_never_lost(problem, labels)
        keys = [key for key, people in problem.initial.items() if isinstance(people, tuple)]
        naming = np.zeros(len(problem.population), np.int64)
        for number, key in enumerate(keys, 1):
            naming[problem.locate(problem.initial[key])] = number  # type: ignore[arg-type]
        shape = len(keys) + 1, *problem.model._strata.shape(labels)
        codes = np.ravel_multi_index((naming, *labels.values()), shape)
        _, self.example, self.of_person, self.sizes = np.unique(
            codes, return_index=True, return_inverse=True, return_counts=True
        )
        self.labels = {stratum: places[self.example] for stratum, places in labels.items()}
        self.named = {key: naming[self.example] == number for number, key in enumerate(keys, 1)}
        self.unnamed = naming[self.example] == 0


def _check_never_lost(problem: Problem, labels: Mapping[str, IntArray]) -> None:
    expansion = problem.structure.resolution.expansion
    for name, flow in expansion.flows.items():
        (source,), transition = (
            map(expansion.compartments.__getitem__, flow.sources),
            expansion.transitions[name],
        )
        for stratum in [x for x in labels if x in transition.labels and x not in source.labels]:
            raise StochepiError(
                f"The attribute {stratum!r} gives each person's label, but {source.name} lacks that stratum, "
                f"so {transition.name!r} would not keep it. Add {source.name} to the stratum's compartments."
            )


class Entry(NamedTuple):
    compartment: str
    labels: Labels
    people: FloatArray  # how many, in each run
    kinds: BoolArray  # those who can be chosen
    takes_all: bool  # of them, who are still free


class Placement:
    """`entries` are those of each key of `initial`, and `totals` those of the declared compartments."""

    def __init__(
        self,
        problem: Problem,
        entries: Mapping[str, Sequence[Placed]],
        totals: Mapping[str, FloatArray],
        whole: bool,
    ) -> None:
        self._problem, self._strata, self.kinds = problem, problem.model._strata, problem.kinds_of_people
        self._totals, self._whole, self._runs = totals, whole, len(next(iter(totals.values())))
        found = [
            entry for name, total in totals.items() for entry in self._entries(name, entries, total[:, 0])
        ]
        self.entries = sorted(found, key=self._turn)
        self._check_room()
        dealt = [stratum.name for stratum in self._strata if stratum.name not in self.kinds.labels]
        # For each stratum without an attribute, over (run, label): how many of each are dealt.
        self.quotas = {stratum: self._quota(stratum) for stratum in dealt}

    def _turn(self, entry: Entry) -> tuple[bool, int, bool]:
        is_named = bool((entry.kinds & ~self.kinds.unnamed).any())
        return not is_named, -len(entry.labels.keys() & self.kinds.labels), entry.takes_all

    def _entries(
        self, name: str, entries: Mapping[str, Sequence[Placed]], total: FloatArray
    ) -> Iterator[Entry]:
        counted = []
        for key, each in entries.items():
            for _, labels, amount in [placed for placed in each if placed.compartment == name]:
                count = np.ravel(amount) + np.zeros(self._runs)
                if key in self.kinds.named:
                    total = total - count
                    yield Entry(name, labels, count, self._named(key, labels), True)
                else:
                    counted.append(Entry(name, labels, count, self.kinds.unnamed & self._with(labels), False))
        counts = np.array([entry.people for entry in counted]).reshape(-1, self._runs)
        if self._problem.initial[name] == REST:
            yield Entry(name, {}, np.maximum(total - counts.sum(axis=0), 0), self.kinds.unnamed, True)
        elif counted and not np.allclose(counts.sum(axis=0), total, rtol=1e-12, atol=0):
            # It has taken up what the rounding of shares left over.
            counts = apportion(total, counts.T, self._whole).T
        yield from (entry._replace(people=count) for entry, count in zip(counted, counts, strict=True))

    def _with(self, labels: Labels) -> BoolArray:
        """Over kinds: whether no attribute says otherwise."""
        agree = np.ones(len(self.kinds.sizes), bool)
        for stratum in labels.keys() & self.kinds.labels:
            agree &= self.kinds.labels[stratum] == self._strata[stratum].labels.index(labels[stratum])
        return agree

    def _named(self, key: str, labels: Labels) -> BoolArray:
        assert isinstance(self._problem.population, ContactNetwork)
        for kind in np.flatnonzero(self.kinds.named[key] & ~self._with(labels))[:1]:
            own = {x: self._strata[x].labels[places[kind]] for x, places in self.kinds.labels.items()}
            person = self._problem.population.labels[self.kinds.example[kind]]
            raise StochepiError(
                f"initial {key} names the person {shorten(person)}, whose attributes make them "
                f"{self._strata.name('', own)}. Leave out the labels that those give."
            )
        return np.asarray(self.kinds.named[key])

    def _check_room(self) -> None:
        """In every run, however the earlier draws fall."""
        entries, sizes = [entry for entry in self.entries if entry.people.any()], self.kinds.sizes
        members, counts = np.array([x.kinds for x in entries]), np.array([x.people for x in entries])
        for k, entry in enumerate(entries):
            taken = np.minimum(counts[:k], (members[:k] @ (sizes * entry.kinds))[:, None]).sum(axis=0)
            free = np.maximum(sizes[entry.kinds].sum() - taken, 0)
            for run in np.flatnonzero(entry.people > free + 1e-9 * sizes.sum())[:1]:
                raise StochepiError(
                    f"initial {self._strata.name(entry.compartment, entry.labels)} asks for "
                    f"{entry.people[run]:.15g} people, but only {free[run]:.15g} with those attributes "
                    "are sure to be left by the other entries. Lower it, or name the same strata in each."
                )

    def _place(self, entry: Entry, stratum: str) -> int:
        """Of the label that an entry names, or -1."""
        return self._strata[stratum].labels.index(entry.labels[stratum]) if stratum in entry.labels else -1

    def _quota(self, name: str) -> FloatArray:
        problem, stratum = self._problem, self._strata[name]
        shares = np.array([problem.values[stratum.share(label)] for label in stratum.labels])
        sizes = apportion(np.array(float(len(self.kinds.of_person))), shares, self._whole)
        given = np.zeros((self._runs, len(sizes) + 1))
        for entry in self.entries:
            given[:, self._place(entry, name)] += entry.people
        fills_up = stratum.sizes is not None and any(problem.initial[x] == REST for x in stratum.compartments)
        for run, place in np.argwhere(fills_up & (given[:, :-1] > sizes * (1 + 1e-9)))[:1]:
            raise StochepiError(
                f"The initial counts of {self._strata.name('', {name: stratum.labels[place]})} add up to "
                f"{given[run, place]:.15g}, but its size is {sizes[place]:.15g}. Lower them, or change "
                "the sizes."
            )
        return apportion(given[:, -1], np.maximum(sizes - given[:, :-1], 0), self._whole)

    def _steps(self, entry: Entry) -> tuple[int, dict[str, int]]:
        """An entry's first compartment, and how far the next label of each stratum that it leaves open is."""
        dims, index = self._strata.of(entry.compartment), self._problem.structure.resolution.index
        first = {stratum: entry.labels.get(stratum, self._strata[stratum].labels[0]) for stratum in dims}
        steps = {x: int(np.prod(self._strata.shape(dims[k + 1 :]))) for k, x in enumerate(dims)}
        start = index[self._strata.name(entry.compartment, first)]
        return start, {stratum: step for stratum, step in steps.items() if stratum not in entry.labels}

    def _expected(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """For each entry: compartments over (kind, labels dealt), and the mean numbers over (run, those)."""
        free = self.kinds.sizes + np.zeros((self._runs, 1))
        for entry in [entry for entry in self.entries if entry.people.any()]:
            taken = apportion(entry.people, np.maximum(free, 0) * entry.kinds, False)
            free = free - taken
            (first, steps), people = self._steps(entry), taken[..., None]
            cells = np.full((len(self.kinds.sizes), 1), first)
            for stratum, step in steps.items():
                if stratum in self.kinds.labels:
                    cells = cells + step * self.kinds.labels[stratum][:, None]
                    continue
                shares = apportion(np.ones(self._runs), self.quotas[stratum], False)
                cells = (cells[..., None] + step * np.arange(shares.shape[1])).reshape(len(cells), -1)
                people = (people[..., None] * shares[:, None, None]).reshape(self._runs, *cells.shape)
            yield cells, people

    def means(self) -> FloatArray:
        """Over (run, 1, compartment). For whole people they are rounded, keeping each declared total."""
        counts = np.zeros((len(self._problem.structure.compartments), self._runs))
        for cells, people in self._expected():
            np.add.at(counts, cells, np.moveaxis(people, 0, -1))
        places = self._problem.structure.resolution.places
        parts = [
            apportion(x, counts[places([name])].T[:, None], self._whole) for name, x in self._totals.items()
        ]
        return np.concatenate(parts, axis=-1)

    def chances(self) -> FloatArray:
        """Over (compartment, person), in the first run."""
        counts = np.zeros((len(self._problem.structure.compartments), len(self.kinds.sizes)))
        for cells, people in self._expected():
            counts[cells, np.arange(len(cells))[:, None]] += people[0]
        return np.asarray((counts / self.kinds.sizes)[:, self.kinds.of_person])

    def draw(self, runs: int, uniforms: Uniforms) -> NDArray[np.int16]:
        """Each person's compartment, over (run, person)."""
        kind = self.kinds.of_person
        chosen = np.full((runs, len(kind)), -1)
        for k, entry in enumerate(self.entries):
            people = np.flatnonzero(entry.kinds[kind]) if entry.people.any() else np.empty(0, int)
            is_taken = chosen[:, people] < 0
            if not entry.takes_all and len(people):
                is_taken = _deal(entry.people[:, None], is_taken, uniforms(k, len(people))) == 0
            chosen[:, people] = np.where(is_taken, k, chosen[:, people])
        dealt = {}
        for purpose, (stratum, quota) in enumerate(self.quotas.items(), len(self.entries)):
            if quota[:, 1:].any():
                dealt[stratum] = _deal(quota, self.is_open(stratum, chosen), uniforms(purpose, len(kind)))
        return self.compartments(chosen, dealt)

    def is_open(self, stratum: str, chosen: IntArray) -> BoolArray:
        """From each person's entry: whether it leaves their label to be dealt."""
        return np.take([stratum not in entry.labels for entry in self.entries], chosen)

    def compartments(self, chosen: IntArray, dealt: Mapping[str, IntArray]) -> NDArray[np.int16]:
        """From each person's entry, and the place of each label that was dealt to them."""
        firsts, steps = zip(*map(self._steps, self.entries), strict=True)
        found = np.array(firsts)[chosen]
        known = {stratum: places[self.kinds.of_person] for stratum, places in self.kinds.labels.items()}
        for stratum, places in {**known, **dealt}.items():
            found += np.array([each.get(stratum, 0) for each in steps])[chosen] * places
        return found.astype(np.int16)


def _deal(counts: FloatArray, is_open: BoolArray, uniforms: FloatArray) -> IntArray:
    """Over (run, person): `counts[run, k]` of those who are open get k, and the others the next number."""
    runs, people = is_open.shape
    whole = np.broadcast_to(counts.astype(np.int64), (runs, counts.shape[1]))
    whole = np.column_stack([whole, people - whole.sum(axis=1)])
    in_order = np.repeat(np.tile(np.arange(whole.shape[1]), runs), whole.ravel()).reshape(runs, people)
    dealt = np.empty_like(in_order)
    keys, cuts = uniforms + ~is_open, np.unique(whole.cumsum(axis=1) % people)
    # Either gives the same people each number, and one cut is quicker than a sort.
    order = np.argpartition(keys, cuts[-1], axis=1) if len(cuts) <= 2 else np.argsort(keys, axis=1)
    np.put_along_axis(dealt, order, in_order, axis=1)
    return dealt
