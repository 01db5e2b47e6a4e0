"""Totals over nodes, and work on arrays too large to hold at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import walk
from stochepi.problem import Problem
from stochepi.results.contents import Contents

BLOCK_VALUES = 2**24
_PROBES = 64


def slices(length: int, values: int) -> Iterator[slice]:
    """Cuts of an axis of that length, in an array of that many values, into blocks of bounded size."""
    step = max(1, BLOCK_VALUES * length // max(values, 1))
    return (slice(first, min(first + step, length)) for first in range(0, max(length, 1), step))


def blockwise(array: Any, dim: str, work: Callable[[dict[str, slice]], Any]) -> Any:
    """Join what `work` makes of each selection along `dim`, so that only a block is ever in memory."""
    import xarray as xr

    if array.size <= BLOCK_VALUES or dim not in array.dims:
        return work({})
    parts = [work({dim: part}) for part in slices(array.sizes[dim], array.size)]
    return xr.concat(parts, dim, coords="minimal", compat="override", join="override")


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
    small, large = (
        evaluate(
            {
                leaf: x * scale if leaf.op in ("state", "previous", "size0") else x
                for leaf, x in bindings.items()
            }
        )[0]
        for scale in (1e-3, 1e12)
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


def sizes(contents: Contents, selection: dict[str, slice], name: str) -> Any:
    """The size of each node, as the output `name` means it: N where that moves, and otherwise N0."""
    import xarray as xr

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
    return sum(contents.array(compartment).isel(selection) for compartment in hosts)


def total_of(contents: Contents, name: str, selection: dict[str, slice]) -> Any:
    """Part of a variable for the whole population: counts are added, and shares weighted by size."""
    array = contents.curve(name).isel(selection)
    if "node" not in array.dims:
        return array.compute()
    for entry in contents.fields:
        if entry.role == "total" and entry.name == name:
            return contents.dataset[entry.key].isel(selection).compute()
    contents.need_paths("A total over nodes")
    if not is_share(contents.problem, name):
        return array.sum("node", skipna=False)
    warn_of_other_denominator(contents.problem, name)
    weights = sizes(contents, selection, name)
    people = weights.sum("node")
    weighted = (array * weights).where(weights > 0, 0).sum("node", skipna=False)
    return (weighted / people.where(people > 0, 1)).rename(array.name)


def total(contents: Contents, name: str) -> Any:
    array = contents.curve(name)
    if "node" not in array.dims:
        return array
    return blockwise(array, "run", lambda selection: total_of(contents, name, selection))
