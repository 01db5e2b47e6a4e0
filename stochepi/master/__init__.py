"""The master equation: the exact distribution of a small model."""
