"""File formats. Each module turns bytes into Arrow tables, and knows nothing of trips."""
