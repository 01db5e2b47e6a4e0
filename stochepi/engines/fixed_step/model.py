"""What this kernel alone asks of the model. `engine.py` writes the bodies."""
# mypy: disable-error-code="empty-body"

from stochepi.compiler.native.jit import constant, linked
from stochepi.compiler.native.structs import Floats, Ints

MIDPOINT = constant("MIDPOINT")  # 0 for the chain binomial
SOURCES = constant("SOURCES")  # the compartments that have exits, those with the most first
ROUNDS = constant("ROUNDS")  # one fewer than the most exits
OTHERS = constant("OTHERS")  # the transitions that are not exits
NOISY = constant("NOISY")  # the transitions with noise
MULTIPLIERS = constant("MULTIPLIERS")  # in a node. The labels of a transition share one


@linked
def source_compartment(source: int) -> int: ...
@linked
def first_exit(source: int) -> int: ...
@linked
def exit_transition(entry: int) -> int: ...
@linked
def sources_in_round(turn: int) -> int: ...
@linked
def other_transition(other: int) -> int: ...
@linked
def noisy_transition(noisy: int) -> int: ...
@linked
def multiplier_of(noisy: int) -> int: ...
@linked
def first_multiplied(multiplier: int) -> int: ...
@linked
def prefetch_records(columns: Ints, index: int) -> None: ...
@linked
def noise_intensities(c: Floats, tables: Floats, t: float, out: Floats) -> None: ...
