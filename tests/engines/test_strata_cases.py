"""Stratified models against models without strata that must behave alike, on every method."""

from functools import cache

import numpy as np
import pytest
from laws import P_FLOOR, gaps, p_value
from marks import with_long

import stochepi as se

AGES = ["young", "old"]
MATRIX = np.array([[3, 0.5], [1.5, 1]])
BY_AGE = ["I[young]", "I[old]", "R[young]", "R[old]"]
TIMES = [2, 5, 12]
# The keywords of each way to make runs, a fifth of its people, and its first cases.
METHODS = {
    "exact": ({"runs": 4000}, 20, 2),
    "leaping": ({"runs": 1000, "method": "tau-leap"}, 10_000, 500),
    "fixed step": ({"runs": 2000, "method": "tau-leap", "step": 0.5}, 100, 10),
    "chain binomial": ({"runs": 2000, "method": "chain-binomial"}, 100, 10),
    "mesa": ({"runs": 300, "method": "mesa"}, 3, 1),
}
SIR = se.Model(
    infected=["I"],
    parameters={"beta": 0.3, "gamma": 0.25},
    initial={"S": "rest", "I": 0, "R": 0},
    transitions={"infection": "S -> I : beta * S * contact(I)", "recovery": "I -> R : gamma * I"},
)


def by_age(**keys):
    return SIR.replace(strata={"age": {"labels": AGES, "sizes": [3, 2], **keys}})


def first_cases(scale, cases):
    return {"population": 5 * scale, "initial": {"I[old]": cases}}


def columns(read, names):
    """Over ([run,] time, column), with a column for each node or label."""
    found = [read(name) for name in names]
    return np.concatenate(
        [x.values.reshape(*x.shape[: x.dims.index("time") + 1], -1) for x in found], axis=-1
    )


def equal_labels(scale, cases):
    """Nobody moves between labels, since in the chain binomial that would compete with infection."""
    model = by_age().replace(
        strata={"strain": {"labels": ["wild", "variant"], "compartments": ["I"]}},
        parameters={"gamma": {"by": "age", "values": [0.25, 0.25]}},
        outputs={"cases": "I", "over": "R"},
    )
    request = {"population": 5 * scale, "parameters": {"beta": 0.6}}
    return (
        (
            model,
            request | {"initial": {"I[old, wild]": cases, "I[young, variant]": cases}},
            ["cases", "over"],
        ),
        (SIR, request | {"initial": {"I": 2 * cases}}, ["I", "R"]),
    )


def ages_as_nodes(scale, cases):
    nodes = se.Metapopulation.from_matrix(MATRIX, [3 * scale, 2 * scale], AGES)
    request = {"population": nodes, "initial": {"I": {"old": cases}}}
    return (by_age(mixing=MATRIX), first_cases(scale, cases), BY_AGE), (SIR, request, ["I", "R"])


def halved_contacts(scale, cases):
    """The old have half their contacts, and so a quarter of those among themselves."""
    careful = by_age(mixing=MATRIX).replace(
        parameters={"out": {"by": "age", "values": [1, 0.5]}},
        transitions={"infection": "S -> I : beta * out * S * contact(out * I)"},
    )
    halved = by_age(mixing=[[3, 0.25], [0.75, 0.25]])
    return (careful, first_cases(scale, cases), BY_AGE), (halved, first_cases(scale, cases), BY_AGE)


def written_out(scale, cases):
    """Two layers, of which one closes; ageing; deaths, which lower the divisor; and a dose for the old."""
    layers = {"home": MATRIX, "school": [[2, 0.5], [0, 0]]}
    compact = by_age(mixing=layers, scale={"school": "1 - step(3)"}, ageing=[0.05, 0]).replace(
        strata={"vaccine": {"labels": ["none", "dosed"]}},
        parameters={
            "gamma": {"by": "age", "values": [0.4, 0.2]},
            "escape": {"by": "vaccine", "values": {"dosed": 0.3, "none": 1}},
            "shed": {"by": "vaccine", "values": [1, 0.5]},
        },
        transitions={
            "infection": "S -> I : beta * escape * S * contact(shed * I)",
            "death": "I[old] -> : 0.1 * I[old]",
            "dose": "S[old, none] -> S[old, dosed] : 0.4 * S[old, none]",
        },
    )
    young, old = "Iy / (Sy + Iy + Ry)", "(Io + 0.5 * Iv) / (So + Io + Ro + Sv + Iv + Rv)"
    school = "(1 - step(3))"
    full = se.Model(
        infected=["Iy", "Io", "Iv"],
        initial=dict.fromkeys(["Iy", "Ry", "Ro", "Sv", "Iv", "Rv"], 0)
        | {"Sy": 3 * scale, "So": 2 * scale - cases, "Io": cases},
        transitions=[
            f"Sy -> Iy : 0.3 * Sy * ((3 + 2 * {school}) * {young} + (0.5 + 0.5 * {school}) * {old})",
            f"So -> Io : 0.3 * So * (1.5 * {young} + {old})",
            f"Sv -> Iv : 0.09 * Sv * (1.5 * {young} + {old})",
            "Iy -> Ry : 0.4 * Iy",
            "Io -> Ro : 0.2 * Io",
            "Iv -> Rv : 0.2 * Iv",
            "Io -> : 0.1 * Io",
            "Iv -> : 0.1 * Iv",
            "So -> Sv : 0.4 * So",
            "Sy -> So : 0.05 * Sy",
            "Iy -> Io : 0.05 * Iy",
            "Ry -> Ro : 0.05 * Ry",
        ],
    )
    cells = {"y": "young, none", "o": "old, none", "v": "old, dosed"}
    return (
        (
            compact,
            first_cases(scale, cases),
            [f"{name}[{labels}]" for name in "SIR" for labels in cells.values()],
        ),
        (full, {}, [name + cell for name in "SIR" for cell in cells]),
    )


PAIRS = {pair.__name__: pair for pair in (equal_labels, ages_as_nodes, halved_contacts, written_out)}


def runs_of(side, seed, **keywords):
    model, request, names = side
    result = se.simulate(model, times=TIMES, record=names, seed=seed, workers=1, **request | keywords)
    return columns(result.__getitem__, names)


@cache
def laws_of(pair):
    return [
        (se.master_equation(model, times=TIMES, record=names, **request), names)
        for model, request, names in PAIRS[pair](1, 1)
    ]


@pytest.mark.parametrize("pair", with_long(list(PAIRS), ["equal_labels", "written_out"]))
def test_the_odes_are_the_same(pair):
    found, expected = (
        columns(se.solve(model, times=TIMES, record=names, rtol=1e-9, **request).__getitem__, names)
        for model, request, names in PAIRS[pair](1000, 20)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert expected.min() > 0


@pytest.mark.long
@pytest.mark.parametrize("pair", PAIRS)
def test_the_master_equations_are_the_same(pair):
    for moment in ("mean", "sd"):
        found, expected = (columns(getattr(law, moment), names) for law, names in laws_of(pair))
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("pair", PAIRS)
def test_the_analyses_are_the_same(pair):
    found, expected = (
        se.analyze(model, time=0, at="start", **request) for model, request, _ in PAIRS[pair](10**6, 1)
    )
    for figure in ("r0", "growth_rate", "generation_time", "outbreak_probability", "final_size"):
        assert getattr(expected, figure) > 0
        assert getattr(found, figure) == pytest.approx(getattr(expected, figure), rel=1e-4), figure


@pytest.mark.long
@pytest.mark.parametrize(
    ("pair", "method"),
    [("written_out", method) for method in METHODS] + [(pair, "exact") for pair in list(PAIRS)[:3]],
)
def test_runs_have_the_same_means_and_spreads(pair, method):
    keywords, scale, cases = METHODS[method]
    found, expected = (runs_of(side, seed, **keywords) for seed, side in enumerate(PAIRS[pair](scale, cases)))
    # Two ensembles of adaptive leaps need not take the same steps.
    allowed = 0.01 * expected.mean(axis=0).max(axis=0) * (method == "leaping")
    means, sds = gaps(found, expected)
    assert (means <= allowed).all()
    assert not sds.any()


@pytest.mark.long
@pytest.mark.parametrize(("method", "runs"), [("gillespie", 20_000), ("mesa", 1000)])
def test_exact_runs_have_the_law_of_the_model_written_out(method, runs):
    law, names = laws_of("written_out")[1]
    found = runs_of(written_out(1, 1)[0], 1, method=method, runs=runs)
    for column, name in enumerate(names):
        exact = law.distribution(name).sel(time=TIMES[1])
        assert p_value(found[:, 1, column], exact.values, exact["value"].values) > P_FLOOR, name


@pytest.mark.long
def test_runs_tell_a_matrix_from_its_transpose():
    keywords, scale, cases = METHODS["exact"]
    (_, request, names), nodes = ages_as_nodes(scale, cases)
    found = runs_of((by_age(mixing=MATRIX.T), request, names), 0, **keywords)
    assert gaps(found, runs_of(nodes, 1, **keywords)).any()
