"""Leaving some of a test's cases to `make test-long`."""

import pytest


def with_long(cases, long):
    """The cases for `parametrize`, with those in `long` marked so."""
    assert set(long) <= set(cases)
    return [pytest.param(case, marks=[pytest.mark.long] * (case in long)) for case in cases]
