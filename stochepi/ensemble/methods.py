"""The methods, their options, and the one place where an engine is chosen.

A new method is a function from (problem, method) to an engine, and an entry in `STOCHASTIC_METHODS`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from stochepi.engines.contact_network.engine import ContactNetworkEngine
from stochepi.engines.contract import Engine
from stochepi.engines.few_nodes.engine import FewNodesEngine
from stochepi.engines.fixed_step.chain_binomial import ChainBinomialEngine
from stochepi.engines.fixed_step.engine import FixedStepEngine
from stochepi.engines.large_model.engine import LargeModelEngine, beats_leaping, is_large
from stochepi.engines.large_nodes.engine import LargeNodesEngine
from stochepi.engines.metapopulation.engine import MetapopulationEngine
from stochepi.engines.tau_leap.engine import DEFAULT_TOLERANCE, TauLeapEngine
from stochepi.engines.well_mixed.engine import WellMixedEngine
from stochepi.errors import StochepiError, shorten
from stochepi.model import fields
from stochepi.problem import Problem
from stochepi.problem.suitability import refuse_noise


class Method(NamedTuple):
    """The keyword `method`, with its options."""

    name: str
    tolerance: float | None = None
    step: float | None = None
    mesa_model: type | None = None
    history: bool = False
    rtol: float | None = None

    @property
    def is_stochastic(self) -> bool:
        return self.name != "ode"

    @property
    def holds_gil(self) -> bool:
        return self.is_stochastic and STOCHASTIC_METHODS[self.name].holds_gil

    def options(self) -> dict[str, object]:
        """Those that were given, as a result keeps them."""
        given = {name: value for name in _ALL_OPTIONS if (value := getattr(self, name)) is not None}
        return given | {"history": True} if self.history else given

    def checked(self, allows_ode: bool) -> Method:
        if self.name == "ode" and not allows_ode:
            raise StochepiError(
                "The ODE is not simulated. Use solve(model, ...), or sweep() for many solutions."
            )
        if not isinstance(self.name, str) or self.name not in STOCHASTIC_METHODS:
            with fields.at("method"):
                fields.choice(self.name, [*STOCHASTIC_METHODS, *["ode"] * allows_ode])
        if not isinstance(self.history, bool):
            raise StochepiError(f"history must be True or False, not {shorten(self.history)}.")
        if self.history and not self.is_stochastic:
            raise StochepiError("The ODE has no people, and so no history. Leave it out.")
        for option in _ALL_OPTIONS:
            if getattr(self, option) is not None and option not in _OPTIONS[self.name]:
                owners = " or ".join(f'"{name}"' for name, taken in _OPTIONS.items() if option in taken)
                raise StochepiError(
                    f'{option} applies only to method={owners}, not "{self.name}". '
                    "Leave it out, or change the method."
                )
        tolerance, step = _positive(self.tolerance, "tolerance"), _positive(self.step, "step")
        if tolerance and step:
            raise StochepiError("tolerance adapts the step, and step fixes it. Give only one of them.")
        step = step or (1.0 if self.name == "chain-binomial" else None)
        return Method(self.name, tolerance, step, self.mesa_model, self.history, _positive(self.rtol, "rtol"))

    def make_engine(self, problem: Problem) -> Engine:
        if self.history and problem.structure.kind != "individuals":
            raise StochepiError("history follows each person, which needs a ContactNetwork. Leave it out.")
        engine = STOCHASTIC_METHODS[self.name].make_engine(problem, self)
        if not engine.takes_noise:
            refuse_noise(problem.structure)
        return engine

    def warn_of_mistakes(self, problem: Problem) -> None:
        if self.mesa_model is None:  # The caller's own agents may read any parameter.
            problem.warn_of_mistakes()


def _positive(value: float | None, option: str) -> float | None:
    if value is not None and (value := fields.number(value, option)) <= 0:
        raise StochepiError(f"{option} must be more than 0, not {value:g}.")
    return value


def _gillespie(problem: Problem, method: Method) -> Engine:
    if problem.structure.kind == "individuals":
        return ContactNetworkEngine(problem, method.history)
    if problem.structure.kind == "mixed":
        return LargeModelEngine(problem) if is_large(problem) else WellMixedEngine(problem)
    if FewNodesEngine.suits(problem):
        return FewNodesEngine(problem)
    return LargeNodesEngine(problem) if LargeNodesEngine.suits(problem) else MetapopulationEngine(problem)


def _tau_leap(problem: Problem, method: Method) -> Engine:
    if method.step is None:
        engine = TauLeapEngine(problem, method.tolerance or DEFAULT_TOLERANCE)
        return LargeModelEngine(problem) if beats_leaping(problem, engine.tolerance) else engine
    return FixedStepEngine(problem, method.step)


def _chain_binomial(problem: Problem, method: Method) -> Engine:
    assert method.step is not None
    return ChainBinomialEngine(problem, method.step)


def _mesa(problem: Problem, method: Method) -> Engine:
    from stochepi.agents.engine import MesaEngine

    return MesaEngine(problem, method.mesa_model, method.history)


class _Entry(NamedTuple):
    make_engine: Callable[[Problem, Method], Engine]
    options: tuple[str, ...] = ()  # the fields of `Method` that it takes. One that is not given is None
    holds_gil: bool = False


STOCHASTIC_METHODS = {
    "gillespie": _Entry(_gillespie),
    "tau-leap": _Entry(_tau_leap, ("tolerance", "step")),
    "chain-binomial": _Entry(_chain_binomial, ("step",)),
    "mesa": _Entry(_mesa, ("mesa_model",), holds_gil=True),
}
_OPTIONS = {name: entry.options for name, entry in STOCHASTIC_METHODS.items()} | {"ode": ("rtol",)}
_ALL_OPTIONS = tuple(dict.fromkeys(option for options in _OPTIONS.values() for option in options))
