"""One pass reduces a series to moment arrays."""
