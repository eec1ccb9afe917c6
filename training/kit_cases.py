"""Drums with known pieces and hits: grooves played on sampled kits, and the real recordings."""

import re
import xml.etree.ElementTree as tree
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import soundfile
import soxr
from scipy.signal import oaconvolve

from bgsnmf.song.kit.model import MEMBERS, PIECES

RATE = 44_100
CLASSES = dict(zip(("KD", "SD", "TT", "HH", "CY"), PIECES, strict=True))
# For each template, the names of the instruments of Hydrogen's kits that play it. The first match wins.
ROLES = {
    0: "kick|bass ?drum",
    6: r"(hh|hat).*(open|op\b|swish|free)|open.*(hh|hat)|ohh",
    5: "hh|hat",
    2: "stick|clap|rim click",
    1: "snare(?! roll)",
    3: "tom.*(low|floor)|(low|floor).*tom",
    4: "tom",
    7: "ride|cymbal",
    8: "crash|china|splash",
}
LEVELS = np.array([0, -3, -8, -4, -4, -17, -15, -18, -12])  # dB, of a hit's first 50 ms


class Recorded(NamedTuple):
    name: str
    family: str  # recordings of one family share a song or a groove, and are never split between folds
    audio: np.ndarray  # mono
    stems: np.ndarray | None  # (piece, sample)
    onsets: list | None  # for each piece, in seconds
    from_song: bool = False  # whether the audio was separated from one


def mono(path):
    audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return soxr.resample(audio.mean(axis=1), rate, RATE)


@cache
def sample(path):
    """From its attack onwards, at unit level."""
    audio = mono(path)
    audio = audio[max(np.argmax(np.abs(audio) > 0.1 * np.abs(audio).max()) - 20, 0) :][: 2 * RATE]
    return (
        audio
        * np.minimum(np.arange(len(audio))[::-1] / 200, 1)
        / (np.sqrt(np.sum(audio[:2205] ** 2) / 2205) + 1e-9)
    )


@cache
def instruments(folder):
    """For each template: its instruments, each a list of files from soft to loud."""
    found = [[] for _ in ROLES]
    for kit in sorted(folder.glob("*/drumkit.xml")):
        for instrument in tree.parse(kit).findall(".//{*}instrument"):
            files = [kit.with_name(each.text) for each in instrument.findall(".//{*}filename") if each.text]
            role = next(
                (k for k, words in ROLES.items() if re.search(words, instrument.findtext("{*}name").lower())),
                None,
            )
            if role is not None and files and all(file.is_file() for file in files):
                found[role].append((kit.parent.name, files))
    return found


def _groove(rng, steps):
    """(template, step): velocities on a grid of sixteenth notes."""
    beat = np.arange(16)
    chances = np.zeros((len(ROLES), 16))
    chances[0] = np.where(beat % 8 == 0, 0.85, np.where(beat % 2, 0.1, 0.25) * rng.uniform(0, 2))
    chances[1 if rng.random() < 0.85 else 2] = np.where(beat % 8 == 4, 0.9, rng.uniform(0, 0.25))
    keeper = rng.choice([5, 6, 7, -1], p=[0.6, 0.15, 0.17, 0.08])
    if keeper > 0:
        chances[keeper] = np.where(beat % rng.choice([1, 2, 2, 2, 4]), 0.04, 0.96)
    chances[6] += 0.08 * (keeper == 5) * (rng.random() < 0.4)
    chances[5] += 0.9 * (beat % 8 == 4) * (keeper == 7) * (rng.random() < 0.5)
    chances[3:5] += 0.25 * (rng.random() < 0.07)
    chances[:3] *= rng.random((3, 1)) > 0.04
    bar = (rng.random(chances.shape) < chances) * np.where(
        (chances > 0.5) | (rng.random(chances.shape) < 0.5), 1, rng.uniform(0.2, 0.8, chances.shape)
    )
    bar[5:8] *= np.where(beat % 4, rng.uniform(0.4, 1), 1)
    played = bar[:, np.arange(steps) % 16]
    if rng.random() < 0.4:  # a fill
        start = rng.integers(steps - 8)
        played[1:, start : start + 8] = 0
        played[np.sort(rng.choice([1, 4, 4, 3, 3], 8))[::-1], start + np.arange(8)] = rng.uniform(0.5, 1, 8)
    if rng.random() < 0.35:
        played[8, rng.integers(steps // 4) * 4] = 1
    played[5] *= played[6] == 0
    return played * rng.uniform(0.75, 1, played.shape)


def _with_rolls(rng, played):
    """The groove on a grid of 32nd notes, with runs of them on one piece. Some grooves are only those."""
    fine = np.zeros((len(played), 2 * played.shape[1]))
    fine[:, ::2] = played * (rng.random() < 0.7)
    for _ in range(rng.integers(1, 4)):
        length = rng.integers(6, 33)
        run = slice(start := rng.integers(fine.shape[1] - length), start + length)
        fine[int(rng.random() < 0.3) :, run] = 0
        swell = np.linspace(*rng.uniform(0.5, 1, 2), length) * rng.uniform(0.8, 1, length)
        fine[rng.choice([1, 1, 1, 1, 1, 4, 5]), run] = swell
    return fine


def _coloured(rng, audio, spread):
    spectrum = np.fft.rfft(audio, 2 ** int(np.log2(len(audio)) + 1.2))
    octaves = np.log2(np.linspace(0, RATE / 2, len(spectrum)) + 30)
    return np.fft.irfft(
        spectrum * 10 ** (np.interp(octaves, np.linspace(5, 14.4, 7), rng.normal(0, spread, 7)) / 20)
    )[: len(audio)]


def synthetic(folder, number, samples, rolls=False):
    """A groove on one kit or on a mixed one, tuned and coloured at random, in a room."""
    rng, step = np.random.default_rng(number), 15 / np.random.default_rng([number, 1]).uniform(65, 175)
    played, home = _groove(rng, max(int(samples / RATE / step), 12)), instruments(folder)[1]
    home, swing = home[rng.integers(len(home))][0], rng.uniform(0, 0.3) * (rng.random() < 0.2)
    if rolls:
        played, step, swing = _with_rolls(rng, played), max(step, 0.11) / 2, 0
    stems, onsets, offset = (
        np.zeros((len(PIECES), samples + 8 * RATE), np.float32),
        [[] for _ in PIECES],
        rng.uniform(0.02, step),
    )
    for role in np.flatnonzero(played.any(axis=1)):
        choices = [
            each for each in instruments(folder)[role] if each[0] == home and number % 3
        ] or instruments(folder)[role]
        layers, piece = choices[rng.integers(len(choices))][1], MEMBERS[:, role].argmax()
        speed, decay, gain = (
            2 ** rng.normal(0, 0.13),
            rng.choice([0, 0, 3, 10]),
            10 ** ((LEVELS[role] + rng.normal(0, 4.5)) / 20),
        )
        sounds = [
            soxr.resample(sample(file), RATE * speed, RATE, "QQ") for file in layers[len(layers) // 3 :][-4:]
        ]
        sounds = [
            _coloured(np.random.default_rng([number, role]), x * np.exp(-decay * np.arange(len(x)) / RATE), 3)
            for x in sounds
        ]
        for at in np.flatnonzero(played[role]):
            time, velocity = offset + step * (at + swing * (at % 2)) + rng.normal(0, 0.005), played[role, at]
            sound = sounds[int(np.clip(velocity * len(sounds) + rng.normal(0, 0.7), 0, len(sounds) - 1))]
            if role == 6:  # the next stroke closes it
                sound = sound[
                    : int(RATE * step * (1.1 + np.argmax(np.r_[played[5:7, at + 1 :].any(axis=0), True])))
                ]
            if 0 <= time < samples / RATE:
                stems[piece, int(time * RATE) :][: len(sound)] += gain * velocity**1.5 * sound
                onsets[piece].append(time)
    stems, seconds = stems[:, :samples], rng.uniform(0.03, 0.2)
    room = _coloured(rng, rng.normal(size=RATE // 2) * np.exp(-np.arange(RATE // 2) / RATE / seconds), 4)
    room *= 10 ** (rng.uniform(-25, -4) / 20) / np.linalg.norm(room)
    stems += oaconvolve(stems, np.float32(room)[None], axes=1)[:, :samples]
    audio = (
        stems.sum(axis=0)
        + 10 ** (rng.uniform(-75, -45) / 20) * rng.normal(size=samples).astype(np.float32) * stems.std()
    )
    return Recorded(f"groove {number}", "synthetic", audio, stems, [np.unique(each) for each in onsets])


def _loudest_stroke(recorded, piece="snare"):
    """The first half second from the attack of the loudest stroke in a stem."""
    stem = recorded.stems[PIECES.index(piece)]
    near = stem[max(np.abs(stem).argmax() - RATE // 50, 0) :]
    stroke = near[max(np.argmax(np.abs(near) > 0.1 * np.abs(near).max()) - 20, 0) :][: RATE // 4]
    return stroke * np.minimum(np.arange(len(stroke))[::-1] / 2000, 1)


def roll(recorded, before, strokes=20, apart=1 / 16):
    """Some seconds of a recording, and then a roll on its snare: by default 32nds at 120 beats a minute."""
    rng, stroke = np.random.default_rng(0), _loudest_stroke(recorded)
    times = before + 0.5 + apart * np.arange(strokes)
    audio = np.zeros(int((times[-1] + 1) * RATE), np.float32)
    audio[: int(before * RATE)] = np.resize(recorded.audio, int(before * RATE))
    for time in times:
        audio[int(time * RATE) :][: len(stroke)] += rng.uniform(0.5, 0.8) * stroke
    return audio, times


def after(lead_in, recorded, seconds=8):
    """Another sound, as loud as the drums, and then the drums."""
    drums, delay = recorded.audio[: seconds * RATE], len(lead_in) / RATE
    audio = np.concatenate([lead_in * drums.std() / lead_in.std(), drums]).astype(np.float32)
    onsets = [delay + each[each < seconds] for each in recorded.onsets]
    return recorded._replace(audio=audio, stems=None, onsets=onsets)


def _onsets(folder):
    if not (folder / "onsets.csv").exists():
        return None
    table = pd.read_csv(folder / "onsets.csv")
    return [table["time"][table["class"] == name].to_numpy() for name in CLASSES]


@cache
def recordings(data):
    """Those of kits/ and of hits/. The two folds split the families."""
    found = []
    for folder in sorted(
        path for kind in ("kits", "hits") for path in (data / kind).iterdir() if path.is_dir()
    ):
        family = re.sub(r"^(mdb|muldjord)_|(?<=groove\d).*", "", folder.name).replace("funkjazz", "britpop")
        if folder.parent.name == "hits":
            found.append(Recorded(folder.name, family, mono(folder / "drums.flac"), None, _onsets(folder)))
            continue
        parts = {file.stem: mono(file) for file in folder.iterdir() if file.stem in PIECES}
        length = min(map(len, parts.values()))
        stems = np.stack(
            [parts[piece][:length] if piece in parts else np.zeros(length, np.float32) for piece in PIECES]
        )
        found.append(Recorded(folder.name, family, stems.sum(axis=0), stems, _onsets(folder)))
    return found


def fold_of(data, recording):
    """The families take turns, first those with stems and then the others."""
    return list(dict.fromkeys(each.family for each in recordings(data))).index(recording.family) % 2
