"""Finding the fault behind a solution that is invalid, or cannot be continued."""

import numpy as np

from deterministic.stepper import IntegrationError, StalledError
from deterministic.system import Array
from stochepi import limits
from stochepi.errors import StochepiError
from stochepi.expressions.sharp_parts import jumps
from stochepi.meanfield.equations import Equations
from stochepi.meanfield.field import MeanField, stacked
from stochepi.meanfield.metapopulation_field import MetapopulationField
from stochepi.problem import faults
from stochepi.problem.problem import Bindings


def check_rates(field: MeanField, times: Array, states: Array) -> None:
    """Refuse the first rate that is not finite, or is negative by more than the solver's error explains."""
    problem, states = field.problem, np.maximum(states, 0)
    bindings = field.bindings(times, states)
    if isinstance(field, MetapopulationField):
        scales = np.broadcast_to(field.scale(bindings), (len(times), 1))[:, 0]
        for moment in np.flatnonzero(~((scales >= 0) & (scales <= field.population._largest_scale)))[:1]:
            raise faults.invalid_scale(scales[moment], times[moment])
    if layers := problem.structure.layer_scales:
        scales = stacked(field.evaluator("layer scales", layers)(bindings), len(times), problem.nodes)
        for moment, layer, node in np.argwhere(~(scales.swapaxes(0, 1) >= 0))[:1]:
            raise faults.invalid_layer_scale(problem, scales[layer, moment, node], times[moment], node)
    evaluate = field.evaluator("literal rates", Equations.of(problem.structure, "literal").rates)

    def rates(bindings: Bindings) -> Array:
        return stacked(evaluate(bindings), len(times), field.sites).transpose(1, 0, 2)

    found = rates(bindings)
    if found.min() >= 0 and found.max() < np.inf:
        return
    doubt = np.zeros_like(found)
    with np.errstate(all="ignore"):
        for leaf in [leaf for leaf in bindings if leaf.op in ("state", "contact")]:
            doubt += np.abs(rates(bindings | {leaf: bindings[leaf] * (1 + 1e-7)}) - found)
        wrong = ~np.isfinite(found) | (found < -np.nan_to_num(doubt, posinf=0))
    # A transition does not fire from an empty source, so there its rate may be 1/0 times 0.
    is_empty = field.seen(states)[: field.equations.compartments] == 0
    wrong &= problem.structure.needs[: wrong.shape[1]] @ is_empty.transpose(1, 0, 2) == 0
    for moment, row, site in np.argwhere(wrong)[:1]:
        node = site if problem.labels else 0
        seen = field.seen(states)[:, moment, node]
        raise faults.invalid_rate(problem, row, found[moment, row, site], times[moment], node, seen)


def diagnosis(error: IntegrationError) -> StochepiError:
    field = error.system
    assert isinstance(field, MeanField)
    problem = field.problem
    amounts = field.counts(error.state)
    node = int(amounts.max(axis=0).argmax())
    if amounts.max() > min(limits.COUNT, 1e6 * max(problem.ode_start.amounts.max(), 1)):
        return faults.runaway(problem, error.time, node, amounts[:, node])
    times = np.linspace(error.time, error.attempted + 1e-9 * (problem.times[-1] - problem.start), 20)
    try:
        check_rates(field, times, np.repeat(error.state[:, None], len(times), axis=1))
    except StochepiError as fault:
        return fault
    if jumps(problem.structure.rates) and isinstance(error, StalledError):
        return StochepiError(
            f"The ODE cannot get past t = {error.time:.6g}, where a rate keeps switching back and forth. "
            "Compare compartments rather than contact(), or replace the jump by a steep ramp such as "
            "min(1, max(0, (I - 2000) / 10)), or use simulate."
        )
    return faults.unbounded_rate(problem, error.time, node, amounts[:, node])
