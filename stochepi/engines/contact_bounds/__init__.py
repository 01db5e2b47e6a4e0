"""Bounds on the contact terms of coupled nodes, for the engines that jump by thinning."""
