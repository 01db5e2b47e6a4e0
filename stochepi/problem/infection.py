"""What compartments are to the population and to the infection, read from the transitions' form."""

from collections.abc import Collection, Iterable, Mapping

from stochepi.expressions.tree import ONE, leaves, substitute
from stochepi.model import Model
from stochepi.model.events import Event
from stochepi.model.strata import split_labels
from stochepi.problem.recording import SEEDED
from stochepi.problem.structure import Structure

Link = tuple[int, int]


def _sides(structure: Structure) -> list[tuple[list[int], list[int]]]:
    """For each declared transition, the compartments that it lowers and those that it raises."""
    rows = structure.changes[: len(structure.resolution.transitions)]
    return [([i for i in row if row[i] < 0], [i for i in row if row[i] > 0]) for row in rows]


def event_links(*events: Event) -> list[Link]:
    """The compartments from which and to which these events can move people."""
    moves = [(move.source, move.target) for event in events for move in event.moves]
    links = [(source, target) for source, target in moves if source is not None and target is not None]
    for event in events:
        for target, formula in event.compartments.items():
            links += [
                (source, target) for source in leaves([formula], "state") if source in event.compartments
            ]
    return links


def _reached(starts: Iterable[int], links: Iterable[Link]) -> set[int]:
    onward: dict[int, list[int]] = {}
    for source, target in links:
        onward.setdefault(source, []).append(target)
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(onward.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def _reads(structure: Structure, row: int) -> set[int]:
    source = structure.resolution
    return structure.states_read(substitute([source.rates[row]], {source.size: ONE}))


def cases_added(model: Model) -> dict[str, int]:
    """How many infected hosts each declared transition adds."""
    cases = set(model.infected).intersection(model.hosts or model.compartments)

    def count(side: Mapping[str, int]) -> int:
        return sum(number for name, number in side.items() if split_labels(name)[0] in cases)

    return {
        name: max(count(flow.targets) - count(flow.sources), 0)
        for name, flow in model._resolution.expansion.declared.items()
    }


def infections(structure: Structure) -> dict[str, int]:
    """What to record for the final size, and the infected hosts that each adds."""
    gains = cases_added(structure.model)
    gains[SEEDED] = int(bool(structure.infected) and any(event.changes_counts for event in structure.events))
    return {name: gain for name, gain in gains.items() if gain > 0}


def not_people(structure: Structure, main: int, is_people: bool) -> list[int]:
    """Counters, stocks, reservoirs and vectors: they exchange nobody with `main`, yet are tied to it.

    A second risk group has an epidemic of its own, and so passes for people. Unless `main` is known to hold
    people, it is then checked in turn: vectors can outnumber their hosts.
    """
    sides, infected = _sides(structure), set(structure.infected)
    links = event_links(*structure.events) + [(a[0], b[0]) for a, b in sides if len(a) == len(b) == 1]
    # The labels of one compartment hold the same kind of thing.
    names = [cell.name for cell in structure.resolution.expansion.compartments.values()]
    links += [(index - 1, index) for index in range(1, len(names)) if names[index - 1] == names[index]]
    # Where a side has several, the person is in the one that people are known to pass through.
    known = {main, *infected, *(end for link in links for end in link)}
    for pair in sides:
        sources, targets = ([index for index in side if index in known or not side[1:]] for side in pair)
        links += [(source, target) for source in sources for target in targets]
    links += [(target, source) for source, target in links]
    others = {index for pair in sides for side in pair for index in side} - _reached([main], links)
    reads = [_reads(structure, row) for row in range(len(sides))] if others else []
    found: list[int] = []
    while others:
        group = _reached([min(others)], links)
        others -= group
        has_epidemic = is_coupled = False
        for (lowered, raised), read in zip(sides, reads, strict=True):
            if lowered and group.issuperset(lowered + raised):
                has_epidemic |= bool((read - set(lowered)) & group & (infected or group))
            else:
                involved = {*lowered, *raised, *read}
                is_coupled |= bool(involved & group and involved - group)
        if has_epidemic and not is_people:
            return not_people(structure, min(group), True)
        found += group if is_coupled and not has_epidemic else ()
    return sorted(found)


def unlisted_message(names: str) -> str:
    return (
        f"New infections also come from {names}, which the model does not list as infected. "
        "Add it to infected."
    )


def unlisted_stages(structure: Structure, filled: Collection[int]) -> list[int]:
    """Uninfected compartments that only the infected can enter, and that give cases without any contact."""
    sides, infected = _sides(structure), set(structure.infected)
    links = [(a, b) for lowered, raised in sides for a in lowered for b in raised]
    links += event_links(*structure.events)
    born = [index for lowered, raised in sides if not lowered for index in raised]
    born += [index for event in structure.events for index in event.compartments]
    healthy = _reached({*filled, *born} - infected, [link for link in links if infected.isdisjoint(link)])
    unprompted: set[int] = set()
    exposed: set[int] = set()
    for row, (lowered, _) in enumerate(sides):
        if sum(amount for index, amount in structure.changes[row].items() if index in infected) > 0:
            (exposed if _reads(structure, row) & infected else unprompted).update(lowered)
    return sorted((unprompted & _reached(infected, links)) - exposed - healthy - infected)
