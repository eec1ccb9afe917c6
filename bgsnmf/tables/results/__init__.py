"""The fitted table as data, and what is read from it: checks, matches, plots, ArviZ data and its file."""
