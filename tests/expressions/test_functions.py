"""Every function of the language has all its pieces. A failure names the place that lacks one."""

import re
from pathlib import Path

import numpy as np
import pytest

import stochepi as se
from stochepi.analysis import r0_formula
from stochepi.compiler.codegen import expressions as codegen
from stochepi.expressions.algebra import derivatives
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.intervals import bounds
from stochepi.expressions.operations import FUNCTIONS, OPERATIONS, RISING_FROM_0
from stochepi.expressions.sharp_parts import exponent, sharp_parts
from stochepi.expressions.tree import COMPARISONS, TIME, apply, const, state
from stochepi.meanfield.equations import Equations
from stochepi.problem import make_problem

MANUAL = Path(__file__).parents[2] / "docs" / "language.md"


@pytest.mark.parametrize("op", OPERATIONS)
def test_the_compiler_has_it(op):
    assert op in codegen._OPERATORS, f"Add {op} to _OPERATORS in compiler/codegen/expressions.py."


@pytest.mark.parametrize("op", sorted(OPERATIONS.keys() - {*COMPARISONS, "select"}))
def test_the_formula_for_r0_has_it(op):
    assert op in r0_formula._OPERATORS, f"Add {op} to _OPERATORS in analysis/r0_formula.py."


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_manual_lists_it(name):
    listed = re.search(r"^\| Functions \|.*", MANUAL.read_text("utf-8"), re.MULTILINE)[0]
    assert name in re.findall(r"\w+", listed), f"Add {name} to the functions in docs/language.md."


@pytest.mark.parametrize("name", FUNCTIONS)
def test_its_slope_matches_differences(name):
    expr, t = apply(name, TIME * 2), np.array([0.1, 0.3, 0.45])
    value = Evaluator([expr])
    difference = (value({TIME: t + 1e-6})[0] - value({TIME: t - 1e-6})[0]) / 2e-6
    slope = Evaluator(derivatives([expr], TIME))({TIME: t})[0]
    assert slope == pytest.approx(difference, rel=1e-6), "Mend its slope in expressions/operations.py."


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("start", "end"), [(0.1, 0.9), (0.5, 7), (-3, 2)])
def test_its_bounds_are_its_extremes(name, start, end):
    expr = apply(name, TIME)
    found = Evaluator(bounds([expr], {TIME: (const(start), const(end))})[0])({})
    values = Evaluator([expr])({TIME: np.append(np.linspace(start, end, 999), max(start, 0))})[0]
    assert found == pytest.approx([np.nanmin(values), np.nanmax(values)], abs=1e-4), (
        "Mend its shape in expressions/operations.py, or give it a rule in expressions/intervals.py."
    )


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - RISING_FROM_0))
def test_steps_and_leaps_cannot_pass_over_it_in_the_state(name):
    part = apply(name, state(0))
    assert sharp_parts([part]) == [part], f"Add {name} to _SHARP in expressions/sharp_parts.py."
    assert exponent(part, 40).kinds <= {"state", "const"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_odes_steps_cannot_pass_over_it_in_time(name):
    structure = make_problem(se.Model(initial={"X": 0}, transitions=[f"-> X : {name}(t)"]), until=1).structure
    assert Equations.of(structure, "switching").forcings, f"Add {name} to forcings in meanfield/equations.py."
