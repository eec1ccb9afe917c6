"""One object for each likelihood: its density, its steps, and how to simulate from it."""
