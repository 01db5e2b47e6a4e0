"""What the tests of ensembles share."""

import numpy as np

import stochepi as se

# SEIR with an output that is not a count and an event, so that every kind of result has something in it.
MODEL = se.load("seir").replace(
    population=300,
    until=60,
    parameters={"cut": 0},
    transitions={"infection": "S -> E : beta * (1 - cut) * S * contact(I)"},
    outputs={"prevalence": "(E + I) / N"},
    events=[{"name": "lockdown", "when": "I > 25", "set": {"cut": 0.3}, "once": True}],
)


def towns():
    matrix = [[1, 0.05, 0], [0.05, 1, 0.05], [0, 0.05, 1]]
    return se.Metapopulation.from_matrix(matrix, [200, 100, 50], ["a", "b", "c"])


def assert_same(found, expected):
    """Bit for bit: labels, values, measures, draws and the log of events."""
    assert list(found.data.variables) == list(expected.data.variables)
    for name, variable in expected.data.variables.items():
        assert found.data[name].dims == variable.dims, name
        assert found.data[name].dtype == variable.dtype, name
        np.testing.assert_array_equal(found.data[name].values, variable.values, err_msg=name)
    if "keep" not in expected.inputs:
        assert found.events.equals(expected.events)


def assert_same_state(found, expected):
    assert (found.time, found.advances) == (expected.time, expected.advances)
    np.testing.assert_equal(dict(found.arrays()), dict(expected.arrays()))


class Interruption(Exception):
    pass


def interrupt_after(runs):
    """A `progress` that stops the call once so many runs are done."""

    def progress(done, total):
        if done >= runs:
            raise Interruption

    return progress
