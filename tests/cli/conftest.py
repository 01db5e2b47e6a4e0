import json
import shlex
from typing import NamedTuple

import pytest

from stochepi.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def stochepi(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. It must succeed unless another status is expected."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        outcome = Outcome(main(shlex.split(line)), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def as_json(stochepi):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return lambda line: json.loads(stochepi(f"{line} --json").out, parse_constant=refuse)
