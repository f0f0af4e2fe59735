"""The default estimator: search → choose → refine → uncertainty.

It cannot import the findings, so no finding can change what it reports.
"""
