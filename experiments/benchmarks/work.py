"""The work that stochepi and its peers are both given."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import stochepi as se

# A mass-action constant, the reactants and the products.
Reaction = tuple[float, list[str], list[str]]
BETA, SIGMA, GAMMA = 0.5, 0.2, 0.2
RING_WEIGHT = 0.05


@dataclass(frozen=True)
class Work:
    """One process, as a stochepi request and as the mass-action reactions that every peer is fastest with."""

    model: se.Model
    request: dict[str, Any]
    reactions: list[Reaction] = field(repr=False)
    start: dict[str, int] = field(repr=False)
    until: int
    # The compartment whose final count, summed over nodes, the simulators must agree on.
    answer: str = "R"

    @property
    def answer_species(self) -> list[str]:
        return [name for name in self.start if name.partition("__")[0] == self.answer]


def seir(size: float, cases: int = 10) -> Work:
    reactions = [(BETA / size, ["S", "I"], ["E", "I"]), (SIGMA, ["E"], ["I"]), (GAMMA, ["I"], ["R"])]
    start = {"S": int(size) - cases, "E": 0, "I": cases, "R": 0}
    return Work(se.load("seir"), {"population": size, "initial": {"I": cases}}, reactions, start, 200)


def distancing(size: float) -> Work:
    h2, h1, beta, eps, onset, share = 0.5, 1 / 6, 0.86, 0.12, 0.296, 0.65
    reactions: list[Reaction] = [(1 / 21, ["I"], ["R"]), (0.0024, ["I"], [])]
    for group in "SA":
        reactions += [(h2, [f"{group}_N"], [f"{group}_D"]), (h1, [f"{group}_D"], [f"{group}_N"])]
    for side, exposure in (("N", 1), ("D", eps)):
        for source, rate in (("A_N", beta), ("A_D", eps * beta), ("I", 2 * eps * beta)):
            reactions.append((exposure * rate / size, [f"S_{side}", source], [f"A_{side}", source]))
        reactions += [(share * onset, [f"A_{side}"], ["I"]), ((1 - share) * onset, [f"A_{side}"], ["R"])]
    # The commonest first, which suits the peers' linear searches.
    reactions = reactions[2:] + reactions[:2]
    start = {"S_N": int(size) - 100, "S_D": 0, "A_N": 0, "A_D": 0, "I": 100, "R": 0}
    request = {"population": size, "parameters": {"h2": h2}, "initial": {"I": 100}}
    return Work(se.load("distancing-6"), request, reactions, start, 180)


def vilar() -> Work:
    """The genetic oscillator of Vilar, Kueh, Barkai and Leibler (2002)."""
    table = (
        "1 Da A > Dpa; 50 Dpa > Da A; 1 Dr A > Dpr; 100 Dpr > Dr A; 50 Da > Da Ma; 500 Dpa > Dpa Ma;"
        "0.01 Dr > Dr Mr; 50 Dpr > Dpr Mr; 50 Ma > Ma A; 5 Mr > Mr R; 2 A R > C; 1 C > R; 10 Ma >; 0.5 Mr >;"
        "1 A >; 0.2 R >"
    )
    sides = [[side.split() for side in row.split(">")] for row in table.split(";")]
    reactions = [(float(left[0]), left[1:], right) for left, right in sides]
    start = dict.fromkeys(["Dpa", "Dpr", "Ma", "Mr", "A", "R", "C"], 0) | {"Da": 1, "Dr": 1}
    transitions = [f"{' + '.join(a)} -> {' + '.join(b)} : {k} * {' * '.join(a)}" for k, a, b in reactions]
    return Work(se.Model(initial=start, transitions=transitions), {}, reactions, start, 200, "C")


def german_districts(data: Path) -> se.Metapopulation:
    folder = data / "mobility" / "germany-districts"
    files = folder / "commuter_migration_scaled.txt", folder / "county_current_population.json"
    districts = se.read_network(*files, "commuting")
    assert isinstance(districts, se.Metapopulation)
    return districts


def uk_ages(data: Path) -> se.Metapopulation:
    """Sixteen bands, from Prem et al. (2021). Contacts are scaled so that R0 is that of one population."""
    folder = data / "contacts" / "United_Kingdom"
    matrix = folder / "contact_matrices" / "prem_2021" / "contacts_matrix_all.csv"
    ages = se.read_network(matrix, folder / "demographic" / "age_distribution.csv", bands=5)
    assert isinstance(ages, se.Metapopulation)
    weights = ages.weights.toarray()
    return se.Metapopulation.from_matrix(
        weights / np.abs(np.linalg.eigvals(weights)).max(), ages.sizes, ages.labels
    )


def ring_of(nodes: int, size: int) -> se.Metapopulation:
    graph = nx.cycle_graph(nodes)
    nx.set_edge_attributes(graph, RING_WEIGHT, "weight")
    return se.Metapopulation(graph, size=size)


def ring(nodes: int, size: int) -> Work:
    """SEIR with 10 cases in every node."""
    reactions: list[Reaction] = []
    start: dict[str, int] = {}
    for i in range(nodes):
        for j, weight in ((i, 1), ((i - 1) % nodes, RING_WEIGHT), ((i + 1) % nodes, RING_WEIGHT)):
            reactions.append((weight * BETA / size, [f"S__{i}", f"I__{j}"], [f"E__{i}", f"I__{j}"]))
        reactions += [(SIGMA, [f"E__{i}"], [f"I__{i}"]), (GAMMA, [f"I__{i}"], [f"R__{i}"])]
        start |= {f"S__{i}": size - 10, f"E__{i}": 0, f"I__{i}": 10, f"R__{i}": 0}
    return Work(se.load("seir"), {"population": ring_of(nodes, size)}, reactions, start, 200)
