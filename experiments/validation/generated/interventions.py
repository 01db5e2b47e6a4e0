"""The parts of a model that describe what is done about the disease."""

from experiments.validation.generated.draft import Draft


def _vaccinated(d: Draft) -> None:
    d.compartment("V")
    if d.form.chance("leaky vaccine", 0.4):
        d.susceptible["V"] = f"{d.number('leak', 0.05, 0.5)} * "


def vaccination_by_rate(d: Draft) -> None:
    _vaccinated(d)
    d.flow("vaccination", "S", "V", f"{d.number('uptake', 3e-4, 0.03, background=True)} * S")


def vaccination_by_doses(d: Draft) -> None:
    _vaccinated(d)
    doses = d.amount("doses", 1e-3, 0.03, background=True)
    form = d.form.choice("doses", ["flat", "shared", "guarded", "demand", "oldest first", "stock"])
    if form in ("shared", "guarded"):
        guard = " * (S + R > 0)" if form == "guarded" else ""
        d.flow("dose", "S", "V", f"{doses} * S / (S + R){guard}")
        d.flow("dose_of_R", "R", "V", f"{doses} * R / (S + R){guard}")
        if "V" in d.susceptible:
            d.traits.add("renewed")
    elif form == "demand":
        d.flow("dose", "S", "V", f"min({doses}, {d.number('demand', 0.01, 1)} * S)")
    elif form == "oldest first":
        older: list[str] = []
        for group in ["S4", "S3", "S2"][-d.form.choice("groups", [1, 3]) :]:
            d.compartment(group, round(d.numbers.uniform(group, 0.05, 0.15), 2))
            d.susceptible[group] = ""
            older.append(group)
        for place, group in enumerate([*older, "S"]):
            turn = f" and {' + '.join(older[:place])} <= 0" if place else ""
            d.flow(f"dose_of_{group}", group, "V", f"{doses} * ({group} > 0{turn})")
    elif form == "stock":
        given = "dose" if d.new_words else "V"
        d.thresholds.append("V")
        d.flow("dose", "S", "V", f"{doses} * (S > 0 and {given} < {d.amount('stock', 0.05, 0.6)})")
    else:
        d.flow("dose", "S", "V", f"{doses} * (S > 0)")


def clinic(d: Draft) -> None:
    """A stay of hours, from which people are turned away, or get a dose that protects them days later."""
    _vaccinated(d)
    d.compartment("B")
    d.flow("queueing", "S", "B", f"{d.number('attend', 1e-3, 0.03, background=True)} * S")
    d.flow("turned_away", "B", "S", f"{d.number('give_up', 1, 20)} * B")
    d.compartment("U")
    d.flow("served", "B", "U", f"{d.number('serve', 1, 20)} * B")
    d.flow("protected", "U", "V", f"{d.number('take', 0.05, 1)} * U")


def quarantine(d: Draft) -> None:
    d.compartment("Q", infected=True)
    isolate = d.number("isolate", 0.02, 1)
    if d.form.chance("few tests", 0.3):
        d.flow("isolation", "I", "Q", f"min({isolate} * I, {d.amount('tests', 1e-4, 1e-2)})")
        d.traits.add("nonlinear")
    else:
        d.flow("isolation", "I", "Q", f"{isolate} * I")
    d.flow("release", "Q", "R", f"{d.number('free', 0.07, 0.3)} * Q")


def staying_home(d: Draft) -> None:
    """The susceptible pass to and fro, slowly or within hours."""
    d.compartment("P")
    pace = d.number("pace", 0.01, 5, background=True)
    d.flow("withdrawal", "S", "P", f"{d.number('caution', 0.05, 1)} * {pace} * S")
    d.flow("going_out", "P", "S", f"{pace} * P")
    d.susceptible["P"] = f"{d.number('shelter', 0.05, 0.5)} * "


def campaign(d: Draft) -> None:
    _vaccinated(d)
    start, form = d.day("t_campaign"), d.form.choice("campaign", ["share", "share", "count", "drive"])
    if form == "share":
        cover = d.constant("cover", d.numbers.choice("cover", [0.1, 0.25, 0.5, 0.5, 0.7]))
        d.move_share(f"t >= {start}", "S", "V", cover)
    elif form == "count":
        d.move(f"t >= {start}", "S", "V", d.amount("shipment", 0.05, 0.5))
    else:
        days, effort = d.number("days", 0.5, 10), d.number("effort", 0.02, 0.5, background=True)
        d.flow("drive", "S", "V", f"{effort} * S * max(0, 1 - abs(t - {start}) / {days})")
        d.traits.add("changing")


def trigger(d: Draft) -> None:
    form = d.form.choice("trigger", ["once", "on and off", "in the rate", "vaccinate", "passing"])
    level, watched = d.amount("alarm", 0.003, 0.1), "I"
    if d.new_words and form in ("once", "vaccinate") and d.form.chance("watch the count", 0.7):
        watched = "infection"
    scope = {"scope": "node"} if d.coupling and d.form.chance("local trigger", 0.5) else {}
    d.traits |= {"nonlinear", "changing"}
    if form == "vaccinate":
        _vaccinated(d)
        d.move_share(f"{watched} >= {level}", "S", "V", d.number("ring", 0.1, 0.7), once=True, **scope)
    elif form == "passing":
        # A drive that lasts only while the number who have recovered passes a level.
        _vaccinated(d)
        nearness = f"max(0, 1 - abs(R - {level}) / ({d.number('width', 0.003, 0.3)} * {level}))"
        d.flow("response", "S", "V", f"{d.number('urge', 0.05, 5)} * S * {nearness}")
    elif form == "in the rate":
        d.thresholds.append("I")
        d.factors.append(f"(1 - {d.number('strict', 0.2, 0.9)} * (I > {level}))")
    else:
        d.factors.append(f"(1 - {d.constant('closed', 0)})")
        closing = {"closed": d.number("strict", 0.2, 0.9)}
        d.event(f"{watched} >= {level}", set=closing, once=form == "once", **scope)
        if form == "on and off":
            d.event(f"I < {d.number('relief', 0.1, 0.5)} * {level}", set={"closed": 0}, **scope)


def distancing(d: Draft) -> None:
    form = d.form.choice("distancing", ["step", "event", "ramp", "pulse", "table"])
    start, cut = d.day("t_cut"), d.number("cut", 0.1, 0.8, background=form in ("ramp", "pulse"))
    if form == "step":
        d.factors.append(f"(1 - {cut} * step({start}))")
    elif form == "event":
        d.factors.append(f"(1 - {d.constant('in_force', 0)})")
        d.event(f"t >= {start}", set={"in_force": cut})
    elif form == "ramp":
        d.factors.append(f"(1 - {cut} * ramp({start}, {start} + {d.number('t_rise', 3, 60)}))")
    elif form == "pulse":
        d.factors.append(f"(1 - {cut} * pulse({d.number('t_on', 5, 40)}, {d.number('t_off', 5, 40)}))")
    else:
        levels = [1 if d.calm else round(d.numbers.uniform(f"mobility {k}", 0.3, 1.2), 2) for k in range(6)]
        table = {"times": [k * d.until / 6 for k in range(6)], "values": levels}
        joined = {"interpolate": d.form.chance("joined rows", 0.5)}
        d.factors.append(f"(1 - {cut} * (1 - {d.constant('mobility', table | joined)}))")
    d.traits.add("changing")
