"""The estimators, and the `Fit` that they return."""
