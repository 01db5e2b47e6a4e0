"""The five papers reproduced (`python -m experiments`), with validations and benchmarks."""
