"""`blind`: sources that take turns."""
