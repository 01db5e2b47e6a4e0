"""Distancing and isolation, which change the rates of a model."""

import re
from collections.abc import Mapping

from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import ZERO, Expr, state, substitute, walk
from stochepi.model import Model, fields
from stochepi.model.by_label import is_by_label
from stochepi.model.label_binding import ENCLOSING
from stochepi.model.transitions import declared_names
from stochepi.policies.arguments import checked_model

_CONTACT = re.compile(r"\bcontact\s*\(")


def distancing(model: Model, cut: object, *, name: str = "cut") -> Model:
    """The model with every contact() multiplied by `1 - cut`.

    Parameters:
        model, cut: A Model, and the share of contacts to remove: a number, a schedule or a table.
        name: The parameter that holds the cut. It can later be swept, set by an event or given by node.

    Returns:
        The changed model.

    Examples:
        >>> model = se.policies.distancing(se.load("sir"), se.policies.delayed(0.6, start=30))
    """
    model, name = checked_model(model), fields.symbol(name)
    model._check_unused(name, "Choose another with name=.")
    if not any("contact" in rate.kinds for rate in model._resolution.rates):
        raise StochepiError(
            f"The model {model.name!r} has no contact() in any rate, so there is nothing to cut. "
            "Write infection as 'beta * S * contact(I)'."
        )
    value = cut if is_by_label(cut) else fields.parameter_value(cut)
    if isinstance(value, float) and value > 1:
        raise StochepiError(f"The cut is a share of contacts, at most 1, not {value:g}. For 60% give 0.6.")
    transitions = {key: _cut_contacts(text, name) for key, text in model.transitions.items()}
    outputs = {key: _cut_contacts(text, name) for key, text in model.outputs.items() if isinstance(text, str)}
    return model.replace(parameters={name: value}, transitions=transitions, outputs=outputs)


def isolation(model: Model, rates: Mapping[str, object]) -> Model:
    """The model with testing and isolation.

    People found in X move to `X_isolated`, meet nobody, and go through the rest of the infection as they
    would have, in isolated copies of the later stages.

    Parameters:
        model, rates: A Model, and by compartment X the rate at which each person there is found.

    Returns:
        The changed model, with the rates as the parameters `isolate_X`.

    Examples:
        >>> se.policies.isolation(se.load("sir"), {"I": 0.3}).compartments
        ('S', 'I', 'R', 'I_isolated')
    """
    resolution = checked_model(model)._resolution
    if not isinstance(rates, Mapping) or not rates:
        raise StochepiError(f'Give a rate for each compartment, such as {{"I": 0.3}}, not {shorten(rates)}.')
    for name in rates:
        if name not in model.infected:
            raise StochepiError(
                f"{shorten(name)} is not among the model's infected compartments. "
                + (suggestion(name, model.infected) if model.infected else "List them under infected.")
            )
    added = {f"isolation_{name}": f"{name} -> {name}_isolated : isolate_{name} * {name}" for name in rates}
    stages = list(rates)
    cells = zip(resolution.expansion.transitions.values(), resolution.rates, strict=True)
    with_contact = {cell.name for cell, rate in cells if "contact" in rate.kinds}
    for stage in stages:  # grows as later stages are reached
        for key, move in resolution.expansion.declared.items():
            if any("[" in name for name in move.sources | move.targets) and stage in declared_names(
                move.sources
            ):
                raise StochepiError(
                    f"{key!r} names a label as it moves people from {stage}, so it cannot be copied for the "
                    "isolated. Add the isolation first, and that transition after it."
                )
            if move.sources != {stage: 1} or stage in move.targets or key in with_contact:
                continue
            if not is_proportional(move.rate, stage):
                raise StochepiError(
                    f"The rate of {key!r} is not written as a multiple of {stage}, so the pace of isolated "
                    f"people is unclear. Write it as 'rate * {stage}', or declare their compartment yourself."
                )
            stages += [name for name in move.targets if name in model.infected and name not in stages]
            targets = " + ".join(
                f"{count} " * (count > 1) + name + "_isolated" * (name in model.infected)
                for name, count in move.targets.items()
            )
            own_rate = re.sub(rf"(?<![\w.]){re.escape(stage)}\b", f"{stage}_isolated", move.rate_text)
            added[f"{key}_isolated"] = f"{stage}_isolated -> {targets} : {own_rate}"
    copies = [f"{name}_isolated" for name in model.compartments if name in stages]
    parameters = {f"isolate_{name}": rate for name, rate in rates.items()}
    for name in (*copies, *parameters, *added):
        model._check_unused(name, "Give all the rates in one call, or rename it.")
    read = [*resolution.rates, *(resolution.meanings[name] for name in resolution.expansion.outputs)]
    read += [expr for event in resolution.events for expr in event.trees]
    copied = [key for key in model.transitions if f"{key}_isolated" in added]
    counts = {
        key: {resolution.counts[x] for x in resolution.expansion.transition_cells(key)} for key in copied
    }
    for key in [key for key in copied if not counts[key].isdisjoint(walk(read))]:
        warn(f"The model reads the count of {key!r}, which omits the isolated. Add that of {key}_isolated.")
    return model.replace(
        initial=dict.fromkeys(copies, 0),
        parameters=parameters,
        strata={
            name: {"compartments": [*listed, *(f"{x}_isolated" for x in listed if x in stages)]}
            for name, stratum in model.strata.items()
            if (listed := stratum.get("compartments"))
        },
        transitions=added,
        noise={f"{key}_isolated": model.noise[key] for key in copied if key in model.noise},
        infected=[*model.infected, *copies],
        hosts=[*model.hosts, *(f"{name}_isolated" for name in model.hosts if name in stages)],
    )


def _cut_contacts(text: str, cut: str) -> str:
    text = plain(text)
    for call in reversed(list(_CONTACT.finditer(text))):
        end, depth = call.end(), 1
        while depth:
            depth += {"(": 1, ")": -1}.get(text[end], 0)
            end += 1
        text = f"{text[: call.start()]}((1 - {cut}) * {text[call.start() : end]}){text[end:]}"
    return text


def is_proportional(parsed: Expr, name: str, whole: bool = False) -> bool:
    """With `whole`, total() and contact() count as numbers, whatever they hold."""
    others = {node: Expr("name", value="") for node in walk([parsed]) if node.op in ENCLOSING and whole}
    marked = substitute([parsed], others | {Expr("name", value=name): state(0)})[0]
    return is_affine(marked, "state") and affine_parts(marked, "state")[0] is ZERO
