"""BGS-NMF: the NumPyro model, its Gibbs sweep, and ArviZ output. Arrays only, no files."""
