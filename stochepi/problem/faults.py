"""The faults that can only show during a run, worded once for every engine."""

from collections.abc import Iterable

from stochepi.errors import StochepiError, listing
from stochepi.problem.problem import Problem


def _situation(problem: Problem, time: float, node: int, state: Iterable[float]) -> str:
    counts = [f"{name} = {x:.10g}" for name, x in zip(problem.structure.compartments, state, strict=False)]
    return f"at t = {time:.6g}{problem.where(node)}, with {listing(counts, 30)}"


def invalid_rate(
    problem: Problem, transition: int, rate: float, time: float, node: int, state: Iterable[float]
) -> StochepiError:
    return StochepiError(
        f"The rate of {problem.structure.transitions[transition]!r} is {rate:.6g} "
        f"{_situation(problem, time, node, state)}. A rate must be finite and not negative: "
        "check its expression and the parameters in it."
    )


def unbounded_rate(problem: Problem, time: float, node: int, state: Iterable[float]) -> StochepiError:
    return StochepiError(
        f"The rates have no finite bound just after the state {_situation(problem, time, node, state)}. "
        "Look for a division by something that passes through 0."
    )


def invalid_setting(
    problem: Problem, event: int, time: float, node: int, state: Iterable[float]
) -> StochepiError:
    return StochepiError(
        f"The event {problem.structure.events[event].name!r} left an impossible state "
        f"{_situation(problem, time, node, state)}. Counts must stay finite and not negative "
        "(and, on a contact network, within its people): bound the new value with min() or max()."
    )


def invalid_move(
    problem: Problem, event: int, amount: float, time: float, node: int, state: Iterable[float]
) -> StochepiError:
    return StochepiError(
        f"A move of the event {problem.structure.events[event].name!r} has the amount {amount:.6g} "
        f"{_situation(problem, time, node, state)}. A chance is from 0 to 1, and a number of people is "
        "finite and not negative: bound it with min() or max()."
    )


def invalid_weight(problem: Problem, member: int, weight: float, time: float, node: int) -> StochepiError:
    """`member` is the index of the compartment."""
    compartment = problem.structure.compartments[member]
    return StochepiError(
        f"Inside contact(), {compartment} is multiplied by {weight:.6g} at t = {time:.6g}"
        f"{problem.where(node)}. A multiplier there must be finite and not negative."
    )


def invalid_noise(problem: Problem, transition: int, sigma: float, time: float, node: int) -> StochepiError:
    return StochepiError(
        f"The noise of {problem.structure.transitions[transition]!r} is {sigma:.6g} at t = {time:.6g}"
        f"{problem.where(node)}. It must be finite and not negative."
    )


def endless_events(problem: Problem, event: int, time: float) -> StochepiError:
    return StochepiError(
        f"Events keep setting one another off at t = {time:.6g}, {problem.structure.events[event].name!r} "
        "among them. Leave a gap between their thresholds, or add once = true."
    )


def invalid_scale(scale: float, time: float) -> StochepiError:
    return StochepiError(
        f"The coupling's scale is {scale:.6g} at t = {time:.6g}. It must not be negative, nor so large that "
        "commuters are away for more than the whole day."
    )


def invalid_layer_scale(problem: Problem, scale: float, time: float, node: int) -> StochepiError:
    return StochepiError(
        f"The scale of a mixing layer is {scale:.6g} at t = {time:.6g}{problem.where(node)}. "
        "It must be finite and not negative: bound it with max()."
    )


def runaway(problem: Problem, time: float, node: int, state: Iterable[float]) -> StochepiError:
    return StochepiError(
        f"A count or a rate grows beyond what can be counted {_situation(problem, time, node, state)}. "
        "Check the rates that add people, or shorten the horizon."
    )
