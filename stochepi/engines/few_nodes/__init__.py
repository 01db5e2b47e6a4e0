"""Exact runs on a few large nodes."""
