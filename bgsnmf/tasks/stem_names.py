"""The names that a user may give a stem."""

from collections.abc import Collection

from bgsnmf.song.kit.model import PIECES

OURS = {"drums": "rhythmic", "other": "harmonic"}  # by the names that MUSDB18 and most separators use


def our_name(name: str) -> str:
    return OURS.get(name.casefold(), name.casefold())


def stems_called(name: str, stems: Collection[str]) -> list[str]:
    """The stem of that very name, or else of the same meaning. A kit's drums are all of its pieces."""
    if name in stems:
        return [name]
    if our_name(name) == "rhythmic" and all(piece in stems for piece in PIECES):
        return list(PIECES)
    return [stem for stem in stems if our_name(stem) == our_name(name)][:1]
