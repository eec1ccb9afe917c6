"""Jitted MAP solvers. Arrays only, no files."""
