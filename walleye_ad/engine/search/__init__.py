"""Optimisers, bounds and boundaries."""
