"""The bodies of the functions that `model` declares."""

from collections.abc import Sequence

from stochepi.compiler.codegen.assignments import define_cases
from stochepi.compiler.codegen.batches import Place, Statement
from stochepi.compiler.codegen.functions import locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.expressions.algebra import is_affine
from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.tree import Expr, contact, walk


def contact_ranges(layout: Layout) -> dict[Expr, Interval]:
    terms = enumerate(layout.structure.contacts)
    return {contact(term): (Expr("below", value=k), Expr("above", value=k)) for k, term in terms}


def as_pair(ends: Interval) -> Statement:
    places: list[Place] = [("out", 0), ("out", 1)]
    return list(zip(places, ends, strict=True))


def _is_linear(rates: Sequence[Expr]) -> bool:
    """With no term subtracted."""
    nodes = walk(rates, lambda node: "contact" not in node.kinds)
    subtracts = any(node.op in ("sub", "neg") and "contact" in node.args[-1].kinds for node in nodes)
    return not subtracts and all(is_affine(rate, "contact") for rate in rates)


def define_contact_functions(module: Module, layout: Layout, rates: Sequence[Expr]) -> None:
    module.constant("LINEAR", _is_linear(rates))
    if ranges := contact_ranges(layout):
        arguments = "ptr %x, ptr %below, ptr %above, ptr %c, ptr %tables, double %t, ptr %out"
        cases = list(map(as_pair, bounds(rates, ranges)))
        define_cases(module, "bound_rate_at", arguments, locator(layout), cases)
