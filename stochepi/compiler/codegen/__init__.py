"""The small functions that are generated from a model and linked into a kernel."""
