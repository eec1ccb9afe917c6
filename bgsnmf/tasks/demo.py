"""A short synthetic piece whose true stems are known."""

from pathlib import Path

import numpy as np
import soundfile

from bgsnmf.audio import limits
from bgsnmf.support import checks

DEMO_RATE = 22_050
BEAT_SECONDS = 0.55
CHORDS = ((45, 57, 60, 64), (41, 57, 60, 65), (48, 55, 60, 64), (43, 55, 59, 62))  # MIDI notes, bass first
TUNE = (76, 72, 74, 76, 77, 72, 69, 72, 79, 76, 72, 76, 74, 71, 67, 71)


def _note(time: np.ndarray, pitch: int, length: float, decay: float, rate: int) -> np.ndarray:
    hz = 440 * 2 ** ((pitch - 69) / 12)
    partials = sum(np.sin(2 * np.pi * k * hz * time) / k**1.5 for k in range(1, 9) if k * hz < rate / 2)
    return (
        partials * np.exp(-time / decay) * np.clip(time / 0.03, 0, 1) * np.clip((length - time) / 0.05, 0, 1)
    )


def demo_stems(seconds: float = 9.0, rate: int = DEMO_RATE, seed: int = 0) -> dict[str, np.ndarray]:
    """The "rhythmic" and the "harmonic" stem of a piece for drum kit, chords and a tune. Add them to mix it.

    >>> mixture = sum(demo_stems().values())
    """
    rate = checks.count("the sample rate", rate, limits.MIN_RATE, limits.MAX_RATE)
    frames = checks.count(
        "the number of frames", round(checks.amount("seconds", seconds) * rate), 1, 3600 * rate
    )
    rng = np.random.default_rng(checks.seed(seed))
    time = np.arange(round(4 * BEAT_SECONDS * rate)) / rate
    kick = np.sin(2 * np.pi * (48 * time + 2.2 * (1 - np.exp(-time / 0.025)))) * np.exp(-time / 0.09)
    drums, rest = np.zeros((2, frames + 2 * len(time)))
    for beat in range(int(np.ceil(seconds / BEAT_SECONDS))):
        at = round(beat * BEAT_SECONDS * rate)
        noise = rng.normal(size=len(time) + 1)
        snare = (0.35 * noise[1:] + 0.6 * np.sin(2 * np.pi * 190 * time)) * np.exp(-time / 0.06)
        drums[at : at + len(time)] += (snare if beat % 2 else 1.2 * kick) * rng.uniform(0.85, 1)
        for half in (at, at + round(BEAT_SECONDS * rate / 2)):
            drums[half : half + len(time)] += 0.07 * np.diff(noise) * np.exp(-time / 0.025)
        rest[at : at + len(time)] += 0.12 * _note(time, TUNE[beat % len(TUNE)], BEAT_SECONDS, 0.8, rate)
        if beat % 4 == 0:
            chord = sum(_note(time, pitch, time[-1], 3, rate) for pitch in CHORDS[beat // 4 % 4])
            rest[at : at + len(time)] += 0.1 * chord
    return {
        "rhythmic": (0.5 * drums[:frames]).astype(np.float32),
        "harmonic": (0.5 * rest[:frames]).astype(np.float32),
    }


def write_demo(path: Path) -> dict[str, np.ndarray]:
    """Write the mixture as a WAV file, and return its true stems."""
    stems = demo_stems()
    soundfile.write(path, sum(stems.values()), DEMO_RATE, "PCM_24")
    return stems
