"""Realistic models made from parts by a seed, and the checks that hold stochepi's methods to one another.

    python -m experiments.validation.generated --models 2000
    python -m experiments.validation.generated --strata

| To add | Edit |
|---|---|
| A kind of model | A function in `parts.py` or `interventions.py`, and its line in `PARTS` in `cases.py` |
| A kind of stratum | A function in `strata.py`, and its line in `STRATA_PARTS` in `stratified.py` |
| A check | A function of a `Trial` that yields `Outcome`s, and its line in a table in `checks.py` |
"""
