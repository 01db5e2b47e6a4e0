"""Expression trees. Equal trees are one object (hash consing), so comparing is cheap and parts are shared.

Leaves:    const, time, epoch, state, previous (a state at the last output time), parameter, size0, contact
Operators: those in `OPERATIONS`, and `row` and `cell`, which look up a table
Only in parsed text: name, incidence, and, or, not, step, ramp, pulse, contact_of, total_of, shared, chance,
    whole

Every traversal is iterative, since a sum of a thousand terms is a tree a thousand deep.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from stochepi.expressions.operations import OPERATIONS

COMPARISONS = frozenset({"lt", "le", "eq"})

_interned: weakref.WeakValueDictionary[tuple[object, ...], Expr] = weakref.WeakValueDictionary()
_interning = threading.Lock()
_kinds: dict[frozenset[str], frozenset[str]] = {}


class Expr:
    """An immutable node. `kinds` holds the operators of all the leaves beneath it."""

    __slots__ = ("__weakref__", "args", "kinds", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    kinds: frozenset[str]

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: object = None) -> Expr:
        key = (op, args, value)
        if (known := _interned.get(key)) is not None:
            return known
        node = object.__new__(cls)
        node.op, node.args, node.value = op, args, value
        kinds = args[0].kinds if args else frozenset({op})
        for arg in args[1:]:
            kinds |= arg.kinds
        # Few sets occur, and one for each node would outweigh the node.
        node.kinds = _kinds.setdefault(kinds, kinds)
        with _interning:
            return _interned.setdefault(key, node)

    def __reduce__(self) -> tuple[type[Expr], tuple[str, tuple[Expr, ...], object]]:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"{self.op}({'...' if self.args else self.value})"

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


def const(number: float) -> Expr:
    return Expr("const", value=float(number) + 0.0)


def state(index: int) -> Expr:
    return Expr("state", value=index)


def previous(index: int) -> Expr:
    return Expr("previous", value=index)


def contact(index: int) -> Expr:
    return Expr("contact", value=index)


@lru_cache(4096)
def parameter(name: str) -> Expr:
    return Expr("parameter", value=name)


ZERO, ONE = const(0), const(1)
TIME = Expr("time")
# Any time in the present stretch between breakpoints. Switches read it, and so hold still over a stretch.
EPOCH = Expr("epoch")
SIZE0 = Expr("size0")


def apply(op: str, *operands: Expr | float) -> Expr:
    """Build a node, folding constants and identities."""
    args = tuple([a if isinstance(a, Expr) else const(a) for a in operands])
    a, b = args[0], args[-1]
    if a.op == b.op == "const" and op in OPERATIONS and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(float(np.asarray(OPERATIONS[op].numpy(*(arg.value for arg in args)))))
    if (op == "mul" and ZERO in args) or (op == "div" and a is ZERO) or (op == "sub" and a is b):
        return ZERO
    if (op in ("add", "sub") and b is ZERO) or (op in ("mul", "div", "pow") and b is ONE):
        return a
    if (op == "add" and a is ZERO) or (op == "mul" and a is ONE) or (op in ("min", "max") and a is b):
        return b
    if op == "sub" and a is ZERO:
        return -b
    if op == "select" and (a.op == "const" or args[1] is b):
        return b if a is ZERO else args[1]
    return Expr(op, args)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def is_false(expr: Expr) -> Expr:
    return apply("eq", expr, ZERO)


def is_true(expr: Expr) -> Expr:
    return expr if expr.op in COMPARISONS else apply("lt", ZERO, apply("abs", expr))


def walk(roots: Iterable[Expr], stop: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Each distinct node once, children first. A node for which `stop` holds is treated as a leaf."""
    seen: set[Expr] = set()
    # None stands for the end of the arguments of the last node in `opened`.
    stack: list[Expr | None] = [*roots][::-1]  # type: ignore[assignment]
    opened: list[Expr] = []
    while stack:
        node = stack.pop()
        if node is None:
            yield opened.pop()
        elif node not in seen:
            seen.add(node)
            if (stop is not None and stop(node)) or not node.args:
                yield node
            else:
                opened.append(node)
                stack.append(None)
                stack += node.args[::-1]


def leaves(roots: Iterable[Expr], op: str) -> list[Any]:
    """The values of the leaves of one kind, in order of first use."""
    return [node.value for node in walk(roots, lambda node: op not in node.kinds) if node.op == op]


def leaf_masks(roots: Iterable[Expr], bits: Mapping[Expr, int]) -> dict[Expr, int]:
    """For each node, the union of the `bits` of the nodes within it. Shared parts are visited once."""
    masks: dict[Expr, int] = {}
    for node in walk(roots):
        mask = bits.get(node, 0)
        for arg in node.args:
            mask |= masks[arg]
        masks[node] = mask
    return masks


def set_bits(mask: int) -> list[int]:
    found = []
    while mask:
        found.append(mask.bit_length() - 1)
        mask ^= 1 << found[-1]
    return found[::-1]


def rebuild(node: Expr, args: Iterable[Expr]) -> Expr:
    new = tuple(args)
    if new == node.args:
        return node
    return apply(node.op, *new) if node.value is None else Expr(node.op, new, node.value)


def rewrite(roots: Iterable[Expr], rule: Callable[[Expr], Expr]) -> list[Expr]:
    """Apply `rule` to every node, after its children."""
    roots = list(roots)
    done: dict[Expr, Expr] = {}
    for node in walk(roots):
        done[node] = rule(rebuild(node, map(done.__getitem__, node.args)) if node.args else node)
    return [done[root] for root in roots]


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    roots = list(roots)
    done: dict[Expr, Expr] = {}
    for node in walk(roots, replacements.__contains__):
        done[node] = replacements.get(node) or rebuild(node, map(done.__getitem__, node.args))
    return [done[root] for root in roots]
