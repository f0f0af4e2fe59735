"""The default estimator: moments → select → refine on the samples → errors → calibrate.

It cannot import the findings, so no finding can change what it reports.
"""
