"""Model number k with strata, and its three forms: compact, written out in full, and plain."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tomli_w

import stochepi as se
from experiments.validation.generated import strata
from experiments.validation.generated.cases import Array, Case
from experiments.validation.generated.draft import Draft, Keywords
from experiments.validation.generated.written_out import WrittenOut

# As `PARTS`, and applied after them.
STRATA_PARTS: dict[Callable[[Draft], None], float] = {
    strata.totals: 1,
    strata.ages: 1,
    strata.mixing: 0.8,
    strata.ageing: 0.3,
    strata.risk_by_age: 0.5,
    strata.vaccine: 0.5,
    strata.strains: 0.3,
}
# Ages have tenths and the vaccine fifths, so labels share a multiple of this with no rounding.
UNIT = 50


@dataclass(frozen=True)
class Stratified(Case):
    """What it inherits describes the plain model, before any strata."""

    has_strata: bool = True
    equal: bool = False  # no matrix, and the same values for every label
    at_start: bool = False  # the form written out need only be right at the start

    @cached_property
    def sizes(self) -> Array:
        return np.round(super().sizes[:3] / UNIT) * UNIT

    @cached_property
    def start(self) -> dict[str, Array]:
        seeded = self.draft.seeded
        counts = {name: x if name in seeded else x // UNIT * UNIT for name, x in super().start.items()}
        return counts | {"S": self.sizes - sum(counts[name] for name in self.draft.people if name != "S")}

    @cached_property
    def times(self) -> Array:
        return np.arange(0.0, self.draft.until + 1, self.draft.until // 10)

    @cached_property
    def declaration(self) -> Keywords:
        return super().declaration | {
            "incidence": "density" if self.form.chance("density", 0.3) else "frequency"
        }

    @cached_property
    def strata_parts(self) -> list[Callable[[Draft], None]]:
        return [x for x, share in STRATA_PARTS.items() if self.form.chance(f"has {x.__name__}", share)]

    @cached_property
    def stratified(self) -> Draft:
        draft = deepcopy(self.draft)
        draft.equal = self.equal
        for part in self.strata_parts:
            part(draft)
        return draft

    @cached_property
    def labelled_start(self) -> dict[str, dict[int, int]]:
        """The first cases have labels, and all else is left to be shared by `sizes`."""
        strata, start = self.stratified.strata, dict(self.initial)
        for name in self.draft.seeded:
            counts, labels = start.pop(name), "old, none" if "vaccine" in strata else "old"
            if "strain" in strata and name != "J":
                start[f"{name}[{labels}, variant]"] = {node: x // 2 for node, x in counts.items()}
                counts = {node: x - x // 2 for node, x in counts.items()}
            start[f"{name}[{labels}]"] = counts
        return start

    @cached_property
    def nodes(self) -> Keywords:
        """The arguments of `Metapopulation.from_matrix`, or for one population only `sizes`."""
        draft, nodes = self.stratified, dict(self.network or {"sizes": self.sizes.tolist()})
        if self.network and self.form.chance("ages by node", 0.7):
            labels = draft.strata["age"]["labels"]
            shares = np.array(
                [strata.tenths(draft, len(labels), f"node {k}") for k in range(len(self.sizes))]
            )
            nodes["label_sizes"] = dict(zip(labels, (shares.T * self.sizes / 10).tolist(), strict=True))
        if self.network and not self.equal and self.form.chance("travel ban", 0.3):
            nodes["scale"] = "1 - 0.8 * step(12)"
        return nodes

    @cached_property
    def by_node(self) -> Keywords:
        """One is inside contact() and the other outside, unless they are by label."""
        values = self.stratified.parameters
        names = [name for name in ("weak", "r") if isinstance(values.get(name), float)]
        is_wanted = self.network and not self.equal and self.form.chance("values by node", 0.5)
        return {name: {1: self.numbers.log_uniform(f"{name} in 1", 0.5, 3)} for name in names if is_wanted}

    def _declared(self, draft: Draft) -> Keywords:
        initial = {name: "rest" if name == "S" else 0 for name in self.declaration["initial"]}
        return self.declaration | {
            "strata": draft.strata,
            "parameters": draft.parameters,
            "initial": initial | {key: counts[0] for key, counts in self.labelled_start.items()},
            "transitions": {name: str(flow) for name, flow in draft.flows.items()},
            "outputs": draft.outputs,
            "events": draft.events,
        }

    @cached_property
    def compact(self) -> se.Model:
        model, rollout = se.Model(**self._declared(self.stratified)), self.stratified.rollout
        return se.policies.vaccination(model, **rollout) if rollout else model

    @cached_property
    def compact_setting(self) -> Keywords:
        if not self.network:
            return {}
        population = se.Metapopulation.from_matrix(**self.nodes)
        return {"population": population, "initial": self.labelled_start, "parameters": self.by_node}

    @cached_property
    def writer(self) -> WrittenOut:
        draft = deepcopy(self.stratified)
        if draft.rollout:
            age = draft.strata["age"]
            alike = dict(zip(age["labels"], np.outer(age["sizes"], self.sizes / 10).tolist(), strict=True))
            strata.rollout_by_hand(draft, self.nodes.get("label_sizes", alike))
        setting = self.nodes | {"initial": self.labelled_start, "parameters": self.by_node}
        return WrittenOut(self._declared(draft), setting, self.at_start)

    @cached_property
    def written_out(self) -> se.Model:
        return se.Model(**self.writer.declaration())

    def __str__(self) -> str:
        parts = ", ".join(part.__name__ for part in self.parts + self.strata_parts)
        lines = [f"Model {self.number} of seed {self.seed}: {parts}"]
        if self.network:
            lines += [f"population=se.Metapopulation.from_matrix(**{self.nodes}),"]
            lines += [f"initial={self.labelled_start}, parameters={self.by_node},"]
        if rollout := self.stratified.rollout:
            lines += [f"model = se.policies.vaccination(model, **{rollout})"]
        return "".join(f"# {line}\n" for line in lines) + tomli_w.dumps(self._declared(self.stratified))
