"""Infection while it is rare: the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from deterministic import linear_algebra
from deterministic.system import Array, Indices, Mask, Matrix, System, Undefined, as_dense

# Rates are differentiated just above zero infection, where conditions such as I > 0 hold.
TRACE = 1e-60


def positive_part(matrix: Matrix) -> Matrix:
    return (matrix + abs(matrix)) / 2


def with_trace(state: Array, infected: Indices) -> Array:
    traced = state.copy()
    traced[infected] = TRACE
    return traced


class Invasion:
    """The system linearised in its infected variables: dx/dt = (gains - losses) x.

    A flow is a new infection if it raises the number of infected hosts. All else that moves the infected
    is a loss.

    Parameters:
        system, time, state: The system, and where to linearise it.
        infected: The indices of the infected variables.
        hosts: Which of those are hosts, by default all. The others, such as vectors, are stages on the way
            from one host to the next.

    Examples:
        >>> from deterministic.example import START, Invasion, Sir
        >>> round(Invasion(Sir(), 0, START, [1]).reproduction_number, 2)
        2.97
    """

    def __init__(
        self,
        system: System,
        time: float,
        state: Array,
        infected: Indices,
        *,
        hosts: Mask | None = None,
    ) -> None:
        self.infected = infected
        self.hosts: Array = np.ones(len(infected)) if hosts is None else hosts.astype(float)
        self._system, self._time, self._state = system, time, state
        state = with_trace(state, infected)
        # Over (infected variable, flow) and (flow, infected variable).
        self.change = system.stoichiometry[infected]
        self.all_slopes = system.rate_slopes(time, state)
        self.slopes = self.all_slopes.columns(infected)
        linear = self.slopes.times(state[infected])
        rates = system.rates(time, state)
        is_odd = (abs(self.change).sum(axis=0) > 0) & ~(
            np.abs(rates - linear) <= 1e-6 * abs(linear) + 1e-15 * TRACE
        )
        # Cases that arrive whether or not anyone is infected are no part of transmission.
        if is_odd.any() and not system.rates(time, np.where(state == TRACE, 0.0, state))[is_odd].all():
            raise Undefined(
                "A rate that moves the infected is not proportional to their number while they "
                "are few, as with a flat flow or a power below 1."
            )
        among_hosts = linear_algebra.scale_rows(self.hosts, self.change)
        is_new = (among_hosts.sum(axis=0) > 0) * 1.0
        self.entering = linear_algebra.scale_rows(is_new, positive_part(among_hosts).T).T
        self.gains = self.slopes.after(self.entering)
        losses = self.slopes.after(self.entering - self.change)
        # Hosts can infect vectors in other places.
        self.losses = losses.local if self.hosts.all() or losses.left is None else losses.formed().tocsr()

    @cached_property
    def _stay(self) -> Callable[[Array], Array]:
        """From a number of cases, the time that they go on to spend in each infected variable."""
        try:
            stay = linear_algebra.inverse(self.losses)
            times = stay(np.ones(len(self.infected)))
            if times.min() > 0 and times.max() * max(abs(self.losses).max(), 1e-15) < 1e14:
                return stay
        except np.linalg.LinAlgError:
            pass
        beside = "" if self.hosts.all() else ", or infection lasts without the hosts"
        raise Undefined(
            f"Some of the infected never stop being infected{beside}, so their generation has no end."
        )

    @cached_property
    def _leading(self) -> tuple[float, Array]:
        """The reproduction number, and how new cases are distributed in the long run."""
        value, exposure = linear_algebra.perron(self.gains, self.losses, self._stay)
        cases = self.gains.times(exposure) if value > 1e-30 else self.entering.sum(axis=1)
        if not cases.any():
            cases = self.hosts
        return (value if value > 1e-30 else 0.0), np.maximum(cases, 0) / cases.sum()

    @property
    def reproduction_number(self) -> float:
        return self._leading[0]

    @property
    def new_cases(self) -> Array:
        """The share of new cases that enter each infected variable, in the long run."""
        return self._leading[1]

    def offspring(self, cases: Array) -> Array:
        """Apply the next-generation matrix.

        Parameters:
            cases: The number of new cases in each infected variable.

        Returns:
            The same for the cases that they go on to cause.

        Examples:
            >>> from deterministic.example import INVASION
            >>> second = INVASION.offspring(INVASION.new_cases)
        """
        return self.gains.times(self._stay(cases))

    @cached_property
    def growth_rate(self) -> float:
        identity = linear_algebra.identity_like(self.losses)
        shift = max(float(self.losses.diagonal().max()), 0.0)
        shifted = self.gains._replace(local=self.gains.local - self.losses + shift * identity)
        return linear_algebra.perron(shifted, identity, lambda x: x)[0] - shift

    def _transmission(self) -> Array:
        """The rate at which one person in each infected variable makes new cases."""
        if not self.reproduction_number:
            raise Undefined("There is no onward transmission.")
        return self.gains.transposed().times(np.ones(len(self.infected)))

    @property
    def transmission_shares(self) -> Array:
        """The share of new cases that each infected variable causes."""
        caused: Array = self._transmission() * self._stay(self._leading[1])
        return caused / float(caused.sum())

    @property
    def generation_time(self) -> float:
        """The mean time from a case's infection to the infections that it causes."""
        rates, stay = self._transmission(), self._stay(self._leading[1])
        return float(rates @ self._stay(stay) / (rates @ stay))

    @property
    def prevalence(self) -> Array:
        """How the infected are distributed over their variables, for each infected host."""
        stay: Array = self._stay(self._leading[1])
        return stay / float(stay @ self.hosts)

    def departure(self, amounts: Array, watched: Indices) -> float:
        """Measure how far the flows are from linear.

        Parameters:
            amounts: The number in each infected variable.
            watched: The variables whose flows count.

        Returns:
            The gap, as a share of the linear flows.

        Examples:
            >>> from deterministic.example import INVASION, START
            >>> gap = INVASION.departure(START[[1]], [1])
        """
        state, moving = self._state.copy(), abs(self.change).T @ np.isin(self.infected, watched) > 0
        state[self.infected] = 0
        arrivals = self._system.rates(self._time, state)
        state[self.infected] = amounts
        linear = self.slopes.times(amounts)
        gaps = np.abs(self._system.rates(self._time, state) - arrivals - linear)
        return float(gaps[moving].sum() / max(np.abs(linear[moving]).sum(), 1e-300))

    @property
    def period_moments(self) -> tuple[float, float]:
        """The mean and standard deviation of the time for which a typical case is infected."""
        stay = self._stay(self._leading[1]) * self.hosts
        mean = float(stay.sum())
        return mean, float(np.sqrt(2 * self._stay(stay) @ self.hosts - mean**2))

    def occupancy(self, ages: Array) -> Array:
        """Follow a typical case.

        Parameters:
            ages: An array of times since infection.

        Returns:
            The chance that it is in each infected variable, over (age, variable).

        Examples:
            >>> from deterministic.example import INVASION, PATH
            >>> chances = INVASION.occupancy(PATH.starts[:5])
        """
        cases, losses = self._leading[1], linear_algebra.scale_rows(self.hosts, self.losses)
        if len(cases) <= linear_algebra.DENSE_SIZE:
            return np.array([expm(-age * as_dense(losses)) @ cases for age in ages]).reshape(-1, len(cases))
        generator, found, reached = -sparse.csc_array(losses), np.empty((len(ages), len(cases))), 0.0
        for index in ages.argsort():
            cases = found[index] = sparse.linalg.expm_multiply((ages[index] - reached) * generator, cases)
            reached = ages[index]
        return found
