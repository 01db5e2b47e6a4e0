"""The ODE with strata, in both solvers, against the same equations in numpy."""

import functools

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.meanfield.integrator import make_field
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.problem import make_problem

AGES, SHARES = ["young", "adult", "old"], np.array([0.22, 0.59, 0.19])
HOME = np.array([[3, 2, 0.5], [1, 4, 1], [0.3, 2, 2]])
SCHOOL = np.array([[9, 1, 0], [0.4, 0.3, 0], [0, 0, 0]])
WORK = np.array([[0, 0.1, 0], [0.2, 5, 0.1], [0, 0.4, 0]])
AGEING, IFR, ESCAPE = np.array([0.02, 0.01, 0]), np.array([0.01, 0.05, 0.4]), np.array([1, 0.3])
BETA, SPREAD = np.array([0.05, 0.07]), np.array([[0.5, 0.25], [1, 0.5], [1.2, 0.5]])
SIZES, LINKS = np.array([1000.0, 3000, 500]), np.array([[0, 0.2, 0], [0.05, 0, 0.1], [0.3, 0, 0]])
COUPLINGS, DAYS = [None, "contact", "commuting", "migration"], np.arange(0, 41, 4.0)

MODEL = se.Model(
    population=1000,
    until=40,
    infected=["I"],
    hosts=["S", "I", "R"],
    strata={
        "age": {
            "labels": AGES,
            "sizes": SHARES,
            "mixing": {"home": HOME, "school": SCHOOL, "work": WORK},
            "scale": {"school": "1 - closed * step(12)", "work": "1 + 0.5 * sin(t / 5)"},
            "ageing": AGEING,
        },
        "vaccine": {"labels": ["none", "dosed"], "compartments": ["S", "I", "R"]},
        "strain": {"labels": ["wild", "variant"], "compartments": ["I"]},
    },
    parameters={
        "closed": 0.8,
        "masks": 0.0,
        "beta": {"by": "strain", "values": BETA},
        "ifr": {"by": "age", "values": IFR},
        "escape": {"by": "vaccine", "values": ESCAPE},
        "spread": {"by": ["age", "vaccine"], "values": SPREAD},
    },
    initial={"S": "rest", "I[adult, wild]": 5, "I[young, variant]": 2, "R": 0, "D": 0},
    transitions={
        "infection": "S -> I : beta * escape * S * contact((1 - masks) * spread * I)",
        "recovery": "I -> R : 0.2 * (1 - ifr) * I",
        "death": "I -> D : 0.2 * ifr * I",
        "dose": "S[none] -> S[dosed] : 0.03 * S[none]",
    },
    outputs={"force": "contact(I)", "prevalence": "I / N"},
)


def places(coupling):
    own = {"contact": LINKS + np.diag([1, 0.8, 1.2]), "commuting": LINKS * SIZES[:, None], "migration": LINKS}
    return se.Metapopulation.from_matrix(own[coupling], SIZES, coupling=coupling, scale="1 - t / 100")


def request(coupling):
    if coupling is None:
        return {"times": DAYS}
    by_node = {"closed": {1: 0.3}, "masks": {2: 0.5}}
    return {"times": DAYS, "population": places(coupling), "parameters": by_node}


@functools.cache
def by_numpy(coupling, incidence="frequency"):
    """Each name over (time, node, age[, vaccine[, strain]]), and a function for any time."""
    n = 1 if coupling is None else 3
    closed, masks = np.array([0.8, 0.3, 0.8])[:n], np.array([0, 0, 0.5])[:n]
    first = SIZES[:n, None] * SHARES

    def split(y):
        s, i, r, d = np.split(y, np.cumsum([6 * n, 12 * n, 6 * n]))
        return s.reshape(n, 3, 2), i.reshape(n, 3, 2, 2), r.reshape(n, 3, 2), d.reshape(n, 3)

    def contact(t, y, met):
        s, i, r, _ = split(y)
        size = (s + i.sum(axis=3) + r).sum(axis=2) if incidence == "frequency" else first
        links = LINKS * (1 - t / 100)
        exposure = presence = np.eye(n)
        if coupling == "contact":
            exposure = links + np.diag([1, 0.8, 1.2])
        elif coupling == "commuting":
            exposure = links / 3 + np.diag(1 - links.sum(axis=1) / 3)
            presence = exposure.T
        share = np.einsum("pn,nbk->pbk", presence, met) / (presence @ size)[..., None]
        matrix = HOME + (1 + 0.5 * np.sin(t / 5)) * WORK + (1 - closed * (t >= 12))[:, None, None] * SCHOOL
        return np.einsum("nab,np,pbk->nak", matrix, exposure, share)

    def change(t, y):
        s, i, r, _ = split(y)
        force = BETA * contact(t, y, np.einsum("n,av,navk->nak", 1 - masks, SPREAD, i))
        new, dose = (ESCAPE * s)[..., None] * force[:, :, None], 0.03 * s[..., :1] * [-1, 1]
        ended = 0.2 * i.sum(axis=3)
        found = [dose - new.sum(axis=3), new - 0.2 * i, (1 - IFR[:, None]) * ended]
        for x, slope in zip((s, i, r), found, strict=True):
            slope += np.einsum("ab,nb...->na...", np.diag(AGEING[:2], -1) - np.diag(AGEING), x)
            if coupling == "migration":
                slope += (1 - t / 100) * np.tensordot(LINKS.T - np.diag(LINKS.sum(axis=1)), x, 1)
        return np.concatenate([*map(np.ravel, found), (IFR * ended.sum(axis=2)).ravel()])

    start = np.zeros(27 * n)
    s, i, *_ = split(start)
    i[:, 1, 0, 0], i[:, 0, 0, 1] = 5, 2
    s[..., 0] = first - i.sum(axis=(2, 3))
    path = solve_ivp(change, (0, 40), start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12).sol

    def at(t):
        found = dict(zip("SIRD", split(path(t)), strict=True))
        return found | {"force": contact(t, path(t), found["I"].sum(axis=(2, 3))[..., None])[..., 0]}

    return at


def on_grid(at, name, times=DAYS):
    return np.array([at(t)[name] for t in times])


@pytest.fixture(params=["compiled", "general"])
def solver(request, monkeypatch):
    if request.param == "general":
        monkeypatch.setattr(RungeKutta, "of", lambda problem: None)
    else:
        monkeypatch.delattr("stochepi.meanfield.solving.Integrator")


@pytest.mark.parametrize("incidence", ["frequency", pytest.param("density", marks=pytest.mark.long)])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_every_population_matches_its_equations(coupling, incidence, solver):
    ode = se.solve(MODEL.replace(incidence=incidence), **request(coupling))
    assert ode["I"].dims == ("time", *["node"] * bool(coupling), "age", "vaccine", "strain")
    for name in ("S", "I", "R", "D", "force"):
        exact = on_grid(by_numpy(coupling, incidence), name)
        assert ode[name].values == pytest.approx(exact if coupling else exact[:, 0], rel=2e-6, abs=1e-9)


@pytest.mark.parametrize("coupling", [None, "commuting"])
def test_a_solution_is_read_between_its_times(coupling, solver):
    ode, at = se.solve(MODEL, **request(coupling), record=["I", "force", "death"]), by_numpy(coupling)
    exact, node = at(13.7), {"node": 0} if coupling else {}
    assert ode.at(13.7, "I") == pytest.approx(exact["I"].sum())
    assert ode.at(13.7, "I[old, variant] + S[dosed]") == pytest.approx(
        exact["I"][:, 2, :, 1].sum() + exact["S"][..., 1].sum()
    )
    assert ode.at(13.7, "death[old]") == pytest.approx(exact["D"][:, 2].sum())
    assert ode.at(13.7, "force[old]", **node) == pytest.approx(exact["force"][0, 2])
    assert ode.at(13.7, "ifr * I", **node) == pytest.approx(IFR @ exact["I"][0].sum(axis=(1, 2)))
    for name, part in (("I", np.s_[:]), ("I[old]", np.s_[:, 2])):
        time, height = ode.maximum(name)
        around = [at(time + shift)["I"][part].sum() for shift in (-0.01, 0, 0.01)]
        assert height == pytest.approx(around[1])
        assert np.argmax(around) == 1
    with pytest.raises(se.StochepiError, match=r"force differs by age.*force\[young\]"):
        ode.at(1, "force")
    with pytest.raises(se.StochepiError, match="'recovery' was not recorded"):
        ode.at(1, "recovery[old]")


@pytest.mark.parametrize("form", ["literal", pytest.param("switching", marks=pytest.mark.long), "held"])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_the_slopes_agree_with_the_rates(coupling, form):
    model = MODEL.replace(transitions={"waning": "R -> S : R * contact(S[old] + 2 * R)"})
    field = make_field(make_problem(model, **request(coupling)), form).during(15)
    state = field.first_state() + np.random.default_rng(1).uniform(1, 50, len(field.first_state()))
    field = field.holding(state) if form == "held" else field
    nudges = 1e-3 * np.eye(len(state))
    differences = [(field.rates(15, state + x) - field.rates(15, state - x)) / 2e-3 for x in nudges]
    assert field.rate_slopes(15, state).dense() == pytest.approx(
        np.transpose(differences), rel=1e-6, abs=1e-8
    )
    assert field.stoichiometry @ field.rates(15, state) == pytest.approx(field.derivative(15, state))


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_held_cases_stay_in_the_size_of_their_group(coupling):
    problem = make_problem(MODEL, **request(coupling))
    literal = make_field(problem)
    state = literal.first_state() + np.random.default_rng(1).uniform(1, 50, len(literal.first_state()))
    halved = state.reshape(literal.width, -1).copy()
    halved[problem.structure.infected] /= 2
    infections = slice(12 * problem.nodes)
    found = make_field(problem, "held").holding(state).rates(0, halved.ravel())
    assert found[infections] == pytest.approx(literal.rates(0, state)[infections] / 2)


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_negative_layer_scale_is_refused(coupling):
    # The other layers keep every rate above zero.
    model = MODEL.replace(strata={"age": {"scale": {"school": "0.1 - t / 200"}}}, parameters={"closed": None})
    with pytest.raises(se.StochepiError, match="layer is -"):
        se.solve(model, population=coupling and places(coupling))


@pytest.mark.parametrize("coupling", [None, "commuting"])
def test_a_solution_is_carried_on(coupling, solver):
    given = request(coupling)
    first = se.solve(MODEL, **given | {"times": DAYS[:5]})
    later = se.solve(MODEL, initial=first, times=DAYS[4:])
    exact = on_grid(by_numpy(coupling), "I", DAYS[4:])
    assert later["I"].values.ravel() == pytest.approx(exact.ravel(), rel=2e-6)


@pytest.mark.parametrize("coupling", [None, "contact"])
@pytest.mark.parametrize("key", ["ifr", "ifr[old]", "spread[dosed]"])
def test_a_sweep_gives_what_solve_does(key, coupling, monkeypatch):
    given, values = {"population": coupling and places(coupling), "times": DAYS[:4]}, [0.1, 0.6]
    each = np.array([se.solve(MODEL, parameters={key: x}, **given)["I"].values for x in values])
    assert np.abs(each[0] - each[1]).max() > 1e-3 or key == "ifr[old]"
    for _ in ("compiled", "general"):
        swept = se.sweep(MODEL, {key: values}, method="ode", **given)
        assert swept["I"].values.reshape(each.shape) == pytest.approx(each, rel=2e-6, abs=1e-9)
        monkeypatch.setattr(RungeKutta, "of", lambda problem: None)


def test_a_number_of_people_is_shared_among_labels(solver):
    moves = ["S -> V : 300", "-> S : 50", "V[old] -> S[old] : chance(0.5)"]
    model = se.Model(
        population=1000,
        strata={"age": {"labels": AGES, "sizes": SHARES}},
        initial={"S": "rest", "V": 0},
        transitions=["S[young] -> : 0.1 * S[young]"],
        events=[{"when": "t >= 2", "move": moves}, {"when": "t >= 4", "move": ["S -> V : 1e4"]}],
    )
    ode = se.solve(model, until=4)
    before = 1000 * SHARES * [np.exp(-0.2), 1, 1]
    moved = 300 * before / before.sum()
    assert ode["V"].values[2] == pytest.approx(moved * [1, 1, 0.5])
    assert ode["S"].values[2] == pytest.approx(before - moved * [1, 1, 0.5] + 50 * SHARES)
    assert ode["S"].values[4] == pytest.approx(0, abs=1e-12)


def test_draws_by_label_reach_each_solution():
    given, drawn = {"times": DAYS[:4], "record": ["D"]}, [0.1, 0.6]
    swept = se.sweep(MODEL, {"masks": [0.2]}, method="ode", parameters={"ifr[old]": drawn}, **given)
    for run, ifr in enumerate(drawn):
        own = se.solve(MODEL, parameters={"ifr[old]": ifr, "masks": 0.2}, **given)
        assert (swept["D"].values[0, run] == own["D"].values).all()


@pytest.mark.parametrize("coupling", [None, "commuting"])
def test_an_event_on_a_label_closes_a_layer(coupling, solver):
    model = MODEL.replace(strata={"age": {"scale": {"school": "1 - closed"}}}, parameters={"closed": 0})
    event = {"when": "I[young] > 20", "set": {"closed": 0.9}, "once": True}
    given = {"population": coupling and places(coupling), "times": DAYS}
    ode = se.solve(model.replace(events=[event]), **given)
    (time,) = ode.events["time"]
    dated = se.solve(model, parameters={"closed": f"0.9 * step({time!r})"}, **given)
    assert dated.at(time, "I[young]") == pytest.approx(20)
    assert ode["I"].values == pytest.approx(dated["I"].values, rel=2e-6)


def test_doses_pass_from_a_label_that_is_empty_to_the_next():
    model = se.Model(
        population=1000,
        strata={"age": {"labels": AGES, "sizes": SHARES}},
        initial={"S": "rest", "V": 0},
        transitions=[
            "S[old] -> V[old] : 20 * (S[old] > 0)",
            "S[adult] -> V[adult] : 20 * (S[adult] > 0 and S[old] <= 0)",
            "-> S[old] : 1",
        ],
    )
    ode = se.solve(model, until=20)
    assert ode.crossings("S[old]", 0)[0] == pytest.approx(10)
    assert ode["V"].values[-1] == pytest.approx([0, 190, 210])
    assert ode.at(20, "S[old]") == 0


@pytest.mark.parametrize("coupling", [None, "contact"])
def test_a_threshold_on_all_labels_is_held(coupling):
    age = {"labels": AGES, "sizes": SHARES, "mixing": HOME / 4}
    rate = "S -> I : beta * S * contact(I) * (total(I) < 40)"
    model = se.load("sir").replace(population=1000, strata={"age": age}, transitions={"infection": rate})
    ode = se.solve(model, population=coupling and places(coupling), until=20)
    assert ode.total("I", by=coupling and "node").values[-2:].ravel()[-1] == pytest.approx(40)
    assert ode.maximum("I", node=coupling and 1).value == pytest.approx(40)


def test_peaks_by_label_are_located_unless_the_state_is_large(monkeypatch):
    peaks = se.solve(MODEL, **request("contact")).peak("I", by=["node", "age"])
    at = by_numpy("contact")
    for node, age in np.ndindex(3, 3):
        time, height = (peaks[part].values[node, age] for part in ("time", "height"))
        around = [at(time + shift)["I"][node, age].sum() for shift in (-0.01, 0, 0.01)]
        assert (height, np.argmax(around)) == (pytest.approx(around[1]), 1)
    monkeypatch.setattr("stochepi.meanfield.dense_output._MOST_AMOUNTS", 50)
    ode = se.solve(MODEL, **request("contact"))
    assert float(ode.peak("I")["time"]) in DAYS
    assert ode.maximum("I").value > ode.peak("I")["height"]


def test_a_rollout_is_the_same_in_both_solvers_when_long_steps_are_carried_on(monkeypatch):
    age = {"labels": AGES, "sizes": SHARES, "mixing": HOME / 4}
    model = se.load("seir").replace(strata={"age": age})
    model = se.policies.vaccination(model, 1500, priority="oldest", uptake=0.9, efficacy=0.8, start=2)
    towns = se.Metapopulation(nx.cycle_graph(10), "commuting", size=1000, scale=100)
    given = {"population": towns, "initial": {"I": {0: 5}}, "until": 12}
    compiled = se.solve(model, **given)
    monkeypatch.setattr(RungeKutta, "of", lambda problem: None)
    monkeypatch.setattr("deterministic.stepper._LARGE_SIZE", 0)
    general = se.solve(model, **given)
    for name in "SEIR":
        assert general[name].values == pytest.approx(compiled[name].values, rel=2e-6, abs=1e-9)
    assert general.at(12, "N[protected]") == pytest.approx(9000)
