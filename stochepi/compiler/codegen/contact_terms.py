"""What kernels are told of `structure.mixing`: who is in each contact term and group, and the layers."""

from collections.abc import Iterable
from itertools import accumulate

from stochepi.expressions.tree import SIZE0, Expr, state, total
from stochepi.problem import Structure


class MixingLayout:
    """Terms are numbered by their place in `structure.contacts`, and the groups follow them."""

    def __init__(self, structure: Structure) -> None:
        mixing = structure.mixing
        self.is_fixed = mixing.sizes_are_fixed
        self.group_of = [met.group for met in mixing.met]
        self.members = [[index for index, _ in met.members] for met in mixing.met]
        self.weights = [weight for met in mixing.met for _, weight in met.members]
        self.blocks = mixing.blocks
        self.scales = [scale for block in self.blocks for scale, _ in block.layers]
        # The compartments that each term reads.
        self.sources = [frozenset(members) for members in self.members]
        for first, size, _ in self.blocks:
            own = slice(first, first + size)
            self.sources[own] = [frozenset[int]().union(*self.sources[own])] * size
        self.members += [list(group.hosts) for group in mixing.groups]
        # The groups' sizes, if they are worked out once for each run. Without blocks that is N0.
        self.fixed_sizes = [
            group.share * SIZE0 if structure.model.incidence == "density" else total(map(state, group.hosts))
            for group in (mixing.groups if self.is_fixed and self.blocks else ())
        ]
        # The coefficients that keep them: for a node's residents, and then for those present there.
        self.size_cells = [Expr("group size", value=k) for k in range(2 * len(self.fixed_sizes))]


def starts(lengths: Iterable[int]) -> list[int]:
    """Where each begins if they lie end to end, and where the last ends."""
    return list(accumulate(lengths, initial=0))
