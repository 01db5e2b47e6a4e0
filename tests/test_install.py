"""The wheel holds all that is needed to run outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.build import build_wheel

SCRIPT = """
import stochepi as se, deterministic
print(se.__file__, deterministic.__file__)
model = se.load("distancing-6")
print(round(float(se.solve(model).peak("I")["height"]) / 1e7, 6))
print(round(float(se.simulate(model, population=1e6, seed=1)["I"].max()) / 1e6, 1))
"""


def test_the_main_job_runs_from_the_wheel(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    with zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    *places, ode_peak, run_peak = done.stdout.split()
    assert [Path(place).is_relative_to(tmp_path) for place in places] == [True, True]
    assert (ode_peak, run_peak) == ("0.400192", "0.4")
