"""Costs and penalties: pure JAX functions."""
