"""Measures, draws and scenarios of runs that start from the state of earlier ones."""

from dataclasses import replace

import numpy as np
import pytest
from ensembles import MODEL

import stochepi as se

RUNS = {"runs": 300, "seed": 1}


def ended(model=MODEL, **request):
    return se.simulate(model, until=20, **RUNS | request)._contents.state


@pytest.mark.parametrize("earlier", [1, 300])
def test_the_final_size_counts_from_the_first_start(earlier):
    state = ended(measures="final_size", runs=earlier, parameters={"cut": np.linspace(0, 0.5, earlier)})
    cases = np.arange(earlier)[:, None]
    state = replace(state, first_cases=state.first_cases + cases)
    result = se.simulate(MODEL, initial=state, measures=["final_size", "peak_time(I)"], workers=2, **RUNS)
    np.testing.assert_array_equal(result["final_size"], 300 - result["S"][:, -1] + cases[:, 0])
    assert result["peak_time_I"].min() >= 20


def test_the_final_size_is_refused_if_the_earlier_cases_were_not_counted():
    counted = ended(measures="final_size")
    for state in (ended(), replace(counted, first_cases=counted.first_cases * np.nan)):
        with pytest.raises(se.StochepiError, match=r'measures=\["final_size"\] to the earlier call'):
            se.simulate(MODEL, initial=state, measures="final_size")


def test_watchers_begin_afresh_and_the_models_events_do_not():
    state = ended(measures="reaches(I, 26)")
    spent = state.events.any(axis=(1, 2))
    result = se.simulate(MODEL, initial=state, measures="first_passage(R, 0)", **RUNS)
    assert (result["first_passage_R"] == 20).all()
    assert spent.any()
    assert len(result.events)
    assert not spent[result.events["run"]].any()
    assert result._contents.state.events.shape == state.events.shape


def test_a_run_that_had_stopped_is_not_taken_to_have_died_out():
    model = MODEL.replace(events=[{"when": "I >= 12", "stop": True}])
    state = ended(model)
    wanted = ["time_above(I, 5)", "extinction_time"]
    result = se.simulate(model, initial=state, measures=wanted, **RUNS)
    assert state.stopped.any()
    np.testing.assert_array_equal(result["time_above_I"].isnull(), state.stopped)
    assert result["extinction_time"][state.stopped].isnull().all()


def test_a_scenario_replaces_what_events_had_set():
    state = ended()
    assert 0.3 in state.parameters["cut"]
    result = se.sweep(MODEL, {"as set": {}, "shut": {"cut": 1}}, initial=state, **RUNS)["S"]
    np.testing.assert_array_equal(result[0], se.simulate(MODEL, initial=state, **RUNS)["S"])
    shut = result[1][state.parameters["cut"][:, 0] == 0.3]
    assert (shut == shut[:, 0]).all()


@pytest.mark.parametrize("key", ["I", "population"])
def test_the_start_cannot_be_swept(key):
    with pytest.raises(se.StochepiError, match=f"Cannot sweep {key}: runs that are carried on"):
        se.sweep(MODEL, {key: [300]}, initial=ended())


def test_each_draw_is_checked_against_its_own_runs_size():
    model = se.Model(
        initial={"X": 0}, parameters={"wait": 1}, transitions=["-> X : ramp(N0, wait)"], until=21
    )
    state = replace(ended(model, runs=3), sizes=np.array([[0.0], [5], [0]]))
    assert se.simulate(model, initial=state, parameters={"wait": [1, 6]}).runs == 2
    with pytest.raises(se.StochepiError, match="ramp"):
        se.simulate(model, initial=state, parameters={"wait": [6, 1]})
