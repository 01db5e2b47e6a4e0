import networkx as nx
import numpy as np
import pytest

import stochepi as se
from stochepi.comparison.scaling import scale_to_sizes
from stochepi.problem.problem import Request

SEIR = se.load("seir")


def scaling(model=SEIR, sizes=(1e3, 1e4, 1e5), seeding="auto", **inputs):
    defaults = Request(model, None, None, None, None, start=0, every=1, times=None, record=None)
    return scale_to_sizes(defaults._replace(**inputs), sizes, seeding)


@pytest.mark.parametrize(
    ("keywords", "seeded", "fixed"),
    [
        ({}, [10, 10, 10], True),
        ({"sizes": [1e5, 1e4]}, [1, 10], False),
        ({"population": 1000}, [10, 100, 1000], False),
        ({"population": 1000, "seeding": "count"}, [10, 10, 10], True),
        ({"initial": {"I": "0.01 * N0"}}, [10, 100, 1000], False),
        ({"initial": {"I": "1e-4 * N0"}, "seeding": "count"}, [10, 10, 10], True),
        ({"seeding": "share"}, [1, 1, 10], False),
        ({"initial": {"I": "1e-7 * N0"}}, [1, 1, 1], True),
        ({"model": SEIR.replace(population=None)}, [10, 10, 10], True),
        ({"model": SEIR.replace(infected=[])}, [10, 10, 10], True),
        ({"model": SEIR.replace(population=None, initial={"S": 990})}, [10, 100, 1000], False),
    ],
)
def test_how_the_seeding_is_read(keywords, seeded, fixed):
    found = scaling(**keywords)
    assert ([scaled.seeded for scaled in found.sizes], found.fixed_seeding) == (seeded, fixed)


def test_the_reading_is_stated():
    assert "first cases is held at 10" in scaling().notes[0]
    assert "held as a share" in scaling(population=1000).notes[0]
    assert "held as a share" in scaling(sizes=[1e4]).notes[0]
    assert "At N = 1,000 the seeded share rounds to nobody" in scaling(seeding="share").notes[0]


def test_the_immune_stay_a_share_when_the_cases_are_a_count():
    sizes = scaling(initial={"R": 20_000}).sizes
    assert [(scaled.initial["I"], scaled.initial["R"]) for scaled in sizes] == [
        (10, 200),
        (10, 2000),
        (10, 20_000),
    ]


def test_default_sizes_are_large_enough_to_hold_a_share():
    assert [scaled.size for scaled in scaling(sizes=None).sizes] == [1e3, 1e4, 1e5, 1e6]
    assert [scaled.seeded for scaled in scaling(se.load("distancing-6"), None).sizes] == [1, 10, 100]


@pytest.mark.parametrize(("coupling", "weight"), [("contact", 50), ("migration", 50), ("commuting", 5)])
def test_commuters_shrink_with_their_towns_and_rates_do_not(coupling, weight):
    towns = se.Metapopulation.from_matrix([[0, 50], [0, 0]], [7000, 3000], "ab", coupling)
    (scaled,) = scaling(sizes=[1000], population=towns, initial={"I": {"b": 100}}).sizes
    assert scaled.population.sizes.tolist() == [700, 300]
    assert scaled.population.weights[0, 1] == pytest.approx(weight)
    assert scaled.initial["I"] == {"b": 10}


def test_a_share_spread_thinly_over_nodes_is_not_rounded_away():
    ring = se.Metapopulation(nx.cycle_graph(30), size=1000)
    (scaled,) = scaling(sizes=[1000], population=ring, initial={"I": "0.01 * N0"}).sizes
    assert (scaled.seeded, scaled.size) == (10, 1000)
    assert np.ptp(scaled.population.sizes) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sizes": 1000}, "must be a list"),
        ({"sizes": []}, "one or more different"),
        ({"sizes": [1000, 1e3]}, "one or more different"),
        ({"sizes": [5, 1000]}, "At the size 5: .*add up to 10"),
        ({"seeding": "shares"}, "Did you mean 'share'"),
        ({"population": se.ContactNetwork(nx.path_graph(20))}, "list of networks"),
    ],
)
def test_bad_sizes_are_refused(keywords, message):
    with pytest.raises(se.StochepiError, match=message):
        scaling(**keywords)
