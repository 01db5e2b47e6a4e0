"""Large models, written out in full. A new process that imports this loads nothing else."""

import numpy as np

import stochepi as se


def chain(transitions: int, size: float) -> se.Model:
    """SIR with the infectious period cut into stages, all of which transmit."""
    stages = [f"I{k}" for k in range(transitions - 1)]
    moves = [f"{a} -> {b} : gamma * {a}" for a, b in zip(stages, [*stages[1:], "R"], strict=True)]
    return se.Model(
        population=size,
        until=100,
        parameters={"beta": 0.5, "gamma": 0.2 * len(stages)},
        initial={"S": "rest"} | dict.fromkeys([*stages, "R"], 0) | {"I0": 50},
        transitions=[f"S -> I0 : beta * S * contact({' + '.join(stages)})", *moves],
    )


def ages(transitions: int, size: float) -> se.Model:
    """SEIRS by age, written out in full: each force of infection is a sum over all ages."""
    count = transitions // 4
    contacts = np.random.default_rng(1).uniform(0.2, 1.8, (count, count)) + 0.3 * count * np.eye(count)
    initial, flows = dict[str, float](), []
    for a, row in enumerate(contacts):
        force = " + ".join(f"{weight:.5f} * I{b}" for b, weight in enumerate(row))
        initial |= {f"S{a}": size // count, f"E{a}": 0, f"I{a}": 500 // count, f"R{a}": 0}
        flows += [f"S{a} -> E{a} : beta * S{a} * ({force}) / N", f"E{a} -> I{a} : sigma * E{a}"]
        flows += [f"I{a} -> R{a} : gamma * I{a}", f"R{a} -> S{a} : omega * R{a}"]
    parameters = {"beta": 0.4, "sigma": 0.2, "gamma": 0.2, "omega": 0.01}
    return se.Model(initial=initial, transitions=flows, parameters=parameters, until=100)


def small(output: str) -> se.Model:
    return se.load("sir").replace(outputs={"new": output}, until=100, population=100_000)


def many_transitions(output: str, count: int = 10_000, compartments: int = 1000) -> se.Model:
    """Each has a rate of its own."""
    rates = np.random.default_rng(1).uniform(0.01, 0.02, count)
    ends = [(k % compartments, (k + 1 + k // compartments) % compartments) for k in range(count)]
    flows = [f"X{a} -> X{b} : {rate:.6f} * X{a}" for (a, b), rate in zip(ends, rates, strict=True)]
    return se.Model(
        initial={f"X{k}": 100 for k in range(compartments)},
        transitions=flows,
        outputs={"new": output},
        until=10,
    )


def many_events(output: str, count: int = 1000) -> se.Model:
    """Changes of beta and imported cases, in turn."""
    events = [
        {"when": f"t >= {100 * (k + 1) / (count + 1):.4f}"}
        | ({"set": {"beta": 0.3 + k / count / 5}} if k % 2 else {"move": ["S -> I : 2"]})
        for k in range(count)
    ]
    return small(output).replace(events=events)
