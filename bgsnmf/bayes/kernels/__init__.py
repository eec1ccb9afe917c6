"""How to move: one algorithm in each file."""
