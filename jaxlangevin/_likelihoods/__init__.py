"""Each likelihood as the search sees it: its cost, its information and its residuals."""
