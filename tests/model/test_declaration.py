import copy
import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stochepi import Model, StochepiError, Table, limits
from stochepi.errors import DeclarationError
from stochepi.problem import make_problem

SIR = {
    "population": 1000,
    "until": 10,
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "initial": {"S": "rest", "I": 10, "R": 0},
    "transitions": {"infection": "S -> I : beta * S * contact(I)", "recovery": "I -> R : gamma * I"},
}
MODEL = Model(**SIR)


def moving(text):
    return {"transitions": {"x": text}}


def event(**keys):
    return {"events": [{"when": "t > 1"}, {"when": "I > 5"} | keys]}


@pytest.mark.parametrize(
    ("change", "key", "words"),
    [
        ({"populaton": 5}, ("populaton",), "'population'"),
        ({"format": 2}, ("format",), "Upgrade"),
        ({"population": -1}, ("population",), "from 0"),
        ({"population": 1e16}, ("population",), "from 0"),
        ({"population": True}, ("population",), "a number"),
        ({"until": float("nan")}, ("until",), "finite"),
        ({"until": dt.date(2020, 1, 1)}, ("until",), "start_date"),
        ({"start_date": "soon"}, ("start_date",), "a date"),
        ({"incidence": "densty"}, ("incidence",), "'density'"),
        ({"infected": ["J"]}, ("infected",), "Unknown compartment"),
        ({"name": 5}, ("name",), "text"),
        ({"initial": None}, ("initial",), "needs this section"),
        ({"initial": ["S"]}, ("initial",), "names with their values"),
        ({"initial": {"I": -1}}, ("initial", "I"), "from 0"),
        ({"initial": {"I": "-1"}}, ("initial", "I"), "from 0"),
        ({"initial": {"I": 10**400}}, ("initial", "I"), "finite"),
        ({"initial": {"R": "Rest"}}, ("initial", "R"), "Only one"),
        ({"initial": {"I": "0.1 * N"}}, ("initial", "I"), "N0"),
        ({"initial": {"N": 1}}, ("initial", "N"), "fixed meaning"),
        ({"initial": {"two words": 1}}, ("initial", "two words"), "cannot be a name"),
        ({"initial": {"\u00b5": 1, "\u03bc": 1}}, ("initial", "\u03bc"), "twice"),
        ({"parameters": {"I": 1}}, ("parameters", "I"), "already declared in initial"),
        ({"parameters": {"t": 1}}, ("parameters", "t"), "fixed meaning"),
        ({"parameters": {"beta": "2 * gama"}}, ("parameters", "beta"), "'gamma'"),
        ({"parameters": {"beta": "beta"}}, ("parameters", "beta"), "beta -> beta"),
        (
            {"parameters": {"beta": "gamma", "gamma": "2 * beta"}},
            ("parameters", "beta"),
            "beta -> gamma -> beta",
        ),
        ({"parameters": {"beta": "I / N"}}, ("parameters", "beta"), "outputs"),
        ({"parameters": {"beta": [1, 2]}}, ("parameters", "beta"), "a number"),
        ({"parameters": {"beta": {"time": [1]}}}, ("parameters", "beta"), "found the keys time"),
        ({"parameters": {"beta": "ramp(5, 1)"}}, ("parameters", "beta"), "t0 <= t1"),
        ({"parameters": {"beta": "pulse(0, 0)"}}, ("parameters", "beta"), "not both 0"),
        ({"outputs": {"beta": "I"}}, ("outputs", "beta"), "already declared"),
        ({"outputs": {"recovery": "I"}}, ("transitions", "recovery"), "already declared"),
        ({"outputs": {"x": "0 * J"}}, ("outputs", "x"), "'J'"),
        (moving("S -> I : beta * S * J"), ("transitions", "x"), "Unknown name 'J'"),
        (moving("S -> i : S"), ("transitions", "x"), "Did you mean 'I'"),
        (moving("S -> I"), ("transitions", "x"), "one arrow and a rate"),
        (moving("S -> I -> R : S"), ("transitions", "x"), "one arrow"),
        (moving("S <-> I : S"), ("transitions", "x"), "one arrow"),
        (moving("-> : 1"), ("transitions", "x"), "neither"),
        (moving("0 S -> I : S"), ("transitions", "x"), "moves 1 to"),
        (moving("1.5 S -> I : S"), ("transitions", "x"), "such as S or 2 P"),
        (moving("S -> 2000000 I : S"), ("transitions", "x"), "moves 1 to"),
        (moving("I -> R : gamma"), ("transitions", "x"), r"'gamma \* I'.*'gamma \* \(I > 0\)'"),
        (moving("S -> I : beta * I"), ("transitions", "x"), "not 0 when S is 0"),
        (moving("I -> R : I + 1"), ("transitions", "x"), "not 0 when I is 0"),
        (moving("2 I -> R : I * I"), ("transitions", "x"), r"I \* \(I - 1\)"),
        (moving("S -> I : S * contact(I * R)"), ("transitions", "x"), "linear"),
        (moving("S -> I : S * contact(I + 1)"), ("transitions", "x"), "linear"),
        (moving("S -> I : S * contact(contact(I))"), ("transitions", "x"), "linear"),
        ({"events": {"when": "t > 1"}}, ("events",), r"\[\[events\]\]"),
        ({"events": [{"stop": True}]}, ("events", 0), "needs a condition"),
        (event(onse=True), ("events", 1, "onse"), "'once'"),
        (event(stop="yes"), ("events", 1, "stop"), "true or false"),
        (event(scope="nodes"), ("events", 1, "scope"), "'node'"),
        (event(set={"bta": 1}), ("events", 1, "set"), "'beta'"),
        (event(when="I > 10 * t"), ("events", 1, "when"), "continuously"),
        (event(when="contact(I) > 1"), ("events", 1, "when"), "contact"),
        (event(set={"beta": 1}) | {"parameters": {"beta": "gamma"}}, ("events", 1, "set"), "cannot set"),
    ],
)
def test_a_fault_is_named_with_its_place(change, key, words):
    with pytest.raises(DeclarationError, match=words) as caught:
        MODEL.replace(**change)
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("text", "sources", "targets"),
    [
        ("-> S : 3", {}, {"S": 1}),
        ("I → ∅ : I", {"I": 1}, {}),
        ("S + I --> 2 I : S * I / N", {"S": 1, "I": 1}, {"I": 2}),
        ("I + I => 3*R : I * (I − 1)", {"I": 2}, {"R": 3}),
        ("S -> R : 30 * (S > 0)", {"S": 1}, {"R": 1}),
        ("S -> R : min(S, 30)", {"S": 1}, {"R": 1}),
        ("S -> R : 1 - exp(-S)", {"S": 1}, {"R": 1}),
        ("S -> R : N - I - R", {"S": 1}, {"R": 1}),
        ("20 S -> R : S >= 20", {"S": 20}, {"R": 1}),
    ],
)
def test_forms_of_transition(text, sources, targets):
    transition = MODEL.replace(**moving(text))._resolution.transitions["x"]
    assert (transition.sources, transition.targets) == (sources, targets)


def test_listed_transitions_get_distinct_names():
    listed = ["S -> I : S", "S -> I : 2 * S", "-> S : 1", "I -> : I"]
    assert list(Model(**SIR | {"transitions": listed}).transitions) == ["S_to_I", "S_to_I_2", "to_S", "I_to"]


@pytest.mark.parametrize("section", ["initial", "parameters", "transitions", "outputs", "events"])
def test_too_many_entries_are_refused_before_any_is_read(section):
    most = getattr(limits, {"initial": "COMPARTMENTS"}.get(section, section.upper()))
    entries = [None] * (most + 1) if section == "events" else {f"x{k}": "(" for k in range(most + 1)}
    with pytest.raises(StochepiError, match=f"the limit is {most:,}"):
        Model(**SIR | {section: entries})


def test_a_long_chain_of_definitions_does_not_recurse():
    chain = {f"p{k}": f"p{k + 1} + 1" for k in range(2000)} | {"p2000": 0, "beta": "p0"}
    assert list(MODEL.replace(parameters=chain)._resolution.free) == ["gamma", "p2000"]


def test_a_model_cannot_be_changed():
    given = copy.deepcopy(SIR)
    model = Model(**given)
    given["parameters"]["beta"] = model.to_dict()["parameters"]["beta"] = 9
    with pytest.raises(AttributeError, match="replace"):
        model.until = 5
    with pytest.raises(AttributeError, match="replace"):
        del model.until
    with pytest.raises(TypeError):
        model.parameters["beta"] = 9
    assert model == MODEL


def test_replace_merges_sections_and_removes_entries():
    changed = MODEL.replace(parameters={"gamma": None, "β": 1}, transitions={"recovery": None}, until=3)
    assert (dict(changed.parameters), list(changed.transitions)) == ({"beta": 0.5, "β": 1}, ["infection"])
    assert (changed.until, MODEL.until, changed == MODEL) == (3, 10, False)


def test_copies_are_equal():
    model = MODEL.replace(parameters={"beta": Table([0, 5], [1, 2], True)}, **event(nodes=[("a", 1)]))
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), Model(**model.to_dict())):
        assert (twin, hash(twin), twin.events[1]["nodes"]) == (model, hash(model), (("a", 1),))


def test_a_fault_survives_pickling():
    twin = pickle.loads(pickle.dumps(DeclarationError("text", ("initial", "I"))))
    assert (str(twin), twin.key) == ("text", ("initial", "I"))


def test_numpy_numbers_are_numbers():
    assert MODEL.replace(population=np.int64(1000), parameters={"beta": np.float32(0.5)}) == MODEL


def test_dates_count_days_from_the_start_date():
    model = MODEL.replace(
        start_date="2020-02-26", until="2020-03-07", parameters={"lock": dt.date(2020, 3, 1)}
    )
    assert (model.until, make_problem(model).values["lock"]) == (10, 4)


def test_a_series_is_a_table_in_order_of_time():
    series = pd.Series([2.0, 1.0], pd.to_datetime(["2020-03-05", "2020-03-01"]))
    table = MODEL.replace(parameters={"beta": series}).parameters["beta"]
    assert table == Table([dt.date(2020, 3, 1), "2020-03-05"], [1, 2])


@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        *[([], [], "empty"), ([0, 1], [1], "one number for each"), ([0, 0], [1, 2], "two rows")],
        *[([0], [np.nan], "Fill in"), ([np.inf], [1], "Fill in"), ([0, "2020-01-01"], [1, 2], "all dates")],
        *[([pd.NaT], [1], "all dates"), ("01", "12", "one number for each")],
    ],
)
def test_bad_tables(times, values, words):
    with pytest.raises(StochepiError, match=words):
        Table(times, values)


WORDS = st.sampled_from(
    ["S", "I", "beta", "rest", "when", "set", "nodes", "times", "values", "table", "I -> R : I"]
)
ANYTHING = st.recursive(
    WORDS | st.text(max_size=4) | st.none() | st.booleans() | st.floats() | st.integers() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | st.integers(0, 1), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=400)
@given(st.sampled_from([*SIR, "events", "outputs", "infected", "format", "name", "start_date"]), ANYTHING)
def test_any_value_is_accepted_or_refused(key, value):
    try:
        model = MODEL.replace(**{key: value})
    except StochepiError:
        return
    assert Model(**model.to_dict()) == model
