"""The estimators: each turns a series or its moments into a `Fit`."""
