"""A file → a table → times → a series."""
