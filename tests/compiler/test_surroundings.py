"""Compiling and running in unusual surroundings."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding as llvm

import stochepi as se

ROOT = Path(__file__).parents[2]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and scripts")


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


KERNEL = """
from stochepi.compiler.native.jit import kernel, linked
from stochepi.compiler.native.structs import Floats

@linked
def answer(x: float) -> float: ...

@kernel
def double(x: float) -> float:
    return 2 * x

@kernel
def run(cells: Floats) -> None:
    cells[0] = answer(cells[0])

CALLBACKS = (double,)
"""
LINK = '''
import array, ctypes
from stochepi.compiler.native import linker
cells = ctypes.create_string_buffer(array.array("d", [21]).tobytes(), 8)
linker.link("small", """declare double @small.double(double)
define double @model_answer(double %x) { %y = call double @small.double(double %x) ret double %y }""")(cells)
print("answer", array.array("d", cells.raw)[0])
'''


@pytest.fixture
def cold(tmp_path):
    """The surroundings of a process that finds the module `small` and an empty cache."""
    (tmp_path / "small.py").write_text(KERNEL)
    search = os.pathsep.join([str(tmp_path), str(Path(se.__file__).parents[1])])
    return {"STOCHEPI_CACHE": str(tmp_path), "PYTHONPATH": search}


def test_compiling_ignores_whatever_else_is_printed(tmp_path, cold):
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, io, os, sys\nprint('Welcome', flush=True)\natexit.register(os.write, 1, b'Goodbye')\n"
        "if '-c' not in sys.orig_argv: sys.stdout = io.StringIO()"
    )
    script = LINK + "import sys; print('numba' in sys.modules)"
    assert "answer 42.0\nFalse" in python(script, **cold)


@posix_only
@pytest.mark.parametrize(("name", "is_started"), [("qgis", False), ("python", True)])
def test_compiling_needs_no_python_executable(tmp_path, cold, name, is_started):
    program = tmp_path / name
    program.write_text(f"#!/bin/sh\necho Welcome; : > '{tmp_path}/started'")
    program.chmod(0o700)
    assert "answer 42.0" in python(f"import sys; sys.executable = {str(program)!r}" + LINK, **cold)
    assert (tmp_path / "started").exists() == is_started


@pytest.mark.skipif(not llvm.get_process_triple().startswith("x86_64"), reason="names x86 processors")
def test_a_processor_that_is_unknown_or_cannot_be_run_is_refused():
    # No processor has the instructions of both.
    absent = "skylake-avx512" if llvm.get_host_cpu_features().get("xop") else "bdver2"
    script = f"""
import os, stochepi as se
for os.environ["STOCHEPI_CPU"] in ("x86_64_v3", {absent!r}):
    try:
        se.simulate(se.load("sir"), population=100)
    except se.StochepiError as error:
        print(error)
"""
    unknown, unfit = python(script).splitlines()
    assert "'x86_64_v3', which is not a known processor" in unknown
    assert "this machine lacks" in unfit


@posix_only
def test_the_tests_of_ctrl_c_pass_in_a_background_job():
    test = "tests/ensemble/test_simulate.py::test_ctrl_c_stops_runs_that_would_take_days[paths]"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test],
        cwd=ROOT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout
