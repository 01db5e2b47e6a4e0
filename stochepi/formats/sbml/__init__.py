"""Importing SBML."""

from stochepi.formats.sbml.importer import read_sbml

__all__ = ["read_sbml"]
