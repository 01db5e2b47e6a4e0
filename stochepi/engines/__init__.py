"""The compiled stochastic engines."""
