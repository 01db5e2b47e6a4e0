"""Catching a name in `Model.replace` that adds an entry where it was meant to change one."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from stochepi.errors import nearest, warn
from stochepi.expressions.parser import split_numbers

if TYPE_CHECKING:
    from stochepi.model.declaration import Model

_LIKENESS = 0.8


def warn_of_misspellings(old: Model, new: Model) -> None:
    added = [name for name in (*new.parameters, *new.initial) if name not in old._resolution.meanings]
    words = _words(new) if added else set()
    for name in [name for name in added if name not in words]:
        kind, known = (
            ("parameter", old.parameters) if name in new.parameters else ("compartment", old.initial)
        )
        if (meant := nearest(name, known, _LIKENESS)) is not None:
            warn(
                f"replace() added the {kind} {name}, which nothing in the model uses. Did you mean {meant!r}?"
            )
    before, after = old._resolution.transitions, new._resolution.transitions
    for name in [name for name in after if name not in before]:
        sides = after[name].sources, after[name].targets
        alike = [
            key for key, kept in before.items() if key in after and (kept.sources, kept.targets) == sides
        ]
        meant = nearest(name, alike, _LIKENESS)
        # A numbered or qualified name, as in infection2 or infection_A, is a second route and no slip.
        if meant is not None and not re.search(r"[0-9]$|_.{1,3}$", name):
            warn(
                f"replace() added the transition {name!r} beside {meant!r}, so both act. "
                f"To change {meant!r}, use that name."
            )


def _words(model: Model) -> set[str]:
    """Every name that a formula, a move or a setting mentions."""
    texts = [*model.parameters.values(), *model.initial.values(), *model.outputs.values()]
    texts += model.transitions.values()
    for event in model.events:
        settings = event.get("set", {})
        texts += [event.get("when", ""), *settings, *settings.values(), *event.get("move", ())]
    return {word for text in texts if isinstance(text, str) for word in split_numbers(text)[0]}
