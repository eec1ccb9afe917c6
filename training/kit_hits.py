"""The last stage of kit.py: the odds that a peak of an activation is a hit."""

from itertools import chain
from typing import NamedTuple

import fit
import kit_cases
import numpy as np
import pandas as pd
import soxr
from kit_cases import RATE, Recorded
from scipy.optimize import linear_sum_assignment
from sklearn.linear_model import LogisticRegression

from bgsnmf.audio.recording import from_array
from bgsnmf.song import parameters
from bgsnmf.song.kit.hits import Peaks, band_cues
from bgsnmf.song.kit.model import PIECES, WINDOW_MS
from bgsnmf.song.kit.texture import STRETCH_FRAMES, texture_of
from bgsnmf.spectral.bands import Bands
from bgsnmf.spectral.stft import STFT
from bgsnmf.spectral.wiener import Spectrogram
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.kit.job import analysed, magnitudes
from bgsnmf.tasks.separate.job import Separate
from bgsnmf.tasks.stream import gather

TOLERANCE = 0.05  # seconds
SECONDS, GROOVES, IN_SONGS, WITH_ROLLS = 11, 110, 72, 60
STRIDE = 32  # frames between two stretches
REAL_WEIGHT = 2  # of a peak in a real recording, against one in a groove
LOSING_DRUMS = 3  # it is so many times worse to find no drums where there are some, than the other way
RIDGE, SONG_RIDGE = 30, 300  # separated drums differ more from song to song, so less is learnt from each


def pairs(found, true):
    """The indices of the hits that match one to one."""
    gaps = np.abs(np.subtract.outer(found, true))
    rows, columns = linear_sum_assignment(np.where(gaps <= TOLERANCE, gaps, 1e3))
    close = gaps[rows, columns] <= TOLERANCE
    return rows[close], columns[close]


def song_parameters(data):
    """Those that never saw the songs of hits/, whose producer is in the multitracks too."""
    songs = pd.read_csv(data / "multitracks" / "songs.csv", index_col=0)
    return parameters.load(fit.file_of(songs.loc["mdb_rock", "fold"]))


def _separated(data, recorded, audio):
    recording, job = from_array(audio, RATE), Separate(preset="fast", song_parameters=song_parameters(data))
    return recorded._replace(audio=gather(recording, job.open(recording, 0))[0, :, 0], from_song=True)


def other_sounds(data, kits):
    """More grooves, drums that were separated from songs, and sounds without any drums."""
    samples, nothing = SECONDS * RATE, [np.empty(0)] * len(PIECES)
    grooves = thread_map(
        lambda n: kit_cases.synthetic(kits, 10_000 + n, samples)._replace(stems=None),
        range(GROOVES + IN_SONGS),
    )
    stems = sorted(
        path
        for path in data.glob("multitracks/*/*.*")
        if path.stem != "drums" and "mdb_" not in path.parent.name
    )
    files = [*stems[::2], *sorted(data.glob("voices/*/*"))[::12]]  # the others are left for the benchmark
    sounds = thread_map(lambda file: kit_cases.mono(file)[:samples], files)
    found = [
        Recorded(file.name, "none", audio, None, nothing) for file, audio in zip(files, sounds, strict=True)
    ]

    def in_song(number):
        """The drums lie up to 20 dB under the band, and one song in eight has none."""
        rng, groove = np.random.default_rng(number), grooves[GROOVES + number]
        band = sum(
            np.resize(sounds[k], samples) / (sounds[k].std() + 1e-6) for k in rng.choice(len(stems[::2]), 3)
        )
        gain = 10 ** (rng.uniform(-16, 5) / 20) / groove.audio.std() * bool(number % 8)
        return _separated(
            data, groove if gain else groove._replace(onsets=nothing), gain * groove.audio + band
        )

    real = [each for each in kit_cases.recordings(data) if each.stems is None]
    found += thread_map(
        lambda each: _separated(data, each, kit_cases.mono(data / "hits" / each.name / "mix.ogg")), real
    )
    found += thread_map(
        lambda n: kit_cases.synthetic(kits, 20_000 + n, samples, rolls=True)._replace(stems=None),
        range(WITH_ROLLS),
    )
    found += [
        Recorded(file.name, "none", kit_cases.mono(file)[:samples], None, nothing)
        for kind in ("rain", "waves", "chainsaw", "baby")
        for file in sorted(data.glob(f"library/{kind}/*"))[::3]
    ]
    return grooves[:GROOVES] + found + thread_map(in_song, range(IN_SONGS))


class Labelled(NamedTuple):
    """The peaks of one piece in one block."""

    recorded: Recorded
    piece: int
    peaks: Peaks
    is_hit: np.ndarray
    delays: np.ndarray  # by which the true hits come later


def _labelled(p, recorded):
    """Some of the grooves are heard at a lower rate."""
    found, plain = [], recorded.family == "synthetic" and not recorded.from_song
    rate = {0: 22_050, 1: 16_000}.get(len(recorded.onsets[0]) % 7, RATE) if plain else RATE
    audio = soxr.resample(recorded.audio, RATE, rate)
    for start in range(0, max(len(audio) - 5 * rate, 1), SECONDS * rate):
        block = slice(start, start + SECONDS * rate), None
        spectrogram, _, peaks, _ = analysed(p, audio[block], rate, recorded.from_song)
        for piece, (own, true) in enumerate(zip(peaks, recorded.onsets, strict=True)):
            times = start / rate + own.frames * spectrogram.stft.hop_seconds
            rows, columns = pairs(times, true)
            found.append(
                Labelled(
                    recorded, piece, own, np.isin(np.arange(len(times)), rows), true[columns] - times[rows]
                )
            )
    return found


def logistic_odds(cues, truth, weights, ridge):
    """A logistic regression whose first cue is one."""
    centre, spread = cues.mean(axis=0), cues.std(axis=0) + 1e-3
    model = LogisticRegression(C=1 / ridge, solver="newton-cholesky").fit(
        (cues - centre) / spread, truth, weights
    )
    odds = model.coef_[0] / spread
    return np.r_[odds[0] + model.intercept_[0] - odds @ centre, odds[1:]]


def _hit_odds(found, in_song):
    """Drums of the other kind count half."""
    cues, truth, weights = [], [], []
    for recorded, _, peaks, is_hit, _ in found:
        weight = 1 if recorded.family in ("synthetic", "none") else REAL_WEIGHT
        cues.append(peaks.cues)
        truth.append(is_hit)
        weights.append(np.full(len(is_hit), weight if recorded.from_song == in_song else weight / 2))
    return logistic_odds(*map(np.concatenate, (cues, truth, weights)), SONG_RIDGE if in_song else RIDGE)


def _stretch_odds(cases):
    """A stretch of drums counts only if it holds a hit."""
    cues, truth = [], []
    for each in (each for each in cases if not each.from_song):
        stft = STFT.of(RATE, WINDOW_MS)
        power = Spectrogram(each.audio[: 2 * SECONDS * RATE, None], stft, Bands.of(stft)).power
        found = texture_of(power, stft).stretch_cues()[::STRIDE]
        starts = STRIDE * np.arange(len(found))[:, None]
        delays = np.concatenate(each.onsets) / stft.hop_seconds - starts
        has_hit = ((delays > 0) & (delays < STRETCH_FRAMES)).any(axis=1)
        cues.append(found[has_hit if each.family != "none" else found[:, 0] > 0.5])
        truth.append(np.full(len(cues[-1]), each.family != "none"))
    cues, truth = np.concatenate(cues), np.concatenate(truth)
    return logistic_odds(cues, truth, 1 + (LOSING_DRUMS - 1) * truth, 1)


def band_odds(p, data, real):
    """One set for the kick, the snare and the hi-hat of the songs of hits/, as these are few."""
    job, cues, truth = (
        Separate(preset="fast", bass=True, vocals=True, song_parameters=song_parameters(data)),
        [],
        [],
    )
    for song in (each for each in real if each.stems is None):
        recording = from_array(kit_cases.mono(data / "hits" / song.name / "mix.ogg"), RATE)
        stems = gather(recording, job.open(recording, 0))
        for start in range(0, recording.frames - 5 * RATE, SECONDS * RATE):
            drums, rest, _, voice = stems[:, start : start + SECONDS * RATE]
            spectrogram, found, peaks, _ = analysed(p, drums, RATE, True)
            own = band_cues(p, found, peaks, magnitudes(spectrogram, (rest, voice)))
            for piece in map(PIECES.index, ("kick", "snare", "hihat")):
                times = start / RATE + peaks[piece].frames * spectrogram.stft.hop_seconds + p["delay"][piece]
                cues.append(own[piece])
                truth.append(np.isin(np.arange(len(times)), pairs(times, song.onsets[piece])[0]))
    return logistic_odds(np.concatenate(cues), np.concatenate(truth), None, 3)


def fit_odds(p, real, others):
    families = {each.family for each in real} | {"synthetic", "none"}
    cases = [each for each in (*real, *others) if each.family in families and each.onsets is not None]
    p = p | {"stretch_odds": _stretch_odds(cases)}
    found = list(chain(*thread_map(lambda each: _labelled(p, each), cases)))
    alone, in_songs = (
        [
            [each for each in found if (each.piece, not each.recorded.from_song) == (piece, kind)]
            for piece in range(len(PIECES))
        ]
        for kind in (True, False)
    )
    is_drums = np.array([each.recorded.family != "none" for each in alone[0]])
    return {
        "hit_odds": [_hit_odds(each, False) for each in alone],
        "song_hit_odds": [
            _hit_odds(first + second, True) for first, second in zip(alone, in_songs, strict=True)
        ],
        "stretch_odds": p["stretch_odds"],
        "drums_odds": logistic_odds(
            np.array([each.peaks.overall for each in alone[0]]),
            is_drums,
            1 + (LOSING_DRUMS - 1) * is_drums,
            1,
        ),
        "delay": [
            np.median(np.concatenate([x.delays for x in each if x.recorded.family == "synthetic"]))
            for each in alone
        ],
    }
