"""Whether a result keeps where its runs ended, so that they can be carried on, and what that costs."""

from stochepi import limits
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem


def state_bytes(problem: Problem, runs: int) -> int:
    """The memory for the runs' final state, or 0 if they have too many people for it to be kept."""
    structure = problem.structure
    people = len(problem.population) if isinstance(problem.population, ContactNetwork) else 0
    if runs * people > limits.CARRIED_PEOPLE:
        return 0
    numbers = problem.scopes * (structure.width + 2 + len(structure.settable))
    # It is held twice while its parts are joined.
    return 2 * runs * (8 * numbers + problem.scopes * len(structure.events) + 2 * people)
