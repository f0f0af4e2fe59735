"""Arrays and files become a `Series`, which is read in chunks."""
