"""The cases on which the lines are fitted: one block of each song in several forms, with the drums taken out.

A song's drums are taken out by the constants that never saw its fold.
"""

import pickle
from dataclasses import replace
from typing import NamedTuple

import fit
import jax
import numpy as np
import remix
from remix import RATE

from bgsnmf.song import parameters
from bgsnmf.song.lines.evidence import of_a_stem
from bgsnmf.song.lines.line import LINES
from bgsnmf.support.arrays import pad_to
from bgsnmf.support.storage import whole_file
from bgsnmf.tasks.separate.song_method import EFFORTS, SongMethod

KINDS = "song", "no voice", "mono", "remix", "moved", "thinned"
SHARP = "left", "masked", "middle", "centred"  # these need more than half precision


class Case(NamedTuple):
    fold: int
    kind: str
    arrays: dict


def _panned(stem, degrees):
    return stem.mean(axis=1, keepdims=True) * np.float32(2**0.5 * np.sin(np.radians([90 - degrees, degrees])))


def _stems(song, others, kind, samples, rng):
    """`others` are the songs of its fold."""
    samples = min(samples, len(song.stems["drums"]))
    if kind in ("song", "no voice", "mono"):
        start = 0 if kind == "song" else len(song.stems["drums"]) - samples
        stems = {name: x[start : start + samples] for name, x in song.stems.items()}
        stems = {name: x for name, x in stems.items() if (kind, name) != ("no voice", "vocals")}
        return {name: _panned(x, 45) for name, x in stems.items()} if kind == "mono" else stems
    stems = remix.stretches_of(rng, song.stems, samples)[0]
    level = sum(stems.values()).std()
    for name in ("vocals", "bass"):
        if kind == "remix" or name not in stems:
            donors = [each.stems[name] for each in others if name in each.stems]
            stem = remix.stretches_of(rng, {name: donors[rng.integers(len(donors))]}, samples)[0][name]
            stems[name] = remix.at_level(stem, level * rng.uniform(0.25, 0.7))
    if kind == "moved":
        voice, chance = stems["vocals"], rng.random()
        doubled = _panned(voice, 10) * 0.7 + _panned(np.roll(voice, round(0.03 * RATE), axis=0), 80) * 0.7
        stems["vocals"] = (
            _panned(voice, rng.uniform(0, 90)) if chance < 0.4 else doubled if chance < 0.55 else voice
        )
        return remix.varied(rng, stems, samples)
    if kind == "thinned":
        dropped = [
            ["vocals"],
            ["vocals", "bass"],
            ["bass"],
            ["drums", "bass"],
            ["other"],
            ["drums", "bass", "other"],
        ]
        names = dropped[rng.choice(len(dropped), p=[0.25, 0.2, 0.2, 0.15, 0.1, 0.1])]
        stems = {name: x for name, x in stems.items() if name not in names}
        return {name: _panned(x, 45) for name, x in stems.items()} if rng.random() < 0.4 else stems
    return stems


def _arrays(method, stems):
    """The evidence, and all that the error of a mask needs: each true stem's energy, and its product."""
    mixture = method.spectrogram(sum(stems.values()).astype(np.float32))
    found = method.fit(jax.random.key(0), mixture, None)
    drums, rest = (replace(mixture, audio=x) for x in method.drums_and_rest(mixture, found))
    frames, products, energies = found.valid.size, {}, {}

    def product(first, second):
        both = sum((a * b.conj()).real for a, b in zip(first.spectra(), second.spectra(), strict=True)) / 2
        return pad_to(method.bands.pool(both) * np.float32(first.peak * second.peak / found.scale**2), frames)

    for name in ("drums", "bass", "vocals"):
        true = replace(mixture, audio=np.float32(stems.get(name, 0 * mixture.audio)), before=None, after=None)
        products[name] = product(true, drums if name == "drums" else rest)
        energies[name] = (product(true, true) @ method.grid.sizes).sum()
    evidence = {
        "seen": found.evidence | of_a_stem(rest, found.scale, frames),
        "of_drums": of_a_stem(drums, found.scale, frames),
    }
    return {
        group: {
            name: np.asarray(x, np.float32 if name in SHARP else np.float16) for name, x in arrays.items()
        }
        for group, arrays in evidence.items()
    } | {
        "valid": np.asarray(found.valid),
        "products": products,
        "energies": energies | {"all": (product(mixture, mixture) @ method.grid.sizes).sum()},
    }


def every_case(data, work):
    """Each is made once, and kept in the work folder."""
    songs, cases = remix.songs_in(data), []
    for number, song in enumerate(songs):
        values, others = parameters.load(fit.file_of(song.fold)), [x for x in songs if x.fold == song.fold]
        method = SongMethod(RATE, EFFORTS["fast"], "weights", LINES, values=values)
        for place, kind in enumerate(KINDS):
            path = work / "line_cases" / f"{song.name}-{place}.pickle"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                stems = _stems(
                    song, others, kind, method.block_samples, np.random.default_rng([number, place])
                )
                with whole_file(path) as partial:
                    partial.write_bytes(pickle.dumps(_arrays(method, stems)))
            cases.append(Case(song.fold, kind, pickle.loads(path.read_bytes())))
    return [case for case in cases if case.arrays["energies"]["all"] > 1]  # all of a silent one was dropped
