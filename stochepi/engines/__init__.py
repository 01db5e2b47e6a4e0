"""The compiled stochastic engines, a folder each. `ensemble/methods.py` chooses among them."""
