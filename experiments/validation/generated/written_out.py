"""A stratified model on nodes, written out in full for one population with no strata.

This is a second reading of the language, from its description and with none of stochepi's code. Nodes are
written out too, since no metapopulation without strata can divide by the people of one age. It reads only
what the generator writes.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import permutations, product

from experiments.validation.generated.draft import Keywords

# A label for each of some strata, of which "node" is one.
Cell = dict[str, str]
TERM = re.compile(r"(total|contact|incidence)\((.*?)\)|\b[A-Za-z_]\w*(?:\[.*?\])?")
AWAY = 1 / 3


def added(terms: Iterable[str]) -> str:
    return f"({' + '.join(terms) or 0})"


def only(cell: Cell, *strata: str) -> Cell:
    return {stratum: cell[stratum] for stratum in strata if stratum in cell}


class WrittenOut:
    """`setting` has `sizes`, and on nodes `coupling`, `matrix` and the like, `initial` and `parameters`."""

    def __init__(self, compact: Keywords, setting: Keywords, at_start: bool) -> None:
        self.at_start = at_start
        self.compact, self.setting, self.strata = compact, setting, compact["strata"]
        self.nodes = [str(node) for node in range(len(setting["sizes"]))]
        self.labels = {"node": self.nodes} | {name: s["labels"] for name, s in self.strata.items()}
        self.compartments = [name for name in compact["initial"] if "[" not in name]
        self.dims = {
            name: ["node", *(s for s in self.strata if name in self.strata[s].get("compartments", [name]))]
            for name in self.compartments
        } | {name: ["node"] for name in compact["outputs"]}
        self.by_node = {
            *setting.get("parameters", ()),
            *(self.select(key)[0] for event in compact["events"] for key in event.get("set", ())),
        }
        self.parameters: Keywords = {}
        self.flows = {name: self._sides(text) for name, text in compact["transitions"].items()}
        self.dims |= {name: self._repeated(*flow[:2]) for name, flow in self.flows.items()}

    def declaration(self) -> Keywords:
        compact = self.compact
        return {
            "until": compact["until"],
            "hosts": [flat for name in compact["hosts"] for flat in self.names(name, {})],
            "infected": [flat for name in compact["infected"] for flat in self.names(name, {})],
            "initial": self._initial(),
            "transitions": dict(self._transitions()) | dict(self._ageing_and_migration()),
            "outputs": {
                self.flat(name, cell): self.read(text, cell)
                for name, text in compact["outputs"].items()
                for cell in self.cells(["node"], {})
            },
            "events": [written for event in compact["events"] for written in self._events(event)],
            "parameters": self.parameters,
        }

    def select(self, text: str) -> tuple[str, Cell]:
        name, *labels = re.findall(r"\w+", text)
        return name, {s: label for label in labels for s in self.strata if label in self.labels[s]}

    def cells(self, dims: list[str], fixed: Cell) -> list[Cell]:
        choices = [[fixed[dim]] if dim in fixed else self.labels[dim] for dim in dims]
        return [dict(zip(dims, labels, strict=True)) for labels in product(*choices)]

    def flat(self, text: str, cell: Cell) -> str:
        name, named = self.select(text)
        return "__".join([name, *((cell | named)[dim] for dim in self.dims[name])])

    def names(self, text: str, fixed: Cell) -> list[str]:
        name, named = self.select(text)
        return [self.flat(name, cell) for cell in self.cells(self.dims[name], fixed | named)]

    def number(self, value: object, *key: object) -> str:
        """As a parameter, so that models which differ only in numbers share a compilation."""
        name = "__".join(map(str, key))
        self.parameters[name] = value
        return name

    def share(self, cell: Cell) -> float:
        """Of a node's people at the start."""
        share = 1.0
        for name in cell.keys() - {"node"}:
            labels, sizes = self.labels[name], self.strata[name].get("sizes")
            if labels[0] in (by_node := self.setting.get("label_sizes", {})):
                sizes = [by_node[label][int(cell["node"])] for label in labels]
            place = labels.index(cell[name])
            share *= sizes[place] / sum(sizes) if sizes else place == 0
        return share

    def size_at_start(self, cell: Cell) -> float:
        return float(round(self.setting["sizes"][int(cell["node"])] * self.share(cell), 6))

    def read(self, text: str, hand: Cell, kept: Iterable[str] = ()) -> str:
        """Labels that are neither named nor in hand are summed. contact() keeps those of `kept`."""

        def written(term: re.Match[str]) -> str:
            if term[1] == "contact":
                return self._contact(term[2], hand, only(hand, *kept))
            if term[1] == "total":
                return self.read(term[2], only(hand, "node"))
            if term[1] == "incidence":
                return added(f"incidence({name})" for name in self.names(term[2], hand))
            name, named = self.select(term[0])
            if name in self.compact["parameters"]:
                return self._parameter(name, hand | named)
            if name in ("N", "N0"):
                return self._size(name, only(hand, "node") | named)
            return added(self.names(term[0], hand)) if name in self.dims else name

        return TERM.sub(written, text)

    def _size(self, which: str, cell: Cell) -> str:
        if which == "N":
            return added(flat for name in self.compact["hosts"] for flat in self.names(name, cell))
        parts = self.cells(list({"node": ""} | cell), cell)
        return added(self.number(self.size_at_start(part), "size", *part.values()) for part in parts)

    def _parameter(self, name: str, cell: Cell) -> str:
        value, key = self.compact["parameters"][name], [cell["node"]] if name in self.by_node else []
        if isinstance(value, str):
            return f"({self.read(value, cell)})"
        if isinstance(value, dict) and "by" in value:
            by, value = value["by"], value["values"]
            for stratum in [by] if isinstance(by, str) else by:
                key.append(label := cell[stratum])
                value = value[label if isinstance(value, dict) else self.labels[stratum].index(label)]
        if name in self.setting.get("parameters", ()):
            value = self.setting["parameters"][name].get(int(cell["node"]), value)
        return self.number(value, name, *key)

    def _link(self, i: str, j: str) -> str:
        """The weight from node i to node j, or for commuters the share of the day spent there."""
        weight = self.setting["matrix"][int(i)][int(j)]
        if self.setting["coupling"] == "commuting":
            if i == j:
                return f"(1 - {added(self._link(i, other) for other in self.nodes if other != i)})"
            weight *= AWAY / self.setting["sizes"][int(i)]
        scale = f" * ({self.read(self.setting['scale'], {})})" if i != j and "scale" in self.setting else ""
        return self.number(weight, "link", i, j) + scale

    def _contact(self, text: str, hand: Cell, kept: Cell) -> str:
        groups = self.cells([name for name, stratum in self.strata.items() if "mixing" in stratum], {})
        return added(
            "".join(f"{self._meetings(name, hand, label)} * " for name, label in group.items())
            + self._prevalence(text, hand["node"], group, kept)
            for group in groups
        )

    def _meetings(self, name: str, hand: Cell, label: str) -> str:
        """The entry of a stratum's matrix, summed over its scaled layers."""
        stratum = self.strata[name]
        layers = stratum["mixing"] if isinstance(stratum["mixing"], dict) else {name: stratum["mixing"]}
        row, column = (stratum["labels"].index(x) for x in (hand[name], label))
        return added(
            f"({self.read(stratum.get('scale', {}).get(layer, '1'), only(hand, 'node'))}) * "
            + self.number(matrix[row][column], layer, row, column)
            for layer, matrix in layers.items()
        )

    def _prevalence(self, text: str, i: str, group: Cell, kept: Cell) -> str:
        """Among those of the group whom a person of node i meets."""
        dims = next(self.dims[name] for name in re.findall(r"\w+", text) if name in self.compartments)
        is_fixed = self.compact["incidence"] == "density"
        cases = {
            k: added(self.read(text, cell) for cell in self.cells(dims, {"node": k} | group | kept))
            for k in self.nodes
        }
        first, now = ({k: self._size(x, {"node": k} | group) for k in self.nodes} for x in ("N0", "N"))

        def present(counts: dict[str, str], j: str) -> str:
            if self.setting.get("coupling") != "commuting":
                return counts[j]
            return added(f"{self._link(k, j)} * {counts[k]}" for k in self.nodes)

        def within(j: str) -> str:
            # An empty group adds nothing, even with a fixed divisor or with a trace of cases put in it.
            anyone = f" * ({present(first, j)} > 0)" if is_fixed or self.at_start else ""
            return f"({present(cases, j)}{anyone} / {present(first if is_fixed else now, j)})"

        if self.setting.get("coupling") in (None, "migration"):
            return within(i)
        return added(f"{self._link(i, j)} * {within(j)}" for j in self.nodes)

    def _sides(self, text: str) -> tuple[list[str], list[str], str]:
        sources, targets, rate = re.split("->|:", text)
        first, second = ([x.strip() for x in side.split("+") if x.strip()] for side in (sources, targets))
        return first, second, rate.strip()

    def _repeated(self, *sides: list[str]) -> list[str]:
        """The strata that the sides have and do not name."""
        members = [self.select(text) for side in sides for text in side]
        return [s for s in self.labels if any(s in self.dims[x] and s not in named for x, named in members)]

    def _arrow(self, sources: list[str], targets: list[str], cell: Cell) -> str:
        return " -> ".join(" + ".join(self.flat(x, cell) for x in side) for side in (sources, targets))

    def _transitions(self) -> Iterator[tuple[str, str]]:
        for name, (sources, targets, rate) in self.flows.items():
            had = {dim for source in sources for dim in self.dims[self.select(source)[0]]}
            for cell in self.cells(self.dims[name], {}):
                written = self.read(rate, cell, cell.keys() - had)
                if (gained := only(cell, "node", *cell.keys() - had)).keys() > {
                    "node"
                } and "contact(" not in rate:
                    written = f"{self.number(self.share(gained), 'share', *gained.values())} * {written}"
                yield self.flat(name, cell), f"{self._arrow(sources, targets, cell)} : {written}"

    def _ageing_and_migration(self) -> Iterator[tuple[str, str]]:
        ages, rates = self.labels.get("age", []), self.strata.get("age", {}).get("ageing", [])
        steps = [("age", *ages[k : k + 2], self.number(x, "ageing", k)) for k, x in enumerate(rates[:-1])]
        if self.setting.get("coupling") == "migration":
            steps += [("node", i, j, self._link(i, j)) for i, j in permutations(self.nodes, 2)]
        for name, (dim, old, new, rate) in product(self.compact["hosts"], steps):
            for cell in self.cells(self.dims[name], {dim: old}):
                source, target = self.flat(name, cell), self.flat(name, cell | {dim: new})
                yield f"{source}_to_{new}", f"{source} -> {target} : {rate} * {source}"

    def _events(self, event: Keywords) -> Iterator[Keywords]:
        is_local = event.get("scope") == "node" or "table" in event
        for scope in self.cells(["node"], {}) if is_local else [{}]:
            written = {key: event[key] for key in event.keys() & {"once"}}
            if "when" in event:
                written["when"] = self.read(event["when"], scope)
            else:
                table = dict(event["table"])
                times, nodes = table.pop("time"), table.pop("node", [0] * len(event["table"]["time"]))
                written["table"] = {"time": times} | {
                    title: [x * (str(node) == scope["node"]) for x, node in zip(column, nodes, strict=True)]
                    for title, column in table.items()
                }
            for node in self.cells(["node"], scope):
                for key, value in event.get("set", {}).items():
                    written.setdefault("set", {})[self.read(key, node)] = self.read(str(value), node)
                for move in event.get("move", ()):
                    written.setdefault("move", []).extend(self._moves(move, node))
            yield written

    def _moves(self, text: str, node: Cell) -> Iterator[str]:
        """A number of people is shared in proportion, which is right for the ODE and for the mean of runs."""
        sources, targets, amount = self._sides(text)
        for cell in self.cells(self._repeated(sources, targets), node):
            part = f" * {self.flat(sources[0], cell)} / {self.read(sources[0], node)}"
            written = self.read(amount, node) + ("" if amount.startswith("chance") else part)
            yield f"{self._arrow(sources, targets, cell)} : {written}"

    def _initial(self) -> dict[str, float]:
        start = {flat: 0.0 for name in self.compartments for flat in self.names(name, {})}
        for key, counts in self.setting["initial"].items():
            name, named = self.select(key)
            for cell in self.cells(self.dims[name], named):
                share = self.share(only(cell, *cell.keys() - named))
                start[self.flat(name, cell)] += round(counts[int(cell["node"])] * share, 6)
        for cell in self.cells(self.dims["S"], {}):
            others = sum(start[flat] for name in self.compact["hosts"] for flat in self.names(name, cell))
            start[self.flat("S", cell)] = self.size_at_start(cell) - others
        return start
