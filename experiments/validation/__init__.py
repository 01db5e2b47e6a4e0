"""Checks against other people's published models and results."""
