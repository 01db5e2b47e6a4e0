"""`analyze` against itself and against exact runs."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import stochepi as se
from experiments.validation.generated import ode
from experiments.validation.generated.cases import Array, Case
from experiments.validation.generated.draft import Keywords
from experiments.validation.generated.sampling import LARGER, LEVEL, SUSPECT, Outcome
from experiments.validation.generated.trial import Trial, arrays

ACCURACY = 1e-3
MARGIN = 0.07  # either side of the threshold
# A line of infection that reaches MAJOR cases can still die out, and a doomed one can reach it by luck.
MAJOR, MISCOUNTED = 300, 0.01
BUDGET = 0.04
LONG = 1825


def _sick(case: Case) -> list[str]:
    return [name for name in case.draft.infected if name in case.draft.people]


def contradictions(trial: Trial) -> Iterator[str]:
    case, traits = trial.case, trial.draft.traits
    request: Keywords = case.setting | {"time": 0 if "changing" in traits else None}
    found = se.analyze(case.model, **request)
    r0, growth, herd, chance = found.r0, found.growth_rate, found.herd_immunity, found.outbreak_probability
    if chance is not None and not 0 <= chance <= 1:
        yield f"the outbreak probability is {chance}"
    if r0 is None or abs(r0 - 1) < ACCURACY:
        return
    if growth is not None and (growth > 0) != (r0 > 1):
        yield f"R0 is {r0:.4g} and the growth rate {growth:.4g}"
    if herd is not None and (herd > 0) != (r0 > 1):
        yield f"R0 is {r0:.4g} and herd immunity {herd:.4g}"
    if herd is not None and 0 < herd < 1:
        then = se.analyze(case.model, immune=herd, **request).r0
        if then is None or abs(then - 1) > ACCURACY:
            yield f"R0 is {then} at the herd immunity of {herd:.4g}"
    # The uninfected may be on their way across the threshold. Version 0.1.0 has only one R0.
    r0 = max(r0, *(getattr(found, name, None) or 0 for name in ("r0_at_start", "r0_at_rest")))
    if r0 < 1 and chance:
        yield f"R0 is {r0:.4g} and the outbreak probability {chance:.4g}"
    if r0 < 1 and not traits & {"changing", "nonlinear", "imports"} and (size := found.final_size):
        # A line of infection has 1 / (1 - R0) cases. The first cases may be of a kind that has more.
        first = sum(case.start[name].sum() for name in _sick(case)) / trial.draft.size
        if size > 10 * first / (1 - r0):
            yield f"R0 is {r0:.4g} and the final size {size:.4g}, from a share {first:.3g}"


def check_agreement(trial: Trial) -> Iterator[Outcome]:
    yield Outcome("analysis agrees with itself", None, "; ".join(contradictions(trial)) or None)


def major_outbreaks(calm: Case, force: float, level: int, runs: int, purpose: str) -> tuple[int, int]:
    """The runs that reach a number of cases, and those that have neither reached it nor died out."""
    draft, sick = calm.draft, " + ".join(_sick(calm))
    model = calm.model.replace(
        parameters={"major": level, "force": force},
        events=[*draft.events, {"when": f"{sick} >= major", "stop": True}],
    )
    seed = Trial(calm).seed(purpose)
    result = se.simulate(model, runs=runs, seed=seed, workers=1, times=[6 * LONG], **calm.setting)
    reached = arrays(result, _sick(calm)).sum(axis=(1, 2, 3)) >= level
    return int(reached.sum()), int((arrays(result, draft.infected).any(axis=(1, 2, 3)) & ~reached).sum())


def _threshold_failure(case: Case, threshold: float) -> str | None:
    """From 100 cases, almost every run reaches 1,000 just above the threshold, and almost none just below."""
    for side in (-1, 1):
        force = threshold * (1 + side * MARGIN)
        for runs in (4, 32):
            reached, going = major_outbreaks(
                case.calmed(100), force, 1000 * len(case.sizes), runs, f"{side} {runs}"
            )
            if reached + going if side > 0 else reached < runs / 2:
                break
        else:
            return f"{reached} of {runs} runs take off at {1 + side * MARGIN:g} times the threshold of force"
    return None


def _herd_failure(calm: Case, herd: float) -> str | None:
    """R0 is 1 when that share of the susceptible is put in R by hand."""
    left = {name: calm.start[name] * (1 - herd) for name in calm.draft.susceptible}
    immune = calm.start["R"] + herd * sum(calm.start[name] for name in left)
    initial = {
        name: dict(enumerate(x)) if calm.network else x[0] for name, x in (left | {"R": immune}).items()
    }
    if calm.declaration["initial"]["S"] == "rest":
        del initial["S"]
    r0 = se.analyze(
        calm.model, time=1, **calm.setting | {"initial": calm.setting.get("initial", {}) | initial}
    ).r0
    is_right = r0 is not None and abs(r0 - 1) < ACCURACY
    return None if is_right else f"R0 is {r0} with the share {herd:.4g} of herd immunity put in R"


def _chance_outcome(trial: Trial, calm: Case, chance: float, r0: float) -> Outcome:
    ever = trial.solved(["infection"])[0, -1].sum() + sum(trial.case.start[x].sum() for x in _sick(calm)) + 1
    touching = trial.case.changes[:, np.isin(trial.compartments, trial.draft.infected)].any(axis=1)
    jumps = np.clip(trial.counts[touching, -1].sum() / ever, 3, 100) * MAJOR * r0 / max(abs(r0 - 1), 0.3)
    runs = int(np.clip(BUDGET / (jumps * trial.jump_cost), 64, 4000))
    low, high = max(chance - MISCOUNTED, 0), min(chance + MISCOUNTED, 1)
    detectable = MISCOUNTED + SUSPECT * float(np.sqrt(chance * (1 - chance) / runs))
    for count, level in ((runs, stats.norm.sf(SUSPECT)), (LARGER * runs, LEVEL / 2)):
        reached, going = major_outbreaks(calm, 1, MAJOR, count, f"outbreaks {count}")
        if (
            min(stats.binom.cdf(reached + going, count, low), stats.binom.sf(reached - 1, count, high))
            > level
        ):
            return Outcome("outbreak probability", detectable)
    return Outcome(
        "outbreak probability", detectable, f"{chance:.4f}, but {reached} of {count} runs take off"
    )


def check_invasion(trial: Trial) -> Iterator[Outcome]:
    """In the calm case, where the theory is exact. Migration is never calm."""
    case, draft = trial.case, trial.draft
    calm = case.calmed(case.numbers.choice("first cases", [1, 1, 1, 2]))
    found = se.analyze(calm.model, time=1, **calm.setting)
    if (r0 := found.r0) is None:
        yield Outcome("threshold", MARGIN, f"the calm model has no R0: {found.undefined['r0']}")
        return
    if r0 > 1 and (herd := found.herd_immunity) and not draft.moves and "R2" not in draft.shares:
        yield Outcome("herd immunity", ACCURACY, _herd_failure(calm, herd))
    if draft.coupling == "migration":
        return
    # Without `hosts`, a mosquito or a dose of water counts as a generation, so R0 is not linear in `force`.
    is_linear = draft.new_words or not draft.other_routes
    threshold = 1 / r0 if is_linear else found.threshold("force")
    yield Outcome("threshold", MARGIN, _threshold_failure(case, threshold))
    if (chance := found.outbreak_probability) is not None and abs(np.log(threshold)) > 0.2:
        yield _chance_outcome(trial, calm, chance, 1 / threshold)


def _ever_infected(case: Case) -> tuple[list[str], list[str]]:
    """Everyone ever infected is in one of these compartments, or has left by one of these transitions."""
    sick = _sick(case)
    exits = [
        name for name, f in case.draft.flows.items() if f.source in sick and not set(f.targets) & set(sick)
    ]
    return sick, exits


def _final_size_of_runs(long: Trial, size: float, ever: Array) -> Iterator[Outcome]:
    last = int((ever >= (1 - ACCURACY) * ever[-1]).argmax())
    people, end = ode.affordable_size(long, 2 * long.exact_cost[last]), long.times[last]
    if people < ode.FEWEST_PEOPLE or ode.followed_until(long, people) < end:
        return
    sick, exits = _ever_infected(long.case)
    names, failure, detectable = sick + exits, None, None
    for count in (people, ode.MORE_PEOPLE * people):
        runs = Trial(long.case.enlarged(count)).simulate(
            f"final size {count}", ode.RUNS, times=[end], record=names, measures=["final_size"]
        )
        counted = arrays(runs, names).sum(axis=(1, 2, 3))
        allowed = 3 * ACCURACY + (ode.SDS * counted.std(ddof=1) + ode.PEOPLE) / (size * count)
        detectable = detectable or allowed
        if (measured := runs["final_size"].to_numpy()).tolist() != counted.tolist():
            failure = (
                f"the measure final_size is {measured.mean():.1f} where {counted.mean():.1f} were infected"
            )
            break
        if abs(counted.mean() / (size * count) - 1) <= allowed:
            break
    else:
        failure = f"{size:.4f}, but {counted.mean() / count:.4f} in runs of {count:,} people"
    yield Outcome("final size, exact runs", detectable, failure)


def check_final_size(trial: Trial) -> Iterator[Outcome]:
    case, draft = trial.large.case, trial.draft
    if not case.gets_slow_checks:
        return
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = se.analyze(
            se.Model(**case.declaration), time=0 if "changing" in draft.traits else None, **case.setting
        )
        size = found.final_size
        remarks = [str(warning.message) for warning in said] + [
            found.undefined["final_size"] if size is None else ""
        ]
    if draft.not_people and not draft.new_words and any("hosts" in remark for remark in remarks):
        return
    if size is None:
        if not draft.traits & {"renewed", "imports"}:
            yield Outcome("final size, ODE", ACCURACY, f"it must end, but: {found.undefined['final_size']}")
        return
    long = Trial(case, LONG)
    sick, exits = _ever_infected(case)
    ever = long.solved(sick + exits).sum(axis=(0, 2)) / case.draft.size
    is_over = long.solved(sick)[:, -10:].sum() < 1e-6 * ever[-1] * case.draft.size
    is_over &= "imports" not in draft.traits
    failure = None
    if ever[-1] > (1 + ACCURACY) * size or (
        is_over and ever[-1] < (1 - ACCURACY) * size and "renewed" not in draft.traits
    ):
        failure = f"{size:.5g}, but a share {ever[-1]:.5g} is infected in five years of the ODE"
    elif is_over and not draft.traits & {"renewed", "changing"}:
        last = float(found.reproduction_number(times=[LONG])[0])
        failure = f"R(t) is {last:.3g} when the epidemic has ended" if last > 1 + ACCURACY else None
    yield Outcome("final size, ODE", ACCURACY, failure)
    if is_over and not failure and ever[-1] > (1 - ACCURACY) * size:
        yield from _final_size_of_runs(long, size, ever)
