"""Noise, basis, sensor and shocks; the equation that they make; and its simulation."""
