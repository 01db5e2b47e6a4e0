"""Adaptive leaping against exact runs on dense networks: python -m experiments.validation.coupled_leaping

Each node's means, sds and arrival time are compared. It takes a few minutes.
"""

import argparse
import sys
from collections.abc import Iterator

import numpy as np

import stochepi as se
from stochepi.arrays import FloatArray

_NODES, _SIGMAS = 14, 4.0
# As a share of the peak mean, of the largest sd, and of the mean arrival time.
_ALLOWED = 0.01, 0.05, 0.01


def _network(coupling: str, scale: float | str = 1.0) -> se.Metapopulation:
    """Towns along a road, with links that fall off with distance."""
    sizes = np.rint(np.random.default_rng(1).lognormal(8.3, 0.7, _NODES))
    distance = abs(np.subtract.outer(range(_NODES), range(_NODES)))
    weights = np.where(distance, 0.12 * 0.3 ** (distance - 1.0), 0)
    weights = weights * sizes[:, None] if coupling == "commuting" else weights / 2 + np.eye(_NODES)
    return se.Metapopulation.from_matrix(weights, sizes, coupling=coupling, scale=scale)


def cases() -> Iterator[tuple[str, se.Model, se.Metapopulation]]:
    seir = se.load("seir")
    yield "commuting", seir, _network("commuting")
    yield "contact", seir, _network("contact")
    yield "less travel from day 30", seir, _network("commuting", "1 - 0.8 * ramp(30, 50)")
    yield "deaths", seir.replace(transitions={"death": "I -> : 0.03 * I"}), _network("commuting")
    two = "S -> E : beta * (1 + 0.3 * sin(t / 9)) * S * (contact(I) + 0.2 * contact(E))"
    yield (
        "seasons, and two infectious stages",
        seir.replace(transitions={"infection": two}),
        _network("commuting"),
    )


def _gaps(exact: FloatArray, leapt: FloatArray) -> list[tuple[float, float]]:
    """For means and sds, the largest gap as a share of their peak: as seen, and beyond sampling error."""
    moments, variances = [], []
    for sample in (exact, leapt):
        sd, fourth = sample.std(axis=0), ((sample - sample.mean(axis=0)) ** 4).mean(axis=0)
        moments.append(np.array([sample.mean(axis=0), sd]))
        variances.append(np.array([sd**2, abs(fourth - sd**4) / np.maximum(4 * sd**2, 1e-300)]) / len(sample))
    seen = abs(moments[0] - moments[1])
    beyond = np.maximum(seen - _SIGMAS * np.sqrt(variances[0] + variances[1]), 0)
    return [(seen[k].max() / moments[0][k].max(), beyond[k].max() / moments[0][k].max()) for k in range(2)]


def _arrivals(result: se.Result) -> FloatArray:
    """By run and node, the first output with 20 recovered, in the runs where every node has one."""
    reached = result["R"].to_numpy() >= 20
    return np.asarray(result["time"].to_numpy()[reached.argmax(axis=1)][reached[:, -1].all(axis=1)], float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    runs, has_failed = parser.parse_args().runs, False
    print("The largest gaps, with the part beyond sampling error in brackets")
    for name, model, network in cases():
        exact, leapt = (
            se.simulate(
                model,
                population=network,
                initial={"I": {0: 10}},
                every=2,
                runs=runs,
                seed=seed,
                method=method,
            )
            for seed, method in enumerate(("gillespie", "tau-leap"))
        )
        each = [_gaps(exact[c].to_numpy() * 1.0, leapt[c].to_numpy() * 1.0) for c in model.compartments]
        gaps = [*np.max(each, axis=0), _gaps(_arrivals(exact), _arrivals(leapt))[0]]
        has_failed |= any(gap[1] > allowed for gap, allowed in zip(gaps, _ALLOWED, strict=True))
        shown = (
            f"{what} {a:.2%} ({b:.2%})" for what, (a, b) in zip(("mean", "sd", "arrival"), gaps, strict=True)
        )
        print(f"{name}: {', '.join(shown)}", flush=True)
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
