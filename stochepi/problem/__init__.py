"""A model joined to a population and a request: checked, indexed and ready for any engine."""

from stochepi.problem.assembly import Problem, make_problem
from stochepi.problem.structure import Structure

__all__ = ["Problem", "Structure", "make_problem"]
