"""Checking that a transition's rate vanishes when its source individuals are gone."""

import numpy as np

from stochepi.errors import StochepiError
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import SIZE0, ZERO, Expr, apply, const, state, substitute, walk
from stochepi.model.fields import at
from stochepi.model.resolution import Resolution

_PROBES = 32
_MOST_PROVED = 8


def provably_vanishes(rate: Expr, compartment: int, needed: int) -> bool:
    """Whether `rate` is 0 by its form alone at every count below `needed`."""
    if needed == 1 and _is_factor(state(compartment), rate):
        # The usual case, settled without walking through the other factors.
        return True
    return needed <= _MOST_PROVED and all(
        substitute([rate], {state(compartment): const(count)})[0] is ZERO for count in range(needed)
    )


def _is_factor(leaf: Expr, product: Expr) -> bool:
    factors, seen = [product], set()
    while factors and leaf not in seen:
        node = factors.pop()
        if node not in seen:
            seen.add(node)
            factors += node.args if node.op == "mul" else node.args[:1] if node.op == "div" else ()
    return leaf in seen


def check_sources(resolution: Resolution) -> None:
    """Refuse the usual slip of giving a rate per person. What probing misses, the engines guard."""
    for (name, transition), rate in zip(resolution.transitions.items(), resolution.rates, strict=True):
        sources = {resolution.index[source]: needed for source, needed in transition.sources.items()}
        if all(needed == 1 and _is_factor(state(index), rate) for index, needed in sources.items()):
            continue
        # N is as long as the model, so each rate is first tried with N as a number of its own.
        brief = substitute([rate], {resolution.size: SIZE0})[0] if resolution.size.args else rate
        for source, needed in transition.sources.items():
            index = resolution.index[source]
            # A flow that goes on "while any is left" is meant. Runs stop it when too few are left for it.
            if _is_factor(apply("lt", ZERO, state(index)), rate) or any(
                provably_vanishes(form, index, needed) or not _fires_without(form, index, needed)
                for form in (brief, rate)
            ):
                continue
            text = transition.rate_text if transition.rate.op not in ("add", "sub") else "(...)"
            factors = " * ".join([source, *(f"({source} - {k})" for k in range(1, min(needed, 3)))])
            guard = f"{source} > 0" if needed == 1 else f"{source} >= {needed}"
            example = f"'{text[:80]} * {factors}{' * ...' * (needed > 3)}'"
            with at("transitions", resolution.expansion.transitions[name].name):
                raise StochepiError(
                    f"The rate is not 0 when {source} is {needed - 1}, so it would move people who are not "
                    f"there. A rate is the total for the compartment, as in {example}; for a flat flow "
                    f"write '{text[:80]} * ({guard})'."
                )


def _fires_without(rate: Expr, compartment: int, needed: int) -> bool:
    random = np.random.default_rng(0)
    # Table lookups become unknowns like any parameter.
    cells = [node for node in walk([rate]) if node.op == "cell"]
    rate = substitute([rate], {cell: Expr("parameter", value=k) for k, cell in enumerate(cells)})[0]
    bindings = {
        node: random.uniform(0.05, 0.95, _PROBES) * (1 if node.op in ("parameter", "contact") else 200)
        for node in walk([rate])
        if not node.args
    }
    bindings[state(compartment)] = np.resize([needed - 1.0, 0.0], _PROBES)
    return bool(np.any(Evaluator([rate])(bindings)[0] > 1e-12))
