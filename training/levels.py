"""Fit the weights by which a marked source is taken out by its level.

The cases are speech and instruments over everyday sounds and coloured noise, and the files of noise/. Each
half of those files gets weights in training/folds/ that were fitted without it.
"""

import argparse
from pathlib import Path

import fit
import numpy as np
import parameter_file
import soundfile
import soxr
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit

from bgsnmf.audio.recording import from_array
from bgsnmf.support.compile_cache import keep_compiled_code
from bgsnmf.support.parallel import thread_map
from bgsnmf.tasks.extract import levels
from bgsnmf.tasks.extract.job import Extract
from bgsnmf.tasks.extract.marks import Mark
from bgsnmf.tasks.extract.separator import NamedSeparator
from bgsnmf.tasks.stream import gather

RATE, SECONDS, CASES, BINS = 16_000, 5, 260, 2500
REAL_WEIGHT, RIDGE = 5, 0.004
UNITS = {"weights": "log odds of the marked source per unit of each cue: if it is steady, and if it is not"}


def file_of(run):
    return levels.FILE if run == "all" else fit.FOLDS / f"levels-without-{run}.json"


def noise_files(data):
    """The clean and the noisy speech of each file, with its fold."""
    folders = sorted(path for path in (data / "noise").iterdir() if path.is_dir())
    return [
        (*(soundfile.read(each / f"{name}.flac")[0] for name in ("clean", "noisy")), n % 2)
        for n, each in enumerate(folders)
    ]


def _sound(rng, files):
    audio, rate = soundfile.read(files[rng.integers(len(files))], 15 * 44_100, always_2d=True)
    audio = np.trim_zeros(soxr.resample(audio.mean(axis=1), rate * 2 ** rng.normal(0, 0.1), RATE))
    audio = np.resize(np.roll(audio, -rng.integers(len(audio))), SECONDS * RATE)
    return audio / (audio.std() + 1e-9)


def mixture(data, number):
    """The rest, the mixture, and the length of the mark at its start."""
    rng, seconds = np.random.default_rng(number), (0.3, 0.4, 0.7, 1.0, 2.0)[number % 5]
    sounds, voices, stems = (
        sorted(data.glob(each)) for each in ("library/*/*", "voices/*/*", "multitracks/*/[bov]*.*")
    )
    steady = [
        each for each in sounds if each.parent.name in ("rain", "waves", "helicopter", "chainsaw", "fire")
    ]
    noise = lfilter([1], [1, -rng.uniform(0.5, 0.995)], rng.normal(size=SECONDS * RATE))
    hum = sum(
        np.sin(2 * np.pi * k * (50 + number % 2 * 10) * np.arange(SECONDS * RATE) / RATE + k * k)
        * rng.random()
        / k
        for k in range(1, 12)
    )
    choices = [
        lambda: _sound(rng, steady),
        lambda: _sound(rng, sounds),
        lambda: _sound(rng, stems),
        lambda: noise,
        lambda: hum + 0.02 * noise,
    ]
    choices += [
        lambda: sum(_sound(rng, voices) for _ in range(8)) + noise / noise.std(),
        lambda: _sound(rng, voices),
    ]
    while (marked := choices[rng.choice(7, p=[0.3, 0.15, 0.17, 0.1, 0.08, 0.14, 0.06])]())[
        : int(seconds * RATE)
    ].std() < 0.3 * marked.std():
        pass
    rest = (
        _sound(rng, voices if rng.random() < 0.55 else stems)
        * 10 ** (rng.uniform(-3, 15) / 20)
        * (np.arange(SECONDS * RATE) > seconds * RATE)
    )
    return rest, rest + marked / marked.std(), seconds


class Watched(NamedSeparator):
    def by_level(self, *given):
        self.seen = super().by_level(*given)
        return self.seen


def case(rest, audio, seconds):
    """The cues and the squared error of some bins after the mark.

    Loud ones are likelier, and count for less.
    """
    recording, unfitted = from_array(audio, RATE), np.zeros((2, levels.CUES))
    job = Extract(sources={"noise": []}, marks=(Mark("noise", 0, seconds),), level_weights=unfitted)
    gather(recording, separator := Watched(job, recording))
    spectrogram, level, _ = separator.seen
    whole, own = spectrogram.spectrum(0), spectrogram.stft.forward((audio - rest) / spectrogram.peak)
    chances = (np.minimum(np.abs(own), np.abs(whole - own)) + 0.2 * np.abs(own) + 0.05 * np.abs(whole)) ** 2
    chances[: int(seconds / spectrogram.stft.hop_seconds)] = 0
    at = np.unravel_index(
        np.random.default_rng(0).choice(chances.size, BINS, p=chances.ravel() / chances.sum()), chances.shape
    )
    cues = np.stack([np.broadcast_to(cue, chances.shape)[at] for cue in levels.cues(*separator.seen)], axis=1)
    scale = chances[at] ** -0.5
    return (
        np.float32(np.hstack([cues * (1 - level.unsteadiness), cues * level.unsteadiness])),
        whole[at] * scale,
        own[at] * scale,
    )


def fitted(cases, weights):
    """Lower the mean of the cases' errors in dB."""
    cues, whole, own = map(np.stack, zip(*cases, strict=True))
    power, product, energy, weights = (
        np.abs(whole) ** 2,
        (whole * own.conj()).real,
        np.abs(own) ** 2,
        weights / weights.sum(),
    )

    def loss(x):
        mask = expit(cues @ np.float32(x))
        errors = (mask**2 * power - 2 * mask * product + energy).sum(axis=1) + 1e-3 * energy.sum(axis=1)
        slope = (weights / errors)[:, None] * 2 * (mask * power - product) * mask * (1 - mask)
        return weights @ np.log(errors) + RIDGE * x @ x, np.float32(slope.ravel()) @ cues.reshape(
            -1, len(x)
        ) + 2 * RIDGE * x

    return minimize(
        loss, np.zeros(cues.shape[2]), jac=True, method="L-BFGS-B", options={"maxiter": 120}
    ).x.reshape(2, -1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the folder that holds library/, voices/, multitracks/ and noise/"
    )
    data = parser.parse_args().data
    keep_compiled_code()
    mixed = thread_map(lambda number: case(*mixture(data, number)), range(CASES))
    real = [(case(clean, noisy, 0.4), fold) for clean, noisy, fold in noise_files(data)]
    for run in ("0", "1", "all"):
        seen = [each for each, fold in real if str(fold) != run]
        values = {"weights": fitted(mixed + seen, np.repeat([1.0, REAL_WEIGHT], [CASES, len(seen)]))}
        parameter_file.write(file_of(run), UNITS, values, {"mixtures": CASES, "recordings": len(seen)})
