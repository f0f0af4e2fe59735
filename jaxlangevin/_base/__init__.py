"""What every layer may use. Nothing here knows a model or a series."""
