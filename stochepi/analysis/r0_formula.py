"""R0 in symbols, for small well-mixed models. Every formula is checked against the number."""

import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from deterministic.invasion import with_trace
from deterministic.system import Undefined
from stochepi.analysis.immunity import immunity_of
from stochepi.analysis.snapshot import Snapshot
from stochepi.analysis.varying import freed
from stochepi.expressions.algebra import derivatives
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import (
    COMPARISONS,
    SIZE0,
    TIME,
    ZERO,
    Expr,
    const,
    parameter,
    rewrite,
    state,
    substitute,
    walk,
)

_MOST_INFECTED, _MOST_COMPARTMENTS, _MOST_NODES = 10, 16, 600
# The number that each symbol stands for.
Values: TypeAlias = "Mapping[sympy.Expr, float]"
_OPERATORS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
    "div": operator.truediv,
    "inverse": lambda x: 1 / x,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
}


def _number(value: float) -> sympy.Expr:
    """A short fraction where there is one, so that 1/21 and 0.25 cancel exactly."""
    exact = sympy.Rational(value).limit_denominator(100)
    return exact if abs(exact - value) <= 1e-14 * abs(value) else sympy.Rational(f"{value:.15g}")


def _readable(formula: sympy.Expr) -> sympy.Expr:
    """With long fractions, which kept the algebra exact, written as decimals."""
    long = [number for number in formula.atoms(sympy.Rational) if number.q > 100]
    return formula.xreplace({number: sympy.Float(number, 12) for number in long})


def _symbolic(roots: Sequence[Expr], symbols: Mapping[Expr, sympy.Expr]) -> list[sympy.Expr]:
    done: dict[Expr, sympy.Expr] = dict(symbols)
    for node in walk(roots):
        if node.op == "const":
            done[node] = sympy.pi if node.value == np.pi else _number(node.value)
        elif node.args:
            done[node] = _OPERATORS[node.op](*(done[arg] for arg in node.args))
    return [done[root] for root in roots]


def _decided(snapshot: Snapshot, exprs: list[Expr]) -> list[Expr]:
    """With time, tables and every condition taken as they are at the disease-free state."""
    healthy = snapshot.immunised(snapshot.uninfected, snapshot.immune)
    amounts = with_trace(healthy, snapshot.variables(snapshot.roles.is_infected))
    bindings = (
        snapshot.field_then.values | {state(i): x for i, x in enumerate(amounts)} | {TIME: snapshot.time}
    )

    def value(node: Expr) -> float:
        return float(Evaluator([node], snapshot.problem.tables)(bindings)[0])

    def rule(node: Expr) -> Expr:
        if node.op in ("min", "max") and node.kinds & {"state", "size0"}:
            return node.args[value(node) != value(node.args[0])]
        return const(value(node)) if node.op in COMPARISONS or node.op in ("cell", "time") else node

    return rewrite(exprs, rule)


class Formula(NamedTuple):
    """R0 in the model's own names, and the definitions of those that are not plain numbers."""

    named: sympy.Expr
    definitions: dict[sympy.Expr, sympy.Expr]

    def written_out(self) -> sympy.Expr:
        return self.named.xreplace(self.definitions)


def r0_formula(original: Snapshot) -> Formula:
    r0, structure = original.invasion.reproduction_number, original.problem.structure
    if structure.kind != "mixed":
        raise Undefined("On a network R0 is the leading eigenvalue of a large matrix, with no formula.")
    sizes = len(structure.infected), len(structure.compartments), sum(1 for _ in walk(structure.rates))
    if any(np.greater(sizes, (_MOST_INFECTED, _MOST_COMPARTMENTS, _MOST_NODES))):
        raise Undefined("The model is too large for a formula to be of use.")
    # The algebra is quicker, and its result shorter, with a derived parameter as one symbol.
    derived = [name for name in original.problem.model.parameters if name not in structure.free]
    snapshot = freed(original, *derived)
    rates = _decided(snapshot, snapshot.field.equations.rates)
    numbers = {
        leaf: float(x) for leaf, x in snapshot.field_then.values.items() if leaf.op in ("parameter", "size0")
    }
    symbols = {leaf: sympy.Symbol("N0" if leaf is SIZE0 else leaf.value) for leaf in numbers}
    if snapshot.problem.population is None:
        symbols[SIZE0] = _number(numbers[SIZE0])
    values = {symbols[leaf]: value for leaf, value in numbers.items()}
    # A general formula can fail at a parameter of 0, as births over deaths does. Then that 0 is put in first.
    for zeros in ({}, {leaf: ZERO for leaf, value in numbers.items() if not value}):
        try:
            formula = _derive(snapshot, substitute(rates, zeros), symbols, values)
        except (ValueError, NotImplementedError, sympy.PolynomialError):
            continue
        if formula is not None and abs(_value(formula, values) - r0) <= 1e-7 * max(r0, 1):
            used = [name for name in derived if formula.has(symbols[parameter(name)])]
            meanings = _decided(original, [structure.resolution.meanings[name] for name in used])
            pairs = zip(used, _symbolic(meanings, symbols), strict=True)
            definitions = {sympy.Symbol(name): _readable(meaning) for name, meaning in pairs}
            return Formula(_readable(_with_positive_factors(formula, values)), definitions)
    raise Undefined("No closed form was found for this model's next-generation matrix.")


def _value(formula: sympy.Expr, values: Values) -> complex:
    found = formula.xreplace({symbol: sympy.Float(x) for symbol, x in values.items() if symbol.is_Symbol})
    return complex(found) if found.is_number and found.is_finite else np.nan


def _with_positive_factors(formula: sympy.Expr, values: Values) -> sympy.Expr:
    """With `(1 - cut) * (p + 1)` where factoring left `(cut - 1) * (-p - 1)`."""

    def turned(product: sympy.Expr) -> sympy.Expr:
        sign, factors = 1, []
        for factor in product.args:
            base, power = factor.as_base_exp()
            turn = base.is_Add and power.is_Integer and _value(base, values).real < 0
            sign *= (-1) ** power if turn else 1
            factors.append((-base) ** power if turn else factor)
        return sympy.Mul(sign, *factors)

    return formula.replace(lambda part: part.is_Mul, turned)


def _derive(
    snapshot: Snapshot, rates: list[Expr], symbols: dict[Expr, sympy.Expr], values: Values
) -> sympy.Expr | None:
    roles, infected = snapshot.roles, np.flatnonzero(snapshot.circulating).tolist()
    amounts = [sympy.Dummy() for _ in roles.component]
    symbols = symbols | {state(index): amount for index, amount in enumerate(amounts)}
    nobody = {state(index): ZERO for index in np.flatnonzero(roles.is_infected).tolist()}
    without_cases = _symbolic(substitute(rates, nobody), symbols)
    rest = _disease_free(snapshot, without_cases, amounts, symbols[SIZE0], values)
    if rest is None:
        return None
    columns = [_decided(snapshot, derivatives(rates, state(index))) for index in infected]
    slopes = sympy.Matrix([_symbolic(substitute(column, nobody), symbols) for column in columns]).T
    slopes = slopes.xreplace(dict(zip(amounts, rest, strict=True))).applyfunc(sympy.factor)
    change = roles.change[:, infected].T
    entering = np.maximum(change, 0) * np.outer(roles.is_host[infected], roles.new_cases > 0)
    gains, losses = (sympy.Matrix(part.tolist()) * slopes for part in (entering, entering - change))
    entries = [row for row in range(len(infected)) if not gains[row, :].is_zero_matrix]
    if not entries:
        return sympy.S.Zero
    stays = losses.LUsolve(sympy.eye(len(infected))[:, entries]).applyfunc(sympy.factor)
    return _leading(gains[entries, :], stays, values)


def _disease_free(
    snapshot: Snapshot, rates: list[sympy.Expr], amounts: list[sympy.Expr], size: sympy.Expr, values: Values
) -> list[sympy.Expr] | None:
    healthy = np.flatnonzero(~snapshot.roles.is_infected & ~snapshot.roles.is_count).tolist()
    # A compartment that only fills has no state at rest, and R0 needs none.
    healthy = [index for index in healthy if snapshot.roles.is_read[index] and snapshot.basis == "rest"]
    start = [_number(amount / (values[size] or 1)) * size for amount in snapshot.start]
    rest = list(start)
    flows = (
        sympy.Matrix(snapshot.roles.change[:, healthy].T.tolist()) * sympy.Matrix(rates) if healthy else None
    )
    at_start = dict(zip(amounts, start, strict=True))
    if flows is not None and not flows.xreplace(at_start).applyfunc(sympy.factor).is_zero_matrix:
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
            rest = [sympy.factor(solution.get(amount, first)) for amount, first in at_start.items()]
            numbers = [_value(rest[index], values) for index in healthy]
            if np.allclose(numbers, snapshot.rest[healthy], atol=1e-7 * values[size]):
                break
        else:
            return None
    if isinstance(snapshot.immune, float) and snapshot.immune:
        for index, (target, *_) in immunity_of(snapshot.roles).targets.items():
            moved = rest[index] * _number(snapshot.immune)
            rest[index], rest[target] = rest[index] - moved, rest[target] + moved
    return rest


def _leading(gains: sympy.Matrix, stays: sympy.Matrix, values: Values) -> sympy.Expr | None:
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
