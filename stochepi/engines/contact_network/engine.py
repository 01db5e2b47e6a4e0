"""The exact engine for a contact network."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import NumberArray
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contact_network.job import ContactNetworkJob
from stochepi.engines.contract import Batch, Segment
from stochepi.engines.shared.compiled import CompiledEngine
from stochepi.expressions.tree import leaves
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem

if TYPE_CHECKING:
    from scipy import sparse

# Strengths are whole multiples of a unit, so that their running sums are exact. The largest is this many.
_STRENGTH_STEPS = 2**24


class ContactNetworkEngine(CompiledEngine):
    kernel_module = "stochepi.engines.contact_network.kernel"
    job = ContactNetworkJob
    count_listener = "stochepi.engines.contact_network.members.match_totals"

    def __init__(self, problem: Problem, history: bool) -> None:
        super().__init__(problem)
        assert isinstance(problem.population, ContactNetwork)
        self.network, self.history = problem.population, history

    def define_more(self, module: Module, layout: Layout) -> None:
        module.lookup("source_of", layout.structure.needs.argmax(axis=1))
        module.lookup("channel_transition", [transition for transition, _, _ in layout.channels])
        module.lookup("channel_compartment", [compartment for _, compartment, _ in layout.channels])

    def structural_fields(self, layout: Layout) -> Fields:
        structure = layout.structure
        products = structure.needs + structure.change
        contacts_state = np.zeros((len(layout.rates), layout.states + 1), np.int64)
        for row, hazard in zip(contacts_state, layout.rates, strict=True):
            row[leaves([hazard], "contact")] = 1
        return super().structural_fields(layout) | {
            "targets": np.where(products.any(axis=1), products.argmax(axis=1), len(structure.compartments)),
            "contacted": np.array(structure.contacts),
            "contacts_state": contacts_state,
            "contact": len(structure.contacts),
            "is_pulled": len(layout.rates),
            **dict.fromkeys(("members", "strengths"), len(structure.compartments) + 1),
            **dict.fromkeys(("channel_low", "channel_high", "channel_sums"), len(layout.channels)),
        }

    def problem_fields(self, layout: Layout) -> Fields:
        problem, exposure = self.problem, self.network._exposure
        named = problem.named_people()
        largest_contact = (exposure @ np.ones(len(named))).max() * (1 + 1e-9)
        fields = _pushing(exposure if self.network._is_symmetric else exposure.T.tocsr())
        buckets = fields["buckets"]
        assert isinstance(buckets, int)
        fields |= {
            "people": len(named),
            "named": named,
            "out_start": exposure.indptr.astype(np.int64),
            "out_index": exposure.indices.astype(np.int32, copy=False),
            "out_weight": exposure.data,
            "contact_range": np.repeat([0, largest_contact], len(problem.structure.contacts)),
            "borders": buckets * (len(problem.structure.compartments) + 1) + 1,
            "rates": len(layout.channels),
            **dict.fromkeys(("status", "order", "position"), len(named)),
        }
        return super().problem_fields(layout) | fields

    def advance(self, segment: Segment, batch: Batch) -> None:
        structure, shape = self.problem.structure, (len(batch.runs), len(self.network))
        people = np.empty(shape if segment.keeps_state else 0, np.int16)
        more: Fields = {"saves_people": segment.keeps_state, "saved_people": people}
        if segment.before is not None and segment.before.people is not None:
            more["named"] = segment.before.people % (len(structure.compartments) + 1)
        moves_each = min(len(structure.transitions), 4)
        self.advance_with(segment, batch, more, self.history * shape[0] * shape[1] * moves_each)
        if batch.state is not None:
            batch.state = replace(batch.state, people=people)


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
