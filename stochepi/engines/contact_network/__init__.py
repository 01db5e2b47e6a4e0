"""Exact runs on a contact network."""
