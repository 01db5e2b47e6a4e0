"""Exact runs on a metapopulation."""
