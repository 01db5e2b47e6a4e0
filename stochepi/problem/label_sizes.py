"""The sizes by label that a population supplies."""

from stochepi.arrays import FloatArray
from stochepi.model import Model
from stochepi.populations import Population


def label_shares(model: Model, population: Population | None) -> dict[str, float | FloatArray]:
    """Each label's share of N0, over nodes, by the name of its parameter."""
    return {}
