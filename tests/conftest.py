import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

# A shell's background jobs ignore SIGINT, and so would their children. Tests stop endless runs with it.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of published data, which is not part of the repository."""
    folder = Path(os.environ.get("STOCHEPI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the published data is absent; set STOCHEPI_DATA to its folder")
    return folder


@pytest.fixture(params=["few nodes", "any nodes"])
def each_exact_engine_for_nodes(request, monkeypatch):
    """For a test on a few large nodes, which would otherwise never reach the general engine."""
    if request.param == "any nodes":
        monkeypatch.setattr("stochepi.engines.few_nodes.engine.FewNodesEngine.suits", lambda problem: False)
