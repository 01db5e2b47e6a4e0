"""Imported BioModels files against libroadrunner's solution of the same files.

    python -m experiments.validation.biomodels FOLDER

FOLDER holds a folder for each model, with its SBML file inside.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import stochepi as se

TOLERANCE = 1e-5


def largest_gap(path: Path, until: int = 350) -> float:
    """The largest difference between the two ODEs, in any species, as a share of that species' peak."""
    import roadrunner

    peer = roadrunner.RoadRunner(str(path))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-16
    species = [*peer.model.getFloatingSpeciesIds(), *peer.model.getBoundarySpeciesIds()]
    expected = np.array(peer.simulate(0, until, until + 1, species))
    ode = se.solve(se.load(path), until=until)
    found = np.transpose([ode[name].values for name in species])
    peaks = np.abs(expected).max(axis=0)
    return float(np.max(np.abs(found - expected) / np.where(peaks > 0, peaks, 1)))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args(arguments).folder.glob("*/*.xml"))
    if not paths:
        parser.error("the folder has no */*.xml")
    print("| Model | File | Largest gap, over the peak |\n|---|---|---|")
    gaps = []
    for path in paths:
        gaps.append(largest_gap(path))
        print(f"| {path.parent.name} | {path.stem} | {gaps[-1]:.0e} |")
    return 0 if np.max(gaps) < TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
