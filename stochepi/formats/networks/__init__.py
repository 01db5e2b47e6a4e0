"""Metapopulations and contact networks from edge lists, matrices and graph files."""

from stochepi.formats.networks.network_files import read_network

__all__ = ["read_network"]
