"""Stems that are one line of notes: the bass and the voice."""
