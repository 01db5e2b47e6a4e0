"""Populations with structure: coupled sub-populations, and networks of individuals."""

from stochepi.populations.contact_network import ContactNetwork
from stochepi.populations.metapopulation import Metapopulation

Population = float | Metapopulation | ContactNetwork

__all__ = ["ContactNetwork", "Metapopulation"]
