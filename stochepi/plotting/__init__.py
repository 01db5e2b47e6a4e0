"""Figures of results, comparisons and models."""
