"""A checked table with its labels, groups and uncertainties. `files/` has a reader for each format."""
