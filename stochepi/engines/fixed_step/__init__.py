"""Tau-leaping with a fixed step."""
