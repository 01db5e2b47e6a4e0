"""Each SBML construct, in the smallest file that has it."""

import gzip
import math
import re
import sys
import tomllib

import libsbml
import numpy as np
import pytest
from sbml_files import assignment, document, event, formula, function, parameters, reaction, rule, species

import stochepi as se
from stochepi import limits
from stochepi.formats.sbml import read_sbml


@pytest.fixture
def load(tmp_path):
    def load(text=None, population=None, **lists):
        content = text or document(**lists)
        path = tmp_path / "model.xml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        model = read_sbml(path, population=population)
        assert se.Model(**tomllib.loads(model.to_toml())) == model
        return model

    return load


def at(model, name, time):
    return se.solve(model, times=[time])[name].item()


def test_the_plainest_model(load):
    assert load() == se.Model(
        name="São",
        initial={"A": 100, "B": 0},
        parameters={"cell": 2, "k": 0.5, "y": 0},
        transitions={"r": "A -> B : k * A"},
    )


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig").replace(b"\n", b"\r\n"),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda text: text.partition("\n")[2].encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_encodings(load, encode):
    assert load(encode(document())) == load()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("A - (k - 3) - -k", 103),
        ("A / (k * 4) / (4 / k)", 6.25),
        ("(-k)^2 - k^2 + (k^2)^3 + 2^-k^-1", 1 / 64 + 1 / 4),
        ("ln(A) + log10(A) + log(2, 8) + sqrt(A) + root(3, 8)", math.log(100) + 17),
        ("ceil(k) + floor(-k) + abs(-k) + exponentiale + pi", 0.5 + math.e + math.pi),
        (
            "tan(k) + sinh(k) + 2 * cosh(k) + tanh(k)",
            sum(f(0.5) for f in (math.tan, math.sinh, math.cosh, math.cosh, math.tanh)),
        ),
        ("min(A, k, 3) + max(k) + rem(-7, 2) + quotient(-7, 2)", -3),
        ("xor(k > 0, A > 0, true) + 2 * (0 < k < 0.2) + 4 * implies(false, k) + 8 * !(k != 1)", 5),
        ("piecewise(1, A > 200, 2, A > 50, 3, A > 10, 4)", 2),
        ("piecewise(A / B + ln(B) + (-k)^k, B > 0, piecewise(7 / k, k, 8))", 14),
        ("r + rateOf(B) - 2 * rateOf(A)", 200),
        ("outer(k, A)", 100 * (0.5 - 100)),
        ("1.1e-3 * time + 3e2", 300),
    ],
)
def test_mathematics(load, text, value):
    functions = function("inner", "lambda(A, k, A - k)") + function("outer", "lambda(x, y, y * inner(x, y))")
    model = load(FunctionDefinitions=functions, Rules=rule("y", f"B + ({text})"))
    assert at(model, "y", 0) == pytest.approx(value, rel=1e-12)


def test_a_long_sum(load):
    model = load(Rules=rule("y", f"<apply><plus/>{'<ci>A</ci>' * 3000}</apply>"))
    assert at(model, "y", 0) == 300_000


def test_concentrations_become_amounts(load):
    model = load(
        Species=species("A", 'initialConcentration="50"', amounts="false") + species("B", amounts="false"),
        Rules=rule("B", "3 * A"),
        Reactions=reaction("k * A"),
        Events=event("time >= 1", {"A": "A + 10"}),
    )
    assert at(model, "B", 0) == 300
    assert at(model, "A", 1) == pytest.approx(100 * math.exp(-0.25) + 20)


def test_local_parameters_and_reserved_ids_are_renamed(load):
    model = load(
        Species=species("N", 'initialAmount="5"') + species("t"),
        Parameters=parameters(N_=1, k=2, r_k=3, rest=4, **{"lambda": 5, "not": 6}),
        Reactions=reaction("k * N * time", {"N": 1}, {"t": 1}, local='<localParameter id="k" value="7"/>'),
    )
    assert model.transitions["r"] == "N__ -> t_ : r_k_ * N__ * t"
    assert model.parameters == {
        "cell": 2,
        "N_": 1,
        "k": 2,
        "r_k": 3,
        "rest_": 4,
        "lambda": 5,
        "not_": 6,
        "r_k_": 7,
    }


def test_boundary_species_do_not_change(load):
    model = load(
        Species=species("A", 'initialAmount="0.5"', boundary="true")
        + species("B")
        + species("C", boundary="true"),
        Reactions=reaction("k * A", {"A": 1, "C": 1}, {"B": 2}),
    )
    assert (model.transitions["r"], model.compartments, model.parameters["A"]) == (
        "-> 2 B : k * A",
        ("B", "C"),
        0.5,
    )


def test_initial_assignments_follow_parameters_but_not_the_run(load):
    model = load(
        Parameters=parameters(k=0.5, y=0, seeds=4, first=0),
        InitialAssignments=assignment("B", "2 * seeds")
        + assignment("A", "100 - B")
        + assignment("first", "A + y"),
        Rules=rule("y", "k + time"),
    )
    assert (model.initial, model.parameters["first"]) == ({"A": 92, "B": "2 * seeds"}, 92.5)


def test_rates_that_ignore_their_source_are_guarded(load):
    model = load(Reactions=reaction("30", targets={"B": 1}))
    assert at(model, "B", 10) == pytest.approx(100)
    assert load(Reactions=reaction("A^2", {"A": 2})).transitions["r"] == "2 A -> : A ^ 2 * (A > 0)"


@pytest.mark.parametrize(
    ("law", "transitions"),
    [
        ("cell * (k * A - y * B)", ["A -> B : cell * k * A", "B -> A : cell * y * B"]),
        ("(A - B) / (1 + A + B)", ["A -> B : A / (1 + A + B)", "B -> A : B / (1 + A + B)"]),
        ("A * (200 - B)", ["A -> B : max(200 - B, 0) * A", "B -> A : max(0, -(200 - B)) * A"]),
        ("k * A + -1 * y * B", ["A -> B : k * A", "B -> A : y * B"]),
        ("(1 - k) * (A - B)", ["A -> B : (1 - k) * A", "B -> A : (1 - k) * B"]),
        ("(1 - k) * A * (2 + sin(time))", ["A -> B : (1 - k) * A * (2 + sin(t))"]),
    ],
)
def test_a_reversible_reaction_is_split_where_its_law_has_two_directions(load, law, transitions):
    model = load(Reactions=reaction(law, targets={"B": 1}, reversible="true"))
    assert list(model.transitions.values()) == transitions


@pytest.mark.parametrize(("initially", "left"), [("true", 100), ("false", 7)])
def test_a_trigger_that_holds_at_the_start(load, initially, left):
    assert at(load(Events=event("A > 0", {"A": "7"}, initially)), "A", 0) == left


def test_fractions_are_given_a_size(load):
    lists = {
        "Species": species("A", 'initialAmount="0.99"') + species("B", 'initialAmount="0.01"'),
        "Reactions": reaction("A * B", {"A": 1, "B": 1}, {"B": 2}),
        "Rules": rule("y", "B"),
        "Events": event("B > 0.5", {"A": "0.1"}),
    }
    shares, people = se.solve(load(**lists), until=8), se.solve(load(population=1000, **lists), until=8)
    np.testing.assert_allclose(people["B"], 1000 * shares["B"], rtol=1e-5)
    np.testing.assert_allclose(people["y"], shares["y"], rtol=1e-5)
    with pytest.raises(se.StochepiError, match="add up to 100, not 1"):
        load(population=1000)
    with pytest.warns(se.StochepiWarning, match="A was changed"):
        load(population=1000, Species=lists["Species"].replace("0.99", "1"))


DOUBLING = function("f0", "lambda(x, x + x)") + "".join(
    function(f"f{k}", f"lambda(x, f{k - 1}(f{k - 1}(x)))") for k in range(1, 30)
)
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="{}"'
REFUSALS = {
    "a rate rule for 'y'": {"Rules": formula("rateRule", 'variable="y"', "1")},
    "an algebraic rule": {"Rules": formula("algebraicRule", "", "y - 1")},
    "an event delay": {"Events": event("time > 1", {"k": "0"}, more=formula("delay", "", "2"))},
    "an event priority": {"Events": event("time > 1", {"k": "0"}, more=formula("priority", "", "2"))},
    "useValuesFromTriggerTime": {"Events": event("time > 1", {"k": "0"}) + event("time > 1", {"y": "k"})},
    "a constraint": {"Constraints": formula("constraint", "", "A > 0")},
    "a conversionFactor": {"Species": species("A", more='conversionFactor="k"') + species("B")},
    "fractional (0.5) stoichiometry of A": {"Reactions": reaction("A", {"A": 0.5})},
    "reaction 'r': Unsupported SBML: the function delay()": {"Reactions": reaction("delay(A, 1)")},
    "the function factorial()": {"Reactions": reaction("factorial(A)")},
    "the package 'comp'": {"root": COMP.format("true")},
    "Unknown id 'kk'. Did you mean 'k'?": {"Reactions": reaction("kk * A")},
    "No function 'system'": {"Reactions": reaction("system(A)")},
    "'cell' is used but has no value": {
        "Compartments": '<compartment id="cell" constant="true"/>',
        "Reactions": reaction("cell * A"),
    },
    "no initial amount": {"Species": species("A", "") + species("B")},
    "share an id": {"Parameters": parameters(k=1, A=2)},
    "form a cycle": {"Rules": rule("y", "k") + rule("k", "y")},
    "nothing to simulate": {"Reactions": ""},
    "calls itself": {"FunctionDefinitions": function("f", "lambda(x, f(x))"), "Reactions": reaction("f(A)")},
    "passes the limit of 50,000": {"FunctionDefinitions": DOUBLING, "Reactions": reaction("f29(A)")},
    "Written out, the formulas pass": {
        "FunctionDefinitions": function("wide", "lambda(x, x * x * x * x * x * x * x * x * x)"),
        "Parameters": parameters(**{"k" * 5000: 1}),
        "Reactions": "".join(reaction(f"wide({'k' * 5000})", name=f"r{k}") for k in range(500)),
    },
    "the variable stoichiometry 's'": {
        "text": document(Rules=rule("s", "time")).replace("<speciesReference", '<speciesReference id="s"', 1)
    },
    "nested elements": {"Reactions": reaction("<apply><abs/>" * 5000 + "<ci>A</ci>" + "</apply>" * 5000)},
    "in one formula": {"Reactions": reaction(f"<apply><plus/>{'<ci>A</ci>' * 50_000}</apply>")},
    "more <event> elements": {"Events": "<event/>" * (limits.EVENTS + 1)},
    "Line 2 is not valid SBML": {"Parameters": '<parameter id="k" value="0,5" constant="true"/>'},
    "'0,5' is not a number": {"Reactions": reaction("<cn>0,5</cn>")},
    "must conform to the syntax": {"Parameters": '<parameter id="k.csv" value="1" constant="true"/>'},
    "not well-formed": {"text": document()[:-20]},
    "its root is 'html'": {"text": "<html/>"},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(load, message):
    with pytest.raises(se.StochepiError, match=r"model\.xml.*" + re.escape(message)):
        load(**REFUSALS[message])


def test_level_2(load):
    converted = libsbml.readSBMLFromString(document())
    assert converted.setLevelAndVersion(2, 4, False)
    assert load(converted.toSBML()) == load()
    only = converted.getModel().getReaction(0)
    only.setFast(True)
    with pytest.raises(se.StochepiError, match="the fast reaction 'r'"):
        load(converted.toSBML())
    only.getReactant(0).createStoichiometryMath().setMath(libsbml.parseL3Formula("k"))
    with pytest.raises(se.StochepiError, match="stoichiometryMath"):
        load(converted.toSBML())


def test_a_file_cannot_read_another(load, tmp_path):
    other = tmp_path / "other.xml"
    other.write_text(document())
    entity = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{other.as_uri()}">]><sbml'
    with pytest.raises(se.StochepiError, match="DOCTYPE"):
        load(document().replace("<sbml", entity))
    external = f'<comp:externalModelDefinition comp:id="x" comp:source="{other.as_uri()}"/></sbml>'
    with pytest.raises(se.StochepiError, match="the package 'comp'"):
        load(document(root=COMP.format("false")).replace("</sbml>", external))


def test_the_missing_extra_is_named(load, monkeypatch):
    text = document()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(se.StochepiError, match=r"pip install python-libsbml"):
        load(text)
