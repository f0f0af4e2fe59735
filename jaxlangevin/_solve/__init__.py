"""Minimisation, smoothing weights and profiles. Nothing here knows a Langevin model."""
