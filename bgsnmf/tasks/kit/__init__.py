"""`kit`: a drum kit taken apart into stems and hits."""
