"""The default method, which joins an estimate with its findings."""
