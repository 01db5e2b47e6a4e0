"""The covariance of the counts, carried through events that fire at set times."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from deterministic.system import Array, Indices, Mask, Undefined
from stochepi.analysis.uninfected import fired
from stochepi.expressions.algebra import derivatives, is_affine
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import Expr, leaves, state
from stochepi.meanfield.event_effects import apply_event
from stochepi.meanfield.field import MeanField
from stochepi.meanfield.integrator import Integrator
from stochepi.model.events import Event
from stochepi.problem.pooled_moves import pools

_REMEDY = "End before then, or estimate the spread from runs."
NOT_NORMAL = f"the spread is not normal. {_REMEDY}"
# A move is taken to find enough people, or too few, in every run if the margin is this many sds.
_CLEAR = 3


class EventNoise:
    """Replays the events of an integration that has ended."""

    def __init__(self, integrator: Integrator) -> None:
        self._problem = integrator.problem
        self._log = fired(integrator)[::-1]
        self._firings = Counter[int]()

    def across(self, time: float, field: MeanField, amounts: Array, covariance: Array) -> Array:
        """The covariance after the events up to `time`, from the system and the state just before it."""
        problem, field = self._problem, field.during(time)
        while self._log and self._log[-1][2] <= time:
            index, node, moment = self._log.pop()
            event = problem.structure.events[index]
            row = problem.event_rows[index].bindings(self._firings[index])
            self._firings[index] += 1
            if not event.formulas and not event.stop:
                continue
            _check(event, moment, is_known=moment == problem.start and not covariance.any())
            places = problem.firing_places(index, node)
            if event.changes_counts:
                covariance = _LinearisedEvent(field, event, places, time, amounts, row).applied(covariance)
            field, amounts = apply_event(field, index, places, time, amounts, row)
        return covariance


def _check(event: Event, time: float, is_known: bool) -> None:
    fixed = [event.when, *event.parameters.values(), *(move.amount for move in event.moves if move.by_chance)]
    linear = [*event.compartments.values(), *(move.amount for move in event.moves)]
    is_linear = not any("state" in x.kinds for x in fixed) and all(is_affine(x, "state") for x in linear)
    if not is_known and not is_linear:
        raise Undefined(
            f"The event {event.name!r} at t = {time:.6g} depends on the state, so it differs from run to "
            f"run. {_REMEDY}"
        )


class _LinearisedEvent:
    """One firing, as a linear map of the counts before it plus the noise of its own draws."""

    def __init__(
        self,
        field: MeanField,
        event: Event,
        places: Mask,
        time: float,
        amounts: Array,
        row: Mapping[Expr, float],
    ) -> None:
        self._field, self._event, self._time, self._nodes = field, event, time, np.flatnonzero(places)
        self._amounts = np.maximum(amounts, 0)
        self._bindings = field.node_bindings(np.array([time]), self._amounts[:, None])
        self._bindings |= row

    def _variables(self, row: int) -> Indices:
        return row * self._field.sites + self._nodes

    def _linear(self, formula: Expr) -> tuple[Array, Array]:
        """Its value at each place where the event acts, and its slopes over (place, variable)."""
        read = leaves([formula], "state")
        exprs = [formula, *(derivatives([formula], state(row))[0] for row in read)]
        value, *others = (
            np.broadcast_to(np.ravel(x), self._field.sites)[self._nodes]
            for x in Evaluator(exprs, self._field.problem.tables)(self._bindings)
        )
        slopes = np.zeros((len(self._nodes), len(self._amounts)))
        for row, slope in zip(read, others, strict=True):
            slopes[np.arange(len(self._nodes)), self._variables(row)] = slope
        return value, slopes

    def applied(self, covariance: Array) -> Array:
        size, count = len(covariance), len(self._nodes)
        means = self._amounts.copy()
        # The counts as linear in those before the event, then in one standard draw for each move and place.
        linear = np.eye(size, size + count * len(self._event.moves))
        sources = np.eye(linear.shape[1])
        sources[:size, :size] = covariance
        for row, formula in self._event.compartments.items():
            means[self._variables(row)], linear[self._variables(row), :size] = self._linear(formula)
        for first, parts in pools(self._event.moves):
            for part, (amount, moved) in zip(
                parts, self._moved(first, parts, means, linear, sources), strict=True
            ):
                for end, sign in ((self._event.moves[part].source, -1), (self._event.moves[part].target, 1)):
                    if end is not None:
                        means[self._variables(end)] += sign * amount
                        linear[self._variables(end)] += sign * moved
        return linear @ sources @ linear.T

    def _draw(self, move: int, variance: Array) -> Array:
        """Over (place, variable or draw): a move's own noise."""
        size, count = len(self._amounts), len(self._nodes)
        return np.sqrt(variance)[:, None] * np.eye(
            count, size + count * len(self._event.moves), size + move * count
        )

    def _moved(
        self, first: int, parts: range, means: Array, linear: Array, sources: Array
    ) -> Iterable[tuple[Array, Array]]:
        """For each part of a move: its mean over places, and its slopes."""
        moves = self._event.moves
        amount, slopes = self._linear(moves[first].amount)
        moved = np.pad(slopes, ((0, 0), (0, len(sources) - len(means))))
        # A number of people that is not whole is rounded at random.
        rounding = amount % 1 * (1 - amount % 1)
        rows = [self._variables(row) for part in parts if (row := moves[part].source) is not None]
        weights = (
            means[np.array(rows)] if rows else np.array([self._linear(moves[k].amount)[0] for k in parts])
        )
        pool = weights.sum(axis=0)
        shares = np.divide(weights, pool, out=np.zeros_like(weights), where=pool > 0)
        if not rows:
            moved += self._draw(first, rounding)
            spread, drift = amount, np.zeros((len(parts), *moved.shape))
        else:
            each = linear[np.array(rows)]
            held = each.sum(axis=0)
            if moves[first].by_chance:
                return [
                    (amount * pool, amount[:, None] * held + self._draw(first, amount * (1 - amount) * pool))
                ]
            self._check_margin(pool - amount, held - moved, sources)
            is_all = amount >= pool
            moved = np.where(is_all[:, None], held, moved + self._draw(first, rounding))
            taken = np.divide(amount, pool, out=np.ones_like(pool), where=~is_all)
            amount = np.minimum(amount, pool)
            # The hypergeometric's covariance, as a multiple of that of one multinomial draw.
            spread = np.maximum(amount * (pool - amount) - rounding * ~is_all, 0) / np.maximum(pool - 1, 1)
            drift = taken[:, None] * (each - shares[..., None] * held)
        own = np.array([self._draw(part, spread * share) for part, share in zip(parts, shares, strict=True)])
        together = shares[..., None] * (moved - own.sum(axis=0))
        return zip(amount * shares, together + own + drift, strict=True)

    def _check_margin(self, margin: Array, slopes: Array, sources: Array) -> None:
        variance = ((slopes @ sources) * slopes).sum(axis=1)
        # A share of the source, such as 0.5 * S, leaves a margin that is itself a count, and never negative.
        implied = slopes[:, : len(self._amounts)] @ self._amounts
        is_count = (slopes >= 0).all(axis=1) & np.isclose(margin, implied)
        if ((margin**2 < _CLEAR**2 * variance) & ~is_count).any():
            raise Undefined(
                f"The event {self._event.name!r} at t = {self._time:.6g} runs out of people in some runs and "
                f"not in others, so {NOT_NORMAL}"
            )
