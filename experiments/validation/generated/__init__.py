"""Realistic models made from parts by a seed, and the checks that hold stochepi's methods to one another.

    python -m experiments.validation.generated --models 2000

| To add | Edit |
|---|---|
| A kind of model | A function in `parts.py` or `interventions.py`, and its line in `PARTS` in `cases.py` |
| A check | A function of a `Trial` that yields `Outcome`s, and its line in `CHECKS` in `checks.py` |
"""
