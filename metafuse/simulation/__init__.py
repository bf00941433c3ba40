"""How methods behave on simulated data."""
