"""What an event does to the ODE: its settings, then its moves, each by its mean."""

from collections.abc import Mapping

import numpy as np

from deterministic.system import Array, Mask
from stochepi import limits
from stochepi.expressions.tree import Expr, parameter
from stochepi.meanfield.field import MeanField
from stochepi.model.events import Move
from stochepi.problem import faults
from stochepi.problem.label_keeping import exchange_groups
from stochepi.problem.pooled_moves import pools
from stochepi.problem.recording import SEEDED


def apply_event(
    field: MeanField, index: int, places: Mask, time: float, amounts: Array, row: Mapping[Expr, float]
) -> tuple[MeanField, Array]:
    """`row` holds the columns of any table. What does not change is handed back itself."""
    problem, structure = field.problem, field.problem.structure
    event = structure.events[index]
    if not event.formulas:
        return field, amounts
    bindings = field.node_bindings(np.array([time]), np.maximum(amounts, 0)[:, None])
    bindings |= row
    values = iter([np.ravel(x) for x in field.evaluator(f"event {index}", event.formulas)(bindings)])
    changes: dict[str, float | Array] = {
        name: float(x[0]) if len(x) == 1 and places.all() else np.where(places, x, bindings[parameter(name)])
        for name, x in zip(event.parameters, values, strict=False)
    }
    if event.changes_counts:
        before = field.counts(amounts)
        if event.compartments:
            new = before.copy()
            for compartment, value in zip(event.compartments, values, strict=False):
                new[compartment] = np.where(places, value, new[compartment])
            groups = exchange_groups(structure, index) if field.sites > problem.nodes else []
            amounts = _changed(field, index, time, amounts, new, groups)
        gained = np.maximum((field.counts(amounts) - before)[structure.cases].sum(axis=0), 0)
        amounts, moved = _after_moves(field, index, time, amounts, [np.where(places, x, 0.0) for x in values])
        if structure.tracks_seeding:
            brought = gained + moved
            changes[SEEDED] = bindings[parameter(SEEDED)] + (brought if problem.labels else float(brought[0]))
    if changes:
        field = field.with_parameters(changes)
        if structure.resolution.requirements:
            problem.check_requirements(field.values)
    return field, amounts


def _after_moves(
    field: MeanField, index: int, time: float, amounts: Array, asked: list[Array]
) -> tuple[Array, Array]:
    """The state, and the cases that the moves bring to each node."""
    structure, counts = field.problem.structure, field.counts(amounts).copy()
    all_moves, cases, brought = structure.events[index].moves, set(structure.cases), np.zeros(counts.shape[1])
    for first, parts in pools(all_moves):
        _check_amount(field, index, time, counts, all_moves[first], asked[first])
        moves = [all_moves[part] for part in parts]
        shared = _shared(counts, np.maximum(asked[first], 0), moves, [asked[part] for part in parts])
        for move, moved in zip(moves, shared, strict=True):
            signs = {end: sign for end, sign in ((move.source, -1), (move.target, 1)) if end is not None}
            for end, sign in signs.items():
                counts[end] += sign * moved
            if move.target in cases and move.source not in cases:
                brought += moved
            # Who is moved on a contact network depends on the moves before.
            if field.sites > field.problem.nodes:
                amounts = _changed(field, index, time, amounts, counts, [tuple(signs)])
                counts = field.counts(amounts)
    is_done = field.sites > field.problem.nodes
    return amounts if is_done else _changed(field, index, time, amounts, counts, []), brought


def _check_amount(field: MeanField, index: int, time: float, old: Array, move: Move, amount: Array) -> None:
    # The solver's error may leave a difference of amounts a hair below zero.
    least = 0.0 if move.by_chance or amount.min() >= 0 else -1e-9 * np.abs(old).sum(axis=0)
    most = 1 if move.by_chance else limits.COUNT
    for node in np.flatnonzero(~((amount >= least) & (amount <= most)))[:1]:
        raise faults.invalid_move(field.problem, index, amount[node], time, int(node), old[:, node])


def _shared(old: Array, amount: Array, parts: list[Move], shares: list[Array]) -> Array:
    """How many each part moves, over (part, node)."""
    sources = [move.source for move in parts if move.source is not None]
    weights = np.maximum(old[sources] if sources else shares, 0)
    if parts[0].by_chance:
        return amount * weights
    pool = weights.sum(axis=0)
    moved: Array = amount * np.divide(weights, pool, out=np.zeros_like(weights), where=pool > 0)
    return np.minimum(moved, weights) if sources else moved


def _changed(
    field: MeanField, index: int, time: float, amounts: Array, new: Array, groups: list[tuple[int, ...]]
) -> Array:
    """The state that has the `new` counts, if they are possible."""
    problem, old = field.problem, field.counts(amounts)
    noise = 1e-9 * np.abs(old).sum(axis=0)
    valid = (np.isfinite(new) & (new >= -noise)).all(axis=0)
    if valid.all():
        counts = np.maximum(new, 0)
        after = (
            counts.ravel() if field.sites == problem.nodes else _moved(field, amounts, old, counts, groups)
        )
        if after is not None:
            return after
    node = int(valid.argmin())
    raise faults.invalid_setting(problem, index, time, node, new[:, node])


def _moved(
    field: MeanField, amounts: Array, old: Array, new: Array, groups: list[tuple[int, ...]]
) -> Array | None:
    """Each person's chances after an event has moved people, chosen at random; None if there is no room."""
    moved = amounts.reshape(-1, field.sites).copy()
    count = field.equations.compartments
    chances, change = moved[:count], (new - old)[:count]
    gone = np.maximum(1 - chances.sum(axis=0), 0)
    removed = chances * np.divide(-change, old[:count], out=np.zeros_like(change), where=change < 0)
    chances -= removed
    growth = np.maximum(change, 0)
    for group in map(list, groups):
        pool, wanted = removed[group].sum(axis=0), growth[group].sum()
        if (most := max(pool.sum(), wanted)) > 0:
            chances[group] += growth[group] * pool / most
            removed[group] *= 1 - wanted / most
            growth[group] *= 1 - pool.sum() / most
    if growth.sum() > gone.sum() + 1e-6 * field.sites:
        return None
    if gone.any():
        chances += growth * gone / gone.sum()
    return moved.ravel()
