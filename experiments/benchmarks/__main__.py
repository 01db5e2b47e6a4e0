"""The whole benchmark: python -m experiments.benchmarks [PART ...] [--data FOLDER] [--chart FILE.png]"""

import argparse
import importlib.metadata
from collections.abc import Callable, Iterable
from pathlib import Path

from experiments.benchmarks import (
    analysis,
    chart,
    costs,
    daily_steps,
    district_leaps,
    ensembles,
    few_nodes,
    large_models,
    ode,
    peers,
    scaling,
    strata_exact,
    strata_people,
    strata_steps,
)
from experiments.benchmarks.race import HEADER, Row
from stochepi.compiler.native.processors import processor

PEERS = ("rebop", "gillespy2", "libroadrunner", "epydemix", "EoN", "memilio-simulation")


def main() -> None:
    parts: dict[str, Callable[[], Iterable[Row | str] | None]] = {
        "exact": peers.exact_ensembles,
        "single": peers.single_runs,
        "networks": peers.networks,
        "nodes": lambda: few_nodes.main(options.data),
        "leaping": peers.leaping,
        "steps": lambda: daily_steps.main(options.data),
        "districts": lambda: district_leaps.main(options.data),
        "strata-exact": lambda: strata_exact.main(options.data),
        "strata-steps": lambda: strata_steps.main(options.data),
        "strata-people": strata_people.main,
        "large": large_models.main,
        "ode": lambda: ode.main(options.data),
        "overheads": peers.overheads,
        "schedules": costs.schedules_and_threads,
        "avx2": costs.without_avx512,
        "events": lambda: costs.network_events(options.data),
        "memory": costs.memory,
        "start": costs.start_up,
        "ensembles": ensembles.main,
        "scaling": scaling.main,
        "analysis": lambda: analysis.main(options.data),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder of published data, for the German districts")
    parser.add_argument("--chart", type=Path, help="where to draw the races")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {', '.join(sorted(unknown))}; choose from {', '.join(parts)}")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PEERS)
    print(f"Compiling for {processor()[0]}; {versions}\n")
    rows: list[Row] = []
    for name in options.parts or parts:
        for line in parts[name]() or ():
            if isinstance(line, Row):
                if not rows:
                    print(HEADER)
                rows.append(line)
            print(line, flush=True)
    if options.chart and rows:
        chart.draw(rows, options.chart)


if __name__ == "__main__":
    main()
