"""The effective reproduction number R(t), along the solution."""

import numpy as np

from deterministic.system import Array, Mask
from deterministic.trajectory import Trajectory
from stochepi.analysis import forcing
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import warn
from stochepi.meanfield.field import field_of
from stochepi.problem import Problem


def reproduction_along(snapshot: Snapshot, problem: Problem, strain: Mask | None) -> Array:
    """Of a few more cases among the uninfected of the moment, in a population of the moment's size.

    Without a `strain`, it is for all those that anyone has had by then.
    """
    times, seen, later = problem.times, snapshot.seeded, forcing.seeded_later(snapshot)
    found, departed = np.empty(len(times)), None
    for batch in snapshot.integrator(problem).batches():
        path = Trajectory(batch)
        # A later batch overwrites the value at the time that two of them share.
        for index in np.flatnonzero((times >= batch[0].start) & (times <= batch[-1].end)):
            moment = times[index : index + 1]
            state = np.maximum(path.at(moment)[:, 0], 0)
            # The solver's rounding can leave a trace in a compartment that nobody has entered.
            seen = seen | (snapshot.table(state).sum(axis=1) > 1e-9 * min(state.max(), 1e3))
            rows = snapshot.strains.circulating(seen, later) if strain is None else strain
            field = snapshot.rare_like(field_of(batch[path.owners(moment)[0]]), moment[0], state)
            invasion = snapshot.linearised(field, moment[0], state, rows)
            found[index], cases = invasion.reproduction_number, state[invasion.infected]
            if departed is None and cases.sum() >= 1 and not snapshot.is_linear(invasion, cases):
                departed = moment[0]
    if departed is not None:
        warn(
            f"From t = {departed:g} the rates per case depend on the number of cases, as when care has a "
            "capacity. R(t) is for a few cases, and leaves that out. For what the cases really do, record "
            "the infections and the recoveries."
        )
    return found
