"""Arrays and tracks in chunks. Nothing here knows a file."""
