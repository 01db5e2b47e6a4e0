"""Results with strata. The oracle is numpy on the full arrays, or the same name recorded by the engine."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from stratified import AGES, MODEL, RECORD, towns

import stochepi as se
from stochepi.tabular.grid import clean

equal, close = np.testing.assert_array_equal, np.testing.assert_allclose


def places():
    return se.Metapopulation.from_matrix([[0, 0.02], [0.03, 0]], [360, 240], ["a", "b"], "migration")


@pytest.fixture(scope="module")
def runs():
    return se.simulate(MODEL, population=places(), record=RECORD, runs=6, seed=1, workers=1)


@pytest.fixture(scope="module")
def ode():
    return se.solve(MODEL, until=40, every=4, record=RECORD)


def test_each_variable_has_its_own_strata(runs):
    assert runs["I"].dims == ("run", "time", "node", "age", "strain")
    assert runs["S"].dims == ("run", "time", "node", "age")
    assert runs["prevalence"].dims == ("run", "time", "node")
    assert runs["I"]["age"].values.tolist() == AGES
    assert runs["I"].sel(run=0, time=0, node="a").values.tolist() == [[4, 0], [0, 0], [0, 3]]
    assert "age (3), strain (2)" in repr(runs)
    assert "<table" in runs._repr_html_()


def test_labels_are_picked_and_the_others_summed(runs):
    infected = runs["I"].values
    equal(runs["I[old]"], infected[..., 2, :].sum(axis=-1))
    equal(runs["I[=x, age=5-9]"], infected[..., 1, 1])
    equal(runs["death[wild]"], runs["death"].values[..., 0].sum(axis=-1))
    assert runs["I[old]"].dims == ("run", "time", "node")
    equal(runs.total("I"), infected.sum(axis=(2, 3, 4)))
    equal(runs.total("I", by="strain"), infected.sum(axis=(2, 3)))
    equal(runs.total("I[wild]", by=["age", "node"]), infected[..., 0])
    sizes = sum(runs.total(name).values for name in "SIRD")
    close(runs.total("prevalence"), infected.sum(axis=(2, 3, 4)) / sizes)


def test_a_name_recorded_with_labels_is_found_however_it_is_spelt(ode):
    few = se.solve(MODEL, until=40, every=4, record=["I[old]", "incidence(death)"])
    close(few["I[age=old]"], ode["I[old]"], rtol=1e-5)
    close(few["incidence(death[old])"][1:], np.diff(ode["death[old]"]), rtol=1e-4)
    close(few.incidence("death[old]", every=8), ode.incidence("death[old]", every=8), rtol=1e-4)
    for name in ("I", "I[0-4]", "I[old, wild]", "death[old]"):
        with pytest.raises(se.StochepiError, match="was not recorded"):
            few[name]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs: runs["I[olde]"], "Unknown label 'olde'.*'old'"),
        (lambda runs: runs["S[wild]"], "S is not divided by strain"),
        (lambda runs: runs["J[old]"], "no variable"),
        (lambda runs: runs.total("I", by="ages"), "Did you mean 'age'"),
        (lambda runs: runs.total("I[old]", by="age"), "no age to keep"),
        (lambda runs: runs.total("force"), "not a count"),
        (lambda runs: runs.peak("force"), "not a count"),
        (lambda runs: runs.arrivals("force"), "not a count"),
    ],
)
def test_slips_are_refused(runs, call, message):
    with pytest.raises(se.StochepiError, match=message):
        call(runs)


def test_an_output_with_strata_keeps_them(runs):
    force = runs["force"]
    equal(runs["force[old]"], force.sel(age="old"))
    sizes = sum(runs.total(name, by="node") for name in "SIRD")
    expected = (force * sizes).sum("node") / sizes.sum("node")
    close(runs.total("force", by=force.dims[3:]), expected)
    table = runs.estimates("force")
    close(table[table["measure"] == "final force"]["mean"], expected[:, -1].mean("run").values.ravel())


def test_incidence_peaks_and_arrivals(runs):
    deaths, infected = runs["death"].values, runs["I"].values
    equal(runs.incidence("death", every=4)[:, 1:], np.diff(deaths[:, ::4], axis=1))
    equal(runs.incidence("death[old]")[:, 1:], np.diff(deaths[..., 2, :].sum(axis=-1), axis=1))
    equal(runs.peak("I[old]")["height"], infected[..., 2, :].sum(axis=(2, 3)).max(axis=1))
    equal(runs.peak("I", by="age")["time"], infected.sum(axis=(2, 4)).argmax(axis=1))
    equal(runs.peak("I", by="strain", by_node=True)["height"], infected.sum(axis=3).max(axis=1))
    reached = infected[..., 1, :].sum(axis=-1) >= 2
    equal(runs.arrivals("I[5-9]", threshold=2), np.where(reached.any(axis=1), reached.argmax(axis=1), np.nan))
    with pytest.warns(se.StochepiWarning, match="running count"):
        runs.peak("death[old]")


def test_the_odes_peak_is_located_for_each_label(ode):
    fine = se.solve(MODEL, until=40, every=0.01, record=RECORD).total("I", by="age")
    peaks = ode.peak("I", by="age")
    close(peaks["height"], fine.max("time"), rtol=1e-5)
    close(peaks["time"], fine.idxmax("time"), atol=0.011)
    close(ode.peak("I[old]")["height"], fine.max("time")[2], rtol=1e-5)


def test_a_summary_has_a_column_for_each_stratum(runs):
    table = runs.summary(["S", "I", "I[old]", "prevalence"], quantiles=[0.5])
    assert list(table.columns[:6]) == ["variable", "time", "node", "age", "strain", "mean"]
    assert list(table["age"].cat.categories) == AGES
    rows = dict(list(table.groupby("variable")))
    close(rows["I"]["50%"], np.median(runs["I"], axis=0).ravel())
    close(rows["I[old]"]["mean"], runs["I[old]"].mean("run").values.ravel())
    assert rows["S"]["strain"].isna().all()
    by_age = runs.summary("I", by="age")
    close(by_age["sd"], runs["I"].values.sum(axis=(2, 4)).std(axis=0, ddof=1).ravel())


def test_a_table_repeats_no_variable(runs, tmp_path):
    runs.save(tmp_path / "runs.csv")
    written = pd.read_csv(tmp_path / "runs.csv")
    for table in (runs.to_dataframe(), written):
        for name in RECORD:
            assert table[name].count() == runs[name].size
            close(table[name].sum(), runs[name].sum())
    by_age = runs.to_dataframe().groupby("age", observed=True)[["S", "I"]].sum()
    equal(by_age["I"].to_numpy(int), runs["I"].sum(["run", "time", "node", "strain"]))
    assert written["age"].dropna().unique().tolist() == ["'0-4", "'5-9", "old"]
    assert written["strain"].dropna().unique().tolist() == ["wild", "'=x"]
    assert list(map(clean, ["'5-9", "'=x"])) == ["5-9", "=x"]


@pytest.mark.parametrize("name", ["events", "mean", "height", "point"])
def test_a_stratum_cannot_take_a_name_that_results_use(name):
    with pytest.raises(se.StochepiError, match="another name"):
        se.load("sir").replace(strata={name: {"labels": ["a", "b"]}})


@pytest.mark.long
def test_a_history_gives_each_persons_labels():
    model = se.load("sir").replace(strata={"state": {"labels": ["NY", "CA"], "sizes": [1, 2]}})
    people = se.ContactNetwork(nx.complete_graph(30))
    result = se.simulate(model, population=people, initial={"I": 3}, until=8, history=True, seed=1)
    assert set(result.history["transition"].dropna()) == {"infection", "recovery"}
    assert set(result.history["state_"]) == {"NY", "CA"}
    for time in (0, 8):
        counts = pd.crosstab(
            result.states(time), result.states(time, stratum="state").rename("s"), dropna=False
        )
        equal(counts.loc[["S", "I", "R"]], [result[name].sel(run=0, time=time) for name in "SIR"])


def test_runs_are_carried_on_with_their_labels_and_counts(runs):
    onward = se.simulate(MODEL, initial=runs, until=16, record=RECORD, seed=2, workers=1)
    equal(onward["I"][:, 0], runs["I"][:, -1])
    for name in ("death", "death[old]"):
        equal(onward.incidence(name).sum("time"), onward[name][:, -1] - runs[name][:, -1])


@pytest.mark.parametrize(
    ("earlier", "later", "expected"),
    [
        ({"ifr[old]": 0.9}, {}, [0.1, 0.2, 0.9]),
        ({"ifr[old]": 0.9}, {"ifr": 0.3}, [0.3, 0.3, 0.3]),
        ({"ifr[old]": 0.9}, {"ifr[age=old]": 0.7}, [0.1, 0.2, 0.7]),
        ({"ifr": 0.9}, {"ifr": {"old": 0.7}}, [0.9, 0.9, 0.7]),
        ({"ifr": 0.9}, {"ifr": {"by": "age", "values": [0.4, 0.5, 0.6]}}, [0.4, 0.5, 0.6]),
    ],
)
def test_a_value_given_anew_replaces_those_of_its_labels(earlier, later, expected):
    past = se.solve(MODEL, parameters=earlier, until=3)
    onward = se.solve(MODEL, initial=past, parameters=later)
    dead, recovered = (onward[name][-1] - onward[name][0] for name in "DR")
    close(dead / (dead + recovered), expected, rtol=1e-6)


def test_what_an_event_set_is_carried_on_by_label():
    model = MODEL.replace(events=[{"when": "t >= 1", "set": {"ifr[old]": 0.8, "beta": 0.1}}])
    past = se.solve(model, until=3)
    onward = se.solve(model, initial=past, parameters={"ifr[0-4]": 0.4})
    dead, recovered = (onward[name][-1] - onward[name][0] for name in "DR")
    close(dead / (dead + recovered), [0.4, 0.2, 0.8], rtol=1e-6)
    with pytest.raises(se.StochepiError, match="Events had set beta"):
        se.solve(model, initial=past, parameters={"beta[old]": 0.4})


@pytest.mark.parametrize(
    ("strata", "message"),
    [
        ({"vaccine": {"labels": ["none", "dosed"]}}, "strata age, strain, but this model has the strata"),
        ({"strain": {"labels": ["wild", "=x", "new"]}}, "labels of strain were"),
        ({"age": {"sizes": [1, 1, 1]}}, "sizes of age"),
        ({"strain": {"compartments": ["I", "R"]}}, "whether strain divides R"),
    ],
)
def test_other_strata_cannot_carry_runs_on(ode, strata, message):
    with pytest.raises(se.StochepiError, match=message):
        se.solve(MODEL.replace(strata=strata), initial=ode, until=50)


def test_other_sizes_by_label_cannot_carry_runs_on():
    first, second = (
        towns(label_sizes=dict(zip(AGES, [[1, 1], [2, 2], old], strict=True))) for old in ([3, 1], [1, 3])
    )
    past = se.solve(MODEL, population=first, until=1)
    with pytest.raises(se.StochepiError, match="sizes by label"):
        se.solve(MODEL, initial=past, population=second)


def test_a_share_of_one_label_is_totalled_by_that_labels_people():
    people = pd.DataFrame({"young": [900, 100, 300], "old": [100, 700, 0]})
    places = se.Metapopulation.from_matrix(np.full((3, 3), 0.2), people)
    model = se.load("sir").replace(
        strata={"age": {"labels": ["young", "old"], "sizes": [1, 1]}},
        outputs={"ill": "I[age] / N[age]", "hit": "R[age] / N0[age]", "ill_old": "I[old] / N[old]"},
    )
    given = {"population": places, "initial": {"I[young]": {0: 30}}, "until": 10, "runs": 3, "seed": 1}
    given |= {"method": "chain-binomial", "workers": 1}
    runs = se.simulate(model, **given)
    ill, hit = (runs[name].values.sum(axis=2) / [1300, 800] for name in "IR")
    close(runs.total("ill", by="age"), ill)
    close(runs.total("hit", by="age"), hit)
    close(runs.total("ill[old]"), ill[..., 1])
    close(runs.total("ill_old"), ill[..., 1])
    close(se.simulate(model, measures={"top": "peak(I / N[age], by=age)"}, **given)["top"], ill.max(axis=1))
    close(se.simulate(model, keep="summary", **given).summary("ill", by="age")["mean"], ill.mean(0).ravel())
    with pytest.warns(UserWarning, match="share of something else"):
        se.simulate(model, record=["ill"], **given).total("ill[old]")
