"""One object for each likelihood. It gives a density and can simulate."""
