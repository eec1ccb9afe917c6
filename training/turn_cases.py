"""Cases for `blind`: two or three stems of a song at equal level, which take turns and overlap."""

import itertools

import numpy as np
import remix

SECONDS = 15
OVERLAPS = (0, 33, 66)  # per cent of the time


def _plays_throughout(audio):
    levels = np.square(audio[: len(audio) // 22_050 * 22_050]).reshape(-1, 22_050).mean(axis=1)
    return levels.mean() > 1e-7 and np.mean(levels > 0.03 * levels.mean()) > 0.9


def groups(data):
    """(fold, stems in the order of their turns) of each song that has such stems. Every third is a trio."""
    found, rng = [], np.random.default_rng(0)
    for song in remix.songs_in(data):
        stems = [x[: SECONDS * remix.RATE].mean(axis=1) for _, x in sorted(song.stems.items())]
        stems = [x / x.std() for x in stems if len(x) >= 9 * remix.RATE and _plays_throughout(x)]
        choices = list(itertools.permutations(stems, 3 if len(stems) > 2 and len(found) % 3 == 2 else 2))
        if choices:
            found.append((song.fold, choices[rng.integers(len(choices))]))
    return found


def taking_turns(stems, overlap):
    """{name: stem}. Each plays alone for as long as the others do, and overlaps with the next."""
    count, place = len(stems), np.linspace(0, 1, len(stems[0]))
    alone, both = (1 - overlap / 100) / count, overlap / 100 / (count - 1)
    gates = ((k * (alone + both) - both <= place) & (place <= (k + 1) * (alone + both)) for k in range(count))
    return {f"true{k}": 0.05 * stem * gate for k, (stem, gate) in enumerate(zip(stems, gates, strict=True))}
