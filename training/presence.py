"""Fit the odds by which `extract` finds where a source sounds.

The cases are speech, music or one everyday sound, with another sound that is steady, comes and goes, or never
returns. The clips, the speakers and the files of noise/ fall into two halves. Each half gets a file in
training/folds/ that was fitted on the other.
"""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import fit
import levels
import numpy as np
import parameter_file
import soundfile
import soxr
from kit import remembered
from kit_hits import logistic_odds
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from bgsnmf.audio.recording import from_array
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.tasks.extract import presence
from bgsnmf.tasks.extract.job import Extract
from bgsnmf.tasks.extract.marks import Mark
from bgsnmf.tasks.extract.separator import NamedSeparator
from bgsnmf.tasks.extract.sources import Finder

RATE, CASES = 16_000, 600
STEADY = "rain", "waves", "helicopter", "chainsaw", "fire"
MISSING_STEADY = 4  # it is so many times worse to leave a steady noise in, than to work everywhere
PATHS = list(itertools.product((-1, -0.5, 0, 0.5, 1), (2, 5, 10, 20), (0, 1, 2)))
UNITS = {
    f"{kind}.{name}": unit
    for kind in ("marked", "given")
    for name, unit in (
        ("steady", "log odds that the source is steady, per unit of each cue"),
        ("frames", "log odds that it sounds in a frame, per unit of each cue"),
        ("path", "the least log odds, the cost of a change, and the frames by which a stretch is widened"),
    )
}


def file_of(run):
    return presence.FILE if run == "all" else fit.FOLDS / f"presence-without-{run}.json"


def half(folder, fold):
    return sorted(folder.iterdir())[fold::2]


def read(file):
    audio, rate = soundfile.read(file, 20 * 44_100, always_2d=True)
    return soxr.resample(audio.mean(axis=1), rate, RATE)


def speech(speaker, seconds, rng):
    audio = np.concatenate([read(file) for file in rng.permutation(sorted(speaker.iterdir()))[:6]])
    return np.resize(audio, round(seconds * RATE)) / audio.std()


def _mixture(data, number):
    """The rest, the source, examples of it or else the length of its mark, and whether it is steady."""
    rng, fold, is_steady = np.random.default_rng(number), number % 2, number // 2 % 5 < 2
    seconds, marked = rng.choice([5, 9, 13.5] if is_steady else [9, 13.5]), rng.choice([0.4, 1, 1.5, 2.5])
    marked = marked if is_steady else max(marked, 1)
    speakers, kinds = half(data / "voices", fold), sorted((data / "library").iterdir())
    if (chance := rng.random()) < 0.55:
        rest = speech(rng.choice(speakers), seconds, rng)
    elif chance < 0.8:  # two everyday sounds, at like levels
        rest = read(rng.choice(half(kinds.pop(rng.integers(len(kinds))), fold)))
        rest = np.resize(rest, round(seconds * RATE))
    else:
        song = rng.choice([each for each in half(data / "multitracks", fold) if each.is_dir()])
        rest = np.resize(
            sum(read(each)[: 5 * RATE * 2] for each in song.glob("[ov]*.*")), round(seconds * RATE)
        )
    files = half(
        rng.choice([each for each in kinds if each.name in STEADY or rng.random() < 0.4 or not is_steady]),
        fold,
    )
    clip = np.trim_zeros(read(files.pop(rng.integers(len(files)))))
    if is_steady and rng.random() < 0.3:
        files, clip = [], lfilter([1], [1, -rng.uniform(0.5, 0.995)], rng.normal(size=20 * RATE))
        clip = clip / clip.std() + (rng.random() < 0.5) * sum(
            speech(each, 20, rng) for each in rng.choice(speakers, 5)
        )
    clip, lead = np.resize(clip, max(len(clip), round(1.5 * marked * RATE))), round(marked * RATE)
    if clip[:lead].std() < 0.4 * clip.std() or rest.std() < 1e-4:
        return None
    source = np.resize(np.roll(clip, -lead), len(rest)) * is_steady
    for _ in range(0 if is_steady else rng.choice(4, p=[0.2, 0.45, 0.25, 0.1])):
        event = clip[lead:][: round(rng.uniform(0.7, 3) * RATE)]
        source[(start := rng.integers(len(rest) - len(event))) : start + len(event)] = event
    gain = (
        10
        ** (rng.uniform(-20, 3) / 20 if is_steady and not 0.55 <= chance < 0.8 else rng.uniform(-8, 5) / 20)
        / clip.std()
    )
    rest, source = np.r_[np.zeros(lead), rest / rest.std()], gain * np.r_[clip[:lead], source]
    if not is_steady and rng.random() < 0.5:  # the room's own tone, which a mark holds too
        tone = np.resize(read(rng.choice(half(data / "library" / rng.choice(STEADY[:3]), fold))), len(rest))
        rest += tone / tone.std() * 10 ** (rng.uniform(-40, -18) / 20)
    power = uniform_filter1d(source[lead:] ** 2, RATE // 2)  # a clip that is looped may still have long gaps
    is_steady = bool(is_steady and np.mean(power > 0.05 * power.mean()) > 0.85)
    if number // 10 % 2:
        return rest, source, float(marked), is_steady
    examples = files if files and rng.random() < 0.5 else ((rest + source)[:lead], RATE)
    return rest[lead:], source[lead:], examples, is_steady


class Case(NamedTuple):
    fold: int
    kind: str
    is_steady: bool
    is_real: bool
    steady_cues: np.ndarray
    frame_cues: np.ndarray  # of the frames outside the mark, as are the powers
    source_power: np.ndarray
    rest_power: np.ndarray


class Watched(NamedSeparator):
    def _presences(self, *given):
        self.searched = self.search(0, *given)
        return [presence.Presence(self.searched.is_open, None)]


def case(fold, rest, source, shown, is_steady, is_real=False):
    is_marked, recording = isinstance(shown, float), from_array(rest + source, RATE)
    wanted, marks = ([], [Mark("source", 0, shown)]) if is_marked else ([("source", shown)], [])
    separator = Watched(Extract.of(wanted, Finder(), marks=marks, preset="fast"), recording)
    separator.fit(recording.read(), separator.blocks[0], lambda done: None)
    search, stft = separator.searched, separator.analysis.grid(RATE)[0]
    cues = (
        np.zeros((len(search.mass), 0)) if is_steady else search.fitted(np.zeros(len(search.mass), bool))[1]
    )
    powers = ((np.abs(stft.forward(x)) ** 2).sum(axis=1)[search.is_open] for x in (source, rest))
    kind = "marked" if is_marked else "given"
    return Case(fold, kind, is_steady, is_real, search.steady_cues(), cues[search.is_open], *powers)


def every_case(data):
    mixtures = ((number % 2, _mixture(data, number)) for number in range(CASES))
    cases = [case(fold, *mixture) for fold, mixture in mixtures if mixture]
    for clean, noisy, fold in levels.noise_files(data):
        cases += [
            case(fold, clean, noisy - clean, shown, True, True) for shown in (0.4, (noisy[:6400], RATE))
        ]
    return [tuple(each) for each in cases]


def is_audible(case):
    """The frames in which the source is no more than 15 dB under the rest's mean."""
    return uniform_filter1d(case.source_power, 3) > 0.03 * case.rest_power.mean()


def decibels(case, is_on):
    """Roughly the SDR away from the source, and under it. The work is taken to spoil a tenth of the rest."""
    is_near, whole = uniform_filter1d(case.source_power, 5) > 1e-6 * case.rest_power.mean(), case.rest_power
    error = np.where(is_on, 0.1 * whole + 0.15 * case.source_power, case.source_power)
    away = -10 * np.log10(error[~is_near].sum() / (whole[~is_near].sum() + 1e-9) + 1e-4)
    under = (
        10 * np.log10(error[is_near].sum() / (0.1 * whole + 0.15 * case.source_power)[is_near].sum())
        if is_near.any()
        else 0
    )
    return away, -under


def fitted(cases):
    steady = np.array([each.is_steady for each in cases])
    weights = (1 + (MISSING_STEADY - 1) * steady) * np.array([1 + each.is_real for each in cases])
    found = {"steady": logistic_odds(np.array([each.steady_cues for each in cases]), steady, weights, 4)}
    events = [each for each in cases if not each.is_steady]
    truth = np.concatenate([is_audible(each) for each in events])
    found["frames"] = logistic_odds(np.vstack([each.frame_cues for each in events]), truth, None, 30)

    def merit(path):
        """A dB under the sound counts as much as five away from it."""
        return sum(
            np.dot(decibels(x, presence.sounding(x.frame_cues @ found["frames"], path)), (1, 5))
            for x in events
        )

    return found | {"path": max(PATHS, key=merit)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the folder that holds library/, voices/, multitracks/ and noise/"
    )
    parser.add_argument("work", type=Path, help="for the cases")
    arguments = parser.parse_args()
    keep_compiled_code()
    arguments.work.mkdir(parents=True, exist_ok=True)
    everything = [
        Case(*each) for each in remembered(arguments.work / "presence", lambda: every_case(arguments.data))
    ]
    for run in ("0", "1", "all"):
        values, seen = {}, [each for each in everything if str(each.fold) != run]
        for kind in ("marked", "given"):
            own = fitted([each for each in seen if each.kind == kind])
            values |= {f"{kind}.{name}": x for name, x in own.items()}
            unseen = [each for each in everything if str(each.fold) == run and each.kind == kind]
            for is_steady in (True, False) if unseen else ():
                right = [
                    (x.steady_cues @ own["steady"] > 0) == is_steady
                    for x in unseen
                    if x.is_steady == is_steady
                ]
                print(f"half {run}, {kind}, steady {is_steady}: {sum(right)} of {len(right)} are recognised")
        parameter_file.write(file_of(run), UNITS, values, {"mixtures": len(seen)})
