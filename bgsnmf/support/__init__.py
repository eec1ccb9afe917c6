"""Errors, checks, padding, threads, the compile cache and safe writing. It knows no sound and no model."""
