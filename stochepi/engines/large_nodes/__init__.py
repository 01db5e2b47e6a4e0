"""Exact runs of a large model, such as one with strata, on a metapopulation."""
