"""Slips in a formula that is repeated for each label."""

from __future__ import annotations

from collections.abc import Collection

from stochepi.errors import StochepiError, warn
from stochepi.expressions.tree import COMPARISONS, ZERO, Expr, substitute, walk
from stochepi.model.label_binding import ENCLOSING, Binder, outer_nodes
from stochepi.model.label_shares import counts_follow, is_by_label, shared_out, strata_read
from stochepi.model.strata import split_labels
from stochepi.model.transitions import Transition, declared_names


def _in_hand(binder: Binder, parsed: Expr, stratum: str) -> list[str]:
    """The compartments, outside total() and contact(), that leave this stratum to the label in hand."""
    names = [
        node for node in outer_nodes(parsed) if node.op == "name" and counts_follow(binder, node, stratum)
    ]
    return [split_labels(node.value)[0] for node in names]


def _is_own(binder: Binder, parsed: Expr, stratum: str) -> bool:
    return stratum in strata_read(binder, parsed) | binder.said_in_hand(parsed, within_totals=True)


def _degree(binder: Binder, rate: Expr, stratum: str) -> float:
    """The power with which a rate grows as the counts in hand do."""
    degrees: dict[Expr, float] = {}
    for node in outer_nodes(rate):
        parts = [degrees.get(arg, 0.0) for arg in node.args]
        match node.op:
            case "name":
                degree = float(counts_follow(binder, node, stratum))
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
    # A ceiling, as in min(I, beds), is a flat flow too, whatever multiplies it.
    capped = [node for node in outer_nodes(rate) if node.op == "min" and _in_hand(binder, node, stratum)]
    flat = [arg for node in capped for arg in node.args if not _in_hand(binder, arg, stratum)]
    is_own = all(_is_own(binder, part, stratum) for part in (rate, *flat))
    if rate is not ZERO and _degree(binder, rate, stratum) <= 0 and not is_own:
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
    sources, targets = map(declared_names, (flow.sources, flow.targets))
    outer = walk([rate], lambda node: node.op in (*ENCLOSING, *COMPARISONS))
    partners = {
        node: split_labels(node.value)[0]
        for node in outer
        if node.op == "name" and counts_follow(binder, node, stratum)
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
    unclear = [node for node in outer_nodes(rate) if contacts and is_by_label(binder, node, stratum)]
    if not binder.strata[stratum].mixing:
        unclear += [node for node in walk(contacts) if stratum in binder.unnamed(node)]
    for node in unclear[:1]:
        name = split_labels(node.value)[0]
        raise StochepiError(
            f"The source and the target differ in {stratum}, so {name} is ambiguous. Name its label, as in "
            f"{name}[{example}], or write {name}[{stratum}] for that of the source."
        )


def check_reinfection(binder: Binder, rate: Expr, stratum: str) -> None:
    """For a strain, which other infections pass on, in one whose source has a strain of its own."""
    contacts = [node for node in outer_nodes(rate) if node.op == "contact_of"]
    for name in [name for node in contacts for name in _in_hand(binder, node.args[0], stratum)][:1]:
        first, last = (binder.strata[stratum].labels[end] for end in (0, -1))
        raise StochepiError(
            f"The source has a {stratum} label of its own, which it would keep whatever label it met. For "
            f"the same label write contact({name}[{stratum}]). For another, name them all, as in "
            f"'R[{first}] -> {name}[{last}] : beta * R * contact({name}[{last}])'."
        )


def check_new_label(binder: Binder, rate: Expr, stratum: str) -> None:
    """For a stratum that the target has and the source lacks: total() would sum away the label to pass on."""
    nodes = list(outer_nodes(rate))
    if any(
        counts_follow(binder, x, stratum) or stratum in binder.said_in_hand(x, within_totals=True)
        for x in nodes
    ):
        return
    for name in [name for x in nodes if x.op == "total_of" for name in _in_hand(binder, x.args[0], stratum)][
        :1
    ]:
        raise StochepiError(
            f"The rate sums {name} over every {stratum} label, so new cases would not get the label of those "
            f"who infect them. Inside total() or an output, write {name}[{stratum}]."
        )


def check_named_label(binder: Binder, formula: Expr, stratum: str, label: str) -> None:
    """Where a label is named on a side, but need not be that of the compartments in the formula."""
    for name in _in_hand(binder, formula, stratum)[:1]:
        raise StochepiError(
            f"{name} is ambiguous here: it could be those who are {label!r}, or all. Write "
            f"{binder.strata.name(name, {stratum: label})} or total({name})."
        )


def warn_of_feedback(binder: Binder, name: str, flow: Transition, rate: Expr, stratum: str) -> None:
    """As in a full hospital or a carrying capacity, which is seldom that of one label."""
    others = [x for x in _in_hand(binder, rate, stratum) if x not in declared_names(flow.sources)]
    if others and (flow.sources or _degree(binder, rate, stratum) != 1):
        warn(
            f"In the rate of {name!r}, {others[-1]} counts only those with the {stratum} label in hand. For "
            f"everyone write total({others[-1]}); to keep it so, write {others[-1]}[{stratum}]."
        )


def check_setting(binder: Binder, name: str, formula: Expr, stratum: str) -> None:
    if "share" in shared_out(binder, formula, stratum).kinds:
        raise StochepiError(
            f"This number would be repeated in {name} for each label of {stratum}. Name a label, write it "
            f"as a multiple of {name}, or use move, which shares a number among the labels."
        )
