"""The names that can be recorded."""

import re

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.model import Model

# A parameter that is recorded on request: engines add to it the infected hosts that each event brings.
SEEDED = "cases brought by events"
_INCIDENCE = re.compile(r"\s*incidence\s*\((.*)\)\s*", re.S)


def incidence_of(model: Model, name: str) -> str | None:
    """The transition in a recorded name such as "incidence(infection)"."""
    match = None if name in model.transitions else _INCIDENCE.fullmatch(name)
    return match[1].strip() if match and match[1].strip() in model.transitions else None


def recorded_names(model: Model, record: tuple[str, ...] | None) -> tuple[str, ...]:
    """`record`, checked; by default the compartments and outputs."""
    if record is None:
        return (*model.initial, *model.outputs)
    known = [*model.initial, *model.outputs, *model.transitions]
    for name in record:
        if name not in (*known, SEEDED) and incidence_of(model, name) is None:
            choices = [f"incidence({key})" for key in model.transitions] if "incidence" in name else known
            raise StochepiError(
                f"Cannot record {shorten(name)}: it is not a compartment, output or transition. "
                + suggestion(name, choices)
            )
    return record
