"""What the draws say: their alignment, the components that are on, the verdict, and ArviZ data."""
