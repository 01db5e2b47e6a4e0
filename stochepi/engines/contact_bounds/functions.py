"""The body of the function that `model` declares."""

from collections.abc import Sequence

from stochepi.compiler.codegen.assignments import define_cases
from stochepi.compiler.codegen.batches import Place, Statement
from stochepi.compiler.codegen.functions import locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import Module
from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.tree import Expr, contact


def contact_ranges(layout: Layout) -> dict[Expr, Interval]:
    terms = enumerate(layout.structure.contacts)
    return {contact(term): (Expr("below", value=k), Expr("above", value=k)) for k, term in terms}


def as_pair(ends: Interval) -> Statement:
    places: list[Place] = [("out", 0), ("out", 1)]
    return list(zip(places, ends, strict=True))


def define_bound_rate_at(module: Module, layout: Layout, rates: Sequence[Expr]) -> None:
    if ranges := contact_ranges(layout):
        arguments = "ptr %x, ptr %below, ptr %above, ptr %c, ptr %tables, double %t, ptr %out"
        cases = list(map(as_pair, bounds(rates, ranges)))
        define_cases(module, "bound_rate_at", arguments, locator(layout), cases)
