"""The semantic cases of the SBML Test Suite, solved as ODEs.

    python -m experiments.validation.semantic ARCHIVE

ARCHIVE is a tar file with a folder for each case of the suite's `cases/semantic`.
"""

import argparse
import csv
import sys
import tarfile
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import stochepi as se
from stochepi.formats.sbml.document import read_document
from stochepi.formats.sbml.symbols import Symbols

Array = NDArray[np.float64]
# A case's files, by the end of their names: settings.txt, results.csv and sbml-l3v2.xml or the like.
Case = dict[str, bytes]


class Verdict(NamedTuple):
    outcome: Literal["pass", "refused", "wrong"]
    reason: str = ""


def read_cases(archive: Path) -> dict[str, Case]:
    cases: dict[str, Case] = defaultdict(dict)
    with tarfile.open(archive) as members:
        for member in members:
            number, _, ending = PurePosixPath(member.name).name.partition("-")
            if number.isdigit() and (content := members.extractfile(member)):
                cases[number][ending] = content.read()
    return dict(sorted(cases.items()))


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _solve(path: Path, settings: dict[str, str]) -> dict[str, Array]:
    """The variables that a case asks for, each as an amount or a concentration."""
    model = se.load(path)
    document = read_document(path)
    symbols = Symbols(document.getModel(), scaled=False)
    formulas = {}
    for key in _listed(settings["variables"]):
        formulas[key] = symbols.names[key] if key in symbols.species else symbols.meaning(key).text
        if key in symbols.species and key in _listed(settings["concentration"]):
            formulas[key] += f" / {symbols.volume(key).text}"
    outputs = {key: symbols.fresh(f"{key}_reported") for key in formulas}
    start = float(settings["start"])
    times = start + float(settings["duration"]) * np.arange(int(settings["steps"]) + 1) / int(
        settings["steps"]
    )
    solution = se.solve(model.replace(outputs={outputs[key]: formulas[key] for key in outputs}), times=times)
    return {key: solution[name].values for key, name in outputs.items()}


def judge(case: Case) -> Verdict:
    """A refusal counts only on loading. A model that loads must be solved, and rightly."""
    lines = (line.partition(":") for line in case["settings.txt"].decode().splitlines())
    settings = {key.strip(): value.strip() for key, _, value in lines}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        path = Path(folder, "model.xml")
        path.write_bytes(case[max(name for name in case if name.startswith("sbml-"))])
        try:
            se.load(path)
        except se.StochepiError as error:
            return Verdict("refused", str(error).removeprefix(f"{path}: "))
        try:
            found = _solve(path, settings)
        except se.StochepiError as error:
            return Verdict("wrong", f"It loads, but is not solved: {error}")
    header, *rows = filter(None, csv.reader(case["results.csv"].decode().splitlines()))
    published = dict(zip(map(str.strip, header), np.array(rows, float).T, strict=True))
    absolute, relative = float(settings["absolute"]), float(settings["relative"])
    for key, values in found.items():
        for row in np.flatnonzero(~np.isclose(values, published[key], relative, absolute, equal_nan=True)):
            return Verdict("wrong", f"{key} is {values[row]:g} in row {row}, not {published[key][row]:g}.")
    return Verdict("pass")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("archive", type=Path)
    parser.add_argument("--cases", nargs="+", metavar="NNNNN")
    parser.add_argument("--all", action="store_true", help="print every verdict, not only the wrong ones")
    options = parser.parse_args(arguments)
    cases = read_cases(options.archive)
    if not cases or set(options.cases or ()) - cases.keys():
        parser.error(f"{options.archive} does not hold the cases")
    counts: Counter[str] = Counter()
    for name in options.cases or cases:
        outcome, reason = judge(cases[name])
        counts[outcome] += 1
        if options.all or outcome == "wrong":
            print(name, outcome, reason, flush=True)
    print(
        f"Of {counts.total()} cases, {counts['pass']} pass, {counts['refused']} are refused by name "
        f"and {counts['wrong']} are wrong."
    )
    return 1 if counts["wrong"] else 0


if __name__ == "__main__":
    sys.exit(main())
