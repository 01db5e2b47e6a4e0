"""Filling in a `ContactBoundsJob`."""

import numpy as np

from stochepi.compiler.codegen.contact_terms import starts
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.structs import Fields
from stochepi.engines.contact_bounds.job import FAMILY_CELLS
from stochepi.engines.shared.node_engine import NodesEngine
from stochepi.expressions.tree import contact, leaf_masks, set_bits


class ContactBoundsEngine(NodesEngine):
    def structural_fields(self, layout: Layout) -> Fields:
        return super().structural_fields(layout) | (_term_fields(layout) if layout.structure.contacts else {})

    def problem_fields(self, layout: Layout) -> Fields:
        fields, nodes = super().problem_fields(layout), self.problem.nodes
        terms, counted = len(layout.structure.contacts), len(layout.mixing.members)
        if not terms:
            return fields
        return fields | {
            "place_margin": 0.01,
            "exposure_margin": 0.005 if "stride" in fields or layout.mixing.blocks else 0.0,
            **dict.fromkeys(("count_intervals", "loose_counts"), 2 * nodes * counted),
            **dict.fromkeys(("place_intervals", "place_rooms"), 2 * nodes * counted),
            **dict.fromkeys(
                ("prevalence_intervals", "loose_prevalences", "contact_bounds"), 2 * nodes * terms
            ),
            **dict.fromkeys(("exposure_intervals", "exposure_rooms"), 2 * nodes * terms),
            **dict.fromkeys(("is_unsteady", "is_disturbed", "heaviest_weights"), nodes),
            "out_of_room": 2 * nodes,
            "disturbed": nodes + 1,
        }


def _term_fields(layout: Layout) -> Fields:
    structure, terms = layout.structure, len(layout.structure.contacts)
    masks = leaf_masks(layout.rates, {contact(term): 1 << k for k, term in enumerate(structure.contacts)})
    read = [set_bits(masks[rate]) for rate in layout.rates]
    names = [cell.name for cell in structure.resolution.expansion.compartments.values()]
    families = [names[members[0]] if members else "" for members in layout.mixing.members[:terms]]
    for first, size, _ in layout.mixing.blocks:
        families[first : first + size] = [str(first)] * size
    return {
        "family_of": np.unique(families, return_inverse=True)[1].astype(np.int32),
        "families": FAMILY_CELLS * terms,
        "terms_read_start": np.array(starts(map(len, read)), np.int32),
        "terms_read": np.array([term for own in read for term in own], np.int32),
        "narrowed_present": 2 * len(layout.mixing.members),
        **dict.fromkeys(("narrowed_exposure", "narrowed"), 2 * terms),
        **dict.fromkeys(("scale_bounds", "narrowed_rate"), 2),
        "pushes_left": 1,
    }
