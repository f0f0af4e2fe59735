"""The equation, the functions that stand in it, and its simulation."""
