"""Published files, each read as it lies by one command. The figures are those of the files' own totals."""

import shlex

import numpy as np
import pytest

import stochepi as se


@pytest.fixture
def run(stochepi, data):
    def population_and_result(network, nodes, options):
        files = ["--network", str(data / network), *(["--nodes", str(data / nodes)] if nodes else [])]
        outcome = stochepi(f"run seir {shlex.join(files)} {options} --out result.nc")
        assert "Warning" not in outcome.err
        result = se.open("result.nc")
        return result.inputs["population"], result

    return population_and_result


def flows_of(places, label):
    place = places.labels.index(label)
    return places.weights.sum(axis=1)[place], places.weights.sum(axis=0)[place]


def test_new_york_commuting(run):
    folder = "mobility/new-york-counties"
    places, ode = run(
        f"{folder}/NY_commuting_flows_2011.csv",
        f"{folder}/NY_counties_2011.geojson",
        "--coupling commuting --initial I@36061=100 --method ode --every 10",
    )
    assert (len(places), places.sizes.sum(), places.weights.sum()) == (62, 19_498_514, 8_831_941 - 5_853_895)
    outward, inward = flows_of(places, "36061")
    assert inward - outward == 2_066_601 - 829_838
    assert ode["I"].isel(time=0).sum() == ode["I"].isel(time=0).sel(node="36061") == 100
    assert (ode["R"].isel(time=-1) > 0.5 * places.sizes).all()


@pytest.mark.long
def test_german_districts(run):
    folder = "mobility/germany-districts"
    places, ode = run(
        f"{folder}/commuter_migration_scaled.txt",
        f"{folder}/county_current_population.json",
        "--coupling commuting --initial I@9162=100 --method ode --until 30 --every 30",
    )
    assert (len(places), places.sizes.sum(), places.weights.nnz) == (401, 83_166_711, 157_864)
    assert flows_of(places, "9162") == pytest.approx((158_851, 330_707), abs=1)
    assert list(ode["I"].isel(time=-1).to_series().nlargest(2).index) == ["9162", "9184"]


@pytest.mark.parametrize(
    ("study", "option", "last", "contacts", "eigenvalue"),
    [("mistry_2021", "", "84+", 12.473, 14.543), ("prem_2021", "--bands 5", "75+", 11.977, 14.381)],
)
def test_uk_ages(run, study, option, last, contacts, eigenvalue):
    ages, _ = run(
        f"contacts/United_Kingdom/contact_matrices/{study}/contacts_matrix_all.csv",
        "contacts/United_Kingdom/demographic/age_distribution.csv",
        f"{option} --set beta=0.04 --method ode --until 10",
    )
    assert (ages.sizes.sum(), ages.labels[-1]) == (68_923_043, last)
    assert np.average(ages.weights.sum(axis=1), weights=ages.sizes) == pytest.approx(contacts, abs=5e-4)
    assert np.abs(np.linalg.eigvals(ages.weights.toarray())).max() == pytest.approx(eigenvalue, abs=5e-4)


@pytest.mark.parametrize(
    ("file", "option", "people", "pairs", "weight"),
    [
        ("sp_school_day1.gexf.gz", "--weight duration", 236, 5_899, 1_210_400),
        ("hospital_lyon_contacts.dat.gz", "--source 2 --target 3", 75, 1_139, 32_424),
    ],
)
def test_face_to_face_contacts(run, file, option, people, pairs, weight):
    network, runs = run(f"contact-networks/{file}", None, f"{option} --runs 5 --seed 1")
    assert (len(network), network.weights.nnz, network.weights.sum()) == (people, 2 * pairs, 2 * weight)
    assert (sum(runs[name] for name in "SEIR") == people).all()
    assert runs["R"].isel(time=-1).max() > people / 3
