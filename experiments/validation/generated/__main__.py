"""Check stochepi on generated models. Exits with 1 if any fails."""

import argparse
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median

from experiments.validation.generated.cases import THINNING, Case
from experiments.validation.generated.checks import CHECKS, STRATA_CHECKS
from experiments.validation.generated.draft import FAMILY
from experiments.validation.generated.invariance import STRUCTURES
from experiments.validation.generated.sampling import Outcome
from experiments.validation.generated.stratified import Stratified
from experiments.validation.generated.workers import Report, check_all


def failed(reports: Sequence[Report]) -> list[int]:
    return sorted(report.number for report in reports if any(o.failure for o in report.outcomes))


def summary(reports: Sequence[Report]) -> str:
    by_check: dict[str, list[tuple[int, Outcome]]] = defaultdict(list)
    seconds: dict[str, float] = defaultdict(float)
    for report in reports:
        for outcome in report.outcomes:
            by_check[outcome.check].append((report.number, outcome))
        for name, spent in report.seconds.items():
            seconds[name] += spent
    lines = [
        "",
        "| Check | Models | Failed | Median detectable error | Models with 10% or less |",
        "|---|--:|--:|--:|--:|",
    ]
    for check, found in sorted(by_check.items(), key=lambda entry: entry[0].lower()):
        errors = [outcome.detectable for _, outcome in found if outcome.detectable is not None]
        error = f"{100 * median(errors):.2g}%" if errors else ""
        failures = {number for number, outcome in found if outcome.failure}
        sharp = sum(size <= 0.1 for size in errors) if errors else ""
        lines.append(f"| {check} | {len(dict(found))} | {len(failures)} | {error} | {sharp} |")
    structures = Counter(report.number // FAMILY for report in reports)
    costs = ", ".join(f"{name} {spent / len(reports):.2f}" for name, spent in seconds.items())
    numbers = failed(reports)
    thinned = [
        f"One structure in {STRUCTURES} has its runs rewritten.",
        f"Where the ODE is slow, the final size and rewritten analysis are of one model in {THINNING}.",
    ]
    return "\n".join(
        [
            *lines,
            "",
            f"{len(reports)} models of {len(structures)} structures: each {FAMILY} in a row differ only in "
            "numbers, size and output times.",
            *(thinned if seconds.keys() & CHECKS.keys() else []),
            f"CPU: {sum(seconds.values()):.0f} s. A model: {costs}.",
            f"{len(numbers)} failed: {' '.join(map(str, numbers))}" if numbers else "All passed.",
        ]
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.validation.generated", description=__doc__)
    parser.add_argument("--models", type=int, default=100, help="how many (default 100)")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="the first model's number")
    parser.add_argument("--only", type=int, nargs="+", metavar="K", help="these models, and no others")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--checks", nargs="+", choices=[*CHECKS, *STRATA_CHECKS])
    parser.add_argument("--strata", action="store_true", help="give the models strata, and check those")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="default: one a core")
    parser.add_argument("--limit", type=float, default=40, help="CPU seconds after which a check has hung")
    parser.add_argument("--released-words", action="store_true", help="only what version 0.1.0 understands")
    parser.add_argument("--show", type=int, metavar="K", help="print model K and its request, and stop")
    parser.add_argument("--setting", choices=["large", "calm"], help="with --show: as some checks change it")
    options = parser.parse_args(arguments)
    if min(options.models, options.workers, options.limit) <= 0:
        parser.error("--models, --workers and --limit must be above 0")
    kind, checks = (Stratified, STRATA_CHECKS) if options.strata else (Case, CHECKS)
    if not set(options.checks or ()) <= set(checks):
        parser.error(f"the checks of these models are {', '.join(checks)}")
    if options.strata and (options.released_words or options.setting == "calm"):
        parser.error("--strata goes with neither --released-words nor --setting calm")
    if options.show is not None:
        case = kind(options.seed, options.show, options.released_words)
        print({None: case, "large": case.enlarged(10**7), "calm": case.calmed(1)}[options.setting])
        return 0
    # The workers fill the cores, so threads in the linear algebra would only compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    numbers = sorted(set(options.only or range(options.first, options.first + options.models)))
    cases = [kind(options.seed, number, options.released_words) for number in numbers]
    reports: list[Report] = []
    for report in check_all(
        cases, list(dict.fromkeys(options.checks or checks)), options.workers, options.limit
    ):
        reports.append(report)
        for outcome in report.outcomes:
            if outcome.failure:
                print(f"model {report.number}: {outcome.check}: {outcome.failure}", flush=True)
        if len(reports) % 50 == 0:
            print(f"{len(reports)} of {len(cases)} done, {len(failed(reports))} failed", flush=True)
    print(summary(reports))
    return int(bool(failed(reports)))


if __name__ == "__main__":
    sys.exit(main())
