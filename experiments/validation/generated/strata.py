"""The parts that stratify a finished draft. In an `equal` draft the labels make no difference to anyone."""

import re

from experiments.validation.generated.draft import Draft, Flow, Keywords


def _infections(d: Draft) -> list[str]:
    sick = {*d.infected, f"{d.entry}[variant]"}
    return [name for name, f in d.flows.items() if f.source in set(d.people) - sick and sick & set(f.targets)]


def _by_label(d: Draft, name: str, *strata: str) -> str:
    """The parameter, or a new one of 1, with a factor for each label."""
    usual = d.parameters.get(name, 1)
    assert isinstance(usual, int | float)

    def values(key: str, stratum: str, *rest: str) -> object:
        found = {
            label: values(f"{key} {label}", *rest)
            if rest
            else usual * (1 if d.equal else d.numbers.log_uniform(f"{key} {label}", 0.5, 2))
            for label in d.strata[stratum]["labels"]
        }
        return dict(reversed(found.items())) if d.form.chance(f"{name} as a dict", 0.5) else [*found.values()]

    return d.constant(
        name, {"by": strata[0] if len(strata) == 1 else [*strata], "values": values(name, *strata)}
    )


def _scale_infection(d: Draft, outside: str, inside: str) -> None:
    """The first is a factor of the person exposed, and the second of the person met."""
    for name in _infections(d):
        if d.entry in (flow := d.flows[name]).targets:
            rate = re.sub(
                r"(?<=contact\()[^)]*", lambda x: re.sub(r"\b[IA]\b", rf"{inside} * \g<0>", x[0]), flow.rate
            )
            d.flows[name] = flow._replace(rate=f"{outside} * {rate}")


def totals(d: Draft) -> None:
    """A rate reads totals but for its own source. A flow that is not in proportion to that is shared out."""
    names = "|".join(d.shares.keys() | d.flows.keys() - d.parameters.keys())
    for name, flow in d.flows.items():
        rate = re.sub(
            rf"contact\(.*?\)|\b({names})\b", lambda x: f"total({x[1]})" if x[1] else x[0], flow.rate
        )
        if flow.source:
            own = f"total({flow.source})"
            factor = re.search(rf" \* {re.escape(own)}(?= \* |$)", rate)
            rate = (
                rate.replace(factor[0], f" * {flow.source}", 1)
                if factor
                else f"{rate} * {flow.source} / {own}"
            )
        d.flows[name] = flow._replace(rate=rate)


def ages(d: Draft) -> None:
    labels = d.form.choice("ages", [["young", "old"], ["young", "adult", "old"]])
    d.strata["age"] = {"labels": labels, "sizes": tenths(d, len(labels), "all")}
    left_out = [*d.not_people, *d.dead]
    aged = [name for name in left_out if name in ("C", "D") and d.form.chance(f"{name} by age", 0.6)]
    if aged != left_out:
        d.strata["age"]["compartments"] = d.living + aged
    for name in ("gamma", "sigma", "fatal", "admit", "omega", "uptake", "weak", "leak"):
        if name in d.parameters and d.form.chance(f"{name} by age", 0.5):
            _by_label(d, name, "age")
    d.outputs["among_old"] = "N0 * I[old] / N[old] + R[young]"


def tenths(d: Draft, count: int, where: str) -> list[int]:
    """Each age's tenths of the people. The oldest, who have the first cases, are never few."""
    younger = [d.numbers.choice(f"age {k} in {where}", [0, 1, 2, 2, 3, 3]) for k in range(count - 1)]
    return [*younger, 10 - sum(younger)]


def mixing(d: Draft) -> None:
    if d.equal or "beta" not in d.parameters:
        return
    age, form = d.strata["age"], d.form.choice("layers", ["one", "step", "season", "table", "event", "event"])
    size = range(len(age["labels"]))
    home, school = (
        [[d.numbers.log_uniform(f"{layer} {a} {b}", 0.1, 1.5) for b in size] for a in size]
        for layer in ("home", "school")
    )
    school[-1] = [0 for _ in size]
    age["mixing"] = home if form == "one" else {"home": home, "school": school}
    if form == "step":
        age["scale"] = {"school": f"1 - step({d.day('t_shut')})"}
    elif form == "season":
        age["scale"] = {"school": "pulse(5, 2)", "home": "1 + 0.3 * cos(2 * pi * t / 90)"}
    elif form == "table":
        terms = {"times": [0, d.until / 5, d.until / 2], "values": [1, 0.1, 1.5]}
        age["scale"] = {"school": d.constant("terms", terms | {"interpolate": d.form.chance("joined", 0.5)})}
    elif form == "event":
        age["scale"] = {"school": f"1 - {d.constant('shut', 0)}"}
        scope = {"scope": "node"} if d.coupling and d.form.chance("local schools", 0.6) else {}
        d.event(f"I[old] >= {d.amount('worry', 0.003, 0.05)}", set={"shut": 0.9}, once=True, **scope)


def ageing(d: Draft) -> None:
    age = d.strata["age"]
    age["ageing"] = [*(d.numbers.log_uniform(f"ageing {x}", 1e-4, 0.03) for x in age["labels"][:-1]), 0]
    if "birth" in d.flows:
        d.flows["birth"] = d.flows["birth"]._replace(targets=("S[young]",))


def risk_by_age(d: Draft) -> None:
    _scale_infection(d, _by_label(d, "prone", "age"), _by_label(d, "spread", "age"))
    if not d.equal and d.form.chance("shielding", 0.4):
        d.event(f"t >= {d.day('t_shield')}", set={"prone[old]": 0.3, "spread[old]": 0.5})


def _is_closed(d: Draft) -> bool:
    is_open = any(not (f.source and f.targets) for f in d.flows.values() if "W" not in (f.source, *f.targets))
    return not (is_open or d.dead or d.coupling == "migration" or "ageing" in d.strata["age"])


def vaccine(d: Draft) -> None:
    """By `policies.vaccination` where no age changes its size, so that each day's doses can be foreseen."""
    if _is_closed(d) and d.form.chance("rollout", 0.7):
        d.rollout = {
            "doses": round(d.numbers.log_uniform("doses a day", 0.01, 0.05) * d.size),
            "priority": d.form.choice("priority", ["oldest", "youngest"]),
            "uptake": d.numbers.choice("takers", [0.6, 0.8, 0.9]),
            "efficacy": 0 if d.equal else d.numbers.log_uniform("efficacy", 0.5, 0.95),
            "protection": d.form.choice("protection", ["leaky", "all-or-nothing"]),
            "waning": d.numbers.log_uniform("fading", 1e-3, 0.03),
            "start": round(d.numbers.uniform("first doses", 0, 0.3) * d.until),
        }
        return
    d.strata["vaccine"] = {"labels": ["none", "dosed"]}
    if d.not_people or d.dead:
        d.strata["vaccine"]["compartments"] = d.living
    if d.form.chance("some dosed at first", 0.5):
        d.strata["vaccine"]["sizes"] = [4, 1]
        if "mixing" in d.strata["age"] and d.form.chance("like meets like", 0.5):
            d.strata["vaccine"]["mixing"] = [[0.9, 0.1], [0.3, 0.7]]
    _scale_infection(d, _by_label(d, "escape", "age", "vaccine"), _by_label(d, "mild", "vaccine"))
    d.flow("lapse", "S[dosed]", "S[none]", f"{d.number('lapsing', 1e-3, 0.03)} * S[dosed]")
    form = d.form.choice("jabs", ["rate", "flat", "chance", "count"])
    if form == "rate":
        d.number("keen", 3e-3, 0.05)
        d.flow("jab", "S[none]", "S[dosed]", f"{_by_label(d, 'keen', 'age')} * S[none]")
    elif form == "flat":
        rate = f"{d.amount('jabs', 1e-3, 0.02)} * (S[old, none] > 0)"
        d.flow("jab", "S[old, none]", "S[old, dosed]", rate)
    else:
        amount = f"chance({d.number('reach', 0.1, 0.8)})" if form == "chance" else d.amount("jabs", 0.05, 0.5)
        d.event(f"t >= {d.day('t_jab')}", move=[f"S[none] -> S[dosed] : {amount}"])


def strains(d: Draft) -> None:
    """What comes from abroad is the variant. Vectors and water carry no strain, so they rule it out."""
    if d.other_routes:
        return
    carrying = [name for name in d.infected if name != "J"] + ["R"] * d.form.chance("R by strain", 0.3)
    d.strata["strain"] = {"labels": ["wild", "variant"], "compartments": carrying}
    _scale_infection(d, _by_label(d, "fit", "strain"), _by_label(d, "load", "strain"))
    variant = f"{d.entry}[variant]"
    if "imported" in d.flows:
        rate = d.flows["imported"].rate.replace("fit", "fit[variant]")
        d.flow("imported", d.flows["imported"].source, variant, rate)
    for event in d.events:
        if isinstance(moves := event.get("move"), list):
            event["move"] = [move.replace(f"-> {d.entry} :", f"-> {variant} :") for move in moves]


def rollout_by_hand(d: Draft, people: dict[str, list[float]]) -> None:
    """What `policies.vaccination` promises, as a stratum and dated moves. `people` are by age and node."""
    plan, sizes = d.rollout, [sum(node) for node in zip(*people.values(), strict=True)]
    d.strata["vaccine"] = {"labels": ["none", "protected", "unprotected"]}
    if "compartments" in d.strata["age"]:
        d.strata["vaccine"]["compartments"] = d.living
    takes, left = (1, 1 - plan["efficacy"]) if plan["protection"] == "leaky" else (plan["efficacy"], 0)
    d.constant("escape", {"by": "vaccine", "values": [1, left, 1]})
    for name in _infections(d):
        d.flows[name] = d.flows[name]._replace(rate=f"escape * {d.flows[name].rate}")
    for x in d.living:
        rate = f"{d.constant('fading', plan['waning'])} * {x}[protected]"
        d.flows[f"fading_of_{x}"] = Flow(f"{x}[protected]", (f"{x}[unprotected]",), rate)
    rows = [(day, node) for day in range(plan["start"], d.until + 1) for node in range(len(sizes))]
    table: Keywords = {"time": [day for day, _ in rows], "node": [node for _, node in rows]}
    waiting = {age: [plan["uptake"] * x for x in counts] for age, counts in people.items()}
    for _, node in rows:
        doses = plan["doses"] * sizes[node] / sum(sizes)
        for age in list(people)[:: -1 if plan["priority"] == "oldest" else 1]:
            table.setdefault(f"for_{age}", []).append(given := min(doses, waiting[age][node]))
            waiting[age][node] -= given
            doses -= given
    moves = [
        f"{x}[{age}, none] -> {x}[{age}, {label}] : {d.constant(f'to_{label}', share)} * for_{age}"
        f" * {x}[{age}, none] / N[{age}, none]"
        for x in d.living
        for age in people
        for label, share in (("protected", takes), ("unprotected", 1 - takes))
    ]
    d.events.append({"table": table, "move": moves})
