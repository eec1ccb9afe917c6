"""All that is known about songs. `drums/`, `lines/` and `kit/` share the analysis and the constants here."""
