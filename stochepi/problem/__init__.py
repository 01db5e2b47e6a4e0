"""A model joined to a population and a request: checked, indexed and ready for any engine."""

from stochepi.problem.problem import Problem as Problem
from stochepi.problem.problem import make_problem as make_problem
from stochepi.problem.structure import Structure as Structure
