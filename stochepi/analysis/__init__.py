"""What a declaration implies: R0, equilibria, outbreak odds and noise, and its equations and diagram."""

from stochepi.analysis.analysis import Analysis, analyze
from stochepi.analysis.equilibria import Equilibrium
from stochepi.analysis.infected_period import InfectedPeriod
from stochepi.analysis.notation import equations, flow_diagram

__all__ = ["Analysis", "Equilibrium", "InfectedPeriod", "analyze", "equations", "flow_diagram"]
