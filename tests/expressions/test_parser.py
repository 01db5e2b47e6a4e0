import ast
import math
import operator

import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from stochepi import Model, StochepiError, limits
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import TIME, leaves, parameter

VALUES = {"a": 2.0, "b": 3.0, "c": 5.0, "lambda": 7.0, "β1": 11.0, "μ": 13.0}
OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
OPERATORS |= {ast.Div: operator.truediv, ast.Pow: operator.pow}
MODEL = Model(initial={"X": 1}, transitions=["X -> : X"], parameters=VALUES)


def value(text, t=0.0):
    bindings = {parameter(name): number for name, number in VALUES.items()} | {TIME: t}
    return float(Evaluator([MODEL._resolution.read(text)])(bindings)[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("a + b * c", 17), ("c - b - a", 0), ("60 / b / a", 10), ("60 / b * a", 40), ("(a + b) * c", 25)],
        *[
            ("a ^ b ^ a", 512),
            ("a ** b", 8),
            ("-a ^ 2", -4),
            ("-2 ^ 2", -4),
            ("a ^ -1 * c", 2.5),
            ("a - -b", 5),
        ],
        *[("1e3 + .5 + 2. + 1_000", 2002.5), ("1E-1", 0.1), ("+a", 2), ("0 / (a - 2)", 0), ("pi", math.pi)],
        *[("a < b", 1), ("a >= b", 0), ("a <= 2", 1), ("a > 2", 0), ("a == 2", 1), ("a != 2", 0)],
        *[("c > b > a", 1), ("a < c < b", 0), ("a + 2 > b", 1), ("c * (a < b)", 5)],
        *[
            ("a and b", 1),
            ("0 or -a", 1),
            ("not a", 0),
            ("1 or 0 and 0", 1),
            ("not a > b", 1),
            ("not 0 and 0", 0),
        ],
        *[
            ("min(c, a, b)", 2),
            ("max(a, c, b)", 5),
            ("floor(-a / b)", -1),
            ("abs(a - c)", 3),
            ("sqrt(a * 8)", 4),
        ],
        *[("exp(log(c))", 5), ("sin(a) ^ 2 + cos(a) ^ 2", 1), ("lambda * β1", 77), ("a *\n b", 6)],
        *[("c − a", 3), ("a × b · c ÷ 10", 3), ("b²", 9), ("a ≤ b", 1), ("a ≠ b", 1), ("a\u00a0+\u200bb", 5)],
        *[("β₁", 11), ("\u00b5", 13), ("（ａ＋１）", 3), ("2020 - 03 - 15", 2002), ("1/2/4", 0.125)],
    ],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "times", "expected"),
    [
        ("step(b)", [2.9, 3, 4], [0, 1, 1]),
        ("ramp(a, 6)", [1, 2, 3, 6, 9], [0, 0, 0.25, 1, 1]),
        ("pulse(a, b)", [0, 1.9, 2, 4.9, 5, 7], [1, 1, 0, 0, 1, 0]),
    ],
)
def test_schedules(text, times, expected):
    assert [value(text, t) for t in times] == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *[
            ("", "ends where"),
            ("a +", "ends where"),
            ("(a", r"'\)'"),
            ("a)", "operator"),
            ("a * * b", "a number"),
        ],
        *[
            ("2 a", r"'\*' missing"),
            ("2(a)", r"'\*' missing"),
            ("a(b)", "to multiply"),
            ("0,5", "decimal mark"),
        ],
        *[
            ("a = 1", "'=='"),
            ("a && b", "'and'"),
            ("a | b", "'or'"),
            ("and", "a number"),
            ("1e999", "too large"),
        ],
        *[
            ("sqr(a)", "'sqrt'"),
            ("exp(a, b)", "1 argument,"),
            ("ramp(a)", "2 arguments"),
            ("min(a)", "2 arg"),
        ],
        *[("step(2020-03-15)", "like a date"), ("t > 15/03/2020", "like a date"), ("9 ^ 9 ^ 9", "exponent")],
        *[
            ("__import__('os')", "not a function"),
            ("a.real", "operator"),
            ("(a)[0]", "Labels follow a name"),
            ("'a'", "a number"),
        ],
    ],
)
def test_faults_are_explained(text, words):
    with pytest.raises(StochepiError, match=words):
        parse(text)


def test_limits_are_where_they_are_said_to_be():
    depth = limits.EXPRESSION_NESTING
    assert parse("(" * (depth - 1) + "a" + ")" * (depth - 1)) is parse("a")
    for deep in ("(" * depth + "a" + ")" * depth, "-" * 5000 + "a", "a^" * 5000 + "a", "exp(" * 5000):
        with pytest.raises(StochepiError, match="nests deeper"):
            parse(deep)
    assert value("+".join(["a"] * (limits.EXPRESSION_LENGTH // 2))) == limits.EXPRESSION_LENGTH
    with pytest.raises(StochepiError, match="characters") as caught:
        parse("a" * (limits.EXPRESSION_LENGTH + 1))
    assert len(str(caught.value)) < 200


def test_a_name_is_kept_for_checking_even_where_it_cancels():
    assert leaves([parse("0 * x + (y - y) + z ^ 1")], "name") == ["x", "y", "z"]


PIECES = [
    *"()+-*/^<>=,. abt01e",
    "**",
    "<=",
    " and ",
    "not ",
    "min(",
    "step(",
    "pulse(",
    "contact(",
    "X",
    "1e308",
]


@settings(max_examples=600)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_parses_or_is_refused(text):
    try:
        expr = MODEL._resolution.read(text)
    except StochepiError as error:
        assert len(str(error)) < 500  # noqa: PT017
    else:
        assert "name" not in expr.kinds


def _joined(parts):
    return st.tuples(parts, st.sampled_from([" + ", " - ", " * ", " / "]), parts).map("".join)


@settings(max_examples=200)
@given(
    st.recursive(
        st.sampled_from(["a", "b", "1.5", "a ** 2", "2 ** -b"]),
        lambda parts: _joined(parts) | parts.map("({})".format) | parts.map("-{}".format),
        max_leaves=8,
    )
)
def test_precedence_is_pythons(text):
    def python(node):
        match node:
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](python(left), python(right))
            case ast.UnaryOp(_, operand):
                return -python(operand)
        return VALUES[node.id] if isinstance(node, ast.Name) else node.value

    try:
        expected = python(ast.parse(text, mode="eval").body)
    except ZeroDivisionError:
        reject()
    assert value(text) == pytest.approx(expected, rel=1e-12)
