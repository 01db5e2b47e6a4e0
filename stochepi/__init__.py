"""Declare an epidemic model once; run it exactly, by leaping, on networks, as agents and as its ODE."""

import importlib
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.model import Model, Table
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.version import __version__

if TYPE_CHECKING:
    from stochepi import agents, measures, policies
    from stochepi.analysis import analyze, equations, flow_diagram
    from stochepi.comparison import compare, master_equation
    from stochepi.ensemble import simulate, sweep
    from stochepi.formats import load, read_network, read_schedule
    from stochepi.meanfield import solve
    from stochepi.results import Result, open
else:
    # Loaded on first use, so that a program pays only for the libraries it needs.
    _HOMES = {
        "analyze": "analysis",
        "equations": "analysis",
        "flow_diagram": "analysis",
        "compare": "comparison",
        "master_equation": "master.solving",
        "simulate": "ensemble",
        "sweep": "ensemble",
        "load": "formats",
        "read_network": "formats",
        "read_schedule": "formats",
        "solve": "meanfield",
        "Result": "results",
        "open": "results",
    }

    def __getattr__(name: str) -> Any:
        if name in ("agents", "measures", "policies"):
            return importlib.import_module(f"stochepi.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'stochepi' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"stochepi.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__all__)


__all__ = [
    "ContactNetwork",
    "Metapopulation",
    "Model",
    "Result",
    "StochepiError",
    "StochepiWarning",
    "Table",
    "__version__",
    "agents",
    "analyze",
    "compare",
    "equations",
    "flow_diagram",
    "load",
    "master_equation",
    "measures",
    "open",
    "policies",
    "read_network",
    "read_schedule",
    "simulate",
    "solve",
    "sweep",
]
