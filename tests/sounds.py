"""Synthetic sources that differ enough to be told apart."""

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

RATE = 8000


def hum(seed, seconds=2.0, rate=RATE):
    time, rng = np.arange(round(seconds * rate)) / rate, np.random.default_rng(seed)
    pitch = rng.uniform(108, 114)
    return (
        0.1
        * sum(np.sin(2 * np.pi * k * pitch * time) / k for k in (1, 2, 3))
        * (1.2 + np.sin(7 * time + seed))
    )


def hiss(seed, seconds=2.0, rate=RATE, band=(1500, 3500)):
    noise = np.random.default_rng(seed).normal(size=round(seconds * rate))
    return 0.15 * sosfilt(butter(4, band, "band", fs=rate, output="sos"), noise)


def write(path, audio, rate=RATE, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, **options)
    return path


def library(folder):
    for seed in range(1, 4):
        write(folder / "hum" / f"{seed}.wav", hum(seed))
        write(folder / "misc" / f"SteamHiss_{seed}.flac", hiss(seed))
    return folder
