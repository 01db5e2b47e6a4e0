"""Totals over nodes and strata: counts are added, and shares are weighted by size."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, Expr, leaves, walk
from stochepi.libraries import xr
from stochepi.model.strata import Labels
from stochepi.problem import Problem
from stochepi.results.blocks import blockwise
from stochepi.results.contents import Contents
from stochepi.results.labelled_names import find_part, labels_in, places

_PROBES = 64


def is_share(problem: Problem, name: str) -> bool:
    """Whether an output stays the same when every count is scaled, as a prevalence does."""
    if problem.structure.is_count(name):
        return False
    expr = problem.structure.meaning(name)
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
    shares = {share for stratum in problem.model._strata for share in stratum.shares()}
    uneven = {share for share in shares if np.ndim(problem.values[share])}

    def is_other(divisor: Expr) -> bool:
        if "state" in divisor.kinds:
            return divisor is not problem.structure.resolution.size
        return not uneven.isdisjoint(leaves([divisor], "parameter"))

    if any(is_other(node.args[1]) for node in walk([problem.structure.meaning(name)]) if node.op == "div"):
        warn(
            f"The total of {name!r} is its mean over nodes, weighted by their sizes, though it is a share of "
            "something else. For the share in all nodes together, total the counts and then divide."
        )


def _sizes(contents: Contents, selection: Mapping[str, slice | int], name: str) -> xr.DataArray:
    """The size of each node, as the output `name` means it: N where that moves, and otherwise N0."""

    problem = contents.problem
    structure = problem.structure
    kinds = structure.meaning(name).kinds
    if structure.size_is_fixed or "size0" in kinds or not kinds & {"state", "contact"}:
        return _by_run(contents.initial_sizes(), selection)
    hosts = problem.model.hosts or problem.model.compartments
    if not all(compartment in contents.values for compartment in hosts):
        raise StochepiError(
            f"{name!r} is a share, so its total needs each node's size as it changes. "
            "Record every compartment as well."
        )
    return added(contents, hosts, {dim: x for dim, x in selection.items() if dim not in problem.model.strata})


def label_divisor(problem: Problem, expr: Expr) -> tuple[Expr, Labels] | None:
    """If a share's one divisor is such as N[old] or N0[old]: that, with its labels."""
    structure, strata = problem.structure, problem.model._strata
    divisors = {node.args[1] for node in walk([expr] if strata else []) if node.op == "div"}
    sizes = [divisor for divisor in divisors if divisor.kinds & {"state", "size0"}]
    if len(sizes) != 1 or sizes[0] is structure.resolution.size:
        return None
    (size,), cells = sizes, list(structure.resolution.expansion.compartments.values())
    if "state" in size.kinds:
        own: list[Labels] = [cells[k].labels if k < len(cells) else {} for k in leaves([size], "state")]
        labels = {x: label for x, label in own[0].items() if all(other.get(x) == label for other in own)}
    else:
        shares = set(leaves([size], "parameter"))
        labels = {x.name: label for x in strata for label in x.labels if x.share(label) in shares}
    name = strata.name("N" if "state" in size.kinds else "N0", labels)
    return (size, labels) if labels and size is structure.resolution.read(name) else None


def _label_sizes(contents: Contents, selection: Mapping[str, slice | int], name: str) -> xr.DataArray | None:
    """What a share of one label's people is a share of. None for other shares, or if it was not recorded."""
    problem, (variable, labels, strata) = contents.problem, contents.part(name)
    model, (dims, trees) = problem.model, problem.structure.cells(variable)
    hosts, sizes = model.hosts or model.compartments, []
    elsewhere = {dim: x for dim, x in selection.items() if dim not in model.strata}
    for cell, tree in zip(model._strata.cells(dims), trees, strict=True):
        if not labels.items() <= cell.items():
            continue
        if (found := label_divisor(problem, tree)) is None:
            return None
        size, own = found
        if "state" in size.kinds:
            parts = [model._strata.name(x, own) for x in hosts if own.keys() <= set(model._strata.of(x))]
            if not all(find_part(problem, contents.values, part) for part in parts):
                return None
            sizes.append(added(contents, parts, elsewhere))
        else:
            bindings = problem.parameter_bindings() | {SIZE0: contents.initial_sizes()}
            sizes.append(_by_run(Evaluator([size])(bindings)[0], elsewhere))
    for stratum in reversed(strata):
        count = len(model._strata[stratum].labels)
        sizes = [xr.concat(sizes[k : k + count], stratum) for k in range(0, len(sizes), count)]
    return sizes[0].isel({dim: x for dim, x in selection.items() if dim in strata})


def _by_run(sizes: ArrayLike, selection: Mapping[str, slice | int]) -> xr.DataArray:
    """Sizes over (run, node), whose only row may stand for every run."""
    array = xr.DataArray(sizes, dims=("run", "node"))
    return array[0] if len(array) == 1 else array.isel(selection, missing_dims="ignore")


def added(contents: Contents, names: Iterable[str], selection: Mapping[str, slice | int]) -> xr.DataArray:
    """Several variables together, in each node."""
    first, *others = names
    in_nodes = (total_of(contents, name, selection, ["node"]) for name in others)
    return sum(in_nodes, total_of(contents, first, selection, ["node"]))


def total_of(
    contents: Contents, name: str, selection: Mapping[str, slice | int], by: Collection[str] = ()
) -> xr.DataArray:
    """Part of a variable, summed over nodes and strata but for those in `by` and those that are selected."""
    problem, (variable, labels, strata) = contents.problem, contents.part(name)
    dims = places(problem, variable)
    summed = [dim for dim in dims if dim not in (*labels, *by) and dim not in selection]
    if not contents.is_count(name) and (unnamed := [dim for dim in summed if dim in strata]):
        raise _no_count(contents, name, unnamed)
    array = contents.array(variable)
    if summed and contents.statistics:
        # Statistics do not add up, so those of each total were kept.
        kept = tuple(dim for dim in array.dims if dim not in summed)
        for entry in contents.entries_of("total"):
            if (entry.name, entry.dims) == (variable, kept):
                array, summed = contents.dataset[entry.key], []
    array = array.sel(labels, drop=True).rename(name) if labels else array
    array = array.isel(selection, missing_dims="ignore")
    if not summed:
        return array.compute()
    contents.need_paths("A total over nodes")
    if not is_share(problem, name):
        return array.sum(summed, skipna=False)
    if (weights := _label_sizes(contents, selection, name)) is None:
        warn_of_other_denominator(problem, name)
        weights = _sizes(contents, selection, name)
    people = weights.sum("node")
    weighted = (array * weights).where(weights > 0, 0).sum("node", skipna=False)
    return (weighted / people.where(people > 0, 1)).rename(array.name)


def _no_count(contents: Contents, name: str, unnamed: list[str]) -> StochepiError:
    model = contents.problem.model
    labels = {**labels_in(model, name), **{stratum: model._strata[stratum].labels[-1] for stratum in unnamed}}
    return StochepiError(
        f"The output {name} is not a count, so it is not summed over {listing(unnamed)}. Name the labels, as "
        f"in {model._strata.name(contents.declared(name), labels)}, or keep them with by=."
    )


def total(contents: Contents, name: str, by: Collection[str] = ()) -> xr.DataArray:
    array = contents.curve(name)
    if name in contents.values and set(places(contents.problem, name)) <= set(by):
        return array
    return blockwise(array, "run", lambda selection: total_of(contents, name, selection, by))


def named(contents: Contents, name: str) -> xr.DataArray:
    """What `result[name]` gives. Naming any label of a count sums its other strata."""
    if any(name in (entry.name, entry.key) for entry in contents.entries):
        return contents.array(name)
    return total(contents, name, ["node", *contents.unsummed_strata(name)])
