"""Stems that are one line of notes: the bass."""
