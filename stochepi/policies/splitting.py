"""Policies that split a population into nodes."""

import numpy as np

from stochepi.errors import StochepiError
from stochepi.libraries import sparse
from stochepi.model import fields
from stochepi.policies.arguments import share, whole_up_to
from stochepi.populations import Metapopulation

_MOST_GROUPS = 1_000_000
# Leaky groups are all linked to one another, so their matrix is dense.
_MOST_LEAKY_GROUPS = 5_000


def groups(population: float, count: int, *, leak: float = 0) -> Metapopulation:
    """The population split into groups, as equal as whole people allow.

    Parameters:
        population, count: The numbers of people and of groups.
        leak: Everyone keeps their contacts within the group, and this share of those outside it. So 0 divides
            transmission by `count`, and 1 is the undivided population.

    Returns:
        A Metapopulation whose nodes are labelled from 0.

    Examples:
        >>> classes = se.policies.groups(600, 20, leak=0.1)
    """

    people, leak = fields.size(population), share(leak, "leak")
    count = whole_up_to(count, "The number of groups", _MOST_LEAKY_GROUPS if leak else _MOST_GROUPS)
    if people < count or not people.is_integer():
        raise StochepiError(
            f"Cannot split {people:g} people into {count:,} groups. Give whole people, one or more each."
        )
    sizes = people // count + (np.arange(count) < people % count)
    shares = sizes / people
    weights = leak * shares + np.diag((1 - leak) * shares) if leak else sparse.diags_array(shares)
    return Metapopulation.from_matrix(weights, sizes)


def shielding(*, shielded: float, free: float, between: float, within: float = 0) -> Metapopulation:
    """Vertical isolation: some people are shielded, while the free mix as usual.

    Parameters:
        shielded, free: The number of people of each kind.
        between: A shielded person's contact with the free, as a share of the usual. It exposes both sides.
        within: The same with other shielded people.

    Returns:
        A Metapopulation with the nodes "shielded" and "free".

    Examples:
        >>> people = se.policies.shielding(shielded=200, free=800, between=0.1)
    """
    sizes = {"shielded": fields.size(shielded), "free": fields.size(free)}
    if not sizes["free"]:
        raise StochepiError("free must be above 0. To shield everyone, use distancing().")
    between, within = share(between, "between"), share(within, "within")
    weights = [[within, between], [between * sizes["shielded"] / sizes["free"], 1]]
    return Metapopulation.from_matrix(weights, sizes)
