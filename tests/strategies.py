"""Hypothesis strategies for random valid models."""

from typing import NamedTuple

from hypothesis import strategies as st

from stochepi import Model, Table

COMPARTMENTS = ["S", "E", "I", "R", "I1", "I2", "A_N", "Ω", "class", "None"]
PARAMETERS = ["beta", "gamma", "lambda", "Sa", "inf_rate", "β", "e"]
FORCING = ["1", "step(1.5)", "(1 - ramp(1, 3))", "pulse(0.7, 0.4)", "(1 + sin(2 * pi * t / 3))", "exp(-t)"]


class Conserving(NamedTuple):
    """For each of `totals`, the sum of weight * count over its compartments never changes."""

    model: Model
    totals: list[dict[str, int]]


rates = st.floats(0.01, 2.0)
tables = st.builds(
    Table, st.just([0, 1.25, 3]), st.lists(rates, min_size=3, max_size=3), interpolate=st.booleans()
)


@st.composite
def _transition(draw, masses, parameters, everyone):
    """A transition among the compartments of `masses` that keeps their total mass."""
    source, target = draw(st.permutations(list(masses)))[:2]
    factors = [draw(st.sampled_from(parameters)), source, draw(st.sampled_from(FORCING))]
    if draw(st.booleans()):
        factors.append(f"contact({draw(st.sampled_from(everyone))})")
    if masses[source] < masses[target]:
        return f"2 {source} -> {target} : {' * '.join(factors)} * ({source} - 1) / N0"
    if draw(st.integers(0, 5)) == 0:
        factors[1] = f"10 * ({source} > 0)"
    return f"{source} -> {masses[source] // masses[target]} {target} : {' * '.join(factors)}"


@st.composite
def models(draw, *, one_person=False, population=60):
    """A small model that runs to t = 5 in a few thousand events, with the totals that it conserves.

    With `one_person`, every transition moves one person, as contact networks and agents require. The first
    transition uses contact(), so that any coupling applies. `initial` suits any size of 20 or more.
    """
    names = draw(st.lists(st.sampled_from(COMPARTMENTS), min_size=2, max_size=5, unique=True))
    symbols = draw(st.lists(st.sampled_from(PARAMETERS), min_size=1, max_size=3, unique=True))
    parameters = {symbols[0]: draw(rates)}
    for name in symbols[1:]:
        parameters[name] = draw(rates | tables | st.just(f"{symbols[0]} / 2"))
    groups = [names[:2], names[2:]] if len(names) > 3 and draw(st.booleans()) else [names]
    totals = [dict.fromkeys(group, 1) for group in groups]
    if not one_person and len(groups[-1]) > 2 and draw(st.booleans()):
        totals[-1][names[-1]] = 2
    transitions = [f"{names[0]} -> {names[1]} : {symbols[0]} * {names[0]} * contact({names[1]})"]
    for masses in totals:
        transitions += draw(st.lists(_transition(masses, symbols, names), min_size=1, max_size=3))
    if not one_person and len(groups) == 2 and draw(st.booleans()):
        # Arrivals and deaths open the second group, which then conserves nothing.
        transitions += [f"-> {names[2]} : {symbols[0]}", f"{names[3]} -> : {symbols[0]} * {names[3]}"]
        totals.pop()
    event = st.fixed_dictionaries(
        {"when": st.sampled_from(["t >= 2", f"{names[1]} > 6"]), "set": st.just({symbols[0]: 0.25})},
        optional={"once": st.booleans(), "name": st.text(max_size=8)},
    )
    counts = st.integers(0, 4) | st.just("0.05 * N0 + 1")
    model = Model(
        name=draw(st.text(max_size=8)),
        population=population,
        until=5,
        incidence=draw(st.sampled_from(["frequency", "density"])),
        infected=[names[1]],
        parameters=parameters,
        initial={names[0]: "rest"} | {name: draw(counts) for name in names[1:]},
        transitions=transitions,
        outputs=draw(st.sampled_from([{}, {"share": f"{names[1]} / N"}])),
        events=draw(st.lists(event, max_size=1)),
    )
    return Conserving(model, totals)
