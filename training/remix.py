"""Cases to fit on: six seconds of a song or of a remix, at other pitches and levels, or of stems alone."""

import csv
from functools import cache
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from scipy.signal import butter, sosfilt

from bgsnmf.song.grid import SEGMENT_FRAMES, analysis

RATE = 44_100
SEGMENTS = 2
STFT, BANDS = analysis(RATE)
SAMPLES = (SEGMENTS * SEGMENT_FRAMES - 1) * STFT.hop + 1
# The share of the cases of each kind.
KINDS = {
    "song": 0.31,
    "remix": 0.26,  # the drums of one song under the rest of another
    "duo": 0.09,  # the same with one other stem
    "rendered duo": 0.16,  # a solo instrument or hand percussion, or both, take part
    "no drums": 0.05,
    "one stem": 0.06,
    "drums alone": 0.07,
}
NO_BASS, SEQUENCED, SWAPPED_BASS, RENDERED_BASS = 0.12, 0.12, 0.25, 0.1  # of the cases
MONO, PANNED, PAUSED = 0.15, 0.12, 0.06  # of the cases
STACCATO, TILTED = 0.08, 0.2  # of the stems
PITCH_SPREAD, LEVEL_SPREAD = 2.0, 3.0  # standard deviations in semitones and in dB


class Song(NamedTuple):
    name: str
    producer: str
    fold: int
    hpss_sdr: float
    stems: dict


@cache
def songs_in(folder):
    """The folder has songs.csv, and for each song a folder of drums, bass, vocals and other."""
    with (folder / "songs.csv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    songs = []
    for row in rows:
        stems = {}
        for file in sorted((folder / row["song"]).iterdir()):
            audio, rate = soundfile.read(file, dtype="float32", always_2d=True)
            stems[file.stem] = (audio if rate == RATE else soxr.resample(audio, rate, RATE)) * np.ones(
                2, np.float32
            )
        songs.append(Song(row["song"], row["producer"], int(row["fold"]), float(row["hpss_sdr"]), stems))
    return songs


def stretches_of(rng, stems, samples):
    """The same random stretch of each stem, and another one of the drums. A short song starts over."""
    speed = 2 ** (np.clip(rng.normal(0, PITCH_SPREAD), -4, 4) / 12)
    length, whole = int(samples * speed) + 8, min(map(len, stems.values()))
    start = rng.integers(max(whole - length, 1))

    def cut(audio, start):
        stretch = np.take(audio, np.arange(start, start + length), axis=0, mode="wrap")
        return soxr.resample(stretch, RATE * speed, RATE, "LQ" if speed > 1 else "QQ")[:samples]

    stretches = {
        name: cut(audio, start) * 10 ** (rng.normal(0, LEVEL_SPREAD) / 20) for name, audio in stems.items()
    }
    return stretches, lambda: cut(stems["drums"], start + length)


def _rendered(rng, work, kind, name, samples):
    """As `stretches_of`, of one of the clips that instruments.py wrote in the work folder."""
    files = sorted((work / "instruments" / kind).glob("*.flac"))
    if not files:
        raise SystemExit(f"{work} holds no rendered {kind}: run instruments.py first")
    clip = soundfile.read(files[rng.integers(len(files))], dtype="float32")[0]
    return stretches_of(rng, {name: clip}, samples)


def at_level(audio, level):
    return audio * level / (audio.std() + 1e-9)


def _gate(rng, samples):
    """Short notes on a grid: their envelope, and each sample's step."""
    time = np.arange(samples, dtype=np.float32) / RATE + rng.random()
    spacing = rng.uniform(0.11, 0.35)
    step, age = (time // spacing).astype(int), time % spacing
    sounds = np.resize(rng.random(rng.choice([4, 8, 16])) < rng.uniform(0.4, 1), step[-1] + 1)
    sounds[0] = True
    edges = np.clip(age / rng.uniform(0.002, 0.02), 0, 1) * np.clip(
        (rng.uniform(0.5, 1) * spacing - age) / 0.015, 0, 1
    )
    return sounds[step] * edges * np.exp(-age / rng.uniform(0.1, 1)), step


def _sequenced(rng, samples):
    """A synthesiser's line, which few of the songs have and which is easily taken for drums."""
    envelope, step = _gate(rng, samples)
    notes = np.resize(rng.choice([0, 0, 0, 3, 5, 7, 10, 12], rng.choice([1, 4, 8, 16])), step[-1] + 1)
    phase = np.cumsum(np.exp(rng.uniform(np.log(38), np.log(110))) * 2 ** (notes[step] / 12) / RATE)
    partials = np.arange(1, 25)
    heights = (
        partials ** -rng.uniform(0.7, 3) * np.where(partials % 2, 1, rng.random()) * rng.lognormal(0, 0.4, 24)
    )
    cycle = np.sin(2 * np.pi * np.arange(4096)[:, None] / 4096 * partials) @ heights
    return (envelope * cycle[(phase * 4096).astype(int) % 4096])[:, None] * np.ones(2)


def varied(rng, stems, samples):
    """Now and then: a sequenced bass, a staccato stem, drums without their low end, or another tilt."""
    level = sum(stems.values()).std()
    if rng.random() < SEQUENCED:
        line = _sequenced(rng, samples)
        stems["bass"] = line * level * rng.uniform(0.3, 0.9) / (line.std() + 1e-9)
    for name in sorted(stems):
        if name in ("bass", "other") and rng.random() < STACCATO:
            stems[name] = 1.5 * stems[name] * _gate(rng, samples)[0][:, None]
        if rng.random() < TILTED:
            low = sosfilt(butter(2, rng.uniform(80, 400), fs=RATE, output="sos"), stems[name], axis=0)
            high = sosfilt(
                butter(2, rng.uniform(80, 250), "high", fs=RATE, output="sos"), stems[name], axis=0
            )
            stems[name] = high if name != "bass" and rng.random() < 0.5 else stems[name] + rng.random() * low
    return stems


def _thinned(rng, stems, others):
    """The drums, or only their cymbals, with one other stem or none. That may lack its low end."""

    def above(name, low, high):
        stems[name] = sosfilt(
            butter(4, rng.uniform(low, high), "high", fs=RATE, output="sos"), stems[name], axis=0
        )

    if rng.random() < 0.15:
        above("drums", 1500, 5000)
    for name in [rng.choice([name for name in others if name != "bass"] or others)] if others else ():
        if name != "bass" and rng.random() < 0.6:
            above(name, 120, 400)
        stems[name] = stems[name] * stems["drums"].std() / (stems[name].std() + 1e-9) * rng.lognormal(0, 0.4)
        return ["drums", name]
    return ["drums"]


def _placed(rng, stems):
    """Now and then: a mono mix, which may be on one side; stems anywhere in the image; or a silent pause."""
    chance = rng.random()
    if chance < MONO:
        gains = [1, 1] if rng.random() < 0.7 else [1, 0]
        stems = [stem.mean(axis=1, keepdims=True) * np.float32(gains) for stem in stems]
    elif chance < MONO + PANNED:
        angles = np.radians(rng.choice([0, 20, 45, 45, 70, 90, 135], len(stems)))  # 135° is out of phase
        gains = np.float32(2**0.5 * np.stack([np.cos(angles), np.sin(angles)], axis=1))
        stems = [stem.mean(axis=1, keepdims=True) * gain for stem, gain in zip(stems, gains, strict=True)]
    if rng.random() < PAUSED:
        length = int(rng.uniform(0.1, 0.4) * len(stems[0]))
        start = rng.integers(len(stems[0]) - length)
        for stem in stems:
            stem[start : start + length] = 0
    return stems


def draw(songs, work, fold, number, samples=SAMPLES, repeat=True):
    """Case `number` of one fold: drums, bass, the rest, and a function that gives an example of the drums.

    Without `repeat`, a short song gives a short case.
    """
    rng = np.random.default_rng([fold, number])
    own = [song for song in songs if song.fold == fold]
    # A producer of many songs gets more cases, but not in proportion.
    chances = np.array([sum(other.producer == song.producer for other in own) ** -0.5 for song in own])
    first, second, third = (own[k].stems for k in rng.choice(len(own), 3, p=chances / chances.sum()))
    kind = rng.choice(list(KINDS), p=list(KINDS.values()))
    if not repeat:
        samples = min(samples, *(int(len(song["drums"]) / 1.27) for song in (first, second, third)))
    stems, example = stretches_of(rng, first, samples)
    if kind in ("remix", "duo", "rendered duo"):
        drums, stems = stems["drums"], stretches_of(rng, second, samples)[0]
        stems["drums"] = at_level(drums, stems["drums"].std())

    level, chance = sum(stems.values()).std(), rng.random()
    if chance < RENDERED_BASS:
        bass = _rendered(rng, work, "basses", "bass", samples)[0]["bass"]
        stems["bass"] = at_level(bass, level * rng.uniform(0.25, 0.8))
    elif chance < RENDERED_BASS + SWAPPED_BASS and "bass" in third:
        bass = stretches_of(rng, {"bass": third["bass"]}, samples)[0]["bass"]
        stems["bass"] = at_level(bass, level * rng.uniform(0.25, 0.8))
    if rng.random() < {"rendered duo": 0.6, "drums alone": 0.35}.get(kind, 0.03):
        percussion, example = _rendered(rng, work, "percussion", "drums", samples)
        stems["drums"] = at_level(percussion["drums"], stems["drums"].std())
    if rng.random() < {"rendered duo": 0.7, "one stem": 0.4}.get(kind, 0):
        melody = _rendered(rng, work, "melodies", "other", samples)[0]["other"]
        stems = {"drums": stems["drums"], "other": at_level(melody, level)}

    stems = varied(rng, stems, samples)
    others = sorted(name for name in stems if name != "drums" and stems[name].std() > 1e-4)
    kept = {"no drums": others}.get(kind, ["drums", *others])
    if kind in ("duo", "rendered duo", "drums alone"):
        kept = _thinned(rng, stems, [] if kind == "drums alone" else others)
    elif kind == "one stem" and others:
        kept = ["vocals" if "vocals" in others and rng.random() < 0.6 else rng.choice(others)]
    elif len(kept) > 2 and rng.random() < NO_BASS:
        kept = [name for name in kept if name != "bass"]
    silence = np.zeros((samples, 2), np.float32)
    groups = ("drums",), ("bass",), ("vocals", "other")
    sums = [
        sum((stems[name] for name in names if name in kept), silence).astype(np.float32) for names in groups
    ]
    return *_placed(rng, sums), example
