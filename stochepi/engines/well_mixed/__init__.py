"""Exact runs of one well-mixed population."""
