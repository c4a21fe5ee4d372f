"""Reading, checking and writing tables; time bins; the synthetic city."""
