"""The `Fit` that every estimator returns, and what can be asked of it."""
