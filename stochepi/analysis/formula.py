"""R0 in symbols, for small well-mixed models. Every formula is checked against the number."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from deterministic.invasion import with_trace
from deterministic.system import Undefined
from stochepi.analysis.setting import Setting
from stochepi.expressions.algebra import derivatives
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import (
    COMPARISONS,
    SIZE0,
    TIME,
    ZERO,
    Expr,
    const,
    state,
    substitute,
    walk,
)

_MOST_INFECTED, _MOST_COMPARTMENTS, _MOST_NODES = 10, 16, 600
_OPERATORS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
    **{
        "div": operator.truediv,
        "inverse": lambda x: 1 / x,
        "abs": sympy.Abs,
        "min": sympy.Min,
        "max": sympy.Max,
    },
}


def _number(value: float) -> Any:
    """A short fraction where there is one, so that 1/21 and 0.25 cancel exactly."""
    exact = sympy.Rational(value).limit_denominator(10_000)
    return exact if abs(exact - value) <= 1e-14 * abs(value) else sympy.Rational(repr(float(value)))


def _symbolic(roots: Sequence[Expr], symbols: Mapping[Expr, Any]) -> list[Any]:
    done: dict[Expr, Any] = dict(symbols)
    for node in walk(roots):
        if node.op == "const":
            done[node] = sympy.pi if node.value == np.pi else _number(node.value)
        elif node.args:
            done[node] = _OPERATORS[node.op](*(done[arg] for arg in node.args))
    return [done[root] for root in roots]


def _decided(setting: Setting) -> list[Expr]:
    """The rates with time, tables and every condition taken as they are at the disease-free state."""
    rates, amounts = setting.field.equations.rates, with_trace(setting.disease_free, setting.infected)
    known = [node for node in walk(rates) if node.op in COMPARISONS or node.op in ("cell", "time")]
    bindings = setting.values | {state(i): x for i, x in enumerate(amounts)} | {TIME: setting.time}
    values = Evaluator(known, setting.problem.tables)(bindings)
    return substitute(rates, {node: const(float(value)) for node, value in zip(known, values, strict=True)})


def r0_formula(setting: Setting) -> Any:
    r0, structure = setting.invasion.reproduction_number, setting.problem.structure
    if structure.kind != "mixed":
        raise Undefined("On a network R0 is the leading eigenvalue of a large matrix, with no formula.")
    rates = _decided(setting)
    sizes = len(structure.infected), len(structure.compartments), sum(1 for _ in walk(rates))
    if any(np.greater(sizes, (_MOST_INFECTED, _MOST_COMPARTMENTS, _MOST_NODES))):
        raise Undefined("The model is too large for a formula to be of use.")
    numbers = {
        leaf: float(value) for leaf, value in setting.values.items() if leaf.op in ("parameter", "size0")
    }
    # A general formula can fail at a parameter of 0, as births over deaths does. Then that 0 is put in first.
    for zeros in ({}, {leaf: ZERO for leaf, value in numbers.items() if not value}):
        symbols = {leaf: sympy.Symbol("N0" if leaf is SIZE0 else leaf.value) for leaf in numbers}
        values = {symbols[leaf]: value for leaf, value in numbers.items()}
        formula = _derive(setting, substitute(rates, zeros), symbols, values)
        if formula is not None and abs(_value(formula, values) - r0) <= 1e-7 * max(r0, 1):
            return formula
    raise Undefined("No closed form was found for this model's next-generation matrix.")


def _value(formula: Any, values: Mapping[Any, float]) -> complex:
    found = formula.xreplace({symbol: sympy.Float(value) for symbol, value in values.items()})
    return complex(found) if found.is_number and found.is_finite else np.nan


def _derive(setting: Setting, rates: list[Expr], symbols: dict[Expr, Any], values: dict[Any, float]) -> Any:
    roles, infected = setting.roles, setting.infected.tolist()
    amounts = [sympy.Dummy() for _ in setting.compartments]
    symbols = symbols | {state(index): amount for index, amount in enumerate(amounts)}
    nobody = {state(index): ZERO for index in infected}
    rest = _disease_free(
        setting, _symbolic(substitute(rates, nobody), symbols), amounts, symbols[SIZE0], values
    )
    if rest is None:
        return None
    columns = [substitute(derivatives(rates, state(index)), nobody) for index in infected]
    trial = setting.values | {state(index): x for index, x in enumerate(setting.disease_free)}
    slopes = sympy.Matrix([_symbolic(_branches(column, trial), symbols) for column in columns]).T
    slopes = slopes.xreplace(dict(zip(amounts, rest, strict=True))).applyfunc(sympy.factor)
    change = roles.change[:, infected].T
    entering = np.maximum(change, 0) * (roles.new_cases > 0)
    gains, losses = (sympy.Matrix(part.tolist()) * slopes for part in (entering, entering - change))
    entries = [row for row in range(len(infected)) if not gains[row, :].is_zero_matrix]
    if not entries:
        return sympy.S.Zero
    stays = losses.LUsolve(sympy.eye(len(infected))[:, entries]).applyfunc(sympy.factor)
    return _leading(gains[entries, :], stays, values)


def _branches(exprs: list[Expr], bindings: Mapping[Expr, Any]) -> list[Expr]:
    """The derivative of min, max or abs holds a condition, which is decided as the numbers decide it."""
    conditions = [node for node in walk(exprs) if node.op in COMPARISONS]
    truths = Evaluator(conditions)(bindings)
    return substitute(exprs, {node: const(float(x)) for node, x in zip(conditions, truths, strict=True)})


def _disease_free(setting: Setting, rates: list[Any], amounts: list[Any], size: Any, values: Any) -> Any:
    healthy = np.flatnonzero(~setting.roles.is_infected).tolist()
    start = [_number(amount / (values[size] or 1)) * size for amount in setting.healthy_start]
    rest = list(start)
    flows = (
        sympy.Matrix(setting.roles.change[:, healthy].T.tolist()) * sympy.Matrix(rates) if healthy else None
    )
    if (
        flows is not None
        and not flows.xreplace(dict(zip(amounts, start, strict=True))).applyfunc(sympy.factor).is_zero_matrix
    ):
        unknowns = [amounts[index] for index in healthy]
        matrix = flows.jacobian(unknowns).applyfunc(sympy.factor)
        if matrix.has(*unknowns):
            if len(unknowns) > 3 or not all(flow.is_polynomial(*unknowns) for flow in flows):
                return None
            if max(sympy.total_degree(flow, *unknowns) for flow in flows) > 2:
                return None
            solutions = sympy.solve(list(flows), unknowns, dict=True)
        else:
            moved = sympy.Matrix([amounts[index] - start[index] for index in healthy])
            conserved = [sums.dot(moved) for sums in matrix.T.nullspace(simplify=sympy.factor)]
            found = sympy.linsolve([sympy.expand(x) for x in (*flows, *conserved)], unknowns)
            solutions = [dict(zip(unknowns, solution, strict=True)) for solution in found]
        for solution in solutions:
            rest = [
                sympy.factor(solution.get(amount, first))
                for amount, first in zip(amounts, start, strict=True)
            ]
            if np.allclose(
                [_value(amount, values) for amount in rest], setting.rest, atol=1e-7 * values[size]
            ):
                break
        else:
            return None
    if setting.immune:
        for index, haven in setting.roles.havens().items():
            moved = rest[index] * _number(setting.immune)
            rest[index], rest[haven] = rest[index] - moved, rest[haven] + moved
    return rest


def _leading(gains: Any, stays: Any, values: dict[Any, float]) -> Any:
    """The leading eigenvalue of `gains @ stays`, where it has a closed form."""
    size, matrix = gains.rows, gains * stays
    random = np.random.default_rng(0)
    generic = {symbol: random.uniform(0.2, 0.8) for symbol in values}
    sample = np.array([_value(entry, generic) for entry in matrix]).reshape(size, size)
    if not np.isfinite(sample).all():
        return None
    if np.linalg.matrix_rank(sample, tol=1e-11 * np.abs(sample).max()) <= 1:
        # One term for each infected compartment that transmits, unless a single fraction is shorter.
        terms = [sympy.factor(stays[k, :].dot(gains[:, k].T)) for k in range(gains.cols)]
        whole = sympy.Add(*terms)
        return min(whole, sympy.factor_terms(whole), sympy.factor(whole), key=sympy.count_ops)
    matrix = matrix.applyfunc(sympy.factor)
    if matrix.is_upper or matrix.is_lower:
        return sympy.Max(*matrix.diagonal(), evaluate=False)
    if size > 2:
        return None
    a, b, c, d = matrix
    return sympy.sqrt(b * c) if a == d == 0 else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
