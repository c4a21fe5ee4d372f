"""A check of correctness and speed on a GPU, in ten minutes, with no network and no real data."""
