"""The one driver, with its starts, warm-ups and stopping rule, and the NumPyro kernel."""
