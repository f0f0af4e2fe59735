"""Statistics of a series, and what they say about a fit."""
