"""The names that can be recorded."""

import re
from typing import NamedTuple

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.parser import plain
from stochepi.model import Model
from stochepi.model.strata import split_labels

# A parameter that is recorded on request: engines add to it the infected hosts that each event brings.
SEEDED = "cases brought by events"
_INCIDENCE = re.compile(r"\s*incidence\s*\((.*)\)\s*", re.S)


class Column(NamedTuple):
    """Where one cell of a recorded name goes: at `offset` in each run of `stride` values."""

    name: str
    offset: int
    stride: int


def declared_name(model: Model, name: str) -> str:
    """The name without its labels. A transition's own name may be any text."""
    return name if name in model.transitions or not model.strata else split_labels(plain(name))[0]


def incidence_of(model: Model, name: str) -> str | None:
    """The transition in a recorded name such as "incidence(infection)"."""
    match = None if name in model.transitions else _INCIDENCE.fullmatch(name)
    return match[1].strip() if match and declared_name(model, match[1].strip()) in model.transitions else None


def recorded_names(model: Model, record: tuple[str, ...] | None) -> tuple[str, ...]:
    """`record`, checked; by default the compartments and outputs."""
    if record is None:
        return (*model.initial, *model.outputs)
    known = [*model.initial, *model.outputs, *model.transitions]
    for name in record:
        if declared_name(model, name) not in (*known, SEEDED) and incidence_of(model, name) is None:
            choices = [f"incidence({key})" for key in model.transitions] if "incidence" in name else known
            raise StochepiError(
                f"Cannot record {shorten(name)}: it is not a compartment, output or transition. "
                + suggestion(name, choices)
            )
    return record
