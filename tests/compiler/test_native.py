"""The cache of compiled code, and the arithmetic that kernels do for themselves."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest

import stochepi as se
from stochepi.compiler.native import cache, linker, sources

SCRIPT = """
import sys, stochepi as se
result = se.simulate(se.load("sir"), population=5000, runs=40, seed=1)
print(int(result["I"].sum()), "numba" in sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHEPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "cache" / "kernels"


def expected_output():
    return f"{int(se.simulate(se.load('sir'), population=5000, runs=40, seed=1)['I'].sum())} False\n"


def start(script, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def test_an_entry_is_built_once_and_is_private(folder):
    assert [cache.fetch("key", lambda c=content: c) for content in (b"first", b"second")] == [b"first"] * 2
    assert all(path.stat().st_mode & 0o077 == 0 for path in (folder, *folder.iterdir()))


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_corrupt_entry_is_rebuilt(folder, damage):
    cache.fetch("key", lambda: b"code")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [cache.fetch("key", lambda c=content: c) for content in (b"again", b"third")] == [b"again"] * 2


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    cache.fetch("key", lambda: b"planted")
    folder.chmod(0o777)
    assert cache.fetch("key", lambda: b"own") == b"own"


def test_with_nowhere_to_write_code_is_still_built(folder, monkeypatch):
    folder.parent.write_text("a file in the way")
    monkeypatch.setattr(tempfile, "tempdir", str(folder.parent))
    assert cache.folder() is None
    assert cache.fetch("key", lambda: b"code") == b"code"


@pytest.mark.long
def test_two_processes_start_at_once_with_no_compiler_no_home_and_an_empty_cache(tmp_path):
    (tmp_path / "home").write_text("not a folder, so not even root can write in it")
    home = str(tmp_path / "home")
    bare = {"PATH": "", "HOME": home, "XDG_CACHE_HOME": home, "STOCHEPI_CACHE": "", "TMPDIR": str(tmp_path)}
    outputs = [process.communicate()[0] for process in [start(SCRIPT, **bare) for _ in range(2)]]
    assert outputs == [expected_output()] * 2
    assert any((tmp_path / f"stochepi-{os.getuid()}").iterdir())


def test_a_warm_cache_compiles_nothing(tmp_path):
    expected = expected_output()
    shutil.copytree(cache.folder(), tmp_path / "kernels")
    before = sorted((tmp_path / "kernels").iterdir())
    assert start(SCRIPT, STOCHEPI_CACHE=str(tmp_path), PYTHONHASHSEED="7").communicate()[0] == expected
    assert sorted((tmp_path / "kernels").iterdir()) == before


@pytest.mark.skipif("+avx2" not in linker.processor()[1], reason="needs AVX2")
def test_narrower_registers_give_the_same_runs():
    assert start(SCRIPT, STOCHEPI_CPU="x86-64-v3").communicate()[0] == expected_output()


@pytest.mark.parametrize(
    "request_",
    [
        "population=1e13",
        "population=se.Metapopulation(nx.path_graph(3), size=1e13)",
        "population=1e13, method='tau-leap', step=1e-7",
        "population=se.ContactNetwork(nx.complete_graph(300)), times=[1e12]",
    ],
)
def test_ctrl_c_stops_a_run_that_would_take_days(request_):
    process = start(
        "import networkx as nx, stochepi as se\n"
        f"model, request = se.load('sis'), dict({request_})\n"
        "se.simulate(model, **request | {'times': [0.001]})\n"
        "try:\n    print('ready', flush=True); se.simulate(model, **request)\n"
        "except KeyboardInterrupt:\n    print('stopped')"
    )
    try:
        assert process.stdout.readline() == "ready\n"
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "stopped\n"
    finally:
        process.kill()


def test_compiled_functions_agree_with_numpy():
    x = np.unique(
        np.concatenate([np.linspace(-30, 30, 5001), np.geomspace(1e-9, 1e7, 2000), [-800, -740, 709.7]])
    )
    with np.errstate(all="ignore"):
        expected = {"sin(t)": np.sin(x), "cos(t)": np.cos(x), "exp(t)": np.exp(x), "log(t)": np.log(x)}
        expected |= {"sqrt(t)": np.sqrt(x), "2 ^ t": 2**x, "min(log(t), 1)": np.minimum(np.log(x), 1)}
    outputs = {f"f{k}": text for k, text in enumerate(expected)}
    model = se.Model(initial={"X": 0}, transitions=["X -> : X"], outputs=outputs)
    result = se.simulate(model, start=x[0], times=x)
    for name, text in outputs.items():
        floor = 1e-15 if text[:3] in ("sin", "cos") else 1e-320
        np.testing.assert_allclose(result[name][0], expected[text], rtol=1e-15, atol=floor, err_msg=text)


@pytest.mark.parametrize("edited", ["engines.shared.model", "engines.shared.job", "limits"])
def test_a_kernel_is_compiled_again_when_anything_that_it_imports_changes(edited, monkeypatch):
    kernel, read = "stochepi.engines.tau_leap.kernel", sources._source
    before = sources.source_version(kernel)
    monkeypatch.setattr(sources, "_source", lambda name: read(name) + b"#" * (name == f"stochepi.{edited}"))
    assert sources.source_version.__wrapped__(kernel) != before
