"""Interventions for any model, of three kinds:

- `delayed`, `periodic`, `relaxed` and `fourier_step` write a schedule, to be given to any parameter;
- `distancing` and `isolation` return a changed model;
- `groups` and `shielding` return a population.
"""

import math
import re
from collections.abc import Mapping

import numpy as np

from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.parser import NAME, parse, plain
from stochepi.expressions.tree import ZERO, Expr, state, substitute, walk
from stochepi.libraries import sparse
from stochepi.model import Model, fields
from stochepi.model.table import as_date
from stochepi.populations import Metapopulation

__all__ = ["delayed", "distancing", "fourier_step", "groups", "isolation", "periodic", "relaxed", "shielding"]

_HIGHEST_ORDER = 999
_MOST_GROUPS = 1_000_000
# Leaky groups are all linked to one another, so their matrix is dense.
_MOST_LEAKY_GROUPS = 5_000
_CONTACT = re.compile(r"\bcontact\s*\(")


def delayed(level: float | str, *, start: float | str) -> str:
    """0 until `start`, then `level`.

    Parameters:
        level, start: Numbers, or expressions such as the name of a parameter.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> se.policies.delayed(0.6, start=30)
        '0.6 * step(30)'
    """
    return f"{_term(level, 'level')} * step({_term(start, 'start')})"


def periodic(level: float | str, *, on: float | str, off: float | str, start: float | str = 0) -> str:
    """From `start`, `level` for `on` days and 0 for `off` days, repeated.

    Parameters:
        level, on, off, start: Numbers, or expressions such as the name of a parameter.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> se.policies.periodic(0.6, on=10, off=4)
        '0.6 * pulse(10, 4)'
    """
    high, length, pause = _term(level, "level"), _term(on, "on"), _term(off, "off")
    pulse = f"pulse({length}, {pause})"
    if start == 0:
        return f"{high} * {pulse}"
    # pulse() counts from t = 0. It stays in, times 0, for the sake of its checks on the two lengths.
    begin, cycle = _term(start, "start"), f"({length} + {pause})"
    within = f"floor((t - {begin} - {length}) / {cycle}) < floor((t - {begin}) / {cycle})"
    return f"{high} * step({begin}) * ({within}) + 0 * {pulse}"


def relaxed(level: float | str, *, start: float | str, end: float | str) -> str:
    """`level` until `start`, then falling in a straight line to 0 at `end`.

    Parameters:
        level, start, end: Numbers, or expressions such as the name of a parameter.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> se.policies.relaxed(0.6, start=30, end=90)
        '0.6 * (1 - ramp(30, 90))'
    """
    return f"{_term(level, 'level')} * (1 - ramp({_term(start, 'start')}, {_term(end, 'end')}))"


def fourier_step(at: float | str, *, order: int, period: float = 40) -> str:
    """A smooth rise from 0 to 1 at time `at`: a square wave's Fourier series. It overshoots by about 9%.

    Parameters:
        at: A number, or an expression such as the name of a parameter.
        order: The highest harmonic.
        period: The wave falls again half a period before and after the rise.

    Returns:
        An expression of t, to give to a parameter.

    Examples:
        >>> cut = "0.6 * " + se.policies.fourier_step(15, order=5)
    """
    if fields.number(period, "period") <= 0:
        raise StochepiError(f"period must be above 0, not {period:g}.")
    phase = f"(t - {_term(at, 'at')})"
    terms = [
        f"{2 / (k * math.pi)!r} * sin({2 * k * math.pi / float(period)!r} * {phase})"
        for k in range(1, _whole(order, "order", _HIGHEST_ORDER) + 1, 2)
    ]
    return f"(0.5 + {' + '.join(terms)})"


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
    model, name = _checked(model), fields.symbol(name)
    model._check_unused(name, "Choose another with name=.")
    if not any("contact" in rate.kinds for rate in model._resolution.rates):
        raise StochepiError(
            f"The model {model.name!r} has no contact() in any rate, so there is nothing to cut. "
            "Write infection as 'beta * S * contact(I)'."
        )
    value = fields.parameter_value(cut)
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
    resolution = _checked(model)._resolution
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
    for stage in stages:  # grows as later stages are reached
        for (key, move), rate in zip(resolution.transitions.items(), resolution.rates, strict=True):
            if move.sources != {stage: 1} or stage in move.targets or "contact" in rate.kinds:
                continue
            if not _is_proportional(move.rate, stage):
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
    read = [*resolution.rates, *(resolution.meanings[name] for name in model.outputs)]
    read += [expr for event in resolution.events for expr in (event.when, *event.formulas)]
    copied = [key for key in model.transitions if f"{key}_isolated" in added]
    for key in [key for key in copied if resolution.counts[key] in walk(read)]:
        warn(f"The model reads the count of {key!r}, which omits the isolated. Add that of {key}_isolated.")
    return model.replace(
        initial=dict.fromkeys(copies, 0),
        parameters=parameters,
        transitions=added,
        noise={f"{key}_isolated": model.noise[key] for key in copied if key in model.noise},
        infected=[*model.infected, *copies],
        hosts=[*model.hosts, *(f"{name}_isolated" for name in model.hosts if name in stages)],
    )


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

    people, leak = fields.size(population), _share(leak, "leak")
    count = _whole(count, "The number of groups", _MOST_LEAKY_GROUPS if leak else _MOST_GROUPS)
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
    between, within = _share(between, "between"), _share(within, "within")
    weights = [[within, between], [between * sizes["shielded"] / sizes["free"], 1]]
    return Metapopulation.from_matrix(weights, sizes)


def _term(value: object, what: str) -> str:
    """A number or an expression, as text that is safe beside any operator."""
    if as_date(value) is not None:
        raise StochepiError(f"{what} cannot be a date. Give the date to a parameter, and its name here.")
    if not isinstance(value, str):
        return repr(fields.number(value, what)).removesuffix(".0")
    parse(value)
    return value if re.fullmatch(NAME, value) else f"({value})"


def _whole(value: object, what: str, most: int) -> int:
    number = fields.number(value, what)
    if not number.is_integer() or not 1 <= number <= most:
        raise StochepiError(f"{what} must be a whole number from 1 to {most:,}, not {number:g}.")
    return int(number)


def _share(value: object, what: str) -> float:
    number = fields.number(value, what)
    if not 0 <= number <= 1:
        raise StochepiError(f"{what} is a share of the usual contact, from 0 to 1, not {number:g}.")
    return number


def _checked(model: object) -> Model:
    if not isinstance(model, Model):
        raise StochepiError(f"A policy changes a Model, not {shorten(model)}. Pass it through load() first.")
    return model


def _cut_contacts(text: str, cut: str) -> str:
    text = plain(text)
    for call in reversed(list(_CONTACT.finditer(text))):
        end, depth = call.end(), 1
        while depth:
            depth += {"(": 1, ")": -1}.get(text[end], 0)
            end += 1
        text = f"{text[: call.start()]}((1 - {cut}) * {text[call.start() : end]}){text[end:]}"
    return text


def _is_proportional(parsed: Expr, name: str) -> bool:
    marked = substitute([parsed], {Expr("name", value=name): state(0)})[0]
    return is_affine(marked, "state") and affine_parts(marked, "state")[0] is ZERO
