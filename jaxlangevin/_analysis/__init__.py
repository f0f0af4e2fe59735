"""Of a finished fit: findings, states, forecasts and validation."""
