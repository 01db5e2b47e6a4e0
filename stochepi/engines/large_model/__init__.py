"""Exact runs of a large model in one population, at a cost for each jump that does not grow with it."""
