"""The parts of a model that describe the disease and the population. Rates are per day."""

from experiments.validation.generated.draft import Draft, Flow


def sir(d: Draft) -> None:
    d.compartment("S")
    d.compartment("I", infected=True)
    d.compartment("R", d.numbers.choice("immune at first", [0, 0, 0, 0.1, 0.3]))
    d.flow("recovery", "I", "R", f"{d.number('gamma', 0.05, 1)} * I")
    d.susceptible["S"] = ""
    d.infectious.append("I")


def latency(d: Draft) -> None:
    d.compartment("E", infected=True)
    d.entry = "E"
    d.flow("onset", "E", "I", f"{d.number('sigma', 0.08, 3)} * E")


def carriers(d: Draft) -> None:
    d.compartment("A", infected=True)
    d.flow("silent_onset", d.entry, "A", f"{d.number('silent', 0.02, 0.3)} * {d.entry}")
    d.flow("clearance", "A", "R", f"{d.number('clear', 0.05, 0.5)} * A")
    d.infectious.append(f"{d.number('weak', 0.1, 0.8)} * A")


def deaths(d: Draft) -> None:
    d.compartment("D")
    d.dead.append("D")
    d.flow("death", "I", "D", f"{d.number('fatal', 1e-3, 0.1)} * I")


def waning(d: Draft) -> None:
    d.flow("waning", "R", "S", f"{d.number('omega', 1e-3, 0.05, background=True)} * R")
    if "V" in d.shares:
        d.flow("vaccine_waning", "V", "S", f"{d.number('omega_v', 1e-3, 0.02, background=True)} * V")
    d.traits.add("renewed")


def births(d: Draft) -> None:
    mu = d.number("mu", 4e-5, 4e-3, background=True)
    everyone = d.form.choice("births", ["N0", "N"]) if not d.not_people else f"({' + '.join(d.living)})"
    d.flow("birth", None, "S", f"{mu} * {everyone}")
    for name in d.living:
        d.flow(f"death_of_{name}", name, None, f"{mu} * {name}")
    d.traits.add("renewed")


def hospital(d: Draft) -> None:
    d.compartment("H", infected=True)
    admit, beds = d.number("admit", 0.005, 0.2), d.amount("beds", 1e-3, 0.03)
    leave, form = d.number("leave", 0.05, 0.5), d.form.choice("beds", ["closed", "queue", "overflow"])
    d.flow("admission", "I", "H", f"{admit} * I" + (f" * (H < {beds})" if form == "closed" else ""))
    d.flow("discharge", "H", "R", f"{leave} * " + ("H" if form == "closed" else f"min(H, {beds})"))
    if form == "closed":
        d.thresholds.append("H")
    elif form == "overflow":
        end = "D" if d.dead else "R"
        d.flow("untreated", "H", end, f"{d.number('unaided', 0.05, 1)} * max(H - {beds}, 0)")
    d.traits.add("nonlinear")


def triage(d: Draft) -> None:
    """A stay of hours, from which people go home or go on to care."""
    d.compartment("T", infected=True)
    d.flow("visit", "I", "T", f"{d.number('seek', 0.02, 0.5)} * I")
    d.flow("sent_home", "T", "I", f"{d.number('home', 1, 20)} * T")
    onward = next((name for name in ("Q", "H") if name in d.shares), "K")
    if onward == "K":
        d.compartment("K", infected=True)
        d.flow("end_of_care", "K", "R", f"{d.number('mend', 0.1, 1)} * K")
    d.flow("referral", "T", onward, f"{d.number('refer', 1, 20)} * T")


def _dated_imports(d: Draft) -> None:
    rows = range(d.numbers.choice("rows of imports", [1, 3, 12]))
    days = sorted(round(d.numbers.uniform(f"day of row {row}", 0, d.until / 2)) for row in rows)
    shares = [0 if d.calm else d.numbers.log_uniform(f"row {row}", 1e-5, 3e-3) for row in rows]
    table = {"time": [0] * len(days) if d.calm else days, "share": shares}
    if d.coupling:
        table["node"] = [d.numbers.choice(f"node of row {row}", [0, 1]) for row in rows]
    d.events.append({"table": table, "move": [f"S -> {d.entry} : share * N0"]})
    d.moves.append(("S", d.entry))
    d.traits.add("changing")


def imports(d: Draft) -> None:
    form = d.form.choice("imports", ["exposure", "exposure", "arrival", "event", "event"])
    # From one case in 200 days to five a day, at the model's own size.
    rarest, commonest = 0.005 / d.own_size, min(5 / d.own_size, 1e-3)
    if form == "exposure":
        d.flow("imported", "S", d.entry, f"{d.number('abroad', rarest, commonest, background=True)} * S")
    elif form == "arrival":
        d.flow("imported", None, d.entry, d.amount("arrivals", rarest, commonest, background=True))
    elif d.new_words and d.form.chance("dated imports", 0.7):
        _dated_imports(d)
    else:
        least = max(d.least_seeded, 1e-4)
        count = d.amount("brought", least, max(least, 0.02), background=True)
        d.move(f"t >= {d.day('t_import', 0.3)}", "S", d.entry, count)
    if form != "event":
        d.traits.add("imports")
    if d.calm or d.least_seeded or d.numbers.chance("cases beside imports", 0.5):
        return
    d.seeded.remove(d.entry)


def second_strain(d: Draft) -> None:
    """It competes for the susceptible, or infects those who have had the first. It may be absent."""
    d.compartment("J", infected=True)
    d.strains.append(["J"])
    source, end = d.form.choice("strain", [("S", "R"), ("R", "R2")])
    d.compartment(end)
    d.flow("recovery_2", "J", end, f"{d.number('gamma_2', 0.05, 0.5)} * J")
    d.constant("beta_2", f"{d.number('r_2', 0.8, 4)} * gamma_2")
    d.flow("infection_2", source, "J", f"{scaling(d)} * beta_2 * {source} * {meeting(d, 'J')}")
    if d.calm or d.numbers.chance("second strain present", 0.7):
        d.seeded.append("J")
    if source == "R":
        d.traits.add("nonlinear")


def vectors(d: Draft) -> None:
    per_person = d.numbers.log_uniform("vectors a person", 0.5, 3)
    d.compartment("Ms", per_person)
    d.compartment("Mi", infected=True)
    d.not_people += ["Ms", "Mi"]
    bite = d.number("bite", 0.05, 0.5)
    people = "N0" if d.new_words else d.amount("residents", 1, 1)
    d.flow("vector_infection", "Ms", "Mi", f"{bite} * Ms * I / {people}")
    d.flow("vector_replacement", "Mi", "Ms", f"{d.number('mu_m', 0.05, 0.3)} * Mi")
    d.other_routes.append(f"{d.number('bite_back', 0.05, 0.5)} * Mi / {people}")


def reservoir(d: Draft) -> None:
    d.compartment("W", infected=True)
    d.not_people.append("W")
    d.flow("shedding", None, "W", f"{d.number('shed', 0.05, 2)} * I")
    d.flow("decay", "W", None, f"{d.number('fade', 0.05, 5)} * W")
    people = "N0" if d.new_words else d.amount("residents", 1, 1)
    drink = d.constant("drink", f"{d.number('r_water', 0.3, 2)} * gamma * fade / shed")
    dose = f"W / ({people} + W)" if d.form.chance("saturating dose", 0.5) else f"W / {people}"
    d.other_routes.append(f"{drink} * {dose}")


def counter(d: Draft) -> None:
    """A compartment that only counts cases."""
    d.compartment("C")
    d.not_people.append("C")
    d.counters = ("C",)


def seasons(d: Draft) -> None:
    year = d.constant("year", d.numbers.choice("year", [90, 365, 365, 730]))
    d.factors.append(f"(1 - {d.number('swing', 0.1, 0.9, background=True)} * cos(2 * pi * t / {year}))")
    d.traits.add("changing")


def reporting(d: Draft) -> None:
    if d.new_words:
        d.outputs["reported"] = f"{d.number('seen', 0.1, 1)} * incidence(infection)"


def scaling(d: Draft) -> str:
    """`force` multiplies every infection of a person, so that a check can move the model to its threshold."""
    return " * ".join([d.constant("force", 1), *d.factors])


def meeting(d: Draft, infectious: str) -> str:
    own_sum = not (d.coupling or d.has_strata) and d.form.chance("own sum", 0.3)
    by_hand = own_sum or (d.not_people and not d.new_words)
    return f"({infectious}) / ({' + '.join(d.living)})" if by_hand else f"contact({infectious})"


def transmission(d: Draft) -> None:
    routes = list(d.other_routes)
    # Links other than migration act only through contact().
    if not routes or d.form.chance("direct as well", 0.4) or d.coupling in ("contact", "commuting"):
        # Roughly R0: carriers add to it, and the ways out of I that the other parts add are allowed for.
        exits = " + ".join(name for name in ("gamma", "fatal", "admit", "isolate") if name in d.parameters)
        d.constant("beta", f"{d.number('r', 0.8, 6)} * ({exits})")
        routes.append(f"beta * {meeting(d, ' + '.join(d.infectious))}")
    pressure = routes[0] if len(routes) == 1 else f"({' + '.join(routes)})"
    for name, factor in d.susceptible.items():
        rate = f"{scaling(d)} * {factor}{name} * {pressure}"
        d.flows["infection" if name == "S" else f"infection_of_{name}"] = Flow(
            name, (d.entry, *d.counters), rate
        )
