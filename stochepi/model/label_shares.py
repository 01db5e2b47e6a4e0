"""Sharing out what a formula would otherwise give in full to every label."""

from __future__ import annotations

from typing import NamedTuple

from stochepi.expressions.tree import COMPARISONS, Expr, walk
from stochepi.model.label_binding import ENCLOSING, Binder, Names, outer_nodes

# Functions for which sharing the result is sharing each argument.
_TERMWISE = ("add", "sub", "neg", "min", "max", "floor", "whole", "abs")


class _Reads(NamedTuple):
    counts: bool  # of the label in hand, or anything that is said to be its own, as in doses[age]
    parameters: bool  # by label
    size: bool  # as a factor: N or N0


def share_of(stratum: str) -> Expr:
    """Stands for the share of the label in hand."""
    return Expr("share", value=stratum)


def repeated_message(where: str) -> str:
    return (
        f"The model shares {where[:200]} among the labels, but with its parameter given by label each "
        "would get the whole of its own value. If that is meant, declare the parameter so in the model."
    )


def counts_follow(binder: Binder, node: Expr, stratum: str) -> bool:
    """Whether a name, or a contact(), has a compartment that leaves this stratum to the label in hand."""
    inside = walk([node]) if node.op == "contact_of" else [node]
    return any(binder.is_compartment(x) and stratum in binder.unnamed(x) for x in inside)


def is_by_label(binder: Binder, node: Expr, stratum: str) -> bool:
    return not binder.is_count(node) and stratum in binder.unnamed(node)


def strata_read(binder: Binder, parsed: Expr) -> Names:
    """The strata on which a formula depends through parameters by label, or says that it does."""
    by_label = (binder.unnamed(node) for node in outer_nodes(parsed) if not binder.is_count(node))
    return binder.said_in_hand(parsed).union(*by_label)


def shared_out(binder: Binder, parsed: Expr, stratum: str) -> Expr:
    """The formula with `share_of` on each term that is not a label's own.

    A parameter by label is the label's own amount, but times N it is an amount for each person.
    """
    reads: dict[Expr, _Reads] = {}
    shared: dict[Expr, Expr] = {}
    for node in outer_nodes(parsed):
        args = () if node.op in ENCLOSING else node.args
        parts = [reads[arg] for arg in args]
        if parts:
            factors = parts[:1] if node.op in ("div", "pow") else () if node.op in COMPARISONS else parts
            is_per_head = any(part.size for part in factors) and not (node.op == "div" and parts[1].size)
            own = _Reads(any(x.counts for x in parts), any(x.parameters for x in parts), is_per_head)
        else:
            is_said = stratum in binder.said_in_hand(node, within_totals=True)
            has_size = node.op == "name" and binder.strata.read(node.value).name in binder.sized
            own = _Reads(
                is_said or counts_follow(binder, node, stratum), is_by_label(binder, node, stratum), has_size
            )
        reads[node] = own
        # In a product, the factor that decides whose it is.
        deciding = [k for k, x in enumerate(parts) if (x.counts if own.counts else x.parameters or x.size)]
        if not (own.counts or own.parameters):
            shared[node] = share_of(stratum) * node
        elif node.op in _TERMWISE:
            shared[node] = Expr(node.op, tuple(shared[arg] for arg in args))
        elif (node.op == "mul" and len(deciding) == 1) or (node.op == "div" and deciding == [0]):
            shared[node] = Expr(node.op, tuple(shared[x] if k in deciding else x for k, x in enumerate(args)))
        else:
            shared[node] = share_of(stratum) * node if own.size and not own.counts else node
    return shared[parsed]
