"""The exact engine for a contact network."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import FloatArray, NumberArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contact_network.functions import Routes
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.contract import Batch, Segment
from stochepi.engines.shared.compiled import CompiledEngine
from stochepi.expressions.tree import leaves
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem
from stochepi.problem.initial import Start
from stochepi.problem.label_keeping import exchange_groups

if TYPE_CHECKING:
    from scipy import sparse

# Strengths are whole multiples of a unit, so that their running sums are exact. The largest is this many.
_STRENGTH_STEPS = 2**24
# With strata, this many people, over all runs, are given their labels at a time.
_PLACED_AT_ONCE = 2**19
# Keeps those random numbers apart from all others of the same seed.
_PLACING = int.from_bytes(b"placing people")


class ContactNetworkEngine(CompiledEngine):
    kernel_module = "stochepi.engines.contact_network.kernel"
    job = ContactNetworkJob
    count_listener = "stochepi.engines.contact_network.members.match_totals"
    calls_rate_bounds = False

    def __init__(self, problem: Problem, history: bool) -> None:
        super().__init__(problem)
        assert isinstance(problem.population, ContactNetwork)
        self.network, self.history = problem.population, history

    def define_more(self, module: Module, layout: Layout) -> None:
        Routes(layout).define(module)

    def structural_fields(self, layout: Layout) -> Fields:
        structure, routes = layout.structure, Routes(layout)
        count, transitions = len(structure.compartments), len(layout.rates)
        read = [np.isin([*structure.contacts, -1], leaves([hazard], "contact")) for hazard in layout.rates]
        by_event = [
            [
                *exchange_groups(structure, k),
                *((x.source, x.target) for x in event.moves if None not in x[:2]),
            ]
            for k, event in enumerate(structure.events)
        ]
        groups = list(chain.from_iterable(by_event))
        return super().structural_fields(layout) | {
            "route_starts": routes.starts(),
            "contacts_term": np.array(read, np.int16),
            "event_groups": np.cumsum([0, *map(len, by_event)]),
            "group_starts": np.cumsum([0, *map(len, groups)]),
            "group_members": np.fromiter(chain.from_iterable(groups), np.int64),
            "logs_everyone": bool(structure.model._strata),
            "contact": len(structure.contacts) + 1,
            "is_pulled": transitions,
            "any_pulled": 1,
            "height": 1,
            "push": len(routes.columns) + 1,
            "tree": 2 << routes.depth,
            **dict.fromkeys(("members", "strengths"), count + 1),
            **dict.fromkeys(("multiplier_low", "multiplier_high"), len(layout.channels) + 1),
        }

    def problem_fields(self, layout: Layout) -> Fields:
        problem, exposure, people = self.problem, self.network._exposure, len(self.network)
        fields = _pushing(exposure if self.network._is_symmetric else exposure.T.tocsr())
        buckets = fields["buckets"]
        assert isinstance(buckets, int)
        fields |= {
            "people": people,
            "named": 0 if problem.model._strata else problem.named_people(),
            "out_start": exposure.indptr.astype(np.int64),
            "out_index": exposure.indices.astype(np.int32, copy=False),
            "out_weight": exposure.data,
            "most_contact": np.array([(exposure @ np.ones(people)).max() * (1 + 1e-9)]),
            "borders": buckets * (len(problem.structure.compartments) + 1) + 1,
            **dict.fromkeys(("status", "order", "position"), people),
        }
        return super().problem_fields(layout) | fields

    def advance(self, segment: Segment, batch: Batch) -> None:
        problem, count = self.problem, len(self.problem.structure.compartments)
        if segment.before is not None and segment.before.people is not None:
            self._advance_from(segment, batch, segment.before.people % (count + 1), None)
            return
        if not problem.model._strata:
            self._advance_from(segment, batch, None, None)
            return
        parts, each = [], max(_PLACED_AT_ONCE // max(len(self.network), count), 1)
        for first in range(0, len(batch.runs), each):
            rows = slice(first, first + each)
            part = batch.part(batch.runs[rows])
            own = replace(segment, draws={name: drawn[rows] for name, drawn in segment.draws.items()})
            start = own.first_counts(problem)
            assert start.placement is not None
            named = start.placement.draw(len(part.runs), partial(_uniforms, segment.seed, part.runs))
            cells = named + count * np.arange(len(named))[:, None]
            amounts = np.bincount(cells.ravel(), minlength=len(named) * count).reshape(-1, 1, count)
            self._advance_from(
                own, part, named, Start(amounts.astype(float), start.sizes + 0 * amounts[..., 0])
            )
            if segment.control.cancelled:
                return
            parts.append(part)
        batch.gather(parts)

    def _advance_from(
        self, segment: Segment, batch: Batch, named: NDArray[np.int16] | None, start: Start | None
    ) -> None:
        """`named` has everyone's compartment in each run, if the kernel is not to place them."""
        structure, shape = self.problem.structure, (len(batch.runs), len(self.network))
        people = np.empty(shape if segment.keeps_state else 0, np.int16)
        more: Fields = {"saves_people": segment.keeps_state, "saved_people": people}
        if named is not None:
            more |= {"named": named, "named_differ": 1}
        moves_each = min(len(structure.transitions), 4) + bool(structure.model._strata)
        self.advance_with(segment, batch, more, self.history * shape[0] * shape[1] * moves_each, start)
        if batch.state is not None:
            batch.state = replace(batch.state, people=people)


def _uniforms(seed: int, runs: range, purpose: int, count: int) -> FloatArray:
    """Over (run, count). Each purpose has a stream, in which each run has its own stretch."""
    stream = np.random.PCG64(np.random.SeedSequence([seed, _PLACING], spawn_key=(purpose,)))
    return np.random.Generator(stream.advance(runs.start * count)).random((len(runs), count))


def _pushing(exposed: sparse.csr_array) -> Fields:
    """What is needed to draw a person by strength, then one of those exposed to them by weight."""
    starts, weights = exposed.indptr.astype(np.int64), exposed.data
    degrees = np.diff(starts)
    fields = {"in_start": starts, "in_index": exposed.indices.astype(np.int32, copy=False)}
    if not len(weights) or weights.min() == weights.max():
        return fields | _buckets(degrees) | {"is_unweighted": 1, "strength_unit": weights.max(initial=0.0)}
    running = np.append(0, np.cumsum(weights, dtype=np.longdouble))
    strengths = np.diff(running[starts]).astype(float)
    unit = strengths.max() / _STRENGTH_STEPS
    within_rows = (running[1:] - np.repeat(running[starts[:-1]], degrees)).astype(float)
    return fields | _buckets(np.ceil(strengths / unit)) | {"in_running": within_rows, "strength_unit": unit}


def _buckets(strengths: NumberArray) -> Fields:
    """People within a factor of 2 in strength share a bucket, and are drawn as if they had its largest."""
    levels = np.frexp(strengths)[1]
    counts = np.bincount(levels)
    # The most populous first, since a draw searches the buckets in order.
    order = np.argsort(-counts, kind="stable")
    bucket_of = np.argsort(order)[levels].astype(np.int16)
    largest = np.zeros(np.count_nonzero(counts))
    np.maximum.at(largest, bucket_of, strengths.astype(float))
    return {"buckets": len(largest), "bucket_of": bucket_of, "bucket_strength": largest}
