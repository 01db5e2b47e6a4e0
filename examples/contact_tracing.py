"""Contact tracing on a small-world network. Run it with `python examples/contact_tracing.py`.

A case may be detected some days after onset. It is then isolated, and each of its contacts is reached with
probability `coverage` after a further delay and kept at home for a fortnight. Fixed delays, and who knows
whom, are things that no rate can express.
"""

from typing import Any

import networkx as nx

import stochepi as se
from stochepi.agents import Epidemic, Person

MODEL = se.load("seir").replace(
    until=150,
    initial={"I": 5},
    parameters={
        **{"beta": 0.7, "sigma": 0.25, "gamma": 0.2},
        # No rate uses these. Declared here, they can be set, drawn and swept like any other parameter.
        **{"detection": 0.6, "test_delay": 2, "coverage": 0.8, "trace_delay": 1, "quarantine": 14},
        "notified": 0,
    },
    outputs={"quarantines": "notified"},
)


class Citizen(Person):
    model: "Tracing"
    home_until = 0.0

    @property
    def at_home(self) -> bool:
        return self.model.now < self.home_until

    def accepts(self, transition: str, source: Person | None) -> bool:
        if transition == "infection" and isinstance(source, Citizen):
            return not (self.at_home or source.at_home)
        return True

    def on_transition(self, transition: str | None, previous: str | None, source: Person | None) -> None:
        if self.state == "I":
            self.fall_ill()

    def fall_ill(self) -> None:
        if self.random.random() < self.model.value("detection"):
            self.model.call_later(self.model.value("test_delay"), self.model.trace, self)

    def stay_home(self) -> None:
        self.home_until = self.model.now + self.model.value("quarantine")


class Tracing(Epidemic):
    person_class = Citizen

    def __init__(self, model: se.Model, **options: Any) -> None:
        super().__init__(model, **options)
        for case in self.people("I"):
            case.fall_ill()

    def trace(self, case: Citizen) -> None:
        case.stay_home()
        for contact in case.contacts:
            if self.random.random() < self.value("coverage"):
                self.call_later(self.value("trace_delay"), self.reach, contact)

    def reach(self, contact: Citizen) -> None:
        contact.stay_home()
        self.set_parameter("notified", self.value("notified") + 1)


def main(people: int = 1000, runs: int = 40) -> dict[str, se.Result]:
    network = se.ContactNetwork(nx.watts_strogatz_graph(people, 10, 0.2, seed=1))
    policies = {"nothing": {"detection": 0}, "isolation": {"coverage": 0}, "tracing": {}}
    results = {}
    print(f"{'policy':10} {'infected':>9} {'quarantines':>12}")
    for policy, parameters in policies.items():
        results[policy] = result = se.simulate(
            MODEL,
            population=network,
            parameters=parameters,
            runs=runs,
            seed=1,
            method="mesa",
            mesa_model=Tracing,
        )
        susceptible, quarantines = (float(result[name][:, -1].mean()) for name in ("S", "quarantines"))
        print(f"{policy:10} {people - susceptible:9.0f} {quarantines:12.0f}")
    return results


if __name__ == "__main__":
    main()
