"""The public functions that span several methods."""
