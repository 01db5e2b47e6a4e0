"""Regenerate the papers' figures and the table of their claims."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import stochepi as se
from experiments import brazil, claims, gevertz, goertz, lazo, oliveira, seitr
from experiments.study import Study

PAPERS = {"oliveira": oliveira, "seitr": seitr, "lazo": lazo, "goertz": goertz, "gevertz": gevertz}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if every claim holds, else 1. Bad input exits with 2."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; default all")
    parser.add_argument("--quick", action="store_true", help="every claim and figure, but few runs")
    parser.add_argument("--out", type=Path, default=Path("out/papers"), help="default: %(default)s")
    parser.add_argument("--cases", type=Path, metavar="FILE", help="Brazil's reported cases, as CSV")
    parser.add_argument("--commuting", nargs=2, metavar=("FLOWS", "SIZES"), help="a real commuting network")
    options = parser.parse_args(arguments)
    for name in options.papers:
        if name not in PAPERS:
            parser.error(f"Unknown paper {name!r}. Choose from: {', '.join(PAPERS)}.")
    chosen = [name for name in PAPERS if name in (options.papers or PAPERS)]
    if (options.cases or options.commuting) and "lazo" not in chosen:
        parser.error("--cases and --commuting belong to the paper lazo. Add it, or leave them out.")
    try:
        cases = options.cases and brazil.read_cases(options.cases)
        flows, sizes = options.commuting or (None, None)
        commuting = flows and se.read_network(flows, sizes, "commuting")
        for name in chosen:
            (options.out / name).mkdir(parents=True, exist_ok=True)
    except (se.StochepiError, OSError) as error:
        parser.error(str(error))

    tables = []
    for name in chosen:
        began, paper = time.perf_counter(), PAPERS[name]
        tables.append(claims.check(name, dict(paper.claims())))
        paper.run(Study(options.out / name, options.quick, tables[-1], cases, commuting))
        held = tables[-1]["holds"]
        print(f"{name}: {held.sum()} of {len(held)} claims hold ({time.perf_counter() - began:.0f} s)")
    table = pd.concat(tables)
    table.to_csv(options.out / "claims.csv")
    for claim, row in table[~table["holds"]].iterrows():
        print(f"FAILED {claim}: computed {row['computed']}, reference {row['reference_value']}")
    print(f"Figures and tables are in {options.out}")
    return int(not table["holds"].all())


if __name__ == "__main__":
    sys.exit(main())
