"""A vaccine rollout: a stratum for the vaccine, and a daily event that gives out the doses.

An event, unlike a rate, gives the same number of doses by every method and stops at the uptake.
"""

import datetime as dt
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import split_numbers
from stochepi.expressions.tree import walk
from stochepi.model import Model, Table, fields
from stochepi.model.by_label import ByLabel, is_by_label, read_parameters, stratum_of_keys
from stochepi.model.by_node import is_by_node
from stochepi.model.label_binding import outer_nodes
from stochepi.model.strata import Labels
from stochepi.model.strata_declaration import label_text
from stochepi.model.transitions import declared_names
from stochepi.policies.arguments import checked_model
from stochepi.policies.interventions import is_proportional
from stochepi.tabular.age_bands import spans

NONE, RECENT, PROTECTED, UNPROTECTED = "none", "recent", "protected", "unprotected"
_DEAD = ("d", "dead", "death", "deaths", "deceased")
# Before any run, so that the doses begin with it.
_LONG_AGO = -1_000_000


class _Rollout(NamedTuple):
    model: Model
    name: str
    hosts: list[str]
    eligible: list[str]

    def cell(self, compartment: str, label: str | None, labels: Labels | None = None) -> str:
        parts = [f"{stratum}={each}" for stratum, each in (labels or {}).items()]
        parts += [] if label is None else [f"{self.name}={label}"]
        return f"{compartment}[{', '.join(parts)}]" if parts else compartment


def vaccination(
    model: Model,
    doses: object,
    *,
    priority: str | Sequence[object] | None = None,
    uptake: object = 1,
    efficacy: object = 1,
    protection: str = "leaky",
    waning: object = 0,
    delay: float = 0,
    start: float | dt.date | str | None = None,
    compartments: Sequence[str] | None = None,
    name: str = "vaccine",
) -> Model:
    """The model with a vaccine, of which each person gets one dose at most.

    Parameters:
        model: A Model.
        doses: The doses a day: a number, an expression or a table, which nodes share by size. Or a dict of
            these by node. Each day's are given at its start.
        priority: Labels of one stratum in the order of their turn, where a list of labels has one turn
            together; or "oldest" or "youngest" first. Labels left out get none. Default: everyone at once.
        uptake: The share who take the vaccine: a number, or a dict by label.
        efficacy: Against infection, from 0 to 1: a number, or a dict by label.
        protection: "leaky" lowers everyone's risk by `efficacy`. "all-or-nothing" protects that share fully.
        waning: The rate at which each person loses protection. They get no second dose.
        delay: The mean time from a dose to protection.
        start: The time or date of the first doses. Default: the start of the run, or of the table.
        compartments: Those in which people can get a dose. Default: all hosts.
        name: The name of the new stratum, and the first word of the new parameters.

    Returns:
        The changed model. Its new stratum has the labels "none" and "protected" and, where they are needed,
        "recent" and "unprotected".

    Examples:
        >>> ages = se.load("sir").replace(strata={"age": {"labels": ["young", "old"], "sizes": [4, 1]}})
        >>> model = se.policies.vaccination(ages, 500, priority="oldest", uptake=0.9, efficacy=0.8)
    """
    model, name = checked_model(model), fields.symbol(name)
    is_leaky = fields.choice(protection, ("leaky", "all-or-nothing")) == "leaky"
    hosts = _hosts(model, compartments)
    rollout = _Rollout(model, name, hosts, _eligible(model, hosts, compartments))
    turns = _turns(model, priority)
    values = {
        "uptake": _bounded(model, "uptake", uptake, 1),
        "efficacy": _bounded(model, "efficacy", efficacy, 1),
    }
    wanes, waits = waning != 0, _bounded(model, "delay", delay, None) != 0
    labels = [NONE, *[RECENT] * (waits or not is_leaky), PROTECTED, *[UNPROTECTED] * (wanes or not is_leaky)]

    parameters: dict[str, object] = dict(values)
    parameters |= {"waning": _bounded(model, "waning", waning, None)} if wanes else {}
    parameters |= {"delay": delay} if waits else {}
    parameters["doses"], is_national = _doses(model, doses)
    parameters |= {"start": _LONG_AGO if start is None else start, "last_day": _LONG_AGO}
    risk = f"1 - {name}_efficacy" if is_leaky else 0
    parameters["risk"] = {"by": name, "values": {x: risk if x == PROTECTED else 1 for x in labels}}
    parameters = {f"{name}_{key}": value for key, value in parameters.items()}

    takes = "" if is_leaky else f"{name}_efficacy * "
    changes = [(PROTECTED, UNPROTECTED, "waning", f"{name}_waning")] * wanes
    changes += [(RECENT, PROTECTED, "protection", f"{takes}1 / {name}_delay")] * waits
    changes += [(RECENT, UNPROTECTED, "failure", f"(1 - {name}_efficacy) / {name}_delay")] * (
        waits and not is_leaky
    )
    added = {
        f"{name}_{word}_{host}": f"{rollout.cell(host, old)} -> {rollout.cell(host, new)} : {rate} * {host}"
        for old, new, word, rate in changes
        for host in hosts
    }
    for new in (name, *parameters, *added):
        model._check_unused(new, "Choose another with name=.")

    by = values["uptake"].by if isinstance(values["uptake"], ByLabel) else ()
    moves = list(_dose_moves(rollout, turns, by, is_national, labels[1]))
    if not is_leaky and not waits:
        for label, chance in ((PROTECTED, f"{name}_efficacy"), (UNPROTECTED, "1")):
            moves += [
                f"{rollout.cell(x, RECENT)} -> {rollout.cell(x, label)} : chance({chance})"
                for x in rollout.eligible
            ]
    # Reading the doses here, with no label in hand, refuses doses by label, which the moves cannot give.
    settings = {f"{name}_last_day": f"t + 0 * {name}_doses"}
    when = f"t >= max({name}_start, {name}_last_day + 1)"
    event = {"name": name, "when": when, "set": settings, "move": moves}
    # The moves name the uptake of each label, so it must have them.
    for labelled in turns[0][:1] if turns[0][0] and not turns[0][0].keys() <= set(by) else ():
        parameters[f"{name}_uptake"] = _also_by(model, values["uptake"], next(iter(labelled)))
    carriers = _carriers(model, hosts)
    _check_rates(model, carriers)
    return model.replace(
        strata={name: {"labels": labels, "compartments": None if carriers == [*model.initial] else carriers}},
        parameters=parameters,
        transitions=_protected_infections(model, hosts, f"{name}_risk") | added,
        events=[*model.to_dict().get("events", ()), event],
    )


def _dose_moves(
    rollout: _Rollout, turns: list[list[Labels]], by: Collection[str], is_national: bool, dosed: str
) -> Iterator[str]:
    """Each turn gets what the earlier ones leave, shared by how many in each label still want a dose."""
    name, strata, cell = rollout.name, rollout.model._strata, rollout.cell
    # A step of several days makes up for those that it passed over.
    days = f"(1 + ({name}_last_day > {_LONG_AGO}) * (t - max({name}_start, {name}_last_day + 1)))"
    left = f"{days} * shared({name}_doses)" if is_national else f"{days} * {name}_doses"
    for turn in turns:
        others = strata.in_order(set(by) - turn[0].keys())
        groups = [{**labels, **more} for labels in turn for more in strata.cells(others)]
        wanting = []
        for labels in groups:
            for stratum, host in ((stratum, host) for stratum in labels for host in rollout.hosts):
                if stratum not in strata.of(host):
                    raise StochepiError(
                        f"The doses go by {stratum}, but {host} lacks that stratum. Give it to all hosts."
                    )
            uptake, everyone = (cell(x, None, labels) for x in (f"{name}_uptake", "N"))
            # A fraction of a person would be offered a dose every day, until it was rounded up.
            room = f"{cell('N', NONE, labels)} - whole((1 - {uptake}) * {everyone})"
            if rollout.eligible != rollout.hosts:
                room = f"min({room}, {' + '.join(cell(x, NONE, labels) for x in rollout.eligible)})"
            wanting.append(f"max({room}, 0)")
        together = " + ".join(wanting)
        for labels, own in zip(groups, wanting, strict=True):
            offered = f"max({left}, 0)" + f" * {own} / ({together})" * (len(groups) > 1)
            sides = (", ".join(cell(x, label, labels) for x in rollout.eligible) for label in (NONE, dosed))
            yield f"{' -> '.join(sides)} : min({own}, {offered})"
        left += f" - ({together})"


def _hosts(model: Model, compartments: object) -> list[str]:
    flows = model._resolution.expansion.declared.values()
    left = {name for flow in flows for name in declared_names(flow.sources)}
    final = [name for name in model.compartments if name not in left]
    is_doubtful = len(final) > 1 or any(name.casefold() in _DEAD for name in final)
    if is_doubtful and not model.hosts and compartments is None:
        raise StochepiError(
            f"Nobody leaves {listing(final)}, so doses might go to the dead. List the living under hosts, as "
            "model.replace(hosts=[...]) does."
        )
    return [name for name in model.compartments if name in (model.hosts or model.initial)]


def _eligible(model: Model, hosts: list[str], compartments: Sequence[str] | None) -> list[str]:
    if compartments is None:
        return hosts
    names = [compartments] if isinstance(compartments, str) else fields.sequence(compartments, "compartments")
    for name in [name for name in names if name not in hosts] or [None] * (not names):
        raise StochepiError(
            f"{shorten(name)} is not among the hosts of {model.name!r}. {suggestion(name, hosts)}"
        )
    return [name for name in hosts if name in names]


def _carriers(model: Model, hosts: list[str]) -> list[str]:
    """The hosts, and where they pass to: the dead keep their label."""
    found, known = set(hosts), 0
    while known < (known := len(found)):
        for flow in model._resolution.expansion.declared.values():
            if len(flow.targets) == 1 and declared_names(flow.sources) & found:
                found |= declared_names(flow.targets)
    return [name for name in model.compartments if name in found]


def _check_rates(model: Model, carriers: list[str]) -> None:
    """With a new stratum, a compartment in a rate becomes that of one label. That must change nothing."""
    expansion = model._resolution.expansion
    for key, flow in expansion.declared.items():
        sources, targets = declared_names(flow.sources), declared_names(flow.targets)
        if (sources | targets).isdisjoint(carriers):
            continue
        terms = [node.value for node in outer_nodes(flow.rate) if node.op == "name"]
        own = [term for term in terms if declared_names([term]) <= sources]
        others = declared_names(terms).intersection(carriers) - sources
        if (
            sources
            and not sources.isdisjoint(carriers)
            and not (len(own) == 1 and is_proportional(flow.rate, own[0], whole=True))
        ):
            others = others or sources
        for name in sorted(others)[:1]:
            raise StochepiError(
                f"The rate of {key!r} reads {name}, which the vaccine would split by dose. Write it as a "
                f"multiple of its source, with contact({name}) or total({name}) for everyone."
            )


def _protected_infections(model: Model, hosts: list[str], risk: str) -> dict[str, str]:
    """The transitions by which the susceptible leave for an infected compartment, times their risk."""
    source, infected = model._resolution, set(model.infected)
    cases = set(source.places(infected))
    caught = {
        cell.name
        for cell, rate in zip(source.expansion.transitions.values(), source.rates, strict=True)
        if "contact" in rate.kinds
        or any(x.op == "state" and x.value in cases for x in walk([rate], lambda node: node is source.size))
    }
    infections = {
        key: declared_names(flow.sources)
        for key, flow in source.expansion.declared.items()
        if flow.sources and declared_names(flow.sources) <= set(hosts) - infected
        if not infected.isdisjoint(declared_names(flow.targets))
    }
    susceptible = {name for key in caught & infections.keys() for name in infections[key]}
    if not susceptible:
        raise StochepiError(
            f"The model {model.name!r} has no infection of its hosts to protect against. Does it list its "
            'compartments under infected, as in infected = ["E", "I"]?'
        )
    texts = {
        key: model.transitions[key].partition(":") for key in infections if infections[key] <= susceptible
    }
    return {key: f"{sides}: {risk} * ({rate.strip()})" for key, (sides, _, rate) in texts.items()}


def _turns(model: Model, priority: object) -> list[list[Labels]]:
    strata = model._strata
    if priority is None:
        return [[{}]]
    if priority in ("oldest", "youngest"):
        ordered = [x for x in strata if x.name == "age"] or [x for x in strata if x.is_ordered]
        if len(ordered) != 1:
            raise StochepiError(
                f"priority={priority!r} needs a stratum named age. Add one, or list the labels."
            )
        labels = ordered[0].labels
        rising = [label for _, label in sorted(zip(spans(labels) or range(len(labels)), labels, strict=True))]
        return [[{ordered[0].name: label}] for label in rising[:: -1 if priority == "oldest" else 1]]
    given = fields.sequence(priority, 'labels, or "oldest" or "youngest",')
    lists = [each if isinstance(each, list | tuple) else [each] for each in given]
    turns = [[strata.select(f"priority[{label_text(label)}]")[1] for label in each] for each in lists]
    named = [item for turn in turns for labels in turn for item in labels.items()]
    if not all(turns) or len({stratum for stratum, _ in named}) != 1 or len(set(named)) < len(named):
        raise StochepiError(f"priority must list labels of one stratum, each once, not {shorten(priority)}.")
    return turns


def _bounded(model: Model, what: str, value: object, most: float | None) -> fields.ParameterValue | ByLabel:
    found = read_parameters({what: value}, model._strata)[what]
    for each in found.values if isinstance(found, ByLabel) else [found]:
        for number in each.values if isinstance(each, Table) else [each] * isinstance(each, float):
            if isinstance(number, float) and not 0 <= number <= (number if most is None else most):
                limit = "must not be negative" if most is None else "is a share from 0 to 1, such as 0.8"
                raise StochepiError(f"{what} {limit}; found {number:g}.")
    return found


def _also_by(model: Model, value: fields.ParameterValue | ByLabel, stratum: str) -> dict[str, object]:
    labels = model._strata[stratum].labels
    if not isinstance(value, ByLabel):
        return {"by": stratum, "values": [value] * len(labels)}
    return {"by": [stratum, *value.by], "values": [value.declared()["values"]] * len(labels)}


def _doses(model: Model, doses: object) -> tuple[object, bool]:
    """The parameter's value, and whether it is for all nodes together."""
    if is_by_node(doses):
        return doses, False
    if is_by_label(doses) or stratum_of_keys(doses, model._strata):
        raise StochepiError("doses is one number for all labels. Say who gets them with priority and uptake.")
    if fields.is_keyed_by_node(doses):
        own = {node: _from_first_row(each) for node, each in doses.items()}  # type: ignore[attr-defined]
        return {"by": "node", "values": own, "others": 0}, False
    # A multiple of N0 is each node's own already.
    return _from_first_row(doses), not (isinstance(doses, str) and "N0" in split_numbers(doses)[0])


def _from_first_row(doses: object) -> fields.ParameterValue:
    """A table's first value also holds before it, which would begin the rollout early."""
    value = fields.parameter_value(doses, "doses")
    for number in value.values if isinstance(value, Table) else [value]:
        if isinstance(number, dt.datetime) or (isinstance(number, float) and number < 0):
            raise StochepiError(f"doses is a number for each day, 0 or more, not {number}.")
    if not isinstance(value, Table) or not value.values[0]:
        return value
    first = value.times[0]
    before = first - 1e-3 if isinstance(first, float) else first - dt.timedelta(minutes=1)
    return Table([before, *value.times], [0, *value.values], value.interpolate)
