"""Every built-in model, compiled, follows its ODE."""

import networkx as nx
import pytest
from laws import SIGMAS
from marks import with_long

import stochepi as se
from stochepi import catalog


@pytest.mark.parametrize(
    "name", with_long(catalog.files(), set(catalog.files()) - {"sir", "seir", "distancing-6"})
)
def test_exact_runs_and_leaps_on_a_network_follow_the_ode(name):
    model = se.load(name)
    seeded = dict.fromkeys(model.infected, "0.01 * N0")
    towns = se.Metapopulation(nx.path_graph(2), size=1e5, scale=0.1)
    for population, method in ((1e5, "gillespie"), (towns, "tau-leap")):
        request = {"population": population, "initial": seeded, "times": [3]}
        runs, ode = se.simulate(model, method=method, runs=100, seed=1, **request), se.solve(model, **request)
        for compartment in model.compartments:
            # A tenth of a person allows for a compartment that no run happens to reach.
            error = SIGMAS * runs[compartment].std("run") / 10 + 0.1
            assert (abs(runs[compartment].mean("run") - ode[compartment]) <= error).all()
