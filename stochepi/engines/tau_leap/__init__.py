"""Adaptive tau-leaping."""
