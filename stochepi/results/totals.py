"""Totals over nodes: counts are added, and shares are weighted by size."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from stochepi.errors import StochepiError, warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import walk
from stochepi.libraries import xr
from stochepi.problem import Problem
from stochepi.results.blocks import blockwise
from stochepi.results.contents import Contents

_PROBES = 64


def is_share(problem: Problem, name: str) -> bool:
    """Whether an output stays the same when every count is scaled, as a prevalence does."""
    if name not in problem.model.outputs:
        return False
    expr = problem.structure.resolution.meanings[name]
    random = np.random.default_rng(0)
    own = problem.parameter_bindings()
    bindings = {leaf: random.uniform(0.1, 1, _PROBES) for leaf in walk([expr]) if not leaf.args}
    for leaf in bindings:
        if leaf.op == "time":
            bindings[leaf] = random.choice(problem.times, _PROBES)
        elif leaf in own and np.any(own[leaf]):
            bindings[leaf] = np.resize(own[leaf], _PROBES)
    evaluate = Evaluator([expr], problem.tables)
    counts = [leaf for leaf in bindings if leaf.op in ("state", "previous", "size0")]
    small, large = (
        evaluate(bindings | {leaf: bindings[leaf] * scale for leaf in counts})[0] for scale in (1e-3, 1e12)
    )
    return bool(np.allclose(small, large, rtol=1e-9, atol=0, equal_nan=True))


def warn_of_other_denominator(problem: Problem, name: str) -> None:
    """For a share that is totalled by the nodes' sizes."""
    source = problem.structure.resolution
    divisors = [node.args[1] for node in walk([source.meanings[name]]) if node.op == "div"]
    if any("state" in divisor.kinds and divisor is not source.size for divisor in divisors):
        warn(
            f"The total of {name!r} is its mean over nodes, weighted by their sizes, though it is a share of "
            "something else. For the share in all nodes together, total the counts and then divide."
        )


def _sizes(contents: Contents, selection: Mapping[str, slice | int], name: str) -> xr.DataArray:
    """The size of each node, as the output `name` means it: N where that moves, and otherwise N0."""

    problem = contents.problem
    structure = problem.structure
    kinds = structure.resolution.meanings[name].kinds
    if structure.size_is_fixed or "size0" in kinds or not kinds & {"state", "contact"}:
        initial = xr.DataArray(contents.initial_sizes(), dims=("run", "node"))
        return initial[0] if len(initial) == 1 else initial.isel(selection, missing_dims="ignore")
    hosts = [structure.compartments[index] for index in structure.hosts]
    if not all(compartment in contents.values for compartment in hosts):
        raise StochepiError(
            f"{name!r} is a share, so its total needs each node's size as it changes. "
            "Record every compartment as well."
        )
    return added(map(contents.array, hosts), selection)


def added(arrays: Iterable[xr.DataArray], selection: Mapping[str, slice | int]) -> xr.DataArray:
    first, *others = arrays
    return sum((array.isel(selection) for array in others), first.isel(selection))


def total_of(contents: Contents, name: str, selection: Mapping[str, slice | int]) -> xr.DataArray:
    """Part of a variable for the whole population, or for one node if `selection` picks one."""
    array = contents.curve(name).isel(selection)
    if "node" not in array.dims:
        return array.compute()
    for entry in contents.entries_of("total"):
        if entry.name == name:
            return contents.dataset[entry.key].isel(selection).compute()
    contents.need_paths("A total over nodes")
    if not is_share(contents.problem, name):
        return array.sum("node", skipna=False)
    warn_of_other_denominator(contents.problem, name)
    weights = _sizes(contents, selection, name)
    people = weights.sum("node")
    weighted = (array * weights).where(weights > 0, 0).sum("node", skipna=False)
    return (weighted / people.where(people > 0, 1)).rename(array.name)


def total(contents: Contents, name: str) -> xr.DataArray:
    array = contents.curve(name)
    if "node" not in array.dims:
        return array
    return blockwise(array, "run", lambda selection: total_of(contents, name, selection))
