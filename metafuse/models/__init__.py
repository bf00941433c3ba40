"""Meta-analytic models and their results."""
