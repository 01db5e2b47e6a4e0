"""Slips in what `Model.replace` adds, such as a misspelt name that was meant to change an entry."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from stochepi.errors import nearest, warn
from stochepi.expressions.parser import split_numbers
from stochepi.model.by_label import ByLabel
from stochepi.model.strata import split_labels

if TYPE_CHECKING:
    from stochepi.model.declaration import Model

_LIKENESS = 0.8


def check_additions(old: Model, new: Model, hosts_given: bool) -> tuple[str, ...]:
    """Warn of likely mistakes, and return the added parameters that no formula mentions."""
    known = {*old.parameters, *old.initial}
    added = [name for name in (*new.parameters, *new.initial) if name not in known]
    words = _words(new) if added or old._added else set()
    for name in added:
        is_parameter = name in new.parameters
        earlier = old.parameters if is_parameter else old.initial
        if name not in words and (meant := nearest(name, earlier, _LIKENESS)):
            warn(f"replace() added {name}, which nothing in the model uses. Did you mean {meant!r}?")
        elif new.hosts and not is_parameter and not hosts_given:
            warn(f"replace() added {name}, which is not a host and so does not count in N. Give hosts too.")
    _check_transitions(old, new)
    if [(x.name, x.compartments) for x in old._strata] == [(x.name, x.compartments) for x in new._strata]:
        for where in new._resolution.expansion.newly_repeated(old._resolution.expansion):
            warn(
                f"With its parameter by label, {where} is no longer shared: "
                "each label gets its own value in full."
            )
    # A rollout's event has the name of its stratum.
    kept = {event.get("name") for event in new.events}
    for name in sorted({event.get("name", "") for event in old.events}.intersection(new.strata) - kept):
        warn(
            f"replace() removed the event {name!r}, which gave out the doses. "
            "Give events=[*model.events, ...]."
        )
    return tuple(name for name in (*old._added, *added) if name in new.parameters and name not in words)


def _check_transitions(old: Model, new: Model) -> None:
    before, after = old._resolution.expansion.declared, new._resolution.expansion.declared
    for name in [name for name in after if name not in before]:
        sides = after[name].sources, after[name].targets
        alike = [key for key, was in before.items() if key in after and (was.sources, was.targets) == sides]
        meant = nearest(name, alike, _LIKENESS)
        # A numbered or qualified name, as in infection2 or infection_A, is a second route and no slip.
        if meant is not None and not re.search(r"[0-9]$|_.{1,3}$", name):
            warn(
                f"replace() added the transition {name!r} beside {meant!r}, so both act. "
                f"To change {meant!r}, use that name."
            )


def _words(model: Model) -> set[str]:
    """Every name that a formula, a move or a setting mentions."""
    texts: list[object] = [*model.parameters.values(), *model.initial.values(), *model.outputs.values()]
    texts += [*model.transitions.values(), *model.noise.values(), *model._initial_by_label.values()]
    texts += [x for value in model.parameters.values() if isinstance(value, ByLabel) for x in value.values]
    texts += [x for stratum in model._strata for x in (*stratum.scale.values(), *stratum.ageing)]
    for event in model.events:
        settings = event.get("set", {})
        texts += [event.get("when", ""), *settings, *settings.values(), *event.get("move", ())]
    words = {word for text in texts if isinstance(text, str) for word in split_numbers(text)[0]}
    return {split_labels(word)[0] for word in words}
