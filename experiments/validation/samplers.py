"""The binomial, Poisson and gamma numbers of the stepping methods, against their exact distributions.

    python -m experiments.validation.samplers [--draws 1e8]

Each is drawn through `simulate`, as one step of a chain binomial. The same sample is also held against a mean
that is 0.1% off, which must be caught.
"""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import stochepi as se

# A sound sampler fails in one regime of 100,000 at this level.
P_FLOOR = 1e-5
ERROR = 0.001
_COLUMNS, _MOST_RUNS = 8, 250_000
# So many arrivals show the multiplier of their rate to a millionth.
_MANY = 1e12
_NAMES = [f"X{k}" for k in range(_COLUMNS)]
_LEAVING = se.Model(
    initial=dict.fromkeys(_NAMES, "n"),
    parameters={"n": 1, "k": 1},
    transitions=[f"{x} -> : k * {x}" for x in _NAMES],
)
_ARRIVING = se.Model(
    initial=dict.fromkeys(_NAMES, 0),
    parameters={"mean": 1, "sigma": 0},
    transitions={f"to_{x}": f"-> {x} : mean" for x in _NAMES},
    noise={f"to_{x}": "sigma" for x in _NAMES},
)


class Regime(NamedTuple):
    name: str
    model: se.Model
    parameters: dict[str, float]
    # The scipy.stats distribution of the draws, if their mean were multiplied by this factor.
    law: Callable[[float], Any]


def _normal_if_wide(law: Any) -> Any:
    """scipy's own tails lose their accuracy here, and the skew is far too small to see."""
    return stats.norm(law.mean() - 0.5, law.std()) if law.std() > 1e5 else law


def _binomial(n: float, p: float) -> Regime:
    def law(factor: float) -> Any:
        return _normal_if_wide(stats.binom(n, p * factor if p <= 0.5 else 1 - (1 - p) * factor))

    return Regime(f"binomial({n:g}, {p:g})", _LEAVING, {"n": n, "k": -math.log1p(-p)}, law)


def _poisson(mean: float) -> Regime:
    return Regime(
        f"poisson({mean:g})", _ARRIVING, {"mean": mean}, lambda f: _normal_if_wide(stats.poisson(mean * f))
    )


def _gamma(shape: float) -> Regime:
    given = {"mean": _MANY, "sigma": shape**-0.5}
    return Regime(
        f"gamma({shape:g})", _ARRIVING, given, lambda f: stats.gamma(shape, scale=f * _MANY / shape)
    )


# On both sides of each change of method: p = 1/2, a mean of 30, and a shape of 1.
REGIMES = [
    *(_binomial(n, p) for n, p in ((1, 0.4), (3, 0.8), (12, 0.5), (59, 0.5), (60, 0.5), (61, 0.501))),
    *(_binomial(n, p) for n, p in ((100, 0.31), (1e3, 0.0299), (1e3, 0.0301), (1e3, 0.999), (1e3, 0.96))),
    *(_binomial(n, p) for n, p in ((1e6, 5e-7), (1e6, 0.18), (1e8, 3.1e-7), (1e14, 2e-14), (1e14, 4e-13))),
    *(_binomial(n, p) for n, p in ((1e9, 0.5), (1e14, 0.3))),
    *map(_poisson, (0.5, 4, 29.9, 30, 75, 1e3, 1e6, 1e14)),
    *map(_gamma, (0.5, 0.99, 1, 7, 1e4)),
]


def draw(regime: Regime, draws: float) -> Iterator[NDArray[np.int64]]:
    for seed, done in enumerate(range(0, int(draws) // _COLUMNS, _MOST_RUNS)):
        runs = min(int(draws) // _COLUMNS - done, _MOST_RUNS)
        result = se.simulate(
            regime.model,
            parameters=regime.parameters,
            times=[1],
            runs=runs,
            seed=seed,
            method="chain-binomial",
        )
        found = np.concatenate([result[name].to_numpy()[:, 0] for name in _NAMES])
        yield int(regime.parameters["n"]) - found if regime.model is _LEAVING else found


def _edges(law: Any, draws: float) -> NDArray[np.float64]:
    """The upper ends of cells: fifty in the body, and ever rarer ones out to where 20 draws are expected."""
    tail = np.geomspace(20 / draws, 0.02, 12)
    edges = np.floor(np.concatenate([law.ppf(tail), law.ppf(np.linspace(0.02, 0.98, 49)), law.isf(tail)]))
    is_resolved = edges > 1e5 if law.dist.name == "gamma" else law.sf(edges) * draws >= 5
    return np.unique(edges[is_resolved])


def p_values(regime: Regime, draws: float, error: float = ERROR) -> tuple[float, float]:
    """Under the true law and a wrong one: the lesser of the tests of the cells and of the mean, doubled."""
    edges, centre = _edges(regime.law(1), draws), float(np.floor(regime.law(1).mean()))
    seen, total = np.zeros(len(edges) + 1), 0.0
    for sample in draw(regime, draws):
        seen += np.bincount(np.searchsorted(edges, sample), minlength=len(seen))
        total += float((sample - centre).sum())

    def judge(law: Any) -> float:
        count, cells = seen.sum(), np.maximum(np.diff([0, *law.cdf(edges), 1]), 1e-100)
        mean = law.mean() + 0.5 * (law.dist.name == "norm")
        z = (total / count - (mean - centre)) / law.std() * math.sqrt(count)
        chi_squared = ((seen - count * cells) ** 2 / (count * cells)).sum()
        return min(1.0, 2 * stats.chi2.sf(chi_squared, len(edges)), 4 * stats.norm.sf(abs(z)))

    return judge(regime.law(1)), judge(regime.law(1 + error))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=float, default=1e8, help="in each regime")
    draws, failed = parser.parse_args().draws, 0
    print("| Regime | p | p, with the mean 0.1% off |\n|---|--:|--:|")
    for regime in REGIMES:
        true, wrong = p_values(regime, draws)
        failed += true < P_FLOOR or wrong >= P_FLOOR
        print(f"| {regime.name} | {true:.2g} | {wrong:.2g} |", flush=True)
    print(f"\nOf {len(REGIMES)} regimes, {failed} fail or cannot see the error.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
