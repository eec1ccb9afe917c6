"""`extract` and `learn`: named sounds, from examples."""
