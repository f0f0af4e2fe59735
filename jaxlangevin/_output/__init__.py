"""Plots, saved files and the report."""
