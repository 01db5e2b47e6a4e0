"""What a formula would do when repeated for each label: the parts to share out, and the slips to refuse."""

from __future__ import annotations

from collections.abc import Collection

from stochepi.errors import StochepiError
from stochepi.expressions.tree import COMPARISONS, ONE, ZERO, Expr, substitute, walk
from stochepi.model.label_binding import Binder, Names, name_of, outer_nodes
from stochepi.model.strata import split_labels
from stochepi.model.transitions import Transition

# Stands for a label's share in what `shared_out` returns.
SHARE = Expr("share")


def has_size(parsed: Expr) -> bool:
    return not {name_of("N"), name_of("N0")}.isdisjoint(walk([parsed]))


def _counts_follow(binder: Binder, node: Expr, stratum: str) -> bool:
    if node.op == "contact_of":
        return any(stratum in binder.unnamed(x) for x in walk([node]) if binder.is_compartment(x))
    return binder.is_compartment(node) and stratum in binder.unnamed(node)


def _is_by_label(binder: Binder, node: Expr, stratum: str) -> bool:
    return not binder.is_count(node) and stratum in binder.unnamed(node)


def strata_read(binder: Binder, parsed: Expr) -> Names:
    """The strata on which a formula depends through parameters by label, or says that it does."""
    by_label = (binder.unnamed(node) for node in outer_nodes(parsed) if not binder.is_count(node))
    return binder.said_in_hand(parsed).union(*by_label)


def shared_out(binder: Binder, parsed: Expr, stratum: str, per_head: bool) -> Expr:
    """The formula with SHARE on each term that is the same for every label.

    With `per_head`, parameters by label are rates for each person, and their terms are shared too.
    """
    differs: dict[Expr, bool] = {}
    shared: dict[Expr, Expr] = {}
    for node in outer_nodes(parsed):
        if not node.args or node.op in ("contact_of", "total_of"):
            differs[node] = (
                stratum in binder.said_in_hand(node)
                or _counts_follow(binder, node, stratum)
                or (not per_head and _is_by_label(binder, node, stratum))
            )
            args = node.args
        else:
            flags = [differs[arg] for arg in node.args]
            differs[node] = any(flags)
            if node.op in ("add", "sub", "neg", "min", "max", "floor", "abs"):
                args = tuple(shared[arg] for arg in node.args)
            elif (node.op == "mul" and not all(flags)) or (node.op == "div" and not flags[1]):
                args = tuple(shared[arg] if differs[arg] else arg for arg in node.args)
            else:
                args = node.args
        shared[node] = Expr(node.op, args, node.value) if differs[node] else SHARE * node
    return shared[parsed]


def _degree(binder: Binder, rate: Expr, stratum: str) -> float:
    """The power with which a rate grows as the counts in hand do."""
    degrees: dict[Expr, float] = {}
    for node in outer_nodes(rate):
        parts = [degrees.get(arg, 0.0) for arg in node.args]
        match node.op:
            case "name":
                degree = float(_counts_follow(binder, node, stratum))
            case "add" | "sub" | "max" | "neg" | "abs" | "floor":
                degree = max(parts)
            case "min":
                degree = min(parts)
            case "mul":
                degree = sum(parts)
            case "div":
                degree = parts[0] - parts[1]
            case "sqrt":
                degree = parts[0] / 2
            case "pow":
                degree = parts[0] * (node.args[1].value if node.args[1].op == "const" else 1)
            case _:
                degree = 0.0
        degrees[node] = degree
    return degrees[rate]


def check_flat_flow(binder: Binder, flow: Transition, rate: Expr, stratum: str) -> None:
    if rate is not ZERO and _degree(binder, rate, stratum) <= 0 and stratum not in strata_read(binder, rate):
        source = split_labels(next(iter(flow.sources)))[0]
        raise StochepiError(
            f"The rate does not grow with {source}, so the whole flow would be repeated for each label of "
            f"{stratum}. To share one flow among them, write it as 'flow * {source} / total({source})'. To "
            f"give each its own, use a parameter by {stratum}."
        )


def check_infection(
    binder: Binder, flow: Transition, rate: Expr, stratum: str, infected: Collection[str]
) -> None:
    """Refuse a rate in which only those with the source's own label infect."""
    sources, targets = ({split_labels(name)[0] for name in side} for side in (flow.sources, flow.targets))
    outer = walk([rate], lambda node: node.op in ("contact_of", "total_of", *COMPARISONS))
    partners = {
        node: split_labels(node.value)[0]
        for node in outer
        if node.op == "name" and _counts_follow(binder, node, stratum)
        if {split_labels(node.value)[0]} != sources
    }
    if infected:
        is_infection = not sources <= set(infected) and not targets.isdisjoint(infected)
        culprits = [name for name in partners.values() if is_infection and name in infected]
    else:
        is_needed = substitute([rate], dict.fromkeys(partners, ZERO))[0] is ZERO
        culprits = [name for name in partners.values() if is_needed or name in targets]
    for name in culprits[:1]:
        raise StochepiError(
            f"In a rate, {name} is that of the label in hand, so people would infect only within their own "
            f"{stratum} label. Write contact({name}) in place of {name} / N, or total({name}) for all "
            f"labels. If infection does stay within a label, write {name}[{stratum}]."
        )


def check_changed_label(binder: Binder, rate: Expr, stratum: str, example: str) -> None:
    """In an infection that changes a label, as from R[wild] to E[variant], either label could be meant."""
    contacts = [node for node in outer_nodes(rate) if node.op == "contact_of"]
    unclear = [node for node in outer_nodes(rate) if contacts and _is_by_label(binder, node, stratum)]
    if not binder.strata[stratum].mixing:
        unclear += [node for node in walk(contacts) if stratum in binder.unnamed(node)]
    for node in unclear[:1]:
        name = split_labels(node.value)[0]
        raise StochepiError(
            f"The source and the target differ in {stratum}, so {name} is ambiguous. Name its label, as in "
            f"{name}[{example}], or write {name}[{stratum}] for that of the source."
        )


def check_setting(binder: Binder, name: str, formula: Expr, stratum: str) -> None:
    shared = shared_out(binder, formula, stratum, per_head=has_size(formula))
    if substitute([shared], {SHARE: ONE})[0] is not shared:
        raise StochepiError(
            f"This number would be repeated in {name} for each label of {stratum}. Name a label, write it "
            f"as a multiple of {name}, or use move, which shares a number among the labels."
        )
